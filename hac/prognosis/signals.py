"""A scan of what depends on time alone, since neither long steps nor bursts would notice a lone pulse."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr

from hac.aliases import Floats
from hac.controllers.base import Law
from hac.model.equations import Equations, names_in, symbol
from hac.native import callbacks
from hac.native.code import LANES, Code, aligned_zeros
from hac.native.functions import Floor, Where
from hac.native.kernel import call, kernel
from hac.native.lower import Scope
from hac.prognosis.couplings import formula_cost, formulas, sources
from hac.prognosis.method import NO_TIMES, Cloud
from hac.prognosis.totals import counting, outcomes

_WORK = 1e8  # plain steps for one pass over one signal
_MOST_KNOTS = 400_000
_BEND = 0.005  # of a signal's range: how far it may stray from the line between two knots
_LOW, _HIGH, _RISE, _FALL, _SCANNED = range(5)


@dataclass(frozen=True, eq=False)
class Signal:
    """A part of a formula that changes with time."""

    formula: Expr
    knots: Floats
    """Times between which it is nearly straight. They are not all there unless it is `complete`."""
    complete: bool
    spacing: float
    """The mean time between knots."""
    low: float
    high: float
    shared: bool
    """Whether it depends on time and constants alone, and so is the same for every sample."""
    traceable: bool
    """Whether steps that end at its knots miss nothing, for any sample."""


def as_number(formula: Expr) -> Expr:
    """A condition as 1 or 0."""
    return formula if isinstance(formula, Expr) else Where(formula, 1, 0)


def scan(cloud: Cloud, law: Law, end: float) -> tuple[Signal, ...]:
    """The signals that bear on a failure or a total, at every sample up to `end` if that is affordable."""
    model = counting(cloud.system.equations, cloud.control.law, cloud.counted)
    found, fixed = _candidates(model, law)
    if not found:
        return ()
    # Whole powers of two let the lives of a study, and the audits of a life, share one scan.
    span = cloud.dt * 2.0 ** math.ceil(math.log2(max((end - cloud.time) / cloud.dt, LANES)))
    first, last = math.floor(cloud.time / span) * span, math.ceil(end / span) * span
    values, states = {name: cloud.known[name] for name in fixed - {"time"}}, cloud.system.equations.states
    values |= dict(zip(states, cloud.system.means(states), strict=True))
    values |= {name: noise.mean for name, noise in cloud.system.noises.items()}
    drifting = [e for e in found if not names_in([e]) <= fixed and any(map(_is_bare, e.args))]
    signals = []
    for formula in found:
        names = sorted(names_in([formula]) - {"time"})
        given = tuple((name, values.get(name, 1.0)) for name in names)
        signal, turns = _scanned(formula, given, first, last, cloud.dt, fixed.issuperset(names))
        # Each sample has its own knots for those. One lasting change shows in the next step, but a pulse need not.
        missable = formula in drifting and (turns or len(drifting) > 1)
        signals.append(replace(signal, traceable=False) if missable else signal)
    return tuple(signals)


def knots_of(signals: tuple[Signal, ...]) -> Floats:
    return np.unique(np.concatenate([NO_TIMES, *(signal.knots for signal in signals if signal.complete)]))


@functools.cache
def _candidates(model: Equations, law: Law) -> tuple[list[Expr], frozenset[str]]:
    """The functions of time in the loop, and the names that are the same for all samples at all times."""
    given, used = formulas(model, law), sources(model, law, outcomes(model))
    changing = {*given, *model.noises, *(name for name in used if name.startswith("reference."))}
    fixed = frozenset(used - changing)
    roots = [*(e for name, e in given.items() if name in used), *model.failures.values()]
    return sorted({part for e in roots for part in _parts(e, fixed)}, key=sympy.default_sort_key), fixed


def _parts(e: Expr, fixed: frozenset[str]) -> Iterator[Expr]:
    """The largest functions of time alone, and the smallest that mix those, or time itself, with something else."""
    if not e.has(symbol("time")) or e.is_Symbol:
        return
    if e.is_Add or e.is_Mul:
        if _is_bare(e) and any(isinstance(f, Floor) for term in e.args for f in sympy.Mul.make_args(term)):
            yield e  # a remainder
            return
    elif names_in([e]) <= fixed or (any(map(_is_bare, e.args)) and not isinstance(e, Where)):
        yield e
        return
    inner = [part for argument in e.args for part in _parts(argument, fixed)]
    yield from inner
    if not (e.is_Add or e.is_Mul or isinstance(e, Where)) and inner and names_in(inner) <= fixed:
        yield e


def _is_bare(e: Expr) -> bool:
    """Whether time enters through nothing but sums and products."""
    return e == symbol("time") or (bool(e.is_Add or e.is_Mul) and any(map(_is_bare, e.args)))


@functools.lru_cache(maxsize=32)
def _scanned(
    formula: Expr, given: tuple[tuple[str, float], ...], start: float, end: float, dt: float, shared: bool
) -> tuple[Signal, bool]:
    """The signal, and whether it both rises and falls."""
    function, values = _compiled(formula, tuple(dict(given))), np.array([*dict(given).values()], float)
    most = _WORK / (1 + formula_cost([formula]))
    stride, knots, found = math.ceil((end - start) / dt / most), np.zeros(_MOST_KNOTS), np.zeros(5)

    def sweep(stride: int, tolerance: float) -> int:
        points = int(min((end - start) / dt / stride, most))
        count = _sweep(
            function, aligned_zeros(2, LANES), values, start, dt, stride, points, tolerance, knots, found
        )
        callbacks.raise_pending()
        return int(count)

    sweep(stride, math.inf)
    low, high = found[_LOW], found[_HIGH]
    tolerance = _BEND * (high - low) if high > low else math.inf
    count = sweep(stride, tolerance)
    complete = count < min(_MOST_KNOTS, (end - start) / dt / stride / (4 if stride > 1 else 0.5))
    if not complete:
        count = sweep(1, tolerance)
    spacing = (found[_SCANNED] - start) / max(count, 1)
    turns = bool(min(found[_RISE], found[_FALL]) > tolerance)
    return Signal(formula, knots[:count].copy(), complete, spacing, low, high, shared, complete), turns


@functools.cache
def _compiled(formula: Expr, names: tuple[str, ...]) -> int:
    code = Code()
    block, values = code.block(), code.array(True)
    block[1] = Scope(code, {"time": block[0]}).bind(names, values.load(len(names)))(as_number(formula))
    return code.compile().address


@kernel
def _sweep(
    function: int,
    block: Floats,
    values: Floats,
    start: float,
    dt: float,
    stride: int,
    points: int,
    tolerance: float,
    knots: Floats,
    found: Floats,
) -> int:
    """Fill `knots` by the swinging-door method, and return how many there are."""
    found[_LOW], found[_HIGH], found[_RISE], found[_FALL] = math.inf, -math.inf, 0.0, 0.0
    count, anchor, level, before, previous = 0, math.nan, 0.0, 0.0, 0.0
    least, greatest = -math.inf, math.inf
    for first in range(0, points, LANES):
        for lane in range(LANES):
            # Where samples must be skipped, uneven gaps keep a fast cycle from passing for a slow one.
            jitter = math.floor(((first + lane) ** 2 % 1_000_003) * 0.6180339887 % 1.0 * stride)
            block[0, lane] = start + ((first + lane) * stride + jitter) * dt
        call(function, block, values)
        for lane in range(LANES):
            time, value = block[0, lane], block[1, lane]
            if not abs(value) < math.inf:
                continue
            found[_LOW], found[_HIGH] = min(found[_LOW], value), max(found[_HIGH], value)
            found[_SCANNED] = time
            found[_RISE] = max(found[_RISE], value - found[_LOW])
            found[_FALL] = max(found[_FALL], found[_HIGH] - value)
            if math.isnan(anchor):
                anchor, level = time, value
            else:
                if not least <= (value - level) / (time - anchor) <= greatest:
                    if count == len(knots):
                        return count
                    knots[count], anchor, level = before, before, previous
                    count, least, greatest = count + 1, -math.inf, math.inf
                least = max(least, (value - tolerance - level) / (time - anchor))
                greatest = min(greatest, (value + tolerance - level) / (time - anchor))
            before, previous = time, value
    return count
