"""Bursts of the real loop with its slow states held still, which give one node of a table."""

import math
from collections.abc import Mapping

import numpy as np

from hac.aliases import Floats
from hac.estimators.gaussian import square_root
from hac.missions.schedule import Schedule
from hac.model.fatigue import counting_after
from hac.native.code import LANES
from hac.prognosis.averaging.dips import RUNGS, ladder
from hac.prognosis.averaging.reduction import Reduction
from hac.prognosis.averaging.slow_cycles import edges, jump_count
from hac.prognosis.method import LAG, Cloud, Trip, Unaffordable
from hac.prognosis.stepping import EverySample
from hac.prognosis.totals import channels

_CHUNKS = 8
_MOST_STRETCHES = 4096
_NOISELESS = 2  # how much closer the means of a loop with no noise are wanted, since that is cheap
_GROWING, _EXPLODES = 2.0, 1e3
_CALL = 2e5  # plain steps that it costs to start a block
_MOST_JUMPS = 16  # blocks of them for one node


class Bursts:
    """Measures to a relative `precision`, or until a node has taken the work `effort`."""

    def __init__(
        self,
        reduction: Reduction,
        cloud: Cloud,
        nudges: Mapping[str, float],
        window: int,
        span: float,
        precision: float,
        effort: float,
        dwell: float,
        even: bool = False,
    ) -> None:
        """`cloud` is one sample with its fast states settled. Fast cycles in time are sampled over `span`.

        The bands of `slow_cycles` are those that a stress sweeps in the time `dwell`.
        If `even`, every node of a noisy loop takes all of the effort, so that the same noise gives the same error.
        """
        self._even = even
        self._reduction, self._cloud, self._span = reduction, cloud.take(np.zeros(LANES, int)), span
        watched = (*reduction.swings, *edges(reduction.frozen, tuple(reduction.cycling)))
        self._loop = EverySample(reduction.frozen, reduction.law, watched, mortal=False)
        self._dwell, self._fresh = dwell, counting_after(reduction.frozen, window // 2)
        self._sums, self._cost = (*reduction.terms, *reduction.swing_sums), LANES * self._loop.cost(cloud)
        self.noisy = bool(self._loop.noises(cloud))
        self._precision = precision if self.noisy else precision / _NOISELESS
        windows = effort / self._cost / window
        steps = window * (max(round(windows / _MOST_STRETCHES), 1) if self.noisy else 1)
        steps //= 1 if windows > 2 * _CHUNKS else 4
        self._most = min(max(int(effort / self._cost / steps), 2 * _CHUNKS), 2 * _MOST_STRETCHES)
        self.stretch, self._settling = steps * cloud.dt, window * cloud.dt
        self._nudges, self.allowed = nudges, math.inf
        """The work that is left, in plain steps."""

    @property
    def width(self) -> int:
        terms, swings = len(self._reduction.terms), len(self._reduction.swings)
        return terms + terms**2 + 2 * len(self._reduction.cycling) + swings * (len(RUNGS) + 1)

    def steady(self, point: Mapping[str, float], rng: np.random.Generator) -> Floats:
        """The terms' means, a root of their covariance per unit of time, the edges of the bands, and then
        each swing's ladder and the number of stretches behind it. All are NaN where the loop blows up."""
        if not self._sums:
            return np.zeros(0)
        k, swings, cloud = len(self._reduction.terms), len(self._reduction.swings), self._settled(point, rng)
        sums, least = np.zeros((len(self._sums), LANES, 0)), np.zeros((len(self._loop.watched), LANES, 0))
        wanted = _CHUNKS + 1
        while wanted > sums.shape[2]:
            spread = self._spread(cloud)
            cloud, more, lows = self._run(cloud, wanted - sums.shape[2], self.stretch, rng)
            sums, least = np.concatenate([sums, more], axis=2), np.concatenate([least, lows], axis=2)
            kept = wanted * _CHUNKS // (_CHUNKS + 1) // _CHUNKS * _CHUNKS  # the rest may still be settling
            rates = sums[:, :, -kept:] / self.stretch
            with np.errstate(all="ignore"):
                chunks = rates.reshape(len(rates), LANES, _CHUNKS, -1).mean(axis=(1, 3))
                mean, error = chunks.mean(axis=1), np.maximum(_error(chunks), _error(rates.mean(axis=2)))
                if not np.isfinite(mean + error).all() or _explodes(rates):
                    return np.full(self.width, math.nan)
            growing = (self._spread(cloud) > _GROWING * spread + 1e-6).any()
            enough = max(
                self._enough(mean[:k], error[:k], least[:swings], wanted), wanted * (4 if growing else 1)
            )
            wanted = min(enough, self._most)
        # A mean that cannot be told from zero would add up over a life to more than the true spread.
        signed = (rates.min(axis=(1, 2)) < 0) & (rates.max(axis=(1, 2)) > 0)
        means = np.where(signed & (abs(mean) < 3 * error), 0.0, mean)[:k]
        root = square_root(self._covariance(rates[:k])) if self.noisy and k else np.zeros((k, k))
        tails = [
            [
                *(ladder(lows, centre) if self.noisy else np.full(len(RUNGS), lows[:, kept // 2 :].min())),
                lows.size,
            ]
            for lows, centre in zip(least[:swings, :, -kept:], mean[k:], strict=True)
        ]
        return np.concatenate([means, root.ravel(), self._bands(least[swings:, :, -kept:]), *tails])

    def _bands(self, least: Floats) -> list[float]:
        """The mean of each edge's least value over the dwell."""
        if not self.noisy:
            return [lows[:, lows.shape[1] // 2 :].min() for lows in least]
        middles = (least[::2].mean(axis=(1, 2)) - least[1::2].mean(axis=(1, 2))) / 2
        rung = math.log(self._dwell / self.stretch) + np.euler_gamma
        centres = np.outer(middles, [1, -1]).ravel()
        return [float(np.interp(rung, RUNGS, ladder(*edge))) for edge in zip(least, centres, strict=True)]

    def switched(
        self, before: Mapping[str, float], after: Mapping[str, float], rng: np.random.Generator
    ) -> Floats:
        """What each term adds up to, beyond its steady value, when the reference jumps, and `_swings`."""
        k, rounds = len(self._reduction.terms), 1
        extra: list[Floats] = []
        while len(extra) < rounds:
            jumped, steady = (sums[:k, :, 0] for sums, _ in self._pair(before, after, rng))
            extra.append(jumped - steady)
            found = np.hstack(extra)
            size = np.maximum(abs(found.mean(axis=1)), abs(steady.mean(axis=1)))
            if (_error(found) > 2 * self._precision * size).any():
                rounds = min(2 * len(extra), _MOST_JUMPS)
        return np.nan_to_num(np.append(found.mean(axis=1), self._swings(before, after, rng)))

    def _swings(
        self, before: Mapping[str, float], after: Mapping[str, float], rng: np.random.Generator
    ) -> list[float]:
        """For each stress: a jump's dip and peak beyond both bands, and what `slow_cycles` would count again."""
        reduction, found = self._reduction, list[float]()
        if reduction.cycling:
            parts = (x[len(reduction.swings) :].reshape(-1, 2) for x in self._lows(before, after, rng))
            for name, beyond, new, old in zip(reduction.cycling, *parts, strict=True):
                counter = reduction.frozen.fatigues[name]
                found += [*beyond, jump_count(counter, old * [1, -1], new * [1, -1], *beyond)]
        return found

    def overshoot(
        self, before: Mapping[str, float], after: Mapping[str, float], rng: np.random.Generator
    ) -> Floats:
        """How much lower each swing falls when the reference jumps than it does at either level."""
        return self._lows(before, after, rng)[0][: len(self._reduction.swings)]

    def _lows(
        self, before: Mapping[str, float], after: Mapping[str, float], rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """The same for all that is watched, and then its mean least values after the jump and before."""
        (_, jumped), (_, new) = self._pair(before, after, rng)
        old = self._pair(before, before, rng)[0][1]
        lows = np.array([jumped, new, old])[..., 0]
        means = lows.mean(axis=2)
        lower = means[1:].min(axis=0) - means[0]
        return np.nan_to_num(np.where(lower > 4 * _error(lows[0]), lower, 0.0)), means[1], means[2]

    def _pair(
        self, before: Mapping[str, float], after: Mapping[str, float], rng: np.random.Generator
    ) -> list[tuple[Floats, Floats]]:
        """The sums and least swings at `after`, coming from `before` and from `after` itself.

        The same noise serves both, so that it cancels once the jump is forgotten.
        """
        settling, running = (int(seed) for seed in rng.integers(2**63, size=2))
        starts = (self._settled(point, np.random.default_rng(settling)) for point in (before, after))
        return [
            self._run(x.at(0.0, after), 1, 2 * self._settling, np.random.default_rng(running))[1:]
            for x in starts
        ]

    def _settled(self, point: Mapping[str, float], rng: np.random.Generator) -> Cloud:
        """Each run settles for another length of time, and starts at another time, so that all phases are met."""
        cloud, tick = self._cloud, self._cloud.period * self._cloud.dt
        shares = (np.arange(LANES) + rng.uniform(size=(2, LANES))) / LANES
        lags = np.ceil((cloud.time + rng.permutation(shares[0]) * self._span) / tick) * tick
        unset = set(self._reduction.frozen.states) - cloud.states.keys() - cloud.known.keys()
        stirred = {
            name: cloud.states[name] + size * rng.normal(size=LANES) for name, size in self._nudges.items()
        }
        cloud = cloud.at(0.0, {**dict.fromkeys(unset, 0.0), **stirred, **self._fresh, **point, LAG: lags})
        at, columns = np.unique(np.ceil((1 + shares[1]) * self._settling / tick) * tick, return_inverse=True)
        ends = {name: path[np.arange(LANES), columns] for name, path in self._paths(cloud, at, rng).items()}
        return cloud.at(0.0, ends | {LAG: lags + at[columns]})

    def _run(
        self, cloud: Cloud, count: int, length: float, rng: np.random.Generator
    ) -> tuple[Cloud, Floats, Floats]:
        """The cloud after `count` stretches, and the sums and least swings by run and stretch."""
        paths = self._paths(cloud, length * np.arange(1.0, count + 1), rng)
        with np.errstate(all="ignore"):
            sums = np.diff([paths[name] for name in self._sums], axis=2, prepend=0.0)
        least = np.array([paths[f"least.{i}"] for i in range(len(self._loop.watched))])
        ends = {name: path[:, -1] for name, path in paths.items()} | {LAG: cloud.states[LAG] + count * length}
        return cloud.at(0.0, ends), sums, least.reshape(-1, LANES, count)

    def _paths(self, cloud: Cloud, at: Floats, rng: np.random.Generator) -> Mapping[str, Floats]:
        self.allowed -= at[-1] / cloud.dt * self._cost + _CALL
        if self.allowed < 0:
            raise Unaffordable("its table would take too many bursts")
        cloud = cloud.take(np.arange(LANES), rng).at(0.0, dict.fromkeys(self._sums, 0.0))
        load = Schedule.constant(
            [cloud.states[name][0] for name in channels(self._loop.model, self._loop.law)]
        )
        return self._loop.march(cloud, Trip(load, at[-1], at[-1], at=at)).paths

    def _spread(self, cloud: Cloud) -> Floats:
        """How far the runs differ in each fast state, in nudges."""
        return np.array([cloud.states[name].std() / size for name, size in self._nudges.items() if size])

    def _enough(self, mean: Floats, error: Floats, least: Floats, done: int) -> int:
        """How many stretches it will take, judged by those so far."""
        if self.noisy and self._even:
            return self._most
        if self.noisy and len(least):
            return 16 * done
        with np.errstate(all="ignore"):
            short = np.nan_to_num(error / (self._precision * abs(mean)), nan=0.0, posinf=16.0).max(
                initial=0.0
            )
        if short > 1:
            return int(done * min(max(1.2 * (short**2 if self.noisy else short), 1.5), 16))
        # A term that has stayed at zero may be a rare shock.
        return min(16 * done, self._most // 8) if self.noisy and not mean.all() else done

    def _covariance(self, rates: Floats) -> Floats:
        """Per unit of time, from batches of stretches. Neighbours' covariance makes up for what spans their border."""
        size = max(rates.shape[2] // 32, 1)
        batches = (
            rates[:, :, : rates.shape[2] // size * size].reshape(len(rates), LANES, -1, size).mean(axis=3)
        )
        batches = batches - batches.mean(axis=(1, 2), keepdims=True)
        alone = np.einsum("ilk,jlk->ij", batches, batches) / batches[0].size
        beside = np.einsum("ilk,jlk->ij", batches[:, :, 1:], batches[:, :, :-1]) / batches[0, :, 1:].size
        return np.asarray((alone + beside + beside.T) * size * self.stretch)


def _error(parts: Floats) -> Floats:
    return np.asarray(parts.std(axis=1, ddof=1) / math.sqrt(parts.shape[1]))


def _explodes(rates: Floats) -> bool:
    """Whether some quantity grows and grows."""
    sizes = np.median(abs(rates).reshape(len(rates), LANES, 4, -1).mean(axis=3), axis=1)
    return bool(((np.diff(sizes, axis=1) > 0).all(axis=1) & (sizes[:, -1] > _EXPLODES * sizes[:, 0])).any())
