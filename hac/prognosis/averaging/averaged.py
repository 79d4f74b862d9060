"""The averaged method: every sample until the fast states have forgotten the present, and then jumps."""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats, Ints
from hac.controllers.closed_loop import references
from hac.model.equations import names_in
from hac.native import threads
from hac.native.lower import evaluator
from hac.native.random import GAMMA, stream
from hac.prognosis.averaging.bursts import Bursts
from hac.prognosis.averaging.jumps import Fates, Route, compiled, jump, room_for
from hac.prognosis.averaging.reduction import Reduction, reduce
from hac.prognosis.averaging.slow_cycles import cycles_for, memory_of
from hac.prognosis.averaging.table import MOST_AXES, PARTS, SETTLED, Table, divided
from hac.prognosis.cells import Cells, coming_from, cut, holds, on_grid
from hac.prognosis.couplings import sources
from hac.prognosis.march import predicting
from hac.prognosis.method import LAG, Cloud, Kicks, Lives, Method, Trip, Unaffordable
from hac.prognosis.signals import Signal, knots_of
from hac.prognosis.stepping import EverySample, own_knots, white_laws
from hac.prognosis.timescales import Timescales
from hac.prognosis.totals import channels, outcomes

_TASK, _SCOUTS = 256, 8
_LONGEST_START = 4096  # plain steps
_TOLERANCE = 3e-3  # of the distance that a state has moved
_RESOLVED = 0.25  # the longest step, in time constants of the slow states
_JUMP_COST, _MOST_WORK = 25, 1e8  # plain steps: for one jump, and for one sample
_CYCLE = 32  # knots of a signal that a window must hold, for it to count as fast
_KNOTS_A_TURN = 2  # of a slow signal, in the time that it stays near a peak
_LEFT = "reference.left."  # states: where the last stage left each channel


@dataclass(frozen=True)
class Grid:
    """All that decides the values in the tables, besides the loop itself."""

    knots: dict[str, list[float]]
    precision: float
    effort: float
    """The most work for one node, in plain steps."""
    switches: bool
    """Whether what a jump of the reference does is tabulated too."""
    seed: int
    start: float
    end: float
    refined: bool = False
    """Whether it spans a box of decisions. Its few knots are then refined as needed, and all its nodes meet the same
    noise, lest a planner prefer the lucky ones."""
    dwell: float = 0.0
    """For how long the reference stays at one level; 0 if it never moves."""
    settled: float = SETTLED


def reduced(
    cloud: Cloud, exact: EverySample, scales: Timescales, signals: Sequence[Signal]
) -> tuple[Reduction, int]:
    """The loop split into its slow and fast parts, and the steps in which the fast ones come round."""
    cycles = [s for s in signals if _is_cycle(s, scales, cloud.dt)]
    if not all(s.traceable for s in signals if s not in cycles):
        raise Unaffordable("the equations have pulses in time that it cannot follow")
    slow = tuple(s.formula for s in signals if s.shared and s not in cycles)
    used = sources(exact.model, exact.law, outcomes(exact.model))
    fixed = used - {
        *exact.model.states,
        *exact.law.commands,
        *(f"controller.{name}" for name in exact.law.updates),
    }
    zeros = frozenset(name for name in fixed if cloud.known.get(name) == 0)
    still = frozenset(exact.model.noises) - cloud.varying(exact.model.noises)
    reduction = reduce(
        exact.model, exact.law, scales.slow, slow, tuple(s.formula for s in cycles), zeros, still
    )
    falls = (rate for name, rate in reduction.slow.dynamics.items() if name in exact.model.flags)
    if names_in(falls) & set(reduction.terms):
        raise Unaffordable("a part fails by a limit on a fast state")
    if len(reduction.axes) > MOST_AXES - 2:
        raise Unaffordable(
            f"the fast dynamics depend on {len(reduction.axes)} slow quantities, too many for a table"
        )
    longest = max((min(_CYCLE * s.spacing / cloud.dt, scales.longest) for s in cycles), default=0)
    return reduction, scales.window * max(math.ceil(longest / scales.window), 1)


def _is_cycle(signal: Signal, scales: Timescales, dt: float) -> bool:
    return len(signal.knots) > 4 * _CYCLE and (
        _CYCLE * signal.spacing <= scales.longest * dt or not signal.complete
    )


class Averaged(Method):
    name = "averaged"

    def __init__(
        self, cloud: Cloud, exact: EverySample, scales: Timescales, signals: Sequence[Signal], grid: Grid
    ) -> None:
        self.grid, self._exact, self.scales, self._signals = grid, exact, scales, signals
        self._doubts: tuple[float, Floats] | None = None
        self._slow_weight = 1.0
        self.knots = knots_of(tuple(s for s in signals if not _is_cycle(s, scales, cloud.dt)))
        self._tabulate(cloud)

    def _tabulate(self, cloud: Cloud) -> None:
        """Start empty tables for the values that this cloud takes as known."""
        grid, scales = self.grid, self.scales
        self._made_for = self._constants(cloud)
        self.reduction, self.window = reduced(cloud, self._exact, scales, self._signals)
        axes, loads = list(self.reduction.axes), channels(self._exact.model, self._exact.law)
        start = replace(cloud, states={}, keys=np.zeros(1, np.uint64), counted=())
        start = start.at(grid.start, dict.fromkeys(scales.slow, 0.0) | scales.settled)
        span = grid.end - grid.start
        turns = span / max(len(self.knots[self.knots <= grid.end]) / _KNOTS_A_TURN, 1.0)
        dwell = min(grid.dwell or span, turns, _RESOLVED / scales.pace if scales.pace else span)
        self._names = (*self.reduction.slow.states, *memory_of(self._exact.model, (*self.reduction.cycling,)))
        self.bursts = Bursts(
            self.reduction,
            start,
            scales.nudges,
            self.window,
            span,
            grid.precision,
            grid.effort,
            max(dwell, cloud.dt),
            grid.refined,
        )
        jumping = [
            k for k in references(self._exact.law) if k in axes and grid.switches and self.reduction.terms
        ]
        self._switching = np.array([loads.index(name) for name in jumping], np.int64)
        if len(axes) + len(jumping) > MOST_AXES:
            raise Unaffordable("the reference has too many channels for a table")

        def steady(point: list[float], key: int) -> Floats:
            rng = stream(grid.seed, "steady", 0 if grid.refined else key)
            return self.bursts.steady(dict(zip(axes, point, strict=True)), rng)

        def switched(point: list[float], key: int) -> Floats:
            after = dict(zip(axes, point, strict=False))
            before = after | dict(zip(jumping, point[len(axes) :], strict=True))
            return self.bursts.switched(before, after, stream(grid.seed, "switched", key))

        knots = [grid.knots.get(name, [0.0, 1.0]) for name in (*axes, *jumping)]
        terms, own = len(self.reduction.terms), knots[: len(axes)]
        if grid.refined:
            # Only the terms say whether to refine, so the swings need smaller cells from the start.
            widest = PARTS // (4 if self.reduction.swings else 2)
            self.steady = Table(own, self.bursts.width, steady, widest, terms, grid.settled)
            knots = [divided(row, 4 if len(jumping) == 1 else 2) for row in knots]
        else:
            self.steady = Table(own, self.bursts.width, steady)
        self._switches = Table(knots, terms + 3 * len(self.reduction.cycling), switched)

    def _constants(self, cloud: Cloud) -> list[float]:
        model, law = self._exact.model, self._exact.law
        resting = (name for name in model.inputs if name not in law.commands)
        return [cloud.known[name] for name in (*model.constants, *resting)] + cloud.control.constants()

    def is_outpaced(self, trip: Trip, dt: float) -> bool:
        """Whether the reference acts on the fast states, and mostly moves on before they can settle."""
        lengths = np.diff(trip.changes)
        coupled = not self.reduction.axes.keys().isdisjoint(references(self._exact.law))
        return coupled and bool(lengths[lengths < self.scales.window * dt / 4].sum() > lengths.sum() / 2)

    def doubted(self, cloud: Cloud, trip: Trip) -> "Averaged":
        """The same with its hazards as high as they may be. They are those of a settled loop, counted in bursts."""
        other, loads, axes = (
            copy.copy(self),
            channels(self._exact.model, self._exact.law),
            self.reduction.axes,
        )
        ahead = trip.reference.futures(np.zeros(1, int)).between(cloud.time, trip.end)
        new, old = ahead.values[0, 1:], ahead.ends(trip.end)[0, :-1]
        sizes = (new - old) @ np.array([name in axes for name in loads], float)
        jumps = ~np.isclose(new, old, rtol=1e-6, atol=0).all(axis=1) & (sizes != 0)
        unsettled = np.minimum(ahead.lengths(trip.end)[1:][jumps], self.scales.window * cloud.dt / 2).sum()
        values = cloud.typical() | {"time": cloud.time} | dict.fromkeys(loads, 0.0)
        here = dict(zip(axes, evaluator(tuple(axes.values()))(values).tolist(), strict=True))
        lowered = np.zeros(len(self.reduction.swings))
        for k in (sizes.argmin(), sizes.argmax()) if jumps.any() else ():
            before, after = (here | dict(zip(loads, x[k].tolist(), strict=True)) for x in (old, new))
            lowered = np.maximum(
                lowered, self.bursts.overshoot(before, after, stream(self.grid.seed, "overshoot", k))
            )
        other._doubts = -math.log1p(-min(unsettled / (trip.end - cloud.time), 0.9)), lowered  # noqa: SLF001
        return other

    def with_slow_cycles(self, weight: float) -> "Averaged":
        """The same with the cycles of the mean stress counted so many times."""
        other = copy.copy(self)
        other._slow_weight = weight  # noqa: SLF001
        return other

    @property
    def summed(self) -> Collection[str]:
        return self._exact.summed

    def noises(self, cloud: Cloud) -> set[str]:
        return self._exact.noises(cloud)

    def onward(self, cloud: Cloud, trip: Trip) -> tuple[Lives, Cloud]:
        lives, after = super().onward(cloud, trip)
        vivid = max(self._forgotten(cloud) - trip.end, 0.0) if cloud.vivid else 0.0
        if len(self._switching) and not vivid:  # the next stage may begin with a jump of the reference
            ahead = trip.reference.between(cloud.time, trip.end).futures(
                np.flatnonzero(lives.end == math.inf)
            )
            loads = ahead.ends(trip.end)[:, -1]
            after = after.at(trip.end, {f"{_LEFT}{c}": loads[:, c] for c in self._switching})
        return lives, replace(after, vivid=vivid)

    def _forgotten(self, cloud: Cloud) -> float:
        """Until when to take every sample."""
        steps = min(self.window // 4, _LONGEST_START / self._exact.cost(cloud))
        return float(on_grid(cloud.time + min(steps * cloud.dt, cloud.vivid), cloud.dt))

    def march(self, cloud: Cloud, trip: Trip) -> Lives:
        if self._constants(cloud) != self._made_for:
            self._tabulate(replace(cloud, silent=frozenset()))
        if LAG in cloud.states or not cloud.vivid:
            return self._jump(cloud, trip, np.arange(len(cloud)))
        time = min(self._forgotten(cloud), trip.end)
        early = trip.at < time if time < trip.end else trip.at <= time
        first = self._exact.run(
            cloud, replace(trip, end=time, at=np.append(trip.at[early], time), kicks=Kicks())
        )
        names, alive = self._names, first.end == math.inf
        if time == trip.end:
            return replace(first, paths={name: first.paths[name][:, :-1] for name in names})
        keys = cloud.keys ^ np.uint64(0x5851F42D4C957F2D)  # or the jumps would repeat the noise of the start
        cloud = replace(cloud, keys=keys).at(time, {name: first.paths[name][:, -1] for name in names})
        rest = self._jump(cloud, replace(trip, at=trip.at[~early]), np.flatnonzero(alive))
        paths = {name: np.hstack([first.paths[name][:, :-1], rest.paths[name]]) for name in names}
        last = {name: np.where(alive, rest.last[name], first.last[name]) for name in names}
        return Lives(
            np.where(alive, rest.end, first.end), np.where(alive, rest.mode, first.mode), paths, last
        )

    def _jump(self, cloud: Cloud, trip: Trip, waiting: Ints) -> Lives:
        """Run these samples. One that needs a missing node starts again once that is measured."""
        names, count = self._names, len(cloud)
        route, cells = self._route(cloud, trip)
        if left := {c: cloud.states[f"{_LEFT}{c}"] for c in self._switching if f"{_LEFT}{c}" in cloud.states}:
            cells = coming_from(cells, left)
        if len(cells.renew) * _JUMP_COST > trip.most:
            raise Unaffordable("the mission changes too often to follow")
        x, lags = cloud.rows(names), np.array(cloud.states.get(LAG, np.zeros(count)))
        paths = np.full((len(names), count, len(trip.at)), math.nan)
        fates = Fates(
            np.full(count, math.inf),
            np.full(count, -1),
            paths,
            x.copy(),
            np.full((count, 2, MOST_AXES + 1), -1),
        )
        progress, done, scouting = predicting(trip.most < math.inf), [count - len(waiting)], False
        stalled, size = np.zeros(count, bool), _TASK * min(int(1 / trip.share(cloud.time)), 4)

        def run(samples: Ints) -> None:
            jump(route, cells, room_for(self.reduction, route), samples, x, lags, cloud.keys, fates)
            stalled[samples] = fates.missing[samples].reshape(len(samples), -1).max(axis=1) >= 0
            done.append(len(samples) - int(np.count_nonzero(stalled[samples])))

        while len(waiting):
            # While nodes are missing a few samples go ahead, as the others would mostly wait for the same ones.
            batch = waiting[:_SCOUTS] if scouting or not len(route.steady.keys) else waiting
            fates.missing[batch] = -1
            tasks = np.array_split(batch, -(-len(batch) // size))
            threads.run(run, tasks, route.stop, lambda: progress(sum(done) / count))
            stuck = batch[stalled[batch]]
            if len(stuck):
                self.steady.fill(fates.missing[stuck, 0])
                self._switches.fill(fates.missing[stuck, 1])
                route = route._replace(steady=self.steady.nodes, switches=self._switches.nodes)
            waiting, scouting = np.append(stuck, waiting[len(batch) :]), len(stuck) > len(batch) / 2
        return Lives(fates.end, fates.mode, *(dict(zip(names, x, strict=True)) for x in (paths, fates.last)))

    def _route(self, cloud: Cloud, trip: Trip) -> tuple[Route, Cells]:
        slow, span, pace = self.reduction.slow, trip.end - cloud.time, self.scales.pace
        survey, rates, names = compiled(self.reduction)
        constants, laws = cloud.constants(names), white_laws(cloud, slow.process_noises)
        if self._exact.model.discrete:  # a draw at each step is white noise of dt times its variance
            constants *= [cloud.dt if name.startswith("ito.") else 1.0 for name in names]
            laws[:, 1:3] *= np.where(
                laws[:, :1] == GAMMA, [1 / cloud.dt, cloud.dt], [1.0, math.sqrt(cloud.dt)]
            )
        noisy, scale = bool(self.noises(cloud)), min(trip.scale, span)
        share = trip.share(cloud.time)
        longest = min(_RESOLVED / pace if pace else math.inf, span)
        # Steps within a hold would smooth the noise of a state that relaxes, so there each step has its own.
        relaxing = noisy and pace * scale > share
        steps = (
            max(trip.steps * 2, math.ceil(scale / share / longest)) if relaxing else max(trip.steps // 4, 8)
        )
        if span / longest * _JUMP_COST > min(trip.most, _MOST_WORK):
            raise Unaffordable("some states are neither fast enough to average nor slow enough to follow")
        times = holds(cloud.time, trip, steps)
        if relaxing and span > scale:
            times = np.union1d(times, np.arange(cloud.time + scale, trip.end, longest)[1:])
        cells = cut(cloud, trip, slow.states, times, own_knots(self.knots, cloud, trip.end))
        raised, lowered = self._doubts or (0.0, np.zeros(len(self.reduction.swings)))
        reduction, k = self.reduction, len(self.reduction.terms)
        route = Route(
            survey=survey,
            rates=rates,
            constants=constants,
            laws=laws,
            steady=self.steady.nodes,
            switches=self._switches.nodes,
            switching=self._switching,
            modes=np.array(self.reduction.modes, np.int64),
            swings=len(self.reduction.swings),
            noisy=noisy,
            stretch=self.bursts.stretch,
            dt=cloud.dt,
            shortest=max(min(1e-4 * scale, longest), 1e-13 * trip.end),
            longest=longest * (1 + 1e-6),
            tolerance=1e9 if relaxing else _TOLERANCE,
            pessimism=float(self._doubts is not None),
            raised=raised,
            lowered=lowered,
            cycles=cycles_for(slow, reduction.cycling, cloud, k + k * k, reduction.rough, self._slow_weight),
            stop=np.zeros(1, np.int64),
        )
        return route, cells
