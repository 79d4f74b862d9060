"""The parameters of one form of law, given the histories: their mode, and draws for their uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hac.aliases import Floats
from hac.fitting import kernels
from hac.fitting.histories import History, is_destructive, levels
from hac.fitting.laws import (
    EFFECTS,
    GROWTH,
    INITIAL,
    NOISE_EFFECT,
    PARAMETERS,
    PROCESS,
    RATE,
    SENSOR,
    SHAPE,
    Form,
)

_FLOOR = 1e-5  # the least noise, as a share of the signal's travel, so that exact data can be fitted
_SCALES = [1, 3, 4, 5]  # the coordinates that are logs of standard deviations


@dataclass(frozen=True, eq=False)
class Mode:
    """The peak of a posterior in its own coordinates, with the covariance that its curvature gives."""

    posterior: "Posterior"
    point: np.ndarray
    covariance: np.ndarray
    log_density: float

    @property
    def form(self) -> Form:
        return self.posterior.form

    @property
    def values(self) -> np.ndarray:
        return self.posterior.values(self.point[None])[0]

    @property
    def log_likelihood(self) -> float:
        return float(self.posterior.log_likelihood(self.point[None])[0])


class Posterior:
    """The posterior density, in coordinates that have no units and are nearly independent.

    They are measured against a typical unit, which goes from `start` to `far` in the time `age`. So the
    units of the table do not matter. The priors are wide on these scales: half-normal on the standard
    deviations, and normal on the rest.
    """

    def __init__(self, form: Form, units: Sequence[History], like: "Posterior | None" = None) -> None:
        self.form, self.units, self.data = form, units, form.pack(units)
        self.start, self.far, self.age, self.stress_scales = (
            _typical(form, units) if like is None else like.scales
        )

    @property
    def scales(self) -> tuple[float, float, float, Floats]:
        return self.start, self.far, self.age, self.stress_scales

    def values(self, points: np.ndarray) -> np.ndarray:
        """Rows of `laws.PARAMETERS` for rows of coordinates."""
        u = np.zeros((len(points), len(PARAMETERS)))
        u[:, self.form.free] = points
        law, travel, bend = self.form.law, self.far - self.start, u[:, SHAPE] + 1e-12
        initial = self.start + travel * u[:, INITIAL]
        shape, damage, clock = 0 * bend, abs(travel) + 0 * bend, self.age + 0 * bend
        # For these two, `bend` is the log of how many times faster the signal moves at the end.
        if law == "exponential":
            shape, damage = np.expm1(bend) / travel, damage * bend / np.expm1(bend)
        elif law == "paris":
            span = math.log(self.far / self.start)
            initial = self.start * np.exp(span * u[:, INITIAL])
            shape, damage = bend / span, initial * abs(span * np.expm1(span - bend) / (span - bend))
        elif law == "power":
            shape = np.exp(bend / 3)
            clock = self.age**shape
        elif law == "logarithmic":
            shape = self.age * np.exp(-bend)
            clock = shape * np.log1p(self.age / shape)
        spread, initial_std, process, sensor = (np.exp(u[:, _SCALES]) + _FLOOR).T
        noise = abs(travel) / (abs(self.start + self.far) / 2 if self.form.sensor == "relative" else 1)
        rate, effects = np.exp(u[:, RATE]) * damage / clock, u[:, EFFECTS] / self.stress_scales
        columns = [rate, spread, initial, initial_std * damage, process * damage / np.sqrt(clock)]
        growth = 0.03 * np.exp(u[:, GROWTH] / 3) * (self.form.sensor == "growing")
        return np.column_stack([*columns, sensor * noise, shape, effects, u[:, NOISE_EFFECT] / 5, growth])

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            total = kernels.weigh(self.form.switches, self.values(points), self.data)[0].sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        prior = -0.5 * (points / 5) ** 2
        logs = points[:, _SCALES]
        prior[:, _SCALES] = logs - 0.5 * np.exp(2 * np.minimum(logs, 50))
        return self.log_likelihood(points) + prior.sum(axis=1)

    def mode(self, near: Mode | None = None) -> Mode:
        """Climb to the peak, from that of a like posterior or from the best of a few guesses."""
        free = self.form.free
        if near is not None:
            points, covariances = np.zeros(len(PARAMETERS)), np.eye(len(PARAMETERS))
            points[near.form.free], covariances[np.ix_(near.form.free, near.form.free)] = (
                near.point,
                near.covariance,
            )
            if np.isfinite(self.log_density(points[None, free])[0]):
                return self._climb(points[free], covariances[np.ix_(free, free)])
        guesses = np.zeros((15, len(PARAMETERS)))
        guesses[:, _SCALES] = np.log([0.3, 0.05, 0.05, 0.03])
        guesses[:, SHAPE] = np.repeat([-2, -0.5, 0.5, 2, 4], 3)
        guesses[:, EFFECTS] = np.tile([-0.5, 0.1, 0.7], 5)[:, None]
        guesses = np.unique(guesses[:, free], axis=0)
        start = guesses[np.argmax(self.log_density(guesses))]
        return self._climb(start, np.eye(len(start)) * 0.01)

    def _climb(self, point: np.ndarray, covariance: np.ndarray) -> Mode:
        """Newton's method with a line search.

        Differences are taken along the axes of the last covariance, which keeps them accurate when the
        data pin one parameter a million times better than another.
        """
        axes, height = np.linalg.cholesky(covariance), float(self.log_density(point[None])[0])
        lengths = np.array([2, 1, 0.5, 0.2, 0.05, 0.01, 1e-3])
        for _ in range(60):
            slope, curvature = self._derivatives(point, axes, height)
            if not np.isfinite(curvature).all():
                if not np.isfinite(height) or np.abs(axes).max() < 1e-9:
                    break
                axes = axes / 10
                continue
            roots, turn = np.linalg.eigh(-curvature)
            scaling = turn / np.sqrt(np.maximum(np.abs(roots), 1e-2))
            axes, slope = axes @ scaling, slope @ scaling
            axes = axes / np.maximum(np.linalg.norm(axes, axis=0) / 5, 1)  # no wider than the prior
            step = axes @ slope
            trials = point + np.outer(lengths, step / max(np.abs(step).max(), 1))
            heights = self.log_density(trials)
            gain = heights.max() - height
            if gain > 0:
                point, height = trials[np.argmax(heights)], float(heights.max())
            if gain < 0.02 and np.abs(roots).min() > 0.1 and np.abs(roots).max() < 10:
                break
        covariance = axes @ axes.T
        return Mode(self, point, covariance + 1e-12 * np.diag(np.diag(covariance)), height)

    def _derivatives(
        self, point: np.ndarray, axes: np.ndarray, height: float
    ) -> tuple[np.ndarray, np.ndarray]:
        size, h = len(point), 0.02
        i, j = np.triu_indices(size, 1)
        steps = h * axes.T
        with np.errstate(invalid="ignore"):
            rises = self.log_density(point + np.vstack([steps, -steps, steps[i] + steps[j]])) - height
            up, down, both = rises[:size], rises[size : 2 * size], rises[2 * size :]
            curvature = np.diag(up + down)
            curvature[i, j] = curvature[j, i] = both - up[i] - up[j]
            return (up - down) / (2 * h), curvature / h**2


def draw(mode: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of parameters drawn from the posterior, by sequential Monte Carlo (Del Moral et al. 2006).

    A Student-t cloud about the mode is tempered into the posterior, which is far from normal where a
    noise may be zero or the units are few.
    """
    posterior, size, freedom = mode.posterior, len(mode.point), 6
    root = np.linalg.cholesky(mode.covariance)

    def cloud() -> np.ndarray:
        return rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)

    def densities(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start = -0.5 * (freedom + size) * np.log1p((u**2).sum(axis=1) / freedom)
        return start, np.maximum(posterior.log_density(mode.point + u @ root.T), -1e300) - start

    u, heat = cloud(), 0.0
    base, ratio = densities(u)
    for stage in range(20):
        step = 1 - heat
        while (
            _effective(weights := np.exp(step * (ratio - ratio.max()))) < 0.4 and stage < 19 and step > 1e-3
        ):
            step *= 0.7
        heat += step
        picks = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + rng.random()) / count)
        u, base, ratio = u[picks], base[picks], ratio[picks]
        for move in range(4):
            # Fresh points mix fast where the cloud fits. Differences of particles follow it where not.
            fresh = move % 2 == 0
            trial = cloud() if fresh else u + 0.45 * (rng.permutation(u) - rng.permutation(u))
            new_base, new_ratio = densities(trial)
            odds = heat * (new_ratio - ratio) + (0 if fresh else new_base - base)
            taken = np.log(rng.random(count)) < odds
            u[taken], base[taken], ratio[taken] = trial[taken], new_base[taken], new_ratio[taken]
        if heat > 1 - 1e-9:
            break
    points = _mix_scales(posterior, mode.point + rng.permutation(u) @ root.T, rng)
    if posterior.form.law == "gamma":
        stretch = _jumpiness(posterior, posterior.values(points))
        points[:, PROCESS] = mode.point[PROCESS] + (points - mode.point)[:, PROCESS] * stretch
    return posterior.values(points)


def _mix_scales(posterior: Posterior, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Metropolis steps in each ill-known standard deviation itself, whose log has too long a tail to reach."""
    density = posterior.log_density(points)
    for i in [i for i in _SCALES if points[:, i].std() > 0.25] * 3:
        scale, trial = np.exp(points[:, i]), points.copy()
        trial[:, i] = np.log(abs(scale + 1.5 * scale.std() * rng.standard_normal(len(scale))))
        new = posterior.log_density(trial)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(len(new))) < new - density + points[:, i] - trial[:, i]
        points[taken], density[taken] = trial[taken], new[taken]
    return points


def _effective(weights: np.ndarray) -> float:
    return float(weights.mean() ** 2 / (weights**2).mean())


def _jumpiness(posterior: Posterior, draws: np.ndarray) -> np.ndarray:
    """How much less well each draw's variance would be known from gamma steps than from normal ones.

    The variance of a sample variance grows by 1 + kurtosis / 2, and a gamma's kurtosis is 6 / shape.
    """
    data = posterior.data
    step = posterior.age * (len(data.starts) - 1) / np.isfinite(data.signal).sum()
    variance = draws[:, PROCESS] ** 2 * step
    sensor = draws[:, SENSOR] * (posterior.far if posterior.form.sensor == "relative" else 1)
    share = variance / (variance + sensor**2)
    return np.minimum(np.sqrt(1 + 3 * share**2 * variance / (draws[:, RATE] * step) ** 2), 10)


def _typical(form: Form, units: Sequence[History]) -> tuple[float, float, float, Floats]:
    """A typical unit's first and last level, the age of the last, and how much each stress varies."""
    paths = [
        (time - form.birth(unit), level) for unit in units for time, level in [levels(unit.time, unit.signal)]
    ]
    if is_destructive(units):
        age, level = (np.concatenate(part) for part in zip(*paths, strict=True))
        ends = np.array([0, age.max()])
        paths = [(ends, np.polyval(np.polyfit(age, level, 1), ends) if np.ptp(age) else level[[0, 0]])]
    paths = [(age, level) for age, level in paths if len(age) > 1]
    start = float(np.median([level[0] for _, level in paths]))
    travels = [abs(level[-1] - level[0]) for _, level in paths]
    travel = float(np.median(travels) or np.mean(travels) or abs(form.threshold - start))
    far = start + form.sign * travel
    if form.law == "paris":
        start = max(start, travel / 100)
        far = max(start + form.sign * travel, start / 100)
    data = form.pack(units)
    stresses = (data.load[np.isfinite(data.load)], data.heat)
    scales = np.array([stress.std() if len(stress) and np.ptp(stress) else 1.0 for stress in stresses])
    return start, far, float(np.median([age[-1] for age, _ in paths])), scales
