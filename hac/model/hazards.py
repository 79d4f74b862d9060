"""Random failure.

A mode with the hazard λ strikes when H = ∫ λ dt reaches a threshold that is drawn once a life from the
exponential law of mean 1, so that the chance to survive it is exp(-H). H and the threshold are plain states.
A hazard is thus a slow wear towards a limit, and no method can step over it, however rare it is.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace

import sympy

from hac.errors import InputError
from hac.model.distributions import Weibull
from hac.model.equations import Equations, Named, hazard_states, names_in, symbol
from hac.native.functions import maximum, positive
from hac.native.lower import evaluator

THRESHOLD = Weibull(1.0, 1.0)
_YOUNGEST = 1 / 8  # of a step


@functools.lru_cache(maxsize=64)
def with_hazards(eq: Equations, hazards: Named) -> Equations:
    """The equations with a failure mode for each hazard. A mode that also has a condition fails by either."""
    dynamics, failures, slow = dict(eq.dynamics), dict(eq.failures), dict(eq.slow)
    for mode, rate in hazards:
        if noisy := names_in([rate]) & set(eq.noises):
            raise InputError(
                f"the hazard {mode!r} uses the noise {min(noisy)!r}. For an uncertain rate, give a Parameter "
                "a distribution."
            )
        if rate.is_Number and rate < 0:
            raise InputError(f"the hazard {mode!r} is {float(rate):g}: a rate of failure cannot be negative")
        met, threshold = hazard_states(mode)
        rate = positive(_off_zero(eq, rate))
        dynamics |= {met: eq.moving(met, rate), threshold: eq.moving(threshold, sympy.S.Zero)}
        failures[mode] = failures.get(mode, sympy.false) | (symbol(met) >= symbol(threshold))
        slow = slow | {met: rate} if slow and not names_in([rate]) & eq.left_out_of_slow else {}
    return replace(eq, dynamics=dynamics, failures=failures, slow=slow, hazards=tuple(dict(hazards)))


def _off_zero(eq: Equations, rate: sympy.Expr) -> sympy.Expr:
    """The rate with no age below a part of a step where its power may be negative.

    Weibull's hazard of a shape below 1 is infinite at the age 0, though its integral is not.
    """
    changing = {*eq.inputs, *eq.noises, "time", *(name for name in eq.states if eq.rate(name) != 0)}
    clocks = {name: eq.rate(name) for name in eq.states if not names_in([eq.rate(name)]) & changing}
    clocks["time"] = sympy.S.One

    def floored(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        pace = sympy.Add(*(base.diff(symbol(name)) * speed for name, speed in clocks.items()))
        ticking = names_in([base]) & changing <= clocks.keys() and not names_in([pace]) & changing
        if pace == 0 or not ticking or exponent.is_nonnegative or exponent.is_Integer:
            return base**exponent
        return maximum(base, abs(pace) * symbol("dt") * _YOUNGEST) ** exponent

    return rate.replace(sympy.Pow, floored)


def steep_warnings(eq: Equations, first: Mapping[str, float]) -> list[str]:
    """For each hazard that is too high for a step to follow, at these `first` values."""
    if not eq.hazards:
        return []
    steps = evaluator(tuple(eq.rate(hazard_states(mode)[0]) * symbol("dt") for mode in eq.hazards))(first)
    return [
        f"The hazard {mode} starts at {step:.3g} a step, so dt decides how soon it strikes. Check its units. If it "
        "falls with use, start the use at that of half a step."
        for mode, step in zip(eq.hazards, steps, strict=True)
        if 0.5 < step < math.inf
    ]
