"""The law that is learnt from a fleet's own paths, and what it says of a unit's life.

    p(life | readings) ∝ Σ share × p(life) × p(readings | life)^trust        for lives beyond the unit's age

The sum is over the ways of failing: that of all failed units, and any that stand apart. At a `trust` of 0 the
readings have no part, which is the law of the mean life. It is set on held-out units, for the young and for the
old, since early readings often tell less than the paths of a few units suggest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hac.aliases import Bools, Floats, Ints
from hac.fitting.families import Family, Path, binned, fit_family
from hac.fitting.histories import History
from hac.fitting.indices import Indices, learn_indices
from hac.fitting.laws import EFFECTS, RATE, SPREAD, Form
from hac.fitting.lifetimes import SCORES

_MOST_WAYS = 4
_POOLED = 0.05  # the chance that a unit fails in none of the ways that stand apart
_STRAY = 0.02  # the chance that its life is unlike the fleet's


@dataclass(frozen=True, eq=False)
class Way:
    """A way of failing. Its log lives are about the fleet's plus `shift`, with `width` times their spread."""

    share: float
    shift: float
    width: float
    family: Family


@dataclass(frozen=True, eq=False)
class Paths:
    """What was learnt. The first way is that of all units together. The law of the mean life has none."""

    failures: int
    lives: Floats  # see `lifetimes.life_density`
    trust: tuple[float, float] = (0.0, 0.0)  # early and late in life
    indices: Indices | None = None
    ways: tuple[Way, ...] = ()

    def is_whole(self, signals: int) -> bool:
        """Whether the arrays of a stored law fit together."""
        if self.failures < 1 or self.lives.shape != SCORES.shape:
            return False
        if self.indices is None:
            return not self.ways
        weights = self.indices.weights
        return (
            0 < min(self.trust) <= max(self.trust) <= 1
            and self.indices.centre.shape == self.indices.shares.shape == weights.shape[:-1] == (signals,)
            and bool(self.ways)
            and all(
                way.family.is_whole(weights.shape[1]) and min(way.share, way.width) > 0 for way in self.ways
            )
        )


class Outlook(NamedTuple):
    """The logs of the prior and the likelihood, by way of failing and by the log of the remaining age."""

    age: float
    logs: Floats
    prior: Floats
    likelihood: Floats
    misfit: float  # the least mean square of the residuals, which is near 1 for a unit like the fleet's
    size: int  # their number

    def density(self, trust: float) -> Floats:
        return np.logaddexp.reduce(self.prior + trust * self.likelihood, axis=0)

    @property
    def lateness(self) -> float:
        """From 0 in the first half of the life that the readings suggest, to 1 in its last tenth."""
        left = np.exp(self.quantiles(0.25, np.array([0.5]))[0])
        return float(np.interp(self.age / (self.age + left), [0.55, 0.9], [0, 1]))

    def trusted(self, early: float, late: float) -> float:
        return early * (late / early) ** self.lateness if early else 0.0

    def pooled(self) -> "Outlook":
        """As if no way of failing had been learnt apart."""
        return self._replace(prior=self.prior[:1], likelihood=self.likelihood[:1])

    def quantiles(self, trust: float, levels: Floats) -> Floats:
        """Of the log of the remaining age."""
        fine = np.interp(np.arange(0, len(self.logs) - 0.9, 0.25), np.arange(len(self.logs)), self.logs)
        density = np.interp((fine[1:] + fine[:-1]) / 2, self.logs, self.density(trust))
        mass = np.append(0, np.cumsum(np.exp(density - density.max()) * np.diff(fine)))
        return np.interp(levels * mass[-1], mass, fine)


def learn_ways(
    form: Form, p: Floats, units: Sequence[History], apart: bool
) -> tuple[Indices, tuple[Way, ...]]:
    failed = [unit for unit in units if unit.end is not None and unit.end > form.birth(unit)]
    lived = [unit.select(unit.time <= unit.last_alive) if unit.broke else _to_end(unit) for unit in failed]
    indices = learn_indices(lived)
    paths = [
        _path(form, p, indices, unit)._replace(life=form.age(p, unit, unit.last_alive)) for unit in lived
    ]
    pinned = indices.centre.size == 1 and not any(unit.broke for unit in failed)
    family, own = fit_family(paths, pinned)
    logs = np.log([path.life for path in paths])
    # With no unit still running, the ways' lives are known whole. Else they move with the fleet's.
    skew = logs.mean() + np.log(p[RATE]) if len(failed) == len(units) else 0.0
    groups, ways = _groups(own - own[:, :1], family.knots, logs) if apart else [], []
    for group in groups if len(groups) > 1 else []:
        n = len(group)
        variance = (n * logs[group].var(ddof=1) + np.mean([logs[other].var() for other in groups])) / n
        facts = ((1 - _POOLED) * n / len(paths), logs[group].mean() - logs.mean() + skew)
        width = np.clip(np.sqrt(variance * (1 + 1 / n)) / (logs.std() + 1e-9), 0.05, 3)
        share, shift, width = (round(float(value), 5) for value in (*facts, width))
        ways.append(Way(share, shift, width, fit_family([paths[i] for i in group], pinned)[0]))
    return indices, (Way(_POOLED if ways else 1.0, 0.0, 1.0, family), *ways)


def _to_end(unit: History) -> History:
    """The rows up to where the unit crossed the threshold, with the next reading moved back to there."""
    read = unit.read
    after = read[np.searchsorted(unit.time[read], unit.last_alive)]
    table, time = unit.signals[: after + 1], np.minimum(unit.time[: after + 1], unit.last_alive)
    for column, whole in zip(table.T, unit.signals.T, strict=True):
        if (known := ~np.isnan(whole)).any():
            column[-1] = np.interp(unit.last_alive, unit.time[known], whole[known])
    return unit.select(slice(after + 1)).with_signals(table, time=time)


def _path(form: Form, p: Floats, indices: Indices, unit: History) -> Path:
    return Path(form.ages(p, unit)[unit.read], indices.of(unit))


def _groups(changes: Floats, knots: Floats, log_lives: Floats) -> list[Ints]:
    """Split the units for as long as their paths, or their lives, fall into two heaps.

    Held-out units judge whether that helps. So the first split is made even where the heaps run together.
    """
    fewest = 2 + len(changes) // 30
    weighted = (changes * np.sqrt(np.gradient(knots) + 1 / len(knots))[:, None]).reshape(len(changes), -1)
    groups: list[Ints] = []
    waiting = [np.arange(len(changes))]
    while waiting:
        group = waiting.pop(0)
        gain, lower = -np.inf, np.zeros(0, bool)
        if len(group) >= 2 * fewest + 1 and len(groups) + len(waiting) + 1 < _MOST_WAYS:
            axes, lengths, _ = np.linalg.svd(
                weighted[group] - weighted[group].mean(axis=0), full_matrices=False
            )
            features = [*axes.T[lengths > 0.1 * lengths[0]][:3], log_lives[group]]
            gain, lower = max((_split(feature, fewest) for feature in features), key=lambda split: split[0])
        if gain > (-np.inf if len(group) == len(changes) else 0):
            waiting += [group[lower], group[~lower]]
        else:
            groups.append(group)
    return groups


def _split(x: Floats, fewest: int) -> tuple[float, Bools]:
    """The best cut into two normal heaps, and by how much Schwarz's criterion prefers it to one."""
    n, ordered = len(x), np.sort(x - x.mean())
    k = np.arange(fewest, n - fewest + 1)
    sums, squares = np.cumsum(ordered), np.cumsum(ordered**2)
    below = squares[k - 1] - sums[k - 1] ** 2 / k
    above = squares[-1] - squares[k - 1] - sums[k - 1] ** 2 / (n - k)
    shared = (below + above) / n + 1e-4 * x.var() + 1e-300
    gain = n * np.log(x.var() + 1e-300) - 3 * np.log(n) - 2
    for size, scatter in ((k, below), (n - k, above)):
        gain = gain + size * (2 * np.log(size / n) - np.log((scatter + 3 * shared) / (size + 2)))
    return float(gain.max()), np.argsort(np.argsort(x)) < k[np.argmax(gain)]


def outlook(form: Form, p: Floats, draws: Floats, paths: Paths, unit: History) -> Outlook:
    """What a unit's age and readings say of the age that it has left."""
    from scipy.special import gammaln

    age, stress = form.ages(p, unit)[-1], np.nan_to_num(form.mean_stress(p, unit), neginf=0.0)
    centre = -np.log(p[RATE])
    # The unit's age is reckoned with the estimated effects, so their error moves its life in that age.
    errors = np.log(draws[:, RATE]) + (draws - p)[:, EFFECTS] @ stress
    error = np.subtract(*np.quantile(errors, [0.75, 0.25])) / 1.349
    scale = np.sqrt(p[SPREAD] ** 2 + bool(form.effects) * max(error**2 - p[SPREAD] ** 2 / paths.failures, 0))
    bins = binned(_path(form, p, paths.indices, unit)) if paths.indices else None
    ways = [(way.share, way.shift, way.width) for way in paths.ways] or [(1.0, 0.0, 1.0)]
    share, shift, width = np.array(ways).T[:, :, None]

    def student(z: Floats, freedom: int) -> Floats:
        level = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi * freedom) / 2
        return level - (freedom + 1) / 2 * np.log1p(z**2 / freedom)

    def evaluate(logs: Floats) -> Floats:
        lives = age + np.exp(logs)
        z, wide = np.log(lives) - centre - shift, max(2 * scale, 0.3)
        scores = z / (scale * width)
        own = [
            student(row, max(way.family.units - 1, 2))
            for row, way in zip(scores[1:], paths.ways[1:], strict=True)
        ]
        usual = np.array([np.interp(scores[0], SCORES, paths.lives, -np.inf, -np.inf), *own])
        usual -= np.log(scale * width / (1 - _STRAY))
        stray = student(z / wide, 4) - np.log(wide / _STRAY)
        prior = np.log(share) + np.logaddexp(usual, stray) + logs - np.log(lives)
        fits = [way.family.log_likelihood(bins, lives) for way in paths.ways if bins] or [
            (0 * logs, 0 * logs)
        ]
        return np.array([prior, *np.transpose(fits, (1, 0, 2))])

    reach = max(centre, np.log(age + 1e-300))
    logs = reach + np.concatenate(
        [np.linspace(-9, -4.5, 5), np.linspace(-4, 1, 26), 1 + np.geomspace(0.4, 4 + 4 * scale, 6)]
    )
    table = evaluate(logs)
    for _ in range(3):
        more = _refinement(logs, Outlook(age, logs, table[0], table[1], 0.0, 0))
        logs, order = np.unique(np.append(logs, more), return_index=True)
        table = np.concatenate([table, evaluate(more)], axis=2)[:, :, order]
    return Outlook(age, logs, table[0], table[1], float(table[2].min()), bins.values.size if bins else 0)


def _refinement(logs: Floats, coarse: Outlook) -> Floats:
    """More points, where the posterior may be heavy and the grid is too wide to show its shape."""
    worth = np.zeros(len(logs) - 1)
    for trust in (1.0, 0.3, 0.05):
        density = coarse.density(trust)
        height = np.exp(np.maximum(density[1:], density[:-1]) - density.max())
        worth += (mass := np.sqrt(height) * np.diff(logs)) / mass.sum()
    total = np.append(0, np.cumsum(worth))
    return np.interp((np.arange(14) + 0.5) / 14 * total[-1], total, logs)


def remaining_ages(view: Outlook, paths: Paths, drift: float, count: int, rng: np.random.Generator) -> Floats:
    """Equally likely samples, in no order. `drift` is a further deviation of their logs."""
    logs = view.quantiles(view.trusted(*paths.trust), (rng.permutation(count) + 0.5) / count)
    return np.exp(logs + drift * rng.standard_normal(count))
