"""The cycles that bursts cannot see: those of a stress's mean, as the load and the slow states move.

Bursts give the band [low, high] that the stress sweeps while its mean dwells in one place. Along the jumps, the play
operators of `model.fatigue` follow that band. One that is wider than the band travels with its edges, so a slow cycle
counts from the lowest trough to the highest peak. A narrower one is shaken anyway, which the bursts have counted, and
gains only from a jump. That is exact for a stress with no fast part.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from sympy import Expr

from hac.aliases import Floats, Ints
from hac.model.equations import CENTRE, LAST, PLAYS, REACH, STRESS, Counter, Equations, names_in, symbol
from hac.model.fatigue import UNSTARTED
from hac.native.code import Code
from hac.native.kernel import call, kernel
from hac.native.lower import Scope
from hac.prognosis.method import Cloud

SIEGMUND = 0.5826  # a walk that is seen every h crosses a limit as if that were this many σ √h further off
_MEMORY = 0.05  # the weight of one step in the roughness
_STEP, _SQUARE, _LOW, _HIGH = range(4)


class Cycles(NamedTuple):
    """What all samples share."""

    firsts: Ints
    """Where each fatigue's memory starts, and where the last ends."""
    widths: Floats
    weights: Floats
    """Those of each operator, at its place in the memory."""
    column: int
    """Where the bands start in a row of the table."""
    rough: bool
    """Whether noise drives the mean, which then strays further between two steps than they show."""
    catching_up: bool
    """Whether the first memory is the real loop's, so that the way from there to the first band is no cycle."""
    charge: int
    constants: Floats


class Count(NamedTuple):
    """The sample at hand."""

    memory: Floats
    added: Floats
    recent: Floats
    """By fatigue: the last step of the mean, the variance of such steps, and the last band."""
    swings: Floats
    """By fatigue, for a jump of the reference: its dip, its peak, and how much of it is counted already."""


def edges(model: Equations, names: tuple[str, ...]) -> tuple[Expr, ...]:
    """Quantities whose least values are the lower edge of each band, and minus the upper one."""
    return tuple(sign * symbol(model.fatigues[name].memory[STRESS]) for name in names for sign in (1, -1))


def memory_of(model: Equations, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(state for name in names for state in model.fatigues[name].memory)


def cycles_for(
    slow: Equations, gains: dict[str, Expr], cloud: Cloud, column: int, rough: bool, weight: float
) -> Cycles:
    """`gains` turn each count into damage, and `weight` scales them all."""
    counters = [slow.fatigues[name] for name in gains]
    widths, weights = np.hstack([np.zeros((2, 0)), *map(_operators, counters)])
    charge, constants = _charging(slow.states, tuple(gains.items()))
    firsts = np.cumsum([0, *(len(counter.memory) for counter in counters)])
    return Cycles(
        firsts,
        widths.copy(),
        weight * weights,
        column,
        rough,
        cloud.vivid > 0,
        charge,
        cloud.constants(constants),
    )


def count_for(cycles: Cycles) -> Count:
    n = len(cycles.firsts) - 1
    return Count(np.zeros(cycles.firsts[-1]), np.zeros(n), np.zeros((n, 4)), np.zeros((n, 3)))


def jump_count(counter: Counter, before: Floats, after: Floats, dip: float, peak: float) -> float:
    """What `follow` counts for one jump between two bands, with nothing before it."""
    (widths, weights), memory = _operators(counter), np.full(len(counter.memory), UNSTARTED)
    _shift(widths, weights, memory, before[0], before[1])
    return float(_jump(widths, weights, memory, after[0], after[1], dip, peak))


def _operators(counter: Counter) -> Floats:
    return np.pad([counter.widths, counter.weights], ((0, 0), (PLAYS, 1)))


@functools.cache
def _charging(states: tuple[str, ...], gains: tuple[tuple[str, Expr], ...]) -> tuple[int, list[str]]:
    """f(x, constants, counts) adds the damage to x. Also the names of the constants."""
    code, constants = Code(), sorted(names_in(gain for _, gain in gains) - set(states))
    x = code.array()
    scope = Scope(code).bind(states, x.load(len(states)))
    scope = scope.bind(constants, code.array(True).load(len(constants)))
    for (name, gain), count in zip(gains, code.array().load(len(gains)), strict=True):
        x[states.index(name)] = scope.values[name] + scope(gain) * count
    return code.compile().address, constants


@kernel(inline=False)
def follow(cycles: Cycles, count: Count, row: Floats, x: Floats, stepped: bool, first: bool) -> bool:
    """Move the memory to the bands of this row, add the damage to x, and say whether there was any.

    The mean has `stepped` there, or else jumped.
    """
    some = False
    for k in range(len(count.added)):
        a, b, own, swing = cycles.firsts[k], cycles.firsts[k + 1], count.recent[k], count.swings[k]
        memory, low, high = count.memory[a:b], row[cycles.column + 2 * k], -row[cycles.column + 2 * k + 1]
        if first:
            own[_STEP] = own[_SQUARE] = swing[0] = swing[1] = swing[2] = 0.0
        elif stepped and cycles.rough:
            step = (low + high) / 2 - memory[STRESS]
            own[_SQUARE] += _MEMORY * ((step - own[_STEP]) ** 2 / 2 - own[_SQUARE])
            own[_STEP] = step
        added, blur = -swing[2], SIEGMUND * math.sqrt(own[_SQUARE])
        if first or low != own[_LOW] or high != own[_HIGH] or swing[0] or swing[1]:
            widths, weights = cycles.widths[a:b], cycles.weights[a:b]
            added += _jump(widths, weights, memory, low - blur, high + blur, swing[0], swing[1])
        own[_LOW], own[_HIGH] = low, high
        count.added[k] = 0.0 if first and cycles.catching_up else added
        swing[0] = swing[1] = swing[2] = memory[LAST] = 0.0
        some |= count.added[k] != 0
    if some:
        call(cycles.charge, x, cycles.constants, count.added)
    return some


@kernel(inline=False)
def _jump(
    widths: Floats, weights: Floats, memory: Floats, low: float, high: float, dip: float, peak: float
) -> float:
    """Move to a band, by way of a `dip` and a `peak` that lie so far beyond both it and the last."""
    added, band, rise = 0.0, high - low, (low + high) / 2 - memory[STRESS]
    for upwards in (rise > 0, rise <= 0):
        beyond = peak - min(rise, 0.0) if upwards else -dip - max(rise, 0.0)
        if (peak if upwards else dip) > 0:
            added += _shift(widths, weights, memory, low + beyond, low + beyond + band)
    return float(added + _shift(widths, weights, memory, low, high))


@kernel(inline=False)
def _shift(widths: Floats, weights: Floats, memory: Floats, low: float, high: float) -> float:
    middle, before, added = (low + high) / 2, memory[REACH], 0.0
    moved, top, bottom = abs(middle - memory[STRESS]), high, low
    if before >= 0:
        top, bottom = max(high, memory[CENTRE] + before / 2), min(low, memory[CENTRE] - before / 2)
    j, end, band, reach = PLAYS, len(memory) - 1, high - low, top - bottom
    while j < end and widths[j] < band:
        memory[j], added = middle, added + weights[j] * max(moved - band + widths[j], 0.0)
        j += 1
    while j < end:
        h, was = widths[j], memory[j]
        memory[j] = min(max(was, high - min(h, reach) / 2), low + min(h, reach) / 2)
        if memory[j] == was and reach <= before * (1 + 1e-12):
            break  # and no wider one moves either
        added += weights[j] * max(abs(memory[j] - was) - max(h - before, 0.0) / 2, 0.0) * (h < reach)
        j += 1
    memory[STRESS], memory[CENTRE] = middle, (top + bottom) / 2
    memory[REACH] = memory[end] = reach
    return added if before >= 0 else 0.0
