"""The audit by bursts, for lives that are too long to run.

A short-lived, a typical and a long-lived sample are taken to failure by the shortcut. From points on their paths
the real loop runs until it has settled, and then for one window, as does the shortcut from the same state. What
the slow states gain over the shortcut is scaled up to the stretch that the point stands for, and added to the
path as a kick. The end of life then moves by the shortcut's error, to first order.

The bursts also show how near the fast states come to each failure. Four groups of them give the standard errors.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr

from hac.aliases import Bools, Floats, Ints
from hac.model.equations import names_in
from hac.model.vocabulary import wrap
from hac.prognosis.audit.finding import Finding, judged, tolerance
from hac.prognosis.audit.points import Points, choose, seen_from
from hac.prognosis.averaging.reduction import direct_noises
from hac.prognosis.method import LAG, Cloud, Kicks, Lives, Method, Trip
from hac.prognosis.stepping import EverySample
from hac.prognosis.structure import formulas, margins, sources, switches
from hac.prognosis.timescales import Timescales

SHORTEST_LIFE = 8  # windows
_GROUPS, _PARTS = (
    4,
    8,
)  # each group settles for another number of eighths of a window, and so meets another phase
_SEEDS = 16
_WORK = 1.2e9  # plain steps for the last and largest round
_GUMBEL = math.sqrt(6) / math.pi  # standard deviations by which an extreme moves for each e-fold of the time
_FAR_OFF = 0.3


@dataclass(frozen=True)
class _Bursts:
    """Arrays by point and then by run, of which each group has every fourth."""

    gains: dict[str, Floats]
    least: Floats
    """For each watched quantity."""
    quick_failed: Bools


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
    ) -> None:
        """`lives` are the shortcut's ends for the first samples of the cloud."""
        order = np.argsort(lives, kind="stable")
        which = order[[0, len(order) // 2, len(order) - 1 - len(order) // 16]]
        self._method, self._scales, self._knots, self._lives = (
            method,
            scales,
            knots,
            np.minimum(lives, trip.end),
        )
        self._cloud, self._trip = cloud.take(which), replace(trip, reference=trip.reference.futures(which))
        self._ends, self._rng = self._lives[which], np.random.default_rng(cloud.keys[0])
        # Noise that acts on slow states directly would drown the comparison, and the shortcut has it as it is.
        self._direct = method.noises(cloud) & set(direct_noises(exact.model, exact.law, scales.slow))
        self._noises = exact.noises(cloud) - self._direct
        fast = {*formulas(exact.model, exact.law), "time"} - set(scales.slow)
        self._ways = [(mode, e) for mode, e in margins(exact.model) if names_in([e]) & fast]
        watched = (*(e for _, e in self._ways), *self._rare(exact))
        self._exact = replace(exact, watched=watched, mortal=False)
        self._averages = method.name == "averaged"

    def _rare(self, exact: EverySample) -> list[Expr]:
        """Quantities that fall below zero when noise throws a switch in the wear, or a shock comes."""
        model, law, slow = exact.model, exact.law, self._scales.slow
        bearing = sources(model, law, model.failures.values())
        rates = {name: e for name, e in model.dynamics.items() if name in bearing}
        found = [
            *(
                e
                for e in switches(e for name, e in rates.items() if name in slow)
                if sources(model, law, [e], slow) & self._noises
            ),
            *(
                e
                for e in switches(e for name, e in rates.items() if name not in slow)
                if names_in([e]) & self._noises
            ),
        ]
        return [sign * e for e in dict.fromkeys(found) for sign in (1, -1)]

    def audit(self, steps: int) -> Finding | None:
        """Start with windows of so many steps, and take more until it is clear. None if the lives are too short."""
        cloud, runs, found = self._cloud, _GROUPS, None
        room = (self._ends.max() - cloud.time) / cloud.dt
        while steps * SHORTEST_LIFE <= room:
            window = steps * cloud.dt
            ends = np.maximum(self._ends, cloud.time + SHORTEST_LIFE * window)
            points = choose(
                cloud, self._trip.reference, np.minimum(ends, self._trip.end), self._knots, window, self._rng
            )
            first, (found, refuted) = found is None, self._round(points, window, runs)
            # A first round may not have settled, so only a large difference ends it.
            if found.agrees or (refuted and (not first or (found.discrepancy or 1.0) > _FAR_OFF)):
                break
            growth = 2 if self._noises else 8
            longer = steps * growth if steps * growth * 5 * SHORTEST_LIFE <= room else steps
            more = runs * 8 * steps // longer if self._noises else runs
            work = len(points.time) * more * 2.4 * longer * self._exact.cost(cloud)
            if work > _WORK or more > 2048 or (longer, more) == (steps, runs):
                break
            steps, runs = longer, more
        return found

    def _round(self, points: Points, window: float, runs: int) -> tuple[Finding, bool]:
        """The finding, and whether the shortcut is clearly wrong."""
        cloud, count = self._cloud, len(self._ends)
        settling = (_PARTS + np.arange(_GROUPS)) * (points.time > cloud.time + window / 2)[:, None]
        starts = np.maximum(points.time[:, None] - settling * window / _PARTS, cloud.time)
        at, columns = np.unique(starts, return_inverse=True)
        lives = self._method.run(cloud, replace(self._trip, at=at))
        if lacking := [k for k, rate in self._scales.drift.items() if rate and k not in lives.paths]:
            return Finding(
                False, reason=f"it leaves out {lacking[0]}, which changes and bears on the life"
            ), True
        states = {
            name: path[points.path[:, None], columns.reshape(starts.shape)]
            for name, path in lives.paths.items()
        }
        alive = np.asarray(np.isfinite([starts, *states.values()]).all(axis=(0, 2)))
        bursts = self._bursts(points, states, settling, window, runs)

        late, flipped = np.split(self._kicked(points, bursts, alive), [_GROUPS], axis=1)
        # Large gains that cancel may do so by the luck of the points, which shows when their signs are drawn.
        luck = 2 / 3 * np.sqrt(np.mean(flipped**2, axis=1))
        error = np.maximum(late.std(axis=1, ddof=1) / math.sqrt(_GROUPS), luck)
        # Recording a path cuts its steps, and that must not move its end.
        shift = (
            late.mean(axis=1)
            + self._ends
            - np.minimum(np.nan_to_num(lives.end, nan=cloud.time), self._trip.end)
        )
        if not self._averages:  # it has no spread from fast noise, but the groups show how much there is
            covered = (
                (len(points.time) / count - 3)
                * window
                * runs
                / _GROUPS
                / np.maximum(self._ends - cloud.time, window)
            )
            missing, spread = late.std(axis=1, ddof=1) * np.sqrt(covered), self._lives.std()
            shift += np.copysign(1.645 * (np.hypot(spread, missing) - spread), shift) * bool(self._noises)
        lows = self._extremes(points, bursts.least, window)
        ways, hazards = len(self._ways), self._averages and bool(self._noises)
        if ways and not hazards:
            shift += [self._crossed(points, lows[:ways], alive, lives, path, window) for path in range(count)]

        ends = np.maximum(self._ends - shift, cloud.time)
        allowed = tolerance(cloud, ends)
        shown, refuted = (abs(shift) + 3 * error <= allowed).all(), (abs(shift) - 5 * error > allowed).any()
        found = judged(cloud, bool(shown), ends, shift, error, 0, float(self._ends[1]))
        inner = alive & (points.weight > 0)
        failed = ~(bursts.least[:ways, inner] > 0).all(axis=0)
        if hazards and failed.sum() > 3 + 2 * bursts.quick_failed[inner].sum():
            return replace(found, agrees=False, reason="it misses some crossings of a limit"), True
        unseen = (bursts.least[ways:, alive] > 0).all(axis=(1, 2)) & (lows[ways:, alive] <= 0).any(axis=1)
        if unseen.any():
            return replace(
                found, agrees=False, reason="some shock or switch is too rare to see in bursts"
            ), bool(refuted)
        if not (shown or refuted):
            found = replace(found, reason=f"the bursts leave {100 * np.max(3 * error / ends):.2g} % in doubt")
        return found, bool(refuted)

    def _bursts(
        self, points: Points, states: dict[str, Floats], settling: Ints, window: float, runs: int
    ) -> _Bursts:
        """Runs are laid out by repeat, point and group, so that the repeats share their futures of the reference."""
        cloud, repeats, reference = self._cloud, runs // _GROUPS, self._trip.reference
        paths, opens = np.repeat(points.path, _GROUPS), np.repeat(points.time, _GROUPS)
        lags, offsets = (
            opens - settling.ravel() * window / _PARTS,
            np.tile(settling.ravel(), repeats).astype(int),
        )
        group = cloud.take(np.tile(paths, repeats), self._rng).without(self._direct)
        first = {
            name: group.rows([name])[0]
            for name in self._scales.settled
            if name in (*cloud.states, *cloud.known)
        }
        start = {name: np.where(offsets > 0, self._scales.settled[name], x) for name, x in first.items()}
        for name, x in states.items():
            values = np.tile(x.ravel(), repeats)
            start[name] = np.where(np.isnan(values), group.rows([name])[0], values)
        at = window / _PARTS * np.arange(2 * _PARTS + _GROUPS, dtype=np.float64)
        ahead = seen_from(reference, paths, lags, at[-1], cloud.dt)
        real = self._exact.march(
            group.at(0.0, start | {LAG: np.tile(lags, repeats)}), Trip(ahead, at[-1], window, at=at)
        )

        lanes = np.arange(len(offsets))
        opened = {
            name: path[lanes, offsets] for name, path in real.paths.items() if not name.startswith("least.")
        }
        begun = {name: np.where(np.isfinite(x), x, 0.0) for name, x in opened.items()} | {
            LAG: np.tile(opens, repeats)
        }
        most = 100 * window / cloud.dt * self._exact.cost(cloud)
        trip = Trip(
            seen_from(reference, paths, opens, window, cloud.dt),
            window,
            window,
            1,
            at=np.array([window]),
            most=most,
        )
        quick = self._method.march(group.at(0.0, begun).without(self._noises), trip)
        chancy = self._method.march(group.at(0.0, begun), trip) if self._averages and self._ways else quick

        def by_point(x: Floats) -> Floats:
            return x.reshape(repeats, -1, _GROUPS).swapaxes(0, 1).reshape(-1, runs)

        gains = {}
        for name in (name for name in self._scales.slow if name in quick.paths):
            gain = real.paths[name][lanes, offsets + _PARTS] - quick.paths[name][:, 0]
            period = self._exact.model.wraps.get(name, (0, 0))[1]
            gains[name] = by_point(
                np.nan_to_num(wrap(gain, period) if period else gain, posinf=0.0, neginf=0.0)
            )
        within = offsets[:, None] + np.arange(1, _PARTS + 1)
        watched = [
            real.paths[f"least.{i}"][lanes[:, None], within].min(axis=1)
            for i in range(len(self._exact.watched))
        ]
        least = np.array([by_point(np.nan_to_num(x, nan=-1e30)) for x in watched]).reshape(
            -1, len(points.time), runs
        )
        return _Bursts(gains, least, by_point(chancy.end) < math.inf)

    def _kicked(self, points: Points, bursts: _Bursts, alive: Bools) -> Floats:
        """How much sooner each path ends with the gains of each group added, then with their mean in random signs."""
        cloud, count = self._cloud, len(self._ends)
        seeds = _SEEDS if self._method.noises(cloud) else 1
        # Samples are laid out by variant, seed and path. The first variant gets no kicks.
        some = cloud.take(np.tile(np.arange(count), seeds), self._rng)
        some = some.take(np.tile(np.arange(len(some)), 1 + 2 * _GROUPS))
        own = (points.path[:, None] == np.arange(count)) * (points.weight * alive)[:, None]
        signs, amounts = self._rng.choice([-1.0, 1.0], (len(own), _GROUPS)), {}
        for name, gains in bursts.gains.items():
            groups = gains.reshape(len(gains), -1, _GROUPS).mean(axis=1)
            variants = np.hstack(
                [np.zeros((len(own), 1)), groups, signs * groups.mean(axis=1, keepdims=True)]
            )
            spread = np.repeat(variants[:, :, None, None] * own[:, None, None], seeds, axis=2)
            amounts[name] = spread.reshape(len(own), -1)
        end = self._method.march(some, replace(self._trip, kicks=Kicks(points.time, amounts))).end
        ends = (
            np.minimum(np.nan_to_num(end, nan=cloud.time), self._trip.end)
            .reshape(-1, seeds, count)
            .mean(axis=1)
        )
        return np.asarray((ends[0] - ends[1:]).T)

    def _extremes(self, points: Points, least: Floats, window: float) -> Floats:
        """The least of each watched quantity over all the time that a point stands for, by Gumbel's law."""
        stretch = (self._ends[points.path] - self._cloud.time) / window / 16
        folds = np.log(np.maximum(np.where(points.weight > 0, points.weight, stretch), 1.0))
        return np.asarray(
            least.mean(axis=2) - least.std(axis=2, ddof=1) * _GUMBEL * folds * bool(self._noises)
        )

    def _crossed(
        self, points: Points, lows: Floats, alive: Bools, lives: Lives, path: int, window: float
    ) -> float:
        """How much sooner than the shortcut a path meets a limit on its fast states."""
        own = np.flatnonzero((points.path == path) & alive)
        own = own[np.argsort(points.time[own], kind="stable")]
        times, end, shifts = points.time[own] + window, self._ends[path], [-math.inf]
        for (mode, _), low in zip(self._ways, lows[:, own], strict=True):
            if (low <= 0).any():
                k = int(np.argmax(low <= 0))
                share = low[k] / (low[k] - low[k - 1]) if k else 1.0
                shifts.append(max(end - times[k] + share * (times[k] - times[k - 1] if k else window), 0.0))
            elif mode == lives.mode[path] and len(low):  # it has not got there yet
                shifts.append(
                    -(end - self._cloud.time) * min(low[-1] / max(low.max() - low[-1], 1e-300), 1.0)
                )
        found = max(shifts)
        modes = [mode for mode, _ in margins(self._exact.model)]
        only_fast = modes.count(lives.mode[path]) == sum(mode == lives.mode[path] for mode, _ in self._ways)
        return float(found) if found > 0 or (found > -math.inf and only_fast) else 0.0
