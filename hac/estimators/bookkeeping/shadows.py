"""Counting the stress cycles of a plant that is known only through a filter.

An estimate swings less than the truth, and not at all if no sensor sees the swing. So the cycles are counted on a
few shadows. Each is the estimate plus an error, which the model moves with noise of its own, and which each
reading shrinks as much as it shrinks the filter's spread. Shadows thus have the true stress where it is measured,
and its law where it is not. They fill one vector of a block, whose rows are the filter's states, the memory, and
for each fatigue its count and what the last step added.

Where readings tell only part of the stress, their corrections make the shadows rougher than the truth, and the
count errs, mostly on the high side. If the share ρ of the stress's standard deviation is left in doubt, that error
is given a relative standard deviation of 0.6 √slope ρ (1 - ρ), which `checks/test_wear.py` holds to account.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints, Keys
from hac.estimators.bookkeeping.followed import followed, tallies
from hac.estimators.gaussian import short_way, state_periods
from hac.estimators.structure import active_noises, downstream, seen_states, upstream
from hac.model.equations import STRESS, Equations, names_in
from hac.model.integrate import bind, moved_after_step, step
from hac.model.system import System
from hac.native.code import LANES, Code, aligned_zeros, total
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.random import draw, new_keys

SHADOWS = 8
_LANE, _STEP = range(2)
_SEEN, _MEAN, _SQUARES, _DOUBT = range(4)
_ROUGHNESS = 0.6


class Shadows(NamedTuple):
    block: Floats
    counts: int
    """The row of the first count. What the last step added follows the counts."""
    fatigues: int
    stirred: Ints
    """For each of the filter's states: 1 if noise moves a stress through it, 0 if not, -1 if no stress needs it."""
    noisy: bool
    periods: Floats
    constants: Floats
    laws: Floats
    keys: Keys
    noise: Floats
    lanes: Floats
    """The same memory, flat."""
    drawn: Floats
    """The first lane of the noise that is unused, and the step that it is for."""
    stresses: Ints
    """The row of each."""
    slopes: Floats
    """Those of the S-N curves, or 0 for a stress that no reading corrects."""
    swings: Floats
    """By fatigue: the steps seen, the stress's mean, its squares about that, and the sum of its doubt."""
    move: int
    tally: int
    weigh: int


def causes_of_stress(eq: Equations, name: str) -> set[str]:
    """All that a fatigue's stress depends on, but through what a filter is told."""
    told = {*eq.flags, *eq.fatigues}
    plain = replace(eq, dynamics={x: e for x, e in eq.dynamics.items() if x not in told})
    return upstream(plain, names_in([eq.stress(name)]))


def new_shadows(system: System, rng: np.random.Generator) -> Shadows:
    eq, plain = system.equations, followed(system, normal=False)
    states, noises = plain.equations.states, plain.equations.process_noises
    causes = set[str]().union(*(causes_of_stress(eq, name) for name in eq.fatigues))
    stirred = tuple(x for x in states if x in causes & downstream(plain.equations, active_noises(system)))
    seen = seen_states(plain.equations)
    block = aligned_zeros(len(states) + len(eq.memory) + 2 * len(eq.fatigues), LANES)
    block[: len(states) + len(eq.memory)] = system.means((*states, *eq.memory))[:, None]
    noise, functions = (
        aligned_zeros(len(noises), LANES),
        _functions(eq, plain.equations, stirred, system.method),
    )
    return Shadows(
        block,
        len(states) + len(eq.memory),
        len(eq.fatigues),
        np.array([int(x in stirred) - (x not in causes) for x in states], np.int64),
        bool(stirred),
        state_periods(plain.equations),
        system.constants(),
        plain.laws(noises),
        new_keys(rng),
        noise,
        noise.reshape(-1),
        np.zeros(2),
        np.array([len(states) + eq.memory.index(c.memory[STRESS]) for c in eq.fatigues.values()], np.int64),
        np.array([c.slope * bool(causes_of_stress(eq, x) & seen) for x, c in eq.fatigues.items()], float),
        np.zeros((len(eq.fatigues), 4)),
        *(function.address for function in functions),
    )


@functools.cache
def _functions(eq: Equations, plain: Equations, stirred: tuple[str, ...], method: str) -> tuple[Native, ...]:
    """move(block, u, constants, time, noise, h), tally(block, u, constants, time), and
    weigh(summary, constants, out), which gives each tally's weight and then its variance."""
    states, rows, each = plain.states, (*plain.states, *eq.memory), tallies(eq).values()
    functions = []
    for moving in (True, False):
        code = Code()
        block, u = code.block(), code.array(True)
        scope = bind(code, eq, code.array(True), code.number(True))
        scope = scope.bind(plain.inputs, u.load(len(plain.inputs)))
        if moving:
            noises = plain.process_noises
            scope = scope.bind(states, block.load(len(states))).bind(noises, code.block().load(len(noises)))
            for i, x in enumerate(step(scope, plain, method, code.number(True))[0] if stirred else ()):
                if states[i] in stirred:
                    block[i] = x
        else:
            scope = moved_after_step(scope.bind(rows, block.load(len(rows))), eq, eq.memory, None)
            added = scope.all(tally.count for tally in each)
            counts = block.load(len(added), len(rows)) + added
            block.store([*(scope.values[name] for name in eq.memory), *counts, *added], len(states))
        functions.append(code.compile(lanes=SHADOWS))

    code, weights = Code(), tuple(tally.weight for tally in each)
    summary = code.array()
    scope = bind(code, eq, code.array(True), 0.0).bind(states, summary.load(len(states)))
    variances = summary.load(len(states), len(states))
    spreads = [total(slope * slope * variances) for slope in scope.jacobian(weights, states)]
    code.array().store([*scope.all(weights), *spreads])
    return (*functions, code.compile())


@kernel
def move(s: Shadows, u: Floats, time: float, h: float) -> None:
    lane = int(s.drawn[_LANE])
    if lane == 0 or h != s.drawn[_STEP]:
        draw(s.laws, s.keys, s.noise, h)
        lane = 0
    call(s.move, s.block, u, s.constants, time, s.lanes[lane:], h)
    s.drawn[_LANE], s.drawn[_STEP] = (lane + SHADOWS) % LANES, h


@kernel
def follow(s: Shadows, before: Floats, after: Floats) -> None:
    """Take the shadows along with an estimate, of which these are summaries."""
    n = len(s.stirred)
    for i in range(n):
        if s.stirred[i] == 0:
            for lane in range(SHADOWS):
                s.block[i, lane] = after[i]
        elif s.stirred[i] > 0:
            was, now = before[n + i], max(after[n + i], 0.0)
            shrink = math.sqrt(now / was) if was > 0 else 1.0
            for lane in range(SHADOWS):
                s.block[i, lane] = after[i] + shrink * short_way(s.block[i, lane] - before[i], s.periods[i])


@kernel
def row_moments(s: Shadows, row: int) -> tuple[float, float]:
    """The shadows' mean and variance in a row."""
    mean = squares = 0.0
    for lane in range(SHADOWS):
        mean += s.block[row, lane] / SHADOWS
    for lane in range(SHADOWS):
        squares += (s.block[row, lane] - mean) ** 2
    return mean, squares / (SHADOWS - 1) * s.noisy


@kernel
def count_cycles(s: Shadows, u: Floats, time: float) -> None:
    call(s.tally, s.block, u, s.constants, time)
    for k in range(s.fatigues * s.noisy):
        swing = s.swings[k]
        mean, variance = row_moments(s, s.stresses[k])
        swing[_SEEN] += 1.0
        away = mean - swing[_MEAN]
        swing[_MEAN] += away / swing[_SEEN]
        swing[_SQUARES] += away * (mean - swing[_MEAN]) + variance * (1 - 1 / SHADOWS)
        swing[_DOUBT] += variance


@kernel
def roughness(s: Shadows, k: int) -> float:
    """The relative standard deviation of a count's error from readings that tell only part of the stress."""
    share = min(math.sqrt(s.swings[k, _DOUBT] / (s.swings[k, _SQUARES] + 1e-300)), 1.0)
    return _ROUGHNESS * math.sqrt(s.slopes[k]) * share * (1.0 - share)


@kernel
def counted(s: Shadows, k: int) -> tuple[float, float, float]:
    """A fatigue's count, and the variances of the true one about it: from chance, and from roughness."""
    mean, variance = row_moments(s, s.counts + k)
    return mean, variance * (1 + 1 / SHADOWS), (roughness(s, k) * mean) ** 2
