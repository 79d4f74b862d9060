"""The audit by bursts, for lives that are too long to run.

The shortcut takes a short-lived, a typical, a long-lived and some unusual samples to failure. From points on their
paths the real loop runs until it has settled, and then for one window, as does the shortcut from the same state. What
the slow states gain over the shortcut is scaled up to the stretch that the point stands for, and added to the
path as a kick. The end of life then moves by the shortcut's error, to first order.

The bursts also show how near the fast states come to each failure. Four groups of them give the standard errors.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Bools, Floats, Ints
from hac.prognosis.audit.counts import Count, noted
from hac.prognosis.audit.finding import Finding, judged, tolerance
from hac.prognosis.audit.points import FEWEST, Points, choose
from hac.prognosis.audit.windows import GROUPS, PARTS, Seen, Windows
from hac.prognosis.couplings import fed_back, formulas, margins, sources
from hac.prognosis.method import Cloud, Kicks, Lives, Method, Trip, Unaffordable
from hac.prognosis.stepping import EverySample
from hac.prognosis.timescales import Timescales

_SHORTEST_LIFE = 8  # windows
_CHEAP_WINDOW = 4096  # plain steps; shorter ones save little, and cut cycles unevenly
_WORK, _MOST_RUNS, _MOST_POINTS = (
    1.2e9,
    2048,
    4000,
)  # for the last round: plain steps, runs a point, points a path
_SEEDS, _CUTS, _MOST_CONSTANTS = 16, 500, 4
_GUMBEL = math.sqrt(6) / math.pi  # standard deviations by which an extreme moves for each e-fold of the time
_UNLUCKY = 4.0  # further e-folds, for a limit that only a few lives in a hundred meet
_FAR_OFF, _ALIKE = 0.3, 0.05
_AT_LAST = 5 / 3  # of the tolerance: what may be left in doubt when no more bursts are affordable
_LINEAR = 0.2  # of a state: the most that its kicks may add up to, for first order to hold


@dataclass(frozen=True)
class _Round:
    finding: Finding
    refuted: bool = False
    close: bool = False
    """Whether it would do, were this the last round."""


class Spots:
    def __init__(
        self,
        method: Method,
        exact: EverySample,
        cloud: Cloud,
        trip: Trip,
        lives: Floats,
        scales: Timescales,
        knots: Floats,
        slight: Mapping[str, float],
    ) -> None:
        """`lives` are the shortcut's ends for the first samples of the cloud. `slight` has a rate for each total."""
        self._slight = slight
        order = np.argsort(lives, kind="stable")
        which = order[[0, len(order) // 2, len(order) - 1 - len(order) // 16]]
        first, self._median, last = np.minimum(lives[which], trip.end)
        # Lives that end together on one mission take one path. Averaging's bursts are noisy, and keep all three.
        if last < min(first + _ALIKE * (first - cloud.time), trip.end) and len(trip.reference.values) == 1:
            which = which if method.name == "averaged" else which[:1]
        which = np.append(which, _unusual(exact, cloud.take(np.arange(len(lives))), scales))
        self._method, self._exact, self._scales, self._knots = method, exact, scales, knots
        self._cloud, self._trip = cloud.take(which), replace(trip, reference=trip.reference.futures(which))
        self._ends, self._spread = np.minimum(lives[which], trip.end), np.minimum(lives, trip.end).std()
        self._windows, self._rng = (
            Windows(method, exact, self._cloud, scales),
            np.random.default_rng(cloud.keys[0]),
        )
        self.paths = self._cloud, self._trip
        self._averages, self._noisy = method.name == "averaged", bool(self._windows.noises)

    def audit(self, settling: int) -> tuple[Finding | None, bool]:
        """Take more and longer bursts until it is clear, for a loop that settles in so many steps.

        Gives the finding, which is None if no bursts fit into the lives, and whether it is clear.
        """
        cloud, model, cost = self._cloud, self._exact.model, self._exact.cost(self._cloud)
        moving = [
            k
            for k, rate in self._scales.drift.items()
            if rate or (k in model.states and not model.is_constant(k))
        ]
        if self._method.name == "slow" and (lacking := [k for k in moving if k not in model.slow]):
            return Finding(
                False, reason=f"it leaves out {lacking[0]}, which changes and bears on the life"
            ), False
        room, steps, runs = (self._ends.max() - cloud.time) / cloud.dt / _SHORTEST_LIFE, settling, GROUPS
        if steps > room:
            return None, False
        if not self._averages and steps * cost > 2 * _CHEAP_WINDOW:
            steps //= 4  # the loop takes long to settle, but need not be watched for as long
        longest = settling
        while 2 * steps <= min(_CHEAP_WINDOW / cost, room / 5):
            steps *= 2
        count, found = FEWEST, None
        while True:
            ends = np.clip(self._ends, cloud.time + _SHORTEST_LIFE * steps * cloud.dt, self._trip.end)
            points = choose(
                cloud, self._trip.reference, ends, self._knots, steps * cloud.dt, count, self._rng
            )
            try:
                found = self._round(points, math.ceil(PARTS * min(settling, longest) / steps), runs)
            except Unaffordable:
                break
            # A first round may not have settled, so only a large difference ends it.
            off = max(found.finding.discrepancy or 1.0, found.finding.miscount)
            unsettled = settling <= 2 * self._scales.window and off < _FAR_OFF
            if found.finding.agrees or (found.refuted and not unsettled):
                return found.finding, True
            if found.close and count == FEWEST and not self._averages:
                count = 2 * FEWEST + 3  # one point that stands for much of the life is the usual doubt
                continue
            longer = 2 if 2 * steps <= room / 3 else 1
            # Noise averages out over runs from the same point, and the phase of a cycle over more points.
            runs, count = (8 // longer * runs, count) if self._noisy else (runs, 4 * count)
            if self._noisy and len(self._trip.reference.times) > 4 * count:  # so does a mission's variety
                runs, count = runs // 4, 4 * count + 9
            steps, settling, longest = longer * steps, 4 * settling, longer * max(longest, steps)
            work = len(cloud) * (count + 3) * runs * (1.4 * steps + min(settling, longest)) * cost
            if work > _WORK or runs > _MOST_RUNS or count > min(_MOST_POINTS, 64 * room / steps):
                break
        if found and found.close:
            return replace(found.finding, agrees=True, reason=""), True
        return (found.finding, found.refuted) if found else (None, False)

    def _round(self, points: Points, parts: int, runs: int) -> _Round:
        """Windows that open after so many `parts` of one, or a few more, in which to settle."""
        cloud, ways = self._cloud, self._windows.ways
        settling = (parts + np.arange(GROUPS)) * (points.time > cloud.time + points.window / 2)[:, None]
        starts = np.maximum(points.time[:, None] - settling * points.window / PARTS, cloud.time)
        at, columns = np.unique(starts, return_inverse=True)
        lives = self._method.run(cloud, replace(self._trip, at=at))
        states = {
            name: x[points.path[:, None], columns.reshape(starts.shape)] for name, x in lives.paths.items()
        }
        alive = np.asarray(np.isfinite([starts, *states.values()]).all(axis=(0, 2)))
        seen = self._windows.run(points, self._trip.reference, states, settling, runs, self._rng)
        weights = (points.path[:, None] == np.arange(len(cloud))) * (points.weight * alive)[:, None]
        gains = {name: x.reshape(len(x), -1, GROUPS).mean(axis=1) for name, x in seen.gains.items()}

        kicked, counts = self._kicked(points, gains, weights)
        late, flipped = np.split(kicked, [GROUPS], axis=1)
        scatter, shift = late.std(axis=1, ddof=1), late.mean(axis=1) + self._stepped_over
        # Large gains that cancel may do so by the luck of the points, which shows when their signs are drawn.
        error = np.maximum(scatter / math.sqrt(GROUPS), 2 / 3 * np.sqrt(np.mean(flipped**2, axis=1)))
        if self._noisy and not self._averages:  # it has no spread from fast noise, but the groups show that
            watched = len(points.time) / len(cloud) * points.window * runs / GROUPS
            missing = scatter * np.sqrt(watched / np.maximum(self._ends - cloud.time, points.window))
            shift += np.copysign(1.645 * (np.hypot(self._spread, missing) - self._spread), shift)
        if ways and not (self._averages and self._noisy):
            lows = self._extremes(points, seen.nearest)
            shift += [self._crossed(points, lows, alive, lives, path) for path in range(len(cloud))]

        ends = np.maximum(self._ends - shift, cloud.time + cloud.dt)
        allowed = tolerance(cloud, ends)
        shown, refuted = (
            (abs(shift) + 3 * error <= allowed).all(),
            bool((abs(shift) - 5 * error > allowed).any()),
        )
        found = judged(cloud, bool(shown), ends, shift, error, 0, float(self._median))
        wrong = self._missed_crossings(points, seen, alive) or self._compounding(gains, weights, states)
        if not refuted and (reason := wrong or self._unseen(points, seen, alive)):
            return _Round(replace(found, agrees=False, reason=reason, discrepancy=None), bool(wrong))
        if not (shown or refuted):
            found = replace(
                found, reason=f"the bursts leave {min(100 * np.max(3 * error / ends), 99):.2g} % in doubt"
            )
        close = (abs(shift) + 2 * error <= _AT_LAST * allowed).all()
        return _Round(
            noted(found, counts, {c.name: not c.within(3) for c in counts}),
            refuted or not all(c.within(-5) for c in counts),
            bool(close) and all(c.within(2, _AT_LAST) for c in counts),
        )

    def _missed_crossings(self, points: Points, seen: Seen, alive: Bools) -> str:
        inner = alive & (points.weight > 0)
        failed = np.count_nonzero(~(seen.nearest[:, inner] > 0).all(axis=0))
        missed = self._averages and self._noisy and failed > 3 + 2 * seen.quick_failed[inner].sum()
        return "it misses some crossings of a limit" if missed else ""

    def _unseen(self, points: Points, seen: Seen, alive: Bools) -> str:
        possible = (self._extremes(points, seen.switches)[:, alive] <= 0).any(axis=1)
        unseen = (possible & (seen.switches[:, alive] > 0).all(axis=(1, 2))).any()
        return "some shock or switch is too rare to see in bursts" if unseen else ""

    def _compounding(self, gains: dict[str, Floats], weights: Floats, states: dict[str, Floats]) -> str:
        """A crack that the shortcut leaves small gains little in any window, though it would grow and grow."""
        for name, gain in gains.items():
            sums = weights.T @ gain
            clear = abs(sums.mean(axis=1)) - 3 * sums.std(axis=1, ddof=1) / math.sqrt(GROUPS)
            size = np.nan_to_num(abs(states[name])).reshape(len(sums), -1).max(axis=1)
            if name in fed_back(self._exact.model, self._exact.law) and (clear > _LINEAR * size).any():
                return f"{name} takes another course in the real loop"
        return ""

    @functools.cached_property
    def _long_and_short(self) -> list[Lives]:
        """The paths as they are, and in many short steps. A window's are short, but the path's need not be."""
        cloud, trip = self._cloud.without(self._cloud.system.noises), self._trip
        cuts = np.linspace(cloud.time, self._ends.max(), _CUTS)
        return [self._method.run(cloud, replace(trip, at=at)) for at in (cuts[:0], cuts)]

    @property
    def _stepped_over(self) -> Floats:
        """How much sooner each path ends in short steps."""
        long, short = (np.minimum(lives.end, self._trip.end) for lives in self._long_and_short)
        return np.asarray(np.nan_to_num(long - short))

    def _rates(self, lives: Lives, name: str) -> Floats:
        lived = np.minimum(lives.end, self._trip.end) - self._cloud.time
        return np.asarray(np.nan_to_num(lives.last[name] / np.maximum(lived, self._cloud.dt)))

    def _count(self, name: str, rates: Floats) -> Count:
        """`rates` of a total are by variant of the kicks, and by path."""
        gained, flipped = np.split(rates[1:] - rates[0], [GROUPS])
        long, short = (self._rates(lives, name) for lives in self._long_and_short)
        off, luck = gained.mean(axis=0) + short - long, 2 / 3 * np.sqrt(np.mean(flipped**2, axis=0))
        error = np.maximum(gained.std(axis=0, ddof=1) / math.sqrt(GROUPS), luck)
        return Count(name, abs(rates[0] + off), off, error, self._slight[name])

    def _kicked(
        self, points: Points, gains: dict[str, Floats], weights: Floats
    ) -> tuple[Floats, list[Count]]:
        """How much sooner each path ends with the gains of each group added, then with their mean in random signs.

        It also gives what those gains do to each total.
        """
        cloud, count = self._cloud, len(self._ends)
        seeds = _SEEDS if self._method.noises(cloud) else 1
        # Samples are laid out by variant, seed and path. The first variant gets no kicks.
        some = cloud.take(np.tile(np.arange(count), seeds), self._rng)
        some = some.take(np.tile(np.arange(len(some)), 1 + 2 * GROUPS))
        signs, amounts = self._rng.choice([-1.0, 1.0], (len(weights), GROUPS)), {}
        for name, gain in gains.items():
            variants = np.hstack([np.zeros((len(gain), 1)), gain, signs * gain.mean(axis=1, keepdims=True)])
            spread = np.repeat(variants[:, :, None, None] * weights[:, None, None], seeds, axis=2)
            amounts[name] = spread.reshape(len(gain), -1)
        lives = self._method.march(some, replace(self._trip, kicks=Kicks(points.time, amounts)))
        ends = (
            np.minimum(np.nan_to_num(lives.end, nan=cloud.time), self._trip.end)
            .reshape(-1, seeds, count)
            .mean(axis=1)
        )
        rates = {k: self._rates(lives, k).reshape(-1, seeds, count).mean(axis=1) for k in self._slight}
        return np.asarray((ends[0] - ends[1:]).T), [self._count(*item) for item in rates.items()]

    def _extremes(self, points: Points, least: Floats) -> Floats:
        """The least of each quantity over all the time that a point stands for, by Gumbel's law."""
        stretch = (self._ends[points.path] - self._cloud.time) / points.window / 16
        folds = np.log(np.maximum(np.where(points.weight > 0, points.weight, stretch), 1.0)) + _UNLUCKY
        return np.asarray(least.mean(axis=2) - least.std(axis=2, ddof=1) * _GUMBEL * folds * self._noisy)

    def _crossed(self, points: Points, lows: Floats, alive: Bools, lives: Lives, path: int) -> float:
        """How much sooner than the shortcut a path meets a limit on its fast states."""
        own, ways = np.flatnonzero((points.path == path) & alive), [mode for mode, _ in self._windows.ways]
        own = own[np.argsort(points.time[own], kind="stable")]
        times, end, shifts = points.time[own] + points.window, self._ends[path], []
        # It can end later only if nothing slow would end it as soon.
        alone = ways.count(lives.mode[path]) == [mode for mode, _ in margins(self._exact.model)].count(
            lives.mode[path]
        )
        for mode, low in zip(ways, lows[:, own], strict=True):
            if (low <= 0).any():
                k = int(np.argmax(low <= 0))
                back = low[k] / (low[k] - low[k - 1]) * (times[k] - times[k - 1]) if k else points.window
                shifts.append(max(end - times[k] + back, 0.0))
            elif alone and mode == lives.mode[path] and len(low):
                shifts.append(
                    -(end - self._cloud.time) * min(low[-1] / max(low.max() - low[-1], 1e-300), 1.0)
                )
        return float(max(shifts, default=0.0))


def _unusual(exact: EverySample, cloud: Cloud, scales: Timescales) -> Ints:
    """The samples near both ends of each uncertain constant that acts on the fast states.

    A shortcut may see nothing in a value that sets the loop ringing, so its own lives cannot point to them.
    """
    model, given = exact.model, formulas(exact.model, exact.law)
    acting = sources(model, exact.law, (given[name] for name in scales.nudges), scales.slow)
    rows = [
        row
        for name, row in cloud.states.items()
        if name in acting and model.is_constant(name) and np.ptp(row)
    ]
    ends = [len(cloud) // 32, -1 - len(cloud) // 32]  # the very last ones lie on a table's knots
    return np.unique([row.argsort()[ends] for row in rows[:_MOST_CONSTANTS]]).astype(int)
