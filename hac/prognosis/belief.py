"""What predictions are drawn from: the filter's estimate, and what is known besides.

Readings may say nothing of an uncertain threshold or wear rate. Then the shape of its prior still counts,
and each hour without a failure rules out the states that would have failed by now.
"""

import functools
from typing import Any

import numpy as np
import sympy

from hac.aliases import Bools, Floats
from hac.estimators.base import Filter
from hac.estimators.shape import reshaped
from hac.model.equations import Equations, symbol
from hac.native.functions import Where, less
from hac.native.lower import evaluate_columns

_ROUNDS = 8


class Belief:
    """Stands in for a filter, and draws only states that have not failed, unless all have.

    `known` has the values of all else. `prior_holds` until a restart or an event has overruled the prior.
    """

    def __init__(self, estimate: Filter, known: dict[str, float], prior_holds: bool) -> None:
        self._estimate, self._known, self._prior_holds = estimate, known, prior_holds

    def __getattr__(self, name: str) -> Any:
        return getattr(self._estimate, name)

    def sample(self, count: int, rng: np.random.Generator) -> Any:
        states = self._draw(count, rng)
        failed = self._failed(states)
        if not failed.any() or failed.all():
            return states
        pool = states[:, ~failed]
        for _ in range(_ROUNDS):
            more = self._draw(count, rng)
            pool = np.hstack([pool, more[:, ~self._failed(more)]])
            if pool.shape[1] >= count:
                break
        return pool[:, np.resize(rng.permutation(pool.shape[1]), count)]

    def _draw(self, count: int, rng: np.random.Generator) -> Any:
        states = self._estimate.sample(count, rng)
        return reshaped(self._estimate, states, rng) if self._prior_holds else states

    def _failed(self, states: Floats) -> Bools:
        eq = self._estimate.system.equations
        values = {**self._known, **dict(zip(eq.states, states, strict=True))}
        return np.asarray(evaluate_columns((_contradiction(eq),), values, states.shape[1])[0] > 0)


@functools.cache
def _contradiction(eq: Equations) -> sympy.Expr:
    """1 for a state that has failed, or in which a part has that is seen to work."""
    falling = (less(eq.after_step(flag) + 0.5, symbol(flag)) & less(0.5, symbol(flag)) for flag in eq.flags)
    return Where(sympy.Or(*eq.failures.values(), *falling), 1, 0)
