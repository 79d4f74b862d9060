"""A Gaussian-sum filter (Alspach and Sorenson 1972), for constants whose doubt the dynamics bend.

One Gaussian cannot hold a wear that grows exponentially at an unknown rate. So the prior of such constants is
cut into narrow Gaussians, within each of which the model is all but linear. Each member of the bank runs the
same Kalman filter, and is weighed by the likelihood of its innovations. A member is dropped once the readings,
or the plant's survival, rule it out. When the rest differ by less than their own spread, they merge into one.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.estimators.base import BROKEN, Revise
from hac.estimators.gaussian import (
    GaussianFilter,
    declare_arguments,
    latin_normals,
    load_symmetric,
    square_root,
    state_periods,
    within_ranges,
)
from hac.estimators.members import SIDE, Members, live_count, load, mix, screen, store, weigh
from hac.estimators.shape import at_scores
from hac.model.distributions import as_law
from hac.model.equations import Equations, margin
from hac.model.system import System
from hac.native.code import Code, total
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.lower import evaluator

_GRIDS = ((0.3, 4.5), (0.6, 4.3), (1.0, 4.0))
"""By the number of constants: the spacing and the reach of the members, in normal scores."""
MOST_SPLIT = len(_GRIDS)
_OVERLAP = 0.6  # a member's spread over the spacing, at which the sum has ripples of under 0.2 %
_RUNAWAY = 3.0  # times the first margin
_FAILED = 5.0  # standard deviations beyond a failure's limit
_COPYING = 10  # evaluations that it costs to swap a member in and to weigh it


class Bank(NamedTuple):
    inner: tuple[Floats, ...]
    """The filter into which each member is loaded in turn."""
    members: Members
    x: Floats
    P: Floats
    """The inner filter's again. They come after it, so that a saved single Gaussian is restored over it."""
    Q: Floats
    constants: Floats


@functools.cache
def _updating(inner_update: Callable[..., int]) -> Callable[..., int]:
    @kernel(inline=False)
    def update(
        f: Bank, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
    ) -> int:
        b = f.members
        count, side = live_count(b), int(b.status[SIDE])
        for j in range(len(y)):
            b.y[j] = y[j]
        for attempt in range(2):  # a reading is wild only if it is so for the whole bank
            for k in range(count):
                if count > 1:
                    load(b, b.rows[side, k])
                own_gate = b.open_gate if count > 1 else gate
                flags = inner_update(f.inner, u, b.y, time, elapsed, own_gate, b.innovations[k])
                if count == 1:
                    for j in range(len(y)):
                        innovation[j] = b.innovations[0, j]
                    return flags
                store(b, b.rows[1 - side, k])
                b.fit[k], b.weight[k] = (
                    -math.inf if flags else 0.0,
                    call(b.failed, b.x, b.P, u, f.constants, time, b.runaway),
                )
            if attempt or not screen(b, count, gate, innovation):
                break
        b.status[SIDE] = 1 - side
        return 0 if weigh(b, count) else BROKEN

    return update  # type: ignore[no-any-return]


@functools.cache
def _revising(inner_revise: Callable[..., None]) -> Revise[Bank]:
    @kernel(inline=False)
    def revise(f: Bank, variance: Floats, means: Floats) -> None:
        b = f.members
        count, side = live_count(b), int(b.status[SIDE])
        if count == 1:
            inner_revise(f.inner, variance, means)
            return
        for k in range(count):
            load(b, b.rows[side, k])
            inner_revise(f.inner, variance, means)
            store(b, b.rows[side, k])
        mix(b)

    return revise  # type: ignore[no-any-return]


class BankFilter(GaussianFilter):
    """`inner` must store the variance of each innovation. `split` names the states whose priors to cut up."""

    def __init__(self, inner: GaussianFilter, split: tuple[str, ...]) -> None:
        self.system, self.inner, self.split = inner.system, inner, split
        self.update, self.revise = _updating(inner.update), _revising(inner.revise)
        eq, f = inner.system.equations, inner.data
        n, m, places = len(eq.states), len(eq.sensors), [eq.states.index(name) for name in split]
        spacing, reach = _GRIDS[len(split) - 1]
        axis, width = np.arange(-int(reach / spacing), int(reach / spacing) + 1) * spacing, _OVERLAP * spacing
        scores = np.stack(np.meshgrid(*[axis] * len(split)), axis=-1).reshape(-1, len(split))
        scores = scores[np.linalg.norm(scores, axis=1) <= reach + 1e-9]
        count = len(scores)
        members = Members(
            f.x,
            f.P,
            inner.memory,
            rows=np.zeros((2, count, n + n * n + len(inner.memory))),
            log_weight=-(scores**2).sum(axis=1) / (2 * (1 - width**2)),
            status=np.array([count, 0.0]),
            mixed=f.x.copy(),
            split=np.isin(np.arange(n), places).astype(float),
            periods=state_periods(eq),
            refresh=inner.refresh,
            failed=_surely_failed(eq).address,
            runaway=-_RUNAWAY * abs(_first_margins(self.system)),
            innovations=np.zeros((count, 2 * m)),
            y=np.zeros(m),
            open_gate=np.full(m, math.inf),
            fit=np.zeros(count),
            weight=np.zeros(count),
        )
        self.data = Bank(f, members, f.x, f.P, f.Q, f.constants)
        self._rows()[:] = np.concatenate([f.x, f.P.ravel(), inner.memory])
        z, weights = np.polynomial.hermite_e.hermegauss(5)
        for i, name, column in zip(places, split, scores.T, strict=True):
            values = at_scores(as_law(self.system.values[name]), column[:, None] + width * z)
            values = values.clip(*(end[0] for end in self.system.limits([name])))
            means = values @ weights / weights.sum()
            variances = (values - means[:, None]) ** 2 @ weights / weights.sum()
            self._rows()[:, i], self._rows()[:, n + i * n + i] = means, variances
        self.widen(np.zeros(n))

    @property
    def evaluations(self) -> float:
        return len(self._rows()) * (self.inner.evaluations + _COPYING)

    def __deepcopy__(self, memo: dict[int, object]) -> "BankFilter":
        twin = copy.copy(self)
        twin.inner, twin.data = copy.deepcopy((self.inner, self.data), memo)
        members = twin.data.members._replace(memory=twin.inner.memory)  # a view, which a copy cuts loose
        twin.data = twin.data._replace(members=members)
        return twin

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        if live_count(self.data.members) == 1:
            return np.asarray(super().sample(count, rng))
        members, n = self._rows(), len(self.data.x)
        reach = np.cumsum(np.exp(self.data.members.log_weight[: len(members)]))
        chosen = np.searchsorted(reach, (np.arange(count) + rng.uniform(size=count)) * (reach[-1] / count))
        states, (taken, sizes) = [], np.unique(chosen, return_counts=True)
        for row, size in zip(members[taken], sizes, strict=True):
            lower = np.tril(row[n : n + n * n].reshape(n, n))
            states.append(
                row[:n, None] + square_root(lower + np.tril(lower, -1).T) @ latin_normals(n, size, rng)
            )
        return within_ranges(self.system, np.hstack(states)[:, rng.permutation(count)])

    def _gaussians(self) -> list[tuple[Floats, Floats]]:
        n = len(self.data.x)
        return [*super()._gaussians(), *((row[:n], row[n : n + n * n].reshape(n, n)) for row in self._rows())]

    def _rows(self) -> Floats:
        count, side = self.data.members.status.astype(int)
        return np.asarray(self.data.members.rows[side, :count])


def _first_margins(system: System) -> Floats:
    eq = system.equations
    names, values = (*eq.states, *eq.inputs), dict(zip(eq.constants, system.constants(), strict=True))
    values |= dict(zip(names, system.means(names), strict=True)) | {"time": 0.0}
    return np.asarray(evaluator(tuple(map(margin, eq.failures.values())))(values))


@functools.cache
def _surely_failed(eq: Equations) -> Native:
    """f(x, P, u, constants, time, runaway) is 1 if a Gaussian lies far beyond a failure's limit."""
    code = Code()
    _, stored, scope = declare_arguments(code, eq)
    margins, P, failed = (
        tuple(map(margin, eq.failures.values())),
        load_symmetric(stored, len(eq.states)),
        False,
    )
    runaway = code.array(True).load(len(margins))
    for value, slope, least in zip(
        scope.all(margins), scope.jacobian(margins, eq.states), runaway, strict=True
    ):
        variance = total(slope * (P @ slope))
        failed = failed | (value < least) | ((value < 0.0) & (value * value > _FAILED**2 * variance))
    return code.compile(code.select(failed, 1.0, 0.0))
