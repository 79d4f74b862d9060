"""A controller's state from its output, as in bumpless transfer.

It is the state that gives the present commands and is at rest. A stand-in takes over from it. So does a
prediction on a log, which does not hold the state: replaying the controller would drift at every gap.
For a PI controller within its limits this is exact: the integral is u - kp e.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.controllers.base import Control, Law, constant_names, reading, state_names
from hac.controllers.closed_loop import references
from hac.controllers.retuning import FORMER, steady
from hac.native.lower import evaluator

_REST = 1e-6  # on a log, the weight of being at rest, beside that of giving the commands


def bumpless(
    law: Law,
    start: Floats,
    inputs: Mapping[str, float],
    known: dict[str, float],
    resting: dict[str, float],
    weight: float,
) -> tuple[float, Floats]:
    """The misfit of the commands and the state, after Gauss-Newton steps, which a linear law needs one of.

    The state gives the `inputs` among the `known` values, and rests among the `resting` ones.
    """
    names, updates, x = tuple(state_names(law)), tuple(law.updates.values()), start
    commands = tuple(e for name, e in law.commands.items() if name in inputs)
    wanted = np.array([inputs[name] for name in law.commands if name in inputs])
    for _ in range(4):
        state = dict(zip(names, x, strict=True))
        misfit = [
            evaluator(commands)(known | state) - wanted,
            weight * (evaluator(updates)(resting | state) - x),
        ]
        slopes = [
            evaluator(commands, names)(known | state),
            weight * (evaluator(updates, names)(resting | state) - np.eye(len(x))),
        ]
        if not all(np.isfinite(part).all() for part in (*misfit, *slopes)):
            return math.inf, x
        x = x - np.linalg.lstsq(np.vstack(slopes), np.concatenate(misfit), rcond=1e-14)[0]
    return float(abs(evaluator(commands)(known | dict(zip(names, x, strict=True))) - wanted).max()), x


def recover(
    control: Control,
    time: float,
    reference: Floats,
    readings: Mapping[str, float],
    inputs: Mapping[str, float],
    estimate: Mapping[str, float],
) -> Floats:
    """The state of a machine's controller. `readings` and `inputs` hold the latest values that are known.

    `reference` has all channels. Decided parameters are taken to have had their values at the last sample too.
    """
    law = control.law
    values = control.values | {x: estimate[name] for x, name in law.estimates.items() if name in estimate}
    fixed = replace(control, law=steady(law), values=values)
    values |= zip(fixed.law.updates, _recovered(fixed, time, reference, readings, inputs), strict=True)
    if former := {x: e for x, e in law.updates.items() if x.startswith(FORMER)}:
        channels = dict(zip(references(law), reference, strict=True))
        values |= zip(former, evaluator(tuple(former.values()))(channels), strict=True)
    return np.array([values[x] for x in law.updates], float)


def _recovered(
    control: Control,
    time: float,
    reference: Floats,
    readings: Mapping[str, float],
    inputs: Mapping[str, float],
) -> Floats:
    law = control.law
    initial = np.array([control.values[name] for name in law.updates], float)
    logged = [inputs[name] for name in law.driven if name in inputs]
    if not law.updates or (law.pure and not logged):
        return initial
    followed = {reading(name).name: value for name, value in zip(law.follows, reference, strict=False)}
    heard = dict.fromkeys((reading(name).name for name in law.sensors), 0.0) | followed
    heard |= {reading(name).name: value for name, value in readings.items()}
    known = {"time": time, **heard, **dict(zip(references(law), reference, strict=True))}
    known |= dict(zip(constant_names(law), control.constants(), strict=True))
    if not law.pure:  # its state is a copy of the signals, for a stand-in to start from
        return evaluator(tuple(law.updates.values()))(
            known | dict(zip(state_names(law), initial, strict=True))
        )
    # In saturation the commands do not tell which way to move, so start from their own size too.
    starts = np.full(len(initial), np.mean(logged)), initial
    found = (bumpless(law, start, inputs, known, known | followed, _REST) for start in starts)
    misfit, state = min(found, key=lambda pair: pair[0])
    return initial if misfit == math.inf else state
