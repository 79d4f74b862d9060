"""What predictions are drawn from: the filter's estimate, and what is known besides.

Readings may say nothing of an uncertain threshold or wear rate. Then the shape of its prior still counts,
and each hour without a failure rules out the states that would have failed by now.
"""

import functools
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats
from hac.estimators.base import Filter
from hac.estimators.shape import reshaped
from hac.model.equations import Equations, names_in
from hac.model.integrate import failure_mode
from hac.native.code import LANES, Code
from hac.native.kernel import call_on_blocks
from hac.native.link import Native
from hac.native.lower import Scope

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
        eq, count = self._estimate.system.equations, states.shape[1]
        function, rows, others = _judging(eq)
        blocks = np.zeros((-(-count // LANES), len(rows) + 1, LANES))
        for place, row in enumerate(rows):
            blocks[:, place + 1] = np.resize(states[row], blocks[:, 0].shape)
        call_on_blocks(function.address, blocks, np.array([self._known[name] for name in others], float))
        return blocks[:, 0].ravel()[:count] >= 0


@functools.cache
def _judging(eq: Equations) -> tuple[Native, list[int], list[str]]:
    """f(block, others) puts the mode of failure in row 0, from the states at `rows` in the next rows."""
    used = names_in(eq.failures.values())
    watched, others = [name for name in eq.states if name in used], sorted(used - set(eq.states))
    code = Code()
    block = code.block()
    scope = (
        Scope(code)
        .bind(watched, block.load(len(watched), 1))
        .bind(others, code.array(True).load(len(others)))
    )
    block[0] = failure_mode(scope, eq.failures)[1]
    return code.compile(), [eq.states.index(name) for name in watched], others
