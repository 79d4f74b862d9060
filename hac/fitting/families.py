"""A family of paths: how the health indices of like units go from new to failed, and how they differ.

A unit's `progress` runs from 0 when new to 1 at failure. Each index is a broken line in it, plus noise:

    values at the knots = mean + slope × log(life / typical life) + factors @ N(0, I)

So units differ in their level and their shape, and these may tell of the life. A long life stretches the whole
path, or mostly the part before a last stage, as when wear has a random onset. Given a life, the readings are
normal, which gives the likelihood of each life. This is a mixed model for curves (James, Hastie and Sugar
2000), fitted by expectation-maximisation. With few units, its covariance leans on that of a Markov process.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints

_MOST_KNOTS, _MOST_FACTORS, _BINS = 20, 32, 36
_ROUNDS = 12
_FREEDOM = 12.0


class Path(NamedTuple):
    """A unit's indices by age, with its life if that has ended."""

    age: Floats
    values: Floats
    life: float = np.nan


class Bins(NamedTuple):
    """Means of neighbouring readings."""

    age: Floats
    values: Floats
    counts: Floats


@dataclass(frozen=True)
class Stretch:
    """The last stage of a typical life is `share` of it, and goes as life^`power`."""

    typical: float
    share: float
    power: float

    def last_stage(self, life: Floats) -> Floats:
        return np.minimum(self.share * self.typical * (life / self.typical) ** self.power, 0.9 * life)

    def progress(self, age: Floats, life: Floats) -> Floats:
        last = self.last_stage(life)
        before, after = (1 - self.share) * age / (life - last), 1 - self.share * (life - age) / last
        return np.where(age < life - last, before, after)


@dataclass(frozen=True, eq=False)
class Family:
    """Arrays are indexed [knot, index], and then by factor."""

    units: int
    stretch: Stretch
    lives: tuple[float, float]  # the range of log(life / typical life) over which `slope` holds
    knots: Floats
    mean: Floats
    slope: Floats
    factors: Floats
    rough: Floats  # the variance about the broken line that averaging does not remove
    noise: Floats  # the variance of a reading, by index

    def log_likelihood(self, bins: Bins, lives: Floats) -> tuple[Floats, Floats]:
        """For each life, with the mean square of the whitened residuals. Student's t allows for noisier units."""
        place, part = _places(self.knots, self.stretch.progress(bins.age, lives[:, None]))

        def at(table: Floats) -> Floats:
            share = part.reshape(part.shape + (1,) * (table.ndim - 1))
            return table[place] + share * np.diff(table, axis=0)[place]

        longer = np.log(lives / self.stretch.typical).clip(*self.lives)[:, None, None]
        scale = np.sqrt(self.noise / bins.counts[:, None] + at(self.rough))
        residual = ((bins.values - at(self.mean) - longer * at(self.slope)) / scale).reshape(
            len(lives), -1, 1
        )
        size, rank = residual.shape[1], self.factors.shape[2]
        both = np.concatenate(
            [(at(self.factors) / scale[..., None]).reshape(-1, size, rank), residual], axis=2
        )
        # The last pivot of this matrix is what is left of the residuals once the factors have been fitted.
        pivots = np.linalg.cholesky(
            both.transpose(0, 2, 1) @ both * (1 + 1e-12 * np.eye(rank + 1)) + np.eye(rank + 1)
        )
        pivots = np.diagonal(pivots, axis1=1, axis2=2)
        misfit, freedom = np.maximum(pivots[:, -1] ** 2 - 1, 0), _FREEDOM
        volume = np.log(pivots[:, :-1]).sum(axis=1) + np.log(scale).sum(axis=(1, 2))
        return -volume - (freedom + size) / 2 * np.log1p(misfit / freedom), misfit / size

    def is_whole(self, indices: int) -> bool:
        """Whether the arrays of a stored law fit together."""
        shape, stretch = (self.knots.size, indices), self.stretch
        return bool(
            self.mean.shape == self.slope.shape == self.rough.shape == self.factors.shape[:-1] == shape
            and self.noise.shape == (indices,)
            and self.knots.ndim == 1
            and self.knots.size > 1
            and self.factors.shape[-1] <= _MOST_FACTORS
            and (np.diff(self.knots) > 0).all()
            and min(self.noise.min(), stretch.typical, stretch.share, 1 - stretch.share, self.units) > 0
            and self.rough.min() >= 0
        )


def binned(path: Path) -> Bins:
    """A few dozen means, over fewer readings towards the first and the last."""
    n, u = len(path.age), np.linspace(0, 1, _BINS)
    edges = np.append(n * u**2 * (3 - 2 * u), [n - 1, n - 2]) if n > _BINS else np.arange(n)
    return _means(path.age, path.values, np.unique(edges.astype(int).clip(0, n - 1)))


def _means(age: Floats, values: Floats, first: Ints) -> Bins:
    counts = np.diff(first, append=len(age)).astype(float)
    return Bins(
        np.add.reduceat(age, first) / counts, np.add.reduceat(values, first) / counts[:, None], counts
    )


def _places(knots: Floats, progress: Floats) -> tuple[Ints, Floats]:
    """The knot before each point, and the share of the way to the next."""
    place = (np.searchsorted(knots, progress) - 1).clip(0, len(knots) - 2)
    return place, (progress - knots[place]) / np.diff(knots)[place]


def _hats(knots: Floats, progress: Floats) -> Floats:
    """The matrix that takes values at the knots to those on the broken line."""
    (place, part), rows = _places(knots, progress), np.arange(len(progress))
    hats = np.zeros((len(progress), len(knots)))
    hats[rows, place], hats[rows, place + 1] = 1 - part, part
    return hats


def fit_family(paths: Sequence[Path], pinned: bool) -> tuple[Family, Floats]:
    """The family of some failed units, and each one's values at the knots. `pinned` ones all end at one level."""
    lives = np.array([path.life for path in paths])
    stretch, knots = _align(paths[:: 1 + len(paths) // 150], float(np.exp(np.log(lives).mean())))
    cuts = np.interp(np.arange(0, len(knots) - 1, 1 / 3), np.arange(len(knots)), knots)
    parts = []
    for path in paths:
        progress = stretch.progress(path.age, np.array(path.life))
        cells = np.searchsorted(np.append(cuts, 1 - 1e-9), progress, "right")
        parts.append(_means(progress, path.values, np.flatnonzero(np.diff(cells, prepend=-1))))
    longer = np.log(lives / stretch.typical)
    mean, slope, covariance, rough, noise, own = _maximise(knots, parts, longer, pinned)
    sizes, axes = np.linalg.eigh(covariance * (1 + 1 / len(paths)))
    rank = int(np.clip(np.sum(sizes > 1e-2 * noise.min()), 1, _MOST_FACTORS))
    factors = (axes * np.sqrt(sizes.clip(0))).reshape(*mean.shape, -1)
    rough = rough + np.sum(factors[..., :-rank] ** 2, axis=2)
    reach = (round(1.2 * float(longer.min()), 4), round(1.2 * float(longer.max()), 4))
    arrays = (knots, mean, slope, factors[..., : -rank - 1 : -1], rough, noise)
    return Family(len(paths), stretch, reach, *(_rounded(array) for array in arrays)), own


def _rounded(array: Floats) -> Floats:
    """To six digits, which keeps a stored law short."""
    return np.array([float(f"{value:.6g}") for value in array.ravel()]).reshape(array.shape)


def _align(paths: Sequence[Path], typical: float) -> tuple[Stretch, Floats]:
    """The stretch under which the paths lie closest to one curve, and knots where that curve bends."""
    parts = [_means(p.age, p.values, _picks(len(p.age))) for p in paths]
    age, values, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
    sizes = [len(part.age) for part in parts]
    life, first = np.repeat([path.life for path in paths], sizes), np.cumsum([0, *sizes[:-1]])
    weights = np.sqrt(counts)[:, None]

    def within(table: Floats) -> Floats:
        """Weighted, and less each unit's own level."""
        means = np.add.reduceat(table * weights**2, first) / np.add.reduceat(weights**2, first)
        return (table - np.repeat(means, sizes, axis=0)) * weights

    y, count = within(values), int(np.clip(len(age) // 6, 2, _MOST_KNOTS))
    trial = 1 - np.linspace(1, 0, count) ** 2

    def misfit(stretch: Stretch) -> float:
        X = within(_hats(trial, stretch.progress(age, life)))
        return float(np.sum((y - X @ np.linalg.lstsq(X.T @ X, X.T @ y, 1e-10)[0]) ** 2))

    typical = float(f"{typical:.6g}")
    even = Stretch(typical, 0.5, 1.0)
    staged = [
        Stretch(typical, share, power) for share in (0.05, 0.12, 0.25, 0.45, 0.7) for power in (0.0, 0.5)
    ]
    stretch = min([even, *staged], key=lambda one: misfit(one) * (1 if one is even else 1 + 1 / len(paths)))

    progress = stretch.progress(age, life)
    knots = np.linspace(0, 1, max(count // 2 - 1, 2))
    spots = np.unique(
        np.quantile(
            progress, np.append(1 - np.linspace(1, 0, 60) ** 1.5, 1 - np.geomspace(1e-3, 0.05, 12))
        ).round(5)
    )
    bends = within(np.maximum(progress[:, None] - spots, 0))
    while len(knots) < count:
        axes, lengths, _ = np.linalg.svd(within(_hats(knots, progress)), full_matrices=False)
        axes = axes[:, lengths > 1e-8 * lengths[0]]
        rest = bends - axes @ (axes.T @ bends)
        gains = np.sum((rest.T @ y) ** 2, axis=1) / (np.sum(rest**2, axis=0) + 1e-9)
        gains[np.abs(spots[:, None] - knots).min(axis=1) < 0.1 * np.minimum(1.005 - spots, 0.15)] = 0
        if not gains.max() > 0:
            break
        knots = np.sort(np.append(knots, spots[np.argmax(gains)]))
    return stretch, knots


def _picks(count: int) -> Ints:
    """Where to start each of some 60 bins, which are short towards the end."""
    return (
        np.unique((count * (1 - np.linspace(1, 0, 60, endpoint=False) ** 2)).astype(int))
        if count > 60
        else np.arange(count)
    )


def _maximise(
    knots: Floats, parts: Sequence[Bins], longer: Floats, pinned: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The mean, slope, covariance, roughness and noise, and each unit's own values at the knots."""
    n, m, q = len(parts), len(knots), parts[0].values.shape[1]
    width = max(len(part.age) for part in parts)
    hats, y, counts = np.zeros((n, width, m)), np.zeros((n, width, q)), np.ones((n, width, 1))
    for i, part in enumerate(parts):
        size = len(part.age)
        hats[i, :size], y[i, :size], counts[i, :size, 0] = _hats(knots, part.age), part.values, part.counts
    real, across = hats.sum(axis=2, keepdims=True), hats.transpose(0, 2, 1)
    flat = hats.reshape(-1, m)
    # A slight stiffness carries the line across knots that have no readings near them.
    bend = np.diff(np.diff(np.eye(m), axis=0) / np.diff(knots)[:, None], axis=0) * np.diff(knots)[1:, None]
    mean = np.linalg.lstsq(flat.T @ flat + 1e-3 * bend.T @ bend, flat.T @ y.reshape(-1, q))[0]
    scatter = np.sum((y - hats @ mean) ** 2, axis=(0, 1)) / real.sum() + 1
    travel = np.append(0, np.cumsum(np.linalg.norm(np.diff(mean, axis=0), axis=1)))
    distance = (knots + travel / travel[-1]) / 2 if travel[-1] else knots
    markov = np.kron(np.exp(-np.abs(distance[:, None] - distance)), np.eye(q))
    free = np.minimum((1 - distance) / 0.3, 1)[:, None] ** 2 if pinned else np.ones((m, 1))
    # One or two units show next to nothing of how units differ. A tenth of the whole change is allowed for.
    least = (0.1 * np.ptp(mean, axis=0)) ** 2 / n**2 + 1e-3

    # In units' worth. Markov paths are rougher than most, and would hide early wear that many units can show.
    weight = min(4.0, 20 / n)

    covariance = markov * np.tile(scatter + least, m)
    slope, rough, noise = np.zeros((m, q)), np.tile(0.02 * scatter + 0.05, (m, 1)), np.ones(q)
    for _ in range(_ROUNDS):
        variance = noise / counts + hats @ rough
        centre = mean + longer[:, None, None] * slope
        precision = np.tile(np.linalg.inv(covariance), (n, 1, 1))
        for k in range(q):
            precision[:, k::q, k::q] += across @ (hats / variance[..., [k]])
        doubt = np.linalg.inv(precision)
        pull = (across @ ((y - hats @ centre) / variance)).reshape(n, -1, 1)
        own = centre + (doubt @ pull).reshape(n, m, q)

        squares = (y - hats @ own) ** 2
        for k in range(q):
            squares[..., k] += np.sum(hats @ doubt[:, k::q, k::q] * hats, axis=2)
        seen, due = real * squares / variance**2, real / variance
        noise = np.maximum(
            noise * np.sum(seen / counts, axis=(0, 1)) / np.sum(due / counts, axis=(0, 1)), 1e-2
        )
        seen, due = ((across @ part).sum(axis=0) for part in (seen, due))
        usual = 2 / (noise + rough)  # two readings' worth of the fleet's average keeps each knot steady
        rough = (rough * seen + usual * np.median(rough, axis=0)) / (due + usual)

        mean = own.mean(axis=0)
        slope = np.tensordot(longer, own - mean, 1) / (longer @ longer + 1e-12) * max(n - 2, 0) / (n + 2)
        rest = (own - mean - longer[:, None, None] * slope).reshape(n, -1)
        sample = (rest.T @ rest + doubt.sum(axis=0) * (n - 1) / n) / max(n - 1, 1)
        variances = np.diag(sample).reshape(m, q)
        variances = (n * variances + 2 * free * np.median(variances, axis=0)) / (n + 2) + free * least + 1e-3
        prior = markov * np.sqrt(np.outer(variances, variances))
        covariance = ((n - 1) * sample + weight * prior) / (n - 1 + weight)
    return mean.astype(float), slope, covariance, rough, noise, own
