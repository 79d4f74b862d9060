"""Moving the slow states of one sample after another through the table, by Heun's method under error control.

    dx = Σ a(x) (mean dt + root dW)

A way of failing that has a fast part is a hazard, which comes due when its integral reaches an exponential draw.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints, Keys
from hac.model.equations import names_in, symbol
from hac.model.integrate import within_limits
from hac.native.code import Code, total
from hac.native.kernel import call, kernel
from hac.native.lower import Scope
from hac.native.random import CHANCE, GAMMA, for_shocks, gamma, normal, uniform
from hac.prognosis.averaging.dips import RUNGS, doubt_of, rung_of
from hac.prognosis.averaging.reduction import Reduction
from hac.prognosis.averaging.slow_cycles import SIEGMUND, Count, Cycles, count_for, follow
from hac.prognosis.averaging.table import BROKEN, FOUND, MISSING, Nodes, look_up, scratch
from hac.prognosis.cells import Cells
from hac.prognosis.couplings import phases
from hac.prognosis.totals import channels, sums

_TURN = 0.3  # radians a step, at most
_ROW = len(RUNGS) + 1


class Route(NamedTuple):
    """What all samples share."""

    survey: int
    rates: int
    constants: Floats
    laws: Floats
    steady: Nodes
    switches: Nodes
    switching: Ints
    """For each further axis of `switches`, the channel whose value before a jump it is."""
    modes: Ints
    swings: int
    noisy: bool
    stretch: float
    dt: float
    shortest: float
    longest: float
    tolerance: float
    pessimism: float
    """How many standard errors to raise the hazards by."""
    raised: float
    """By how many e-folds to raise them besides."""
    lowered: Floats
    """How much nearer to take each swing's limit to be."""
    cycles: Cycles
    stop: Ints


class Fates(NamedTuple):
    """What comes of each sample."""

    end: Floats
    mode: Ints
    paths: Floats
    last: Floats
    missing: Ints
    """By sample and table: the keys of the nodes that it waits for, or -1."""


class Room(NamedTuple):
    """Memory for the sample at hand."""

    x: Floats
    """Rows: the state, a trial state, the first state, the furthest moved from that, and the two slopes."""
    load: Floats
    seen: Floats
    """The axes, then each gap, then the spread that noise gives each."""
    looked: Floats
    """The point that `row` is for, and how it was found."""
    point: Floats
    work: Floats
    row: Floats
    terms: Floats
    """Rows: their values, their standard normals, and what those add."""
    noise: Floats
    hazards: Floats
    """Rows: what is left of each draw, and the gap and the rung at the start of the step."""
    key: Keys
    switched: Floats
    """A row of `switches`."""
    tally: Count


def room_for(reduction: Reduction, route: Route) -> Room:
    n, gaps, axes = len(reduction.slow.states), len(reduction.gaps), len(reduction.axes)
    every_axis = np.zeros(axes + len(route.switching))
    return Room(
        np.zeros((6, n)),
        np.zeros(len(channels(reduction.slow, reduction.law))),
        np.zeros(axes + 2 * gaps),
        np.full(axes + 1, math.nan),
        every_axis,
        scratch(len(every_axis), len(reduction.terms)),
        np.zeros(route.steady.values.shape[1]),
        np.zeros((3, len(reduction.terms))),
        np.zeros(len(route.laws)),
        np.zeros((3, gaps)),
        np.zeros(1, np.uint64),
        np.zeros(route.switches.values.shape[1]),
        count_for(route.cycles),
    )


@functools.lru_cache(maxsize=64)
def compiled(reduction: Reduction) -> tuple[int, int, tuple[str, ...]]:
    """survey(x, constants, load, time, seen), which also holds x within its limits;
    rates(x, constants, load, time, start, terms, noise, out), which returns how fast any angle turns; and
    the names of the constants."""
    slow, loads = reduction.slow, channels(reduction.slow, reduction.law)
    noises, starts = slow.process_noises, [f"start.{name}" for name in slow.states]
    gains = [
        [sum(gap.diff(symbol(x)) * rate.diff(symbol(w)) for x, rate in slow.dynamics.items()) for w in noises]
        for gap in reduction.gaps
    ]
    used = names_in([*slow.held_rates, *reduction.gaps, *reduction.axes.values()]) | {
        f"ito.{w}" for w in noises
    }
    constants = tuple(sorted(used - {*slow.states, *starts, *loads, *noises, *reduction.terms, "time"}))

    def begin() -> tuple[Code, Scope, Scope]:
        code = Code()
        x, values, load = code.array(), code.array(True), code.array()
        scope = Scope(code, {"time": code.number()}).bind(constants, values.load(len(constants)))
        free = scope.bind(loads, load.load(len(loads))).bind(slow.states, x.load(len(slow.states)))
        limited = within_limits(code, slow, [free.values[name] for name in slow.states])
        x.store(limited)
        return code, free, free.bind(slow.states, limited)

    code, free, scope = begin()
    spreads = [
        code.function(
            "sqrt",
            total(scope(g) * scope(g) * scope.values[f"ito.{w}"] for g, w in zip(row, noises, strict=True)),
        )
        for row in gains
    ]
    code.array().store([*scope.all(reduction.axes.values()), *free.all(reduction.gaps), *spreads])
    survey = code.compile().address

    code, _, scope = begin()
    for names in (starts, reduction.terms, noises):
        scope = scope.bind(names, code.array().load(len(names)))
    rates, fastest = scope.all(slow.held_rates), 0.0
    code.array().store(rates)
    for turning in scope.jacobian(phases(slow, [*reduction.gaps, *sums(slow).values()]), slow.states) @ rates:
        fastest = code.clip(abs(turning), low=fastest)
    return survey, code.compile(fastest).address, constants


@kernel
def jump(
    route: Route, cells: Cells, room: Room, samples: Ints, x: Floats, lags: Floats, keys: Keys, fates: Fates
) -> None:
    """Take each of the samples to its end, or to a node that is missing. `x` has the slow states, then any memory."""
    n, memory = room.x.shape[1], room.tally.memory
    for sample in samples:
        room.key[0] = keys[sample]
        for i in range(n):
            room.x[0, i] = room.x[2, i] = x[i, sample]
            room.x[3, i] = 0.0
        for i in range(len(memory)):
            memory[i] = x[n + i, sample]
        for g in range(len(route.modes)):
            room.hazards[0, g] = -math.log(uniform(room.key, 0)) if route.noisy else math.inf
        for w in range(len(room.noise)):
            room.noise[w] = route.laws[w, 3]
        for k in range(room.terms.shape[1]):
            room.terms[1, k] = 0.0
        for cell in range(len(cells.edges)):
            if cells.record[cell] >= 0:
                for i in range(len(x)):
                    fates.paths[i, sample, cells.record[cell]] = room.x[0, i] if i < n else memory[i - n]
            if cell == len(cells.edges) - 1 or route.stop[0]:
                break
            if cells.kick[cell] >= 0:
                for i in range(n):
                    room.x[0, i] += cells.kicks[cells.kick[cell], sample, i]
            if route.noisy and cells.renew[cell] > 0:
                _draw(route, room, cells.renew[cell])
            if not _cross(route, cells, room, cell, sample, lags[sample], fates):
                break
        for i in range(len(x)):
            fates.last[i, sample] = room.x[0, i] if i < n else memory[i - n]


@kernel
def _draw(route: Route, room: Room, hold: float) -> None:
    for k in range(room.terms.shape[1]):
        room.terms[1, k] = normal(room.key, 0) / math.sqrt(hold)
    for w in range(len(room.noise)):
        law = route.laws[w]
        if law[0] == GAMMA:
            room.noise[w] = law[3] + law[4] * (law[2] * gamma(law[1] * hold, room.key, 0) / hold - law[3])
        elif law[0] >= CHANCE:
            room.noise[w] = for_shocks(law, hold, room.key, 0)
        else:
            room.noise[w] = law[3] + law[4] * law[2] * normal(room.key, 0) / math.sqrt(hold)


@kernel
def _cross(route: Route, cells: Cells, room: Room, cell: int, sample: int, lag: float, fates: Fates) -> bool:
    """Move on through one cell, and say whether the sample got to its end."""
    x, trial, first, furthest, f0, f1 = room.x[0], room.x[1], room.x[2], room.x[3], room.x[4], room.x[5]
    since, until, missing = cells.edges[cell], cells.edges[cell + 1], fates.missing[sample, 0]
    future, time, h = sample % len(cells.values), since, route.longest
    status, fresh, cycling = FOUND, True, len(room.tally.added) > 0
    if cell and len(route.switching):
        status = _switch(route, cells, room, cell, future, since + lag, fates.missing[sample, 1])
    if cycling and status == FOUND:
        _aim(cells, room, cell, future, time)
        status = _survey(route, room, x, time + lag, missing)
        if status == FOUND:
            follow(route.cycles, room.tally, room.row, x, False, cell == 0)
    while status == FOUND and time < until:
        _aim(cells, room, cell, future, time)
        if fresh:
            status = _survey(route, room, x, time + lag, missing)
            if status != FOUND:
                break
            _note_gaps(route, room)
        turning = _slope(route, room, x, time + lag, f0, True)
        h = max(_TURN / turning, route.shortest) if turning * h > _TURN else h
        last = time + h >= until
        h = until - time if last else h
        for i in range(len(x)):
            trial[i] = x[i] + h * f0[i]
        _aim(cells, room, cell, future, time + h)
        status, error = _survey(route, room, trial, time + h + lag, missing), 0.0
        if status == FOUND:
            _slope(route, room, trial, time + h + lag, f1, False)
            for i in range(len(x)):
                trial[i] = x[i] + h * (f0[i] + f1[i]) / 2
                size = max(furthest[i], abs(trial[i] - first[i])) + 1e-300
                miss = abs(h * (f1[i] - f0[i]) / 2) / size
                error = max(error, miss / route.tolerance) if miss < math.inf else math.inf
            if error <= 1.0 or (h <= route.shortest and error < math.inf):
                status = _survey(route, room, trial, time + h + lag, missing)
        if status != MISSING and (error > 1.0 or status == BROKEN) and h > route.shortest:
            h = max(h * (max(0.9 / math.sqrt(error), 0.2) if error > 1.0 else 0.5), route.shortest)
            status, fresh = FOUND, True
            continue
        if error == math.inf:
            fates.end[sample] = math.nan
            return False
        if cycling and status == FOUND and follow(route.cycles, room.tally, room.row, trial, True, False):
            status = _survey(route, room, trial, time + h + lag, missing)
        if status == FOUND:
            share, way = _first_failure(route, room, h)
            if way >= 0:
                fates.end[sample], fates.mode[sample] = time + share * h, route.modes[way]
                for i in range(len(x)):
                    x[i] += share * (trial[i] - x[i])
                return False
            for i in range(len(x)):
                x[i], furthest[i] = trial[i], max(furthest[i], abs(trial[i] - first[i]))
            time, fresh = until if last else time + h, False
            h = min(max(h * min(0.9 / math.sqrt(error + 1e-9), 4.0), route.shortest), route.longest)
    if status == BROKEN:  # the loop blows up from here on
        fates.end[sample], fates.mode[sample] = time, route.modes[0]
    return bool(status == FOUND)


@kernel
def _aim(cells: Cells, room: Room, cell: int, future: int, time: float) -> None:
    for c in range(len(room.load)):
        room.load[c] = cells.values[future, cell, c] + cells.slopes[future, cell, c] * (
            time - cells.edges[cell]
        )


@kernel(inline=False)
def _survey(route: Route, room: Room, x: Floats, time: float, missing: Ints) -> int:
    """Fill `seen` and `row` for a state."""
    call(route.survey, x, route.constants, room.load, time, room.seen)
    axes = len(route.steady.counts)
    moved = room.looked[axes] != FOUND
    for axis in range(axes):
        moved |= room.looked[axis] != room.seen[axis]
        room.looked[axis] = room.seen[axis]
    if moved:
        room.looked[axes] = look_up(route.steady, room.seen, room.row, room.work, missing)
    return int(room.looked[axes])


@kernel
def _slope(route: Route, room: Room, x: Floats, time: float, out: Floats, starting: bool) -> float:
    count = room.terms.shape[1]
    for k in range(count):
        if starting:
            room.terms[2, k] = 0.0
            for j in range(count):
                room.terms[2, k] += room.row[count * (k + 1) + j] * room.terms[1, j]
        room.terms[0, k] = room.row[k] + room.terms[2, k]
    return float(
        call(route.rates, x, route.constants, room.load, time, room.x[0], room.terms[0], room.noise, out)
    )


@kernel(inline=False)
def _switch(
    route: Route, cells: Cells, room: Room, cell: int, future: int, time: float, missing: Ints
) -> int:
    """Add what a jump of the reference at the start of this cell does to the slow states."""
    axes, jumped = len(route.steady.counts), False
    _aim(cells, room, cell - 1, future, cells.edges[cell])
    for i, c in enumerate(route.switching):
        room.point[axes + i] = room.load[c]
        jumped |= abs(cells.values[future, cell, c] - room.load[c]) > 1e-9 * abs(room.load[c])
    if not jumped:
        return FOUND
    x, terms = room.x[0], room.terms[0]
    _aim(cells, room, cell, future, cells.edges[cell])
    call(route.survey, x, route.constants, room.load, time, room.seen)
    for i in range(axes):
        room.point[i] = room.seen[i]
    status: int = look_up(route.switches, room.point, room.switched, room.work, missing)
    if status == FOUND:
        for k in range(len(terms)):
            terms[k] = room.switched[k]
        for k in range(len(terms), len(room.switched)):
            room.tally.swings[(k - len(terms)) // 3, (k - len(terms)) % 3] = room.switched[k]
        call(route.rates, x, route.constants, room.load, time, x, terms, room.noise, room.x[4])
        for k in range(len(terms)):
            terms[k] = 0.0
        call(route.rates, x, route.constants, room.load, time, x, terms, room.noise, room.x[5])
        for i in range(len(x)):
            x[i] += room.x[4, i] - room.x[5, i]
    return status


@kernel
def _distance(route: Route, room: Room, way: int, shift: float) -> tuple[float, float]:
    """The typical distance to one way of failing, and its rung, which is NaN if nothing is left to chance."""
    gap = room.seen[len(route.steady.counts) + way] - shift
    if way >= route.swings:
        return gap, math.nan
    levels, gap = room.row[len(room.row) - (route.swings - way) * _ROW :], gap - route.lowered[way]
    if not levels[0] > levels[_ROW - 2]:
        return gap + levels[0], math.nan
    rung = rung_of(gap, levels)
    if route.pessimism:
        rung -= route.pessimism * doubt_of(rung, levels[_ROW - 1]) + route.raised
    return gap + levels[0], rung


@kernel
def _note_gaps(route: Route, room: Room) -> None:
    for way in range(len(route.modes)):
        room.hazards[1, way], room.hazards[2, way] = _distance(route, room, way, 0.0)


@kernel
def _first_failure(route: Route, room: Room, h: float) -> tuple[float, int]:
    """The share of the step just taken at which the sample failed and in which way, or -1."""
    first, found, ways = 2.0, -1, len(route.modes)
    unseen = SIEGMUND * max(math.sqrt(h) - math.sqrt(route.dt), 0.0) * route.noisy
    for way in range(ways):
        left, before, high = room.hazards[0, way], room.hazards[1, way], room.hazards[2, way]
        after, low = _distance(route, room, way, unseen * room.seen[len(room.seen) - ways + way])
        share, room.hazards[1, way], room.hazards[2, way] = 2.0, after, low
        if math.isnan(high + low):
            share = 0.0 if before <= 0 else before / (before - after) if after <= 0 else share
        elif min(high, low) < 60.0 and left < math.inf:
            # The hazard is exp(-rung) a stretch, and the rung moves in a straight line.
            fall, stretches = math.copysign(max(abs(high - low), 1e-6), high - low), h / route.stretch
            met = stretches * math.exp(-min(high, low)) * -math.expm1(-abs(fall)) / abs(fall)
            room.hazards[0, way] -= met
            if met >= left:
                due = left * fall / stretches
                share = (high + math.log(due) if high > 30.0 else math.log1p(due * math.exp(high))) / fall
                share = min(max(share, 0.0), 1.0)
        if share < first:
            first, found = share, way
    return first, found
