"""Whether halving dt changes the life: Student's test on the logarithms of pairs of lives with the same draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hac.aliases import Floats
from hac.checking.findings import FEWEST, LEVEL, Finding, too_few
from hac.scenarios.setup import Setup

TOLERANCE = 0.02
_VAGUE = 0.2  # a change that the lives must at least be able to rule out
_WARNED = 0.05  # of the lives


@dataclass(frozen=True, eq=False)
class Halving:
    """The lives at dt and at half of it, pair by pair."""

    whole: Floats
    half: Floats
    extrapolated: int
    """How many of them outlived the duration."""


def judge_step(setup: Setup, lives: Halving, warned: Sequence[tuple[int, str]], sampled: bool) -> Finding:
    """`warned` has the lives' own warnings about the step, each with its count.

    `sampled` says that the controller's period was halved too.
    """
    from scipy.special import stdtrit

    count, step = len(lives.whole), f"dt = {setup.dt:g} {setup.unit}"
    if warned and sum(number for number, _ in warned) > _WARNED * count:
        return Finding("step", False, warned[0][1])
    if count < 2:
        return too_few("step", count)
    if not setup.plant.equations.failures:
        return Finding("step", True, f"The plant has no life to compare, but no run found {step} too long.")
    changes = np.log((lives.half + setup.dt / 2) / (lives.whole + setup.dt / 2))
    mean, error = float(changes.mean()), float(changes.std(ddof=1)) / math.sqrt(count)
    half = error * float(stdtrit(count - 1, 1 - LEVEL / 2))
    # A life ends on a sample, so it is late by half a step on average.
    tolerance = TOLERANCE + float(np.mean(setup.dt / 2 / (lives.whole + setup.dt)))
    found = f"Halving {step} changes the life by {_percent(mean)}"
    found += f" ({_percent(mean - half)} to {_percent(mean + half)})" * (half > 5e-4)
    found += (
        f", with {lives.extrapolated} lives extrapolated past the duration" * bool(lives.extrapolated) + "."
    )
    if abs(mean) - half > tolerance:
        shorter = setup.dt * min(TOLERANCE / (4 * abs(mean)), 0.5)  # the error of a method of first order
        cure = f" The step is too long: try dt = {shorter:.1g}"
        cure += ', or plant.method = "rk4".' if setup.plant.method == "euler" else "."
        cure += " If the controller really runs once a step, say so with controller.every." * sampled
        return Finding("step", False, found + cure)
    if count < FEWEST:
        return Finding("step", None, f"{found} {too_few('step', count).message}")
    if half > _VAGUE:
        return Finding("step", None, f"{found} That is too uncertain to tell. Ask for more runs.")
    return Finding("step", True, found)


def _percent(change: float) -> str:
    return f"{round(100 * math.expm1(change), 1) + 0.0:+.1f} %"
