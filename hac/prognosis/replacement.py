"""When to replace a part, by the cost model of Christer, Wang and Sharp (1997).

A part of age k that is replaced after a further wait l, or when it fails, costs per unit of time

    C(l) = (c_p P(RUL > l) + c_f P(RUL ≤ l)) / (k + E[min(RUL, l)]).

At age 0 this is the classical cost of replacing at a fixed age.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hac.aliases import Floats
from hac.errors import InputError, about
from hac.files import plain
from hac.model.distributions import Distribution, to_number
from hac.model.units import format_time
from hac.prognosis.prediction import Prediction

_WORTHWHILE = 1e-3  # the least saving over running to failure that counts as one
_FEW = 3  # failing samples, below which the risk at the best time is poorly known


@dataclass(frozen=True, eq=False, repr=False)
class Replacement:
    """The best time to replace a part that works now.

    Attributes
    ----------
    age, wait
        The part's age, and how much longer to keep it: infinite if it is best run to failure.
    cost_rate, risk
        The expected cost per unit of time of that choice, and the probability of failing first.
    run_to_failure
        The cost per unit of time of never replacing early; NaN if some lives are past the horizon.
    waits, cost_rates
        The curve C(l).
    time_unit, warnings
        The unit of the times, if known, and what to know before trusting them.
    """

    age: float
    wait: float
    cost_rate: float
    risk: float
    run_to_failure: float
    waits: Any = field(repr=False)
    cost_rates: Any = field(repr=False)
    time_unit: str
    warnings: tuple[str, ...]

    @property
    def time(self) -> float:
        """The age at which to replace."""
        return self.age + self.wait

    def summary(self) -> dict[str, Any]:
        """The figures as plain values, with None for a time that never comes."""
        keys = ("age", "wait", "time", "cost_rate", "risk", "run_to_failure", "time_unit", "warnings")
        return {key: plain(getattr(self, key)) for key in keys}

    def __repr__(self) -> str:
        cost = f"{self.cost_rate:.4g} per {self.time_unit or 'unit of time'}"
        if math.isinf(self.wait):
            advice = f"Run to failure, at an expected cost of {cost}: replacing early saves nothing."
        else:
            time, wait = (format_time(t, self.time_unit).strip() for t in (self.time, self.wait))
            advice = (
                f"Replace at an age of {time}, in {wait}, at an expected cost of {cost}. "
                f"The risk of failing first is {100 * self.risk:.3g} %."
            )
        return "\n".join([advice, *(f"Warning: {warning}" for warning in self.warnings)])


def plan_replacement(
    rul: Any, *, preventive: float, failure: float, age: float | None = None, weights: ArrayLike | None = None
) -> Replacement:
    """The replacement time of least expected cost per unit of time.

    The part is taken to work now, so any probability of a remaining life of zero or less is set aside.

    Parameters
    ----------
    rul
        The remaining useful life: a `Prediction`, samples (infinite if censored), one of hac's
        distributions, or a frozen distribution of `scipy.stats`.
    preventive, failure
        The whole cost of a planned replacement, and of one after a failure.
    age
        How long the part has served. By default a prediction's time, and otherwise 0.
    weights
        One for each sample, if they are not equally likely.
    """
    preventive, failure = _amount("preventive", preventive), _amount("failure", failure)
    if not preventive or not failure:
        raise InputError("the costs of a replacement and of a failure must be above zero")
    return cheapest_replacement(rul, (preventive, failure), (0.0, 0.0), age, weights)


def cheapest_replacement(
    rul: Any,
    costs: Sequence[float],
    downtimes: Sequence[float],
    age: float | None,
    weights: ArrayLike | None = None,
    long_run: float | None = None,
) -> Replacement:
    """The same for a planned replacement and one after a failure that also take time, which adds to the cycle.

    Given the `long_run` cost rate g of the parts to come, the wait is that of the least cost less g times the time
    gained. C(l) alone forgets the failures that an old part has escaped, and replaces it too soon.
    """
    (preventive, failure), (short, long) = costs, downtimes
    horizon, unit, now = math.inf, "", 0.0
    if isinstance(rul, Prediction):
        weights = getattr(rul, "weights", None) if weights is None else weights  # a planner's may have them
        rul, horizon, unit, now = rul.rul, rul.horizon - rul.time, rul.time_unit, rul.time
    age = now if age is None else _amount("age", age)
    sampled = not isinstance(rul, Distribution) and not hasattr(rul, "isf")
    if not sampled and weights is not None:
        raise InputError("weights go with samples, not with a distribution")
    waits, failed, served, mean = _from_samples(rul, weights, horizon) if sampled else _from_law(rul)

    with np.errstate(divide="ignore", over="ignore"):
        rates = (preventive + (failure - preventive) * failed) / (
            age + served + short + (long - short) * failed
        )
        never = float(np.divide(failure, age + mean + long))
    best, notes = int(np.argmin(rates)), []
    if long_run is not None:
        best = int(np.argmin((failure - preventive - long_run * (long - short)) * failed - long_run * served))
    wait, rate, risk = float(waits[best]), float(rates[best]), float(failed[best])
    if not mean:
        notes.append("No sample has any life left, although the part is taken to work.")
    elif (rate > never * (1 - _WORTHWHILE)) if long_run is None else risk > 1 - _WORTHWHILE:
        wait, rate, risk = math.inf, never, 1.0
    elif math.isnan(mean) and best == len(waits) - 1:
        notes.append("The cost still falls where the known lives end, so the best time may be later.")
    elif sampled and len(waits) > 3 and np.size(rul) * risk < _FEW:
        notes.append("Few samples fail before this time, so the risk may be understated: use more samples.")
    return Replacement(age, wait, rate, risk, never, waits, rates, unit, tuple(notes))


def _amount(name: str, value: float) -> float:
    with about(name):
        if to_number(value) < 0:
            raise InputError(f"{value!r} is negative")
    return float(value)


def _from_samples(
    rul: ArrayLike, weights: ArrayLike | None, horizon: float
) -> tuple[Floats, Floats, Floats, float]:
    """Waits l, with P(RUL ≤ l) and E[min(RUL, l)] at each, and the mean life, or NaN if it is censored.

    C falls between samples and jumps at each, so the waits are the samples and the instants before them.
    """
    lives, weights = _checked(rul, weights)
    alive = (lives > 0) & (weights > 0)
    if not alive.any():
        return np.zeros(1), np.zeros(1), np.zeros(1), 0.0
    lives, which = np.unique(lives[alive], return_inverse=True)
    share = np.bincount(which, weights[alive]) / weights[alive].sum()
    ends = lives[np.isfinite(lives)]
    censored = len(ends) < len(lives)
    if not len(ends) and math.isinf(horizon):
        raise InputError("every sample of the remaining life is infinite, so there is nothing to plan from")
    waits = np.r_[0.0, np.column_stack([ends * (1 - 1e-9), ends]).ravel()]
    if censored and waits[-1] < horizon < math.inf:
        waits = np.r_[waits, horizon]
    waits.sort()
    passed = np.searchsorted(ends, waits, side="right")
    failed = np.r_[0.0, np.cumsum(share)][passed]
    served = np.r_[0.0, np.cumsum(share[: len(ends)] * ends)][passed] + waits * (1 - failed)
    return waits, failed, served, math.nan if censored else float(share @ lives)


def _checked(rul: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats]:
    try:
        lives = np.atleast_1d(np.asarray(rul, float))
        weights = np.ones(lives.shape) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError(
            f"the remaining life must be a Prediction, numbers or a distribution, not a {type(rul).__name__}"
        ) from None
    if lives.ndim != 1 or not len(lives) or np.isnan(lives).any():
        raise InputError("the samples of the remaining life must be one row of numbers, with no NaN")
    if weights.shape != lives.shape or (weights < 0).any() or not 0 < weights.sum() < math.inf:
        raise InputError("give one finite weight for each sample, none negative and not all zero")
    return lives, weights


def _from_law(law: Any) -> tuple[Floats, Floats, Floats, float]:
    """The same at quantiles that reach far into both tails, with E[min(RUL, l)] = ∫ P(RUL > t) dt."""
    from scipy import integrate, special, stats

    if isinstance(law, Distribution):
        if not law.std:
            return _from_samples(law.mean, None, math.inf)
        law = _frozen(law, stats)
    alive, levels = float(law.sf(0.0)), special.expit(np.linspace(25, -25, 20_001))
    if not alive > 0:
        raise InputError("the distribution gives no probability to a remaining life above zero")
    quantiles = law.isf(alive * levels)
    if hasattr(law, "pmf"):
        return _from_samples(quantiles, -np.gradient(levels), math.inf)
    waits = np.unique(np.r_[0.0, quantiles[np.isfinite(quantiles) & (quantiles > 0)]])
    working = law.sf(waits) / alive
    served = integrate.cumulative_trapezoid(working, waits, initial=0)
    return waits, 1 - working, served, float(served[-1])


def _frozen(law: Any, stats: ModuleType) -> Any:
    return {
        "Normal": lambda: stats.norm(law.mu, law.sigma),
        "Uniform": lambda: stats.uniform(law.low, law.high - law.low),
        "LogNormal": lambda: stats.lognorm(law.sigma, scale=math.exp(law.mu)),
        "Gamma": lambda: stats.gamma(law.shape, scale=law.scale),
        "Weibull": lambda: stats.weibull_min(law.shape, scale=law.scale),
    }[type(law).__name__]()
