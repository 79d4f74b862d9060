"""Random failure.

A mode with the hazard λ strikes when H = ∫ λ dt reaches a threshold that is drawn once a life from the
exponential law of mean 1, so that the chance to survive it is exp(-H). H and the threshold are plain states.
A hazard is thus a slow wear towards a limit, and no method can step over it, however rare it is.
"""

import functools
from dataclasses import replace

import sympy

from hac.errors import InputError
from hac.model.distributions import Weibull
from hac.model.equations import Equations, Named, hazard_states, names_in, symbol
from hac.native.functions import positive

THRESHOLD = Weibull(1.0, 1.0)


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
        rate = positive(rate)
        dynamics |= {met: eq.moving(met, rate), threshold: eq.moving(threshold, sympy.S.Zero)}
        failures[mode] = failures.get(mode, sympy.false) | (symbol(met) >= symbol(threshold))
        slow = slow | {met: rate} if slow and not names_in([rate]) & eq.left_out_of_slow else {}
    return replace(eq, dynamics=dynamics, failures=failures, slow=slow, hazards=tuple(dict(hazards)))
