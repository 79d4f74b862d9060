"""One cloud on one trip, against which shortcuts are tried. What is measured for one serves the next."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.missions.schedule import Schedule
from hac.native.code import LANES
from hac.native.functions import Shock
from hac.native.lower import evaluator
from hac.prognosis import timescales
from hac.prognosis.audit.counts import slight_rates
from hac.prognosis.audit.finding import Finding, tolerance
from hac.prognosis.audit.lives import compare
from hac.prognosis.audit.spots import Spots
from hac.prognosis.averaging.averaged import Averaged
from hac.prognosis.averaging.reduction import direct_noises
from hac.prognosis.couplings import sources
from hac.prognosis.method import NO_TIMES, Cloud, Lives, Method, Trip
from hac.prognosis.signals import Signal, knots_of
from hac.prognosis.stepping import EverySample, LongSteps, typical_life
from hac.prognosis.totals import TRACKING, channels, outcomes, smooth_equations

_CHEAP, _DEAR, _LAST = (
    4e7,
    6e8,
    4e9,
)  # plain steps for whole lives: to begin, to go on, and if bursts leave doubt
_HELD = 0.05  # the longest that noise may be held, in time constants of a state that it drives
_MOST_HOLDS = 20_000
_SEEN_RISK = 0.05  # the tail that an audit always sees
_E_FOLDS = 10  # by which a vibration must grow in a life, to count
_RARE = 0.1  # shocks in a window
_BLURRED = 0.025  # times the S-N slope: the error of the damage from slow cycles of a noisy stress
_NO_LIVES = Lives(NO_TIMES, np.zeros(0, np.int64), {})


class Trial:
    def __init__(
        self,
        exact: EverySample,
        cloud: Cloud,
        trip: Trip,
        signals: tuple[Signal, ...],
        risk: float,
        scales: timescales.Timescales | None,
        slight: Mapping[str, float] | None = None,
    ) -> None:
        self._plain, trip = trip, trip.costed(cloud, math.inf) if TRACKING in cloud.counted else trip
        self.exact, self.cloud, self.trip, self.signals, self.scales = exact, cloud, trip, signals, scales
        self._risk, self._true, self._true_until = risk, _NO_LIVES, cloud.time
        self._slight = {
            k: x + (slight or {}).get(k, 0.0) for k, x in slight_rates(exact, cloud, trip).items()
        }
        self._first = np.arange(min(LANES, len(cloud)))

    def under(self, reference: Schedule, slight: Mapping[str, float]) -> "Trial":
        """The same cloud on another reference. An error in the rate of a total may be `slight`."""
        trip = replace(self._plain, reference=reference)
        return Trial(self.exact, self.cloud, trip, self.signals, self._risk, None, slight)

    def scales_for(self, life: float) -> timescales.Timescales:
        """Measured anew if the remaining life turns out too short for those that are known."""
        if self.scales is None or (self.scales.longest * self.cloud.dt > life / 4 and life > self.cloud.time):
            self.scales = timescales.measure(self.cloud, self.exact, self.trip.reference, life)
        return self.scales

    def life(self, method: Method, most: float = math.inf) -> tuple[Trip, Floats]:
        """The trip with the scale of this method's lives, and the ends of the first few of them."""
        trip = replace(self.trip, most=min(most, self.trip.most))
        trip = replace(trip, scale=typical_life(method, self.cloud, trip))
        first = replace(trip, reference=trip.reference.futures(self._first))
        return replace(trip, most=self.trip.most), method.run(self.cloud.take(self._first), first).end

    def audit(self, method: Method, most: float) -> Finding:
        """Raises `Unaffordable` if the method takes more work for a sample than `most`, or than the trip allows."""
        trip, ends = self.life(method, most)
        found = self._measured(method, trip, ends)
        if isinstance(method, Averaged) and method.reduction.terms and self._risk < _SEEN_RISK:
            return replace(found, doubt=found.doubt + self._skew(method, trip))
        return found

    def _skew(self, method: Averaged, trip: Trip) -> float:
        """Averaged noise is normal, but wear from squares and shocks is skewed, by up to four times its relative
        spread. This is what that adds to the tail beyond what an audit sees (Cornish and Fisher)."""
        from scipy.special import ndtri

        cloud, same = self.cloud, np.zeros(LANES, int)
        copies = cloud.take(same, np.random.default_rng(cloud.keys[0]))
        far = replace(
            trip, reference=trip.reference.futures(same), end=3 * trip.end - 2 * cloud.time, most=math.inf
        )
        lives = method.run(copies, far).end - cloud.time
        spread = lives.std() / lives.mean() if np.isfinite(lives).all() and lives.any() else 0.0
        return float(min(4 * spread**2 * (ndtri(self._risk) ** 2 - ndtri(_SEEN_RISK) ** 2) / 6, 1.0))

    def _measured(self, method: Method, trip: Trip, ends: Floats) -> Finding:
        cloud, cost = self.cloud, self.exact.cost(self.cloud)
        lives = np.minimum(np.nan_to_num(ends, nan=cloud.time), trip.end) - cloud.time
        each = max(lives.mean() / cloud.dt, 1.0) * cost
        random = bool(self.exact.noises(cloud)) or len(trip.reference.values) > 1
        least = min(max(4 * LANES, math.ceil(10 / self._risk)) if random else LANES, len(cloud))
        counts = sorted({least, *(n for n in (4 * least, len(cloud)) if n <= len(cloud))})
        # If the shortcut is far too early, the true lives need not be run to their ends to show that.
        reach = max(3 * lives.max(), _CHEAP / LANES / cost * cloud.dt)
        near = replace(trip, end=min(trip.end, cloud.time + reach))

        def by_lives(counts: list[int], work: float) -> Finding | None:
            affordable = [n for n in counts if max(n, LANES) * each <= work]
            truth = functools.partial(self._truth, near)
            return compare(method, cloud, near, truth, affordable, self._risk, self._slight)

        usual = _DEAR / 2 if isinstance(method, Averaged) else _CHEAP
        if max(least, LANES) * each <= usual and (found := by_lives(counts, _DEAR)):
            return found
        if np.isnan(ends).any():
            return Finding(False, reason="a state stops being a number")
        found, clear = self._by_bursts(method, trip, ends, float(lives.mean()))
        last = _LAST if isinstance(method, Averaged) else _DEAR
        found = found if clear else by_lives(sorted({min(LANES, least), *counts}), last) or found
        return found or Finding(
            False, reason="the fast states settle too slowly, or the mission changes too often"
        )

    def _truth(self, trip: Trip, count: int) -> Lives:
        # Ends that are known serve a shorter trip too, but totals do not.
        other = trip.end != self._true_until if self._slight else trip.end > self._true_until
        if other and (self._true.end > min(trip.end, self._true_until)).any():
            self._true = _NO_LIVES
        if count > len(self._true.end):
            which, self._true_until = np.arange(len(self._true.end), count), trip.end
            trip = replace(trip, reference=trip.reference.futures(which))
            old, new = self._true, self.exact.run(self.cloud.take(which), trip)
            last = {name: np.append(old.last.get(name, NO_TIMES), new.last[name]) for name in self._slight}
            self._true = Lives(np.append(old.end, new.end), np.append(old.mode, new.mode), {}, last)
        return self._true.take(np.arange(count))

    def _by_bursts(
        self, method: Method, trip: Trip, ends: Floats, life: float
    ) -> tuple[Finding | None, bool]:
        """The finding, and whether it is clear."""
        cloud, averaged = self.cloud, method if isinstance(method, Averaged) else None
        scales = averaged.scales if averaged else self.scales_for(life)
        if rare := self._rare_shocks(scales):
            return Finding(False, reason=f"the shocks {rare} are too rare to see in bursts"), False
        knots = averaged.knots if averaged else knots_of(self.signals)
        spots = Spots(method, self.exact, cloud, trip, ends, scales, knots, self._slight)
        found, clear = spots.audit(averaged.window if averaged else scales.window)
        if found is None or not found.agrees:
            return found, clear
        direct = self.exact.noises(cloud) & set(direct_noises(self.exact.model, self.exact.law, scales.slow))
        if averaged:
            found = self._with_slow_cycles(averaged, trip, self._with_tails(averaged, trip, found))
        elif method.name == "implicit" and scales.cycles:
            found = replace(found, agrees=False, reason="the loop has a cycle that long steps may pass over")
        elif self._starts_to_vibrate(method, *spots.paths, life):
            found = replace(found, agrees=False, reason="the loop becomes unstable, which long steps damp")
        elif direct and (method.name == "slow" or scales.pace * trip.scale > _HELD * trip.steps):
            found = self._with_fine_noise(method, trip, found, scales)
        return found, found.agrees

    def _rare_shocks(self, scales: timescales.Timescales) -> str | None:
        """The name of any that strike fast states, and of which a round of bursts may meet too few."""
        model, law, cloud = self.exact.model, self.exact.law, self.cloud
        if not model.shocks:
            return None
        drawn = self.exact.noises(cloud) - set(direct_noises(model, law, scales.slow))
        drawn &= sources(model, law, outcomes(model))
        values = cloud.typical() | scales.settled | {"time": cloud.time}
        for shock in sorted({x for e in model.dynamics.values() for x in e.atoms(Shock)}, key=str):
            rate, chance = shock.args[:2]
            if chance.name in drawn and not evaluator((rate,))(values)[0] * scales.window * cloud.dt > _RARE:
                return str(chance.name.rpartition(".")[0])
        return None

    @functools.cached_property
    def _smooth(self) -> LongSteps:
        return LongSteps(
            "implicit", smooth_equations(self.exact.model, self.exact.law), knots_of(self.signals)
        )

    def _with_fine_noise(
        self, method: Method, trip: Trip, found: Finding, scales: timescales.Timescales
    ) -> Finding:
        """Bursts leave out the noise that drives slow states, so that is tried against steps that resolve it."""
        steps = max(math.ceil(scales.pace * trip.scale / _HELD), trip.steps)
        if steps > _MOST_HOLDS or self.exact.model.discrete:
            return replace(found, agrees=False, reason="its noise is held for too long")

        def truth(count: int) -> Lives:
            which = np.arange(count)
            fine = replace(trip, steps=steps, reference=trip.reference.futures(which), most=math.inf)
            return self._smooth.run(self.cloud.take(which), fine)

        counts = sorted({min(4 * LANES, len(self.cloud)), len(self.cloud)})
        again = compare(method, self.cloud, trip, truth, counts, self._risk, self._slight)
        assert again
        return _worse(found, again)

    def _with_tails(self, method: Averaged, trip: Trip, found: Finding) -> Finding:
        """Bursts cannot check a hazard that is too small to see, so what may be wrong with it has to do."""
        if not (method.reduction.swings and method.noises(self.cloud)):
            return found
        why = "bursts cannot tell closely enough how often a limit is crossed"
        return _worse(found, self._doubt(method.doubted(self.cloud, trip), method, trip, why, 2.0))

    def _with_slow_cycles(self, method: Averaged, trip: Trip, found: Finding) -> Finding:
        """Nor can they check the cycles of a stress's mean, which are exact only if no noise blurs them."""
        if not (method.reduction.cycling and method.noises(self.cloud)):
            return found
        why = "much of the fatigue comes from slow cycles of a noisy stress, which bursts cannot check"
        error = _BLURRED * max(self.exact.model.fatigues[name].slope for name in method.reduction.cycling)
        return _worse(found, self._doubt(method.with_slow_cycles(1 + error), method, trip, why, 1.0))

    def _doubt(self, doubted: Method, method: Method, trip: Trip, why: str, margin: float) -> Finding:
        """How much sooner lives end by the `doubted` method. A planner allows for `margin` times that."""
        levels, ways = [min(self._risk, 0.05), 0.5], (doubted, method)
        ends = [np.quantile(np.minimum(way.run(self.cloud, trip).end, trip.end), levels) for way in ways]
        error = ends[1] - ends[0]
        agrees, share = bool((error <= tolerance(self.cloud, ends[1])).all()), float(np.max(error / ends[1]))
        doubt = margin * error[0] / max(ends[1][0] - self.cloud.time, self.cloud.dt)
        return Finding(agrees, share, 0.0, float(doubt), "" if agrees else why)

    def _starts_to_vibrate(self, method: Method, cloud: Cloud, trip: Trip, life: float) -> bool:
        """Whether an oscillation grows along any of these paths, too slowly for a burst to show."""
        loop, names = self._smooth.loop, channels(self.exact.model, self.exact.law)
        at = cloud.time + life * (np.arange(8) + 0.5) / 8
        paths, loads = method.run(cloud, replace(trip, at=at)).paths, trip.reference.on(at).values
        values = cloud.typical() | {name: law.mean for name, law in cloud.system.noises.items()}
        settled = self.scales.settled if self.scales else {}
        slopes, J = evaluator(tuple(loop.dynamics.values()), loop.states), []
        for sample, k in np.ndindex(len(cloud), len(at)):
            here = {name: row[sample] for name, row in cloud.states.items() if name not in settled}
            here |= {name: path[sample, k] for name, path in paths.items()} | {"time": at[k]}
            here |= dict(zip(names, loads[sample % len(loads), k], strict=True))
            J.append(slopes(values | settled | here))
        poles = np.linalg.eigvals(np.where(np.isfinite(J).all(axis=(1, 2), keepdims=True), J, 0.0))
        rates = np.where(abs(poles.imag) * life > 100, poles.real, 0.0).max(axis=1, initial=0.0)
        return bool((rates.reshape(len(cloud), -1).mean(axis=1) * life > _E_FOLDS).any())


def _worse(one: Finding, other: Finding) -> Finding:
    return Finding(
        one.agrees and other.agrees,
        max(one.discrepancy or 0.0, other.discrepancy or 0.0),
        one.lateness + other.lateness,
        one.doubt + other.doubt,
        one.reason or other.reason,
        one.life,
        miscount=max(one.miscount, other.miscount),
    )
