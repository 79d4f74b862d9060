"""The update law of Rodriguez Obando, Martinez and Bérenguer (2021), equation 53.

θ ← θ + K(RUL - RUL_ref)
"""

from typing import ClassVar

import numpy as np
from pydantic import Field

from hac.planners.base import Plan, Planner, Situation
from hac.settings import Positive, Whole


class IterativePlanner(Planner):
    """Nudges the offset in proportion to the gap between the predicted and the wanted life.

    The predicted life is the `risk` quantile, with no margin, so this planner aims at the risk but does
    not promise it. It takes life to grow as the reference moves away from the mission's towards its limit.

    Attributes
    ----------
    gain
        K is this share of the room between the mission and that limit, per unit of relative gap. It is
        halved whenever the gap changes sign.
    iterations
        The most updates at each planning time.
    """

    gain: Positive = 0.3
    iterations: Whole = Field(10, ge=1, le=1000)

    offsets_only: ClassVar[bool] = True

    def plan(self, situation: Situation) -> Plan:
        end = max(situation.reach, key=abs)
        theta, gain, last = float(situation.previous.at(situation.time).mean()), self.gain, 0.0
        for _ in range(self.iterations):
            gap = _gap(situation, theta)
            gain /= 2 if gap * last < 0 else 1
            updated = float(np.clip(theta - gain * end * gap, min(end, 0.0), max(end, 0.0)))
            if updated == theta or 0 <= gap < 1e-3:
                break
            theta, last = updated, gap
        return Plan(theta, feasible=theta != end or _gap(situation, theta) >= 0)


def _gap(situation: Situation, theta: float) -> float:
    """(RUL - RUL_ref) / RUL_ref."""
    prediction = situation.predict(Plan(theta))
    life = min(prediction.quantile(situation.risk), prediction.horizon)
    return float(life - situation.target) / (situation.target - situation.time)
