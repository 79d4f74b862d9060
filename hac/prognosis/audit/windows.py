"""Windows of the real loop and of a shortcut, side by side, from the same states."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr

from hac.aliases import Bools, Floats, Ints
from hac.missions.schedule import Schedule
from hac.model.equations import names_in
from hac.model.fatigue import counting_after
from hac.model.vocabulary import wrap
from hac.prognosis.audit.points import Points, seen_from
from hac.prognosis.averaging.reduction import direct_noises
from hac.prognosis.couplings import formulas, margins, sources, switches
from hac.prognosis.method import LAG, Cloud, Method, Trip
from hac.prognosis.stepping import EverySample
from hac.prognosis.timescales import Timescales
from hac.prognosis.totals import outcomes

GROUPS, PARTS = 4, 8
"""Each group of runs settles for another number of parts of a window, and so meets another phase of a cycle."""


@dataclass(frozen=True)
class Seen:
    """Arrays by point and then by run, of which each group has every fourth."""

    gains: dict[str, Floats]
    """How much further each slow state moved in the real loop."""
    nearest: Floats
    """The least distance to each of the `ways` of failing."""
    switches: Floats
    """The least of quantities that fall below zero when noise throws a switch in the wear, or a shock comes."""
    quick_failed: Bools


class Windows:
    def __init__(self, method: Method, exact: EverySample, cloud: Cloud, scales: Timescales) -> None:
        """`cloud` has one sample for each path."""
        self._method, self._cloud, self._scales = method, cloud, scales
        model, law = exact.model, exact.law
        # Noise that acts on slow states directly would drown the comparison, and the shortcut has it as it is.
        self._direct = method.noises(cloud) & set(direct_noises(model, law, scales.slow))
        self.noises = exact.noises(cloud) - self._direct
        fast = {*formulas(model, law), "time"} - set(scales.slow)
        self.ways = [(mode, e) for mode, e in margins(model) if names_in([e]) & fast]
        """The ways of failing that depend on something fast, each after its mode."""
        self._exact = replace(
            exact, watched=(*(e for _, e in self.ways), *self._switches(exact)), mortal=False
        )

    def _switches(self, exact: EverySample) -> list[Expr]:
        model, law, slow = exact.model, exact.law, self._scales.slow
        bearing = sources(model, law, outcomes(model))
        in_wear = switches(e for name, e in model.dynamics.items() if name in slow)
        anywhere = switches(e for name, e in model.dynamics.items() if name in bearing)
        found = [e for e in in_wear if sources(model, law, [e], slow) & self.noises]
        found += [e for e in anywhere if names_in([e]) & self.noises]
        return [sign * e for e in dict.fromkeys(found) for sign in (1, -1)]

    def run(
        self,
        points: Points,
        reference: Schedule,
        states: Mapping[str, Floats],
        settling: Ints,
        runs: int,
        rng: np.random.Generator,
    ) -> Seen:
        """`states` and `settling`, the parts of a window before it opens, are by point and group.

        Runs are laid out by repeat, point and group, so that the repeats share their futures of the reference.
        """
        window, dt, repeats = points.window, self._cloud.dt, runs // GROUPS
        paths, opens = np.repeat(points.path, GROUPS), np.repeat(points.time, GROUPS)
        lags, offsets = opens - settling.ravel() * window / PARTS, np.tile(settling.ravel(), repeats)
        cloud = self._cloud.take(np.tile(paths, repeats), rng).without(self._direct)
        at = window / PARTS * np.arange(offsets.max() + PARTS + 1, dtype=np.float64)
        most = 100 * window / dt * self._exact.cost(cloud)

        start = self._starts(cloud, states, offsets > 0, rng) | {LAG: np.tile(lags, repeats)}
        trip = Trip(seen_from(reference, paths, lags, at[-1], dt), at[-1], window, at=at, most=most)
        real, lanes = self._exact.march(cloud.at(0.0, start), trip).paths, np.arange(len(cloud))
        opened = {name: np.nan_to_num(x[lanes, offsets], posinf=0.0, neginf=0.0) for name, x in real.items()}
        cloud = cloud.at(0.0, opened | {LAG: np.tile(opens, repeats)})
        trip = Trip(
            seen_from(reference, paths, opens, window, dt), window, window, 1, at=at[[PARTS]], most=most
        )
        quick = self._method.march(cloud.without(self.noises), trip)
        chancy = self._method.march(cloud, trip) if self._method.name == "averaged" and self.ways else quick

        def by_point(x: Floats) -> Floats:
            return x.reshape(repeats, -1, GROUPS).swapaxes(0, 1).reshape(-1, runs)

        gains = {}
        for name in (name for name in self._scales.slow if name in quick.paths):
            with np.errstate(invalid="ignore"):
                gain = real[name][lanes, offsets + PARTS] - quick.paths[name][:, 0]
            gain = np.nan_to_num(gain, posinf=0.0, neginf=0.0)
            period = self._exact.model.wraps.get(name, (0, 0))[1]
            gains[name] = by_point(wrap(gain, period) if period else gain)
        within = lanes[:, None], offsets[:, None] + np.arange(1, PARTS + 1)
        lows = (real[f"least.{i}"][within].min(axis=1) for i in range(len(self._exact.watched)))
        least = np.array([by_point(np.nan_to_num(x, nan=-1e30, neginf=-1e30)) for x in lows])
        nearest, thrown = np.split(least.reshape(-1, len(points.time), runs), [len(self.ways)])
        return Seen(gains, nearest, thrown, by_point(chancy.end) < math.inf)

    def _starts(
        self, cloud: Cloud, states: Mapping[str, Floats], later: Bools, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """The path's slow states, with fast ones that the real loop has reached.

        A shortcut's own fast states may be a rest that the real loop never finds, such as a relay half on.
        """
        settled = self._scales.settled
        known = (name for name in settled if name in cloud.states or name in cloud.known)
        start = {name: np.where(later, settled[name], cloud.rows([name])[0]) for name in known}
        for name in (name for name in states if name not in settled and name not in self._exact.summed):
            values = np.resize(states[name], len(cloud))
            start[name] = np.where(np.isnan(values), cloud.rows([name])[0], values)
        for name, size in self._scales.nudges.items():
            start[name] = start[name] + later * size * rng.normal(size=len(cloud))
        # The way from there to this point's load is no stress cycle.
        for name, fresh in counting_after(self._exact.model, self._scales.window // 2).items():
            start[name] = np.where(later, fresh, start[name])
        return start
