"""The state of a machine's controller, which a log does not hold, from its output, which it does.

Replaying the controller on the readings would drift at every gap. So its state is solved for, as in
bumpless transfer: first it must give the logged commands, and as far as that leaves it free, it is at rest.
For a PI controller within its limits this is exact: the integral is u - kp e.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hac.controllers.base import Control, constant_names, reading, state_names
from hac.controllers.closed_loop import references
from hac.native.lower import evaluator

_REST = 1e-6  # the weight of being at rest, beside that of giving the commands


def recover(
    control: Control, time: float, reference: Any, readings: Mapping[str, float], inputs: Mapping[str, float]
) -> Any:
    """The controller's state. `readings` and `inputs` hold the latest values that are known."""
    law, names = control.law, tuple(state_names(control.law))
    initial = np.array([control.values[name] for name in law.updates], float)
    logged = [name for name in law.commands if name in inputs]
    if not names:
        return initial
    followed = {reading(name).name: value for name, value in zip(law.follows, reference, strict=True)}
    heard = dict.fromkeys((reading(name).name for name in law.sensors), 0.0) | followed
    heard |= {reading(name).name: value for name, value in readings.items()}
    known = {"time": time, **heard, **dict(zip(references(law), reference, strict=True))}
    known |= dict(zip(constant_names(law), control.constants(), strict=True))
    commands, updates = tuple(law.commands[name] for name in logged), tuple(law.updates.values())
    if not law.pure:  # its state is a copy of the signals, for a stand-in to start from
        return evaluator(updates)(known | dict(zip(names, initial, strict=True)))
    if not logged:
        return initial
    wanted = np.array([inputs[name] for name in logged])

    def solve(x: Any) -> tuple[float, Any]:
        """Gauss-Newton steps, which a linear law needs one of. Returns the misfit of the commands, and x."""
        for _ in range(4):
            now = known | dict(zip(names, x, strict=True))
            misfit = [evaluator(commands)(now) - wanted, _REST * (evaluator(updates)(now | followed) - x)]
            slopes = [
                evaluator(commands, names)(now),
                _REST * (evaluator(updates, names)(now | followed) - np.eye(len(x))),
            ]
            if not all(np.isfinite(part).all() for part in (*misfit, *slopes)):
                return math.inf, initial
            x = x - np.linalg.lstsq(np.vstack(slopes), np.concatenate(misfit), rcond=1e-14)[0]
        return float(abs(evaluator(commands)(known | dict(zip(names, x, strict=True))) - wanted).max()), x

    # In saturation the commands do not tell which way to move, so start from their own size too.
    starts = np.full(len(names), wanted.mean()), initial
    return min(map(solve, starts), key=lambda found: found[0])[1]
