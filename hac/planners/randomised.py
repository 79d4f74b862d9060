"""The randomised planner that Rodriguez Obando, Martinez and Bérenguer (2021) propose in section 5.2.

Each of M candidates is run on the same N samples, and passes if at most m of them fail early. A candidate
whose true risk is above η passes with a probability below B(m; N, η), the binomial distribution function.
So with the least N for which

    M B(m; N, η) ≤ 1 - confidence,

every candidate that passes is within the risk, at that confidence. Nothing is assumed about how life
depends on the offset.
"""

import bisect
import functools
from typing import ClassVar

import numpy as np
from pydantic import Field

from hac.errors import InputError
from hac.missions.base import Rows
from hac.planners.base import Plan, Planner, Situation
from hac.planners.evidence import SMALL_RISK, Weighted, assured_life
from hac.prognosis.predictor import MOST_SAMPLES
from hac.settings import Probability, Whole

_PILOT = 256  # samples that weed out hopeless candidates, when the full test takes many times as many


class RandomisedPlanner(Planner):
    """Takes the smallest of a finite set of offsets that is shown to meet the risk.

    At a risk of 1 % or more it sets its own number of samples, whatever the predictor's.

    Attributes
    ----------
    candidates
        The offsets to choose from. Each is a number, or a list with one number a channel.
    count
        Without `candidates`: how many offsets to spread evenly between the limits, besides 0.
    confidence
        How sure to be that the chosen candidate is within the risk.
    failures
        How many samples may fail. More of them take more samples, and waste less of the risk.
    """

    candidates: Rows | None = None
    count: Whole = Field(40, ge=1, le=10_000)
    confidence: Probability = 0.99
    failures: Whole = Field(10, ge=0, le=100_000)

    offsets_only: ClassVar[bool] = True

    def plan(self, situation: Situation) -> Plan:
        plans = self._plans(situation)
        samples = samples_needed(len(plans), self.failures, situation.risk, self.confidence)
        for plan in plans:
            if samples > 4 * _PILOT and _is_hopeless(situation, plan):
                continue
            if self._passes(situation, plan, samples, 1 - (1 - self.confidence) / len(plans)):
                return plan

        def prospects(plan: Plan) -> tuple[float, float]:
            prediction = situation.predict(plan, samples=min(samples, 4 * _PILOT))
            life = np.minimum(prediction.end_of_life, prediction.horizon).mean()
            return -prediction.probability_before(situation.target), life

        return Plan(max(plans, key=prospects).offsets, feasible=False)

    def _passes(self, situation: Situation, plan: Plan, samples: int, confidence: float) -> bool:
        """Split samples and those of a particle cloud have a bound of their own, at the same confidence."""
        small = self.risk < SMALL_RISK
        prediction = situation.predict(plan, samples=None if small else min(samples, MOST_SAMPLES))
        if small or isinstance(prediction, Weighted):
            return assured_life(prediction, situation.risk, confidence) >= situation.target
        failed = int(np.count_nonzero(prediction.end_of_life < situation.target))
        return samples <= MOST_SAMPLES and failed <= self.failures

    def _plans(self, situation: Situation) -> list[Plan]:
        """The candidates, in order of the cost θ² / 2."""
        low, high = situation.reach
        if self.candidates is not None:
            offsets = list(self.candidates)
        elif low and high:
            offsets = [0.0, *np.linspace(low, high, max(self.count, 2))]
        else:
            offsets = np.unique(np.linspace(low, high, self.count + 1)).tolist()
        return [Plan(offset) for offset in sorted(offsets, key=lambda offset: np.square(offset).sum())]

    def refuge_plans(self, situation: Situation) -> list[Plan]:
        if self.candidates is None:
            return super().refuge_plans(situation)
        return self._plans(situation)[::-1]

    def check_runnable(self, samples: int, channels: int) -> None:
        super().check_runnable(samples, channels)
        if self.candidates is not None and np.size(self.candidates[0]) not in (1, channels):
            raise InputError(f"each of the candidates needs one offset for each of the {channels} channel(s)")
        count = self.count + 1 if self.candidates is None else len(self.candidates)
        if samples_needed(count, self.failures, self.risk, self.confidence) > MOST_SAMPLES:
            raise InputError(f"this risk, confidence and `failures` would take over {MOST_SAMPLES:,} samples")


@functools.lru_cache(maxsize=256)
def samples_needed(candidates: int, failures: int, risk: float, confidence: float) -> int:
    """The least N of the inequality above; more than `MOST_SAMPLES` if none up to that will do."""
    from scipy.special import bdtr

    def enough(samples: int) -> bool:
        return bool(candidates * bdtr(failures, samples, risk) <= 1 - confidence)

    return bisect.bisect_left(range(MOST_SAMPLES + 1), True, lo=failures + 1, key=enough)


def _is_hopeless(situation: Situation, plan: Plan) -> bool:
    """Turning a candidate down early can cost performance, but takes nothing from the confidence."""
    from scipy.special import bdtrc

    failed = np.count_nonzero(situation.predict(plan, draw=1, samples=_PILOT).end_of_life < situation.target)
    return bool(failed and bdtrc(failed - 1, _PILOT, situation.risk) < 1e-3)
