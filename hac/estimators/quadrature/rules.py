"""Nodes and weights for one variable, of any law, cut wherever the model switches.

A variable is handled by its normal score z, the value of a standard normal that is as rare. The rule is
Gauss-Hermite in z. If a switch is thrown within reach, the rule is Gauss-Legendre on each piece between the
cuts, scaled to the piece's exact probability. So a shock counts in full, however rare it is.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.estimators.quadrature.groups import DENSE, Group
from hac.estimators.shape import at_scores
from hac.model.system import System
from hac.native.kernel import call, kernel

PLACE, NODES, PIECE_NODES, LAW, FIRST_SWITCH, SWITCHES = range(6)
"""The columns of `Rules.variables`. LAW is the variable's row of `laws`, or -1 for a Gaussian."""

_REACH, _CELLS = 7.5, 3840  # the table of a law; the simulator's normals reach as far
_SCAN = np.array([-_REACH, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, _REACH])
_MOST_PIECE_NODES, _CUTS_A_SWITCH = 10, 4


class Rules(NamedTuple):
    """The variables of all groups, one after another, and the rules now in use for those of one group."""

    switch: int
    """f(point, u, constants, time, out) stores the value of every switch."""
    variables: Ints
    whole: Floats
    """By variable: the scores and the weights for when nothing switches."""
    piece: Floats
    """Likewise for one piece, from 0 to 1."""
    laws: Floats
    """Tables of a noise's distance from its mean, in standard deviations, over even scores."""
    nodes: Floats
    """By level of nesting: the values, in standard deviations, and the weights."""
    cuts: Floats
    scan: Floats
    signs: Floats
    switches: Floats


def new_rules(system: System, groups: Sequence[Group], names: Sequence[str], switch: int) -> Rules:
    """`names` are the entries of a point."""
    variables = [variable for group in groups for variable in group.variables]
    table, laws, switches = np.zeros((len(variables), 6), np.int64), list[Floats](), 0
    whole, piece = np.zeros((len(variables), 2, DENSE)), np.zeros((len(variables), 2, _MOST_PIECE_NODES))
    for k, (name, count, own_law, own) in enumerate(variables):
        few = 1 if count == 1 else min(max(count, 6), _MOST_PIECE_NODES)
        table[k] = names.index(name), count, few, len(laws) if own_law else -1, switches, len(own)
        whole[k, :, :count], piece[k, :, :few], switches = (
            _hermite(count),
            _legendre(few),
            switches + len(own),
        )
        if own_law:
            law = system.noises[name]
            laws.append((at_scores(law, np.linspace(-_REACH, _REACH, _CELLS + 1)) - law.mean) / law.std)
    most_cuts = 3 + _CUTS_A_SWITCH * int(table[:, SWITCHES].max(initial=0))
    levels = max((len(group.variables) for group in groups), default=0)
    return Rules(
        switch=switch,
        variables=table,
        whole=whole,
        piece=piece,
        laws=np.array(laws, float).reshape(-1, _CELLS + 1),
        nodes=np.zeros((levels, 2, max(DENSE, most_cuts * _MOST_PIECE_NODES))),
        cuts=np.zeros(most_cuts),
        scan=np.zeros(len(_SCAN) + most_cuts),
        signs=np.zeros((len(_SCAN) + most_cuts, switches)),
        switches=np.zeros(switches),
    )


@functools.cache
def _hermite(count: int) -> Floats:
    if count == DENSE:  # even steps do better where the integrand jumps
        z = np.linspace(-5.0, 5.0, count)
        weights = np.exp(-z * z / 2)
    else:
        z, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.array([z, weights / weights.sum()])


@functools.cache
def _legendre(count: int) -> Floats:
    z, weights = np.polynomial.legendre.leggauss(count)
    return np.array([(z + 1) / 2, weights])


class Line(NamedTuple):
    """The points at which one variable is `centre + scale × t`, and all else stays."""

    point: Floats
    place: int
    centre: float
    scale: float
    u: Floats
    constants: Floats
    time: float


@kernel(inline=False)
def lay_nodes(r: Rules, k: int, line: Line, out: Floats) -> int:
    """Store the values and the weights of variable k's nodes in the two rows of `out`, and return their count."""
    law, few = r.variables[k, LAW], r.variables[k, PIECE_NODES]
    if line.scale == 0.0:
        out[0, 0], out[1, 0] = 0.0, 1.0
        return 1
    cuts = _find_cuts(r, k, line) if r.variables[k, SWITCHES] else 0
    if cuts == 0:
        for i in range(r.variables[k, NODES]):
            out[0, i], out[1, i] = _value(r.laws, law, r.whole[k, 0, i]), r.whole[k, 1, i]
        return int(r.variables[k, NODES])
    if few > 1:  # half a bell is smooth enough for a few nodes, and a whole one is not
        cuts = _insert(r.cuts, cuts, 0.0)
    count, low = 0, -_REACH
    for c in range(cuts + 1):
        high, mass = r.cuts[c] if c < cuts else _REACH, 0.0
        if high > low:
            for i in range(few):
                z = low + (high - low) * r.piece[k, 0, i]
                out[0, count + i] = _value(r.laws, law, z)
                out[1, count + i] = r.piece[k, 1, i] * math.exp(-0.5 * z * z)
                mass += out[1, count + i]
            exact = _beyond(low) - _beyond(high) if low > 0 else _beyond(-high) - _beyond(-low)
            for i in range(few):
                out[1, count + i] *= exact / mass
            count += few
        low = high
    return count


@kernel(inline=False)
def _find_cuts(r: Rules, k: int, line: Line) -> int:
    """Fill `cuts` with the scores at which a switch changes sign, in order, and return how many they are."""
    law, first = r.variables[k, LAW], r.variables[k, FIRST_SWITCH]
    cuts, scanned, stale = 0, len(_SCAN), True
    for i in range(scanned):
        r.scan[i] = _value(r.laws, law, _SCAN[i])
    for s in range(first, first + r.variables[k, SWITCHES]):
        for i in range(scanned if stale else 0):
            _throw(r, line, r.scan[i], r.signs[i])
        before = cuts
        for i in range(scanned - 1):
            a, b = r.signs[i, s], r.signs[i + 1, s]
            if (a < 0.0) != (b < 0.0) and not math.isnan(a + b) and cuts < len(r.cuts) - 1:
                r.cuts[cuts] = _root(r, line, s, r.scan[i], r.scan[i + 1], a, b)
                cuts += 1
        for c in range(before, cuts):
            scanned = _insert(r.scan, scanned, r.cuts[c])
        stale = cuts > before
    for c in range(cuts):
        _insert(r.cuts, c, _score(r.laws, law, r.cuts[c]))
    return cuts


@kernel(inline=False)
def _root(r: Rules, line: Line, s: int, left: float, right: float, a: float, b: float) -> float:
    """Where switch s is zero, by the Illinois method. It is a at `left` and b at `right`."""
    size = min(abs(a), abs(b))
    for _ in range(60 if size else 0):
        t = (left * b - right * a) / (b - a) if math.isfinite(b - a) else (left + right) / 2
        _throw(r, line, t, r.switches)
        value = r.switches[s]
        if not abs(value) > 1e-9 * size or abs(right - left) < 1e-12:
            return float(t)
        left, a = (right, b) if (value < 0.0) != (b < 0.0) else (left, a / 2)
        right, b = t, value
    return left if a == 0.0 else right


@kernel
def _throw(r: Rules, line: Line, t: float, out: Floats) -> None:
    line.point[line.place] = line.centre + line.scale * t
    call(r.switch, line.point, line.u, line.constants, line.time, out)


@kernel
def _insert(ordered: Floats, count: int, value: float) -> int:
    i = count
    while i > 0 and ordered[i - 1] > value:
        ordered[i], i = ordered[i - 1], i - 1
    ordered[i] = value
    return count + 1


@kernel
def _beyond(z: float) -> float:
    return 0.5 * math.erfc(z * math.sqrt(0.5))


@kernel
def _value(laws: Floats, law: int, z: float) -> float:
    if law < 0:
        return z
    place = min(max((z + _REACH) * (_CELLS / (2 * _REACH)), 0.0), _CELLS - 1e-9)
    i = int(place)
    return float(laws[law, i] + (place - i) * (laws[law, i + 1] - laws[law, i]))


@kernel
def _score(laws: Floats, law: int, value: float) -> float:
    """The reverse of `_value`."""
    if law < 0:
        return value
    low, high = 0, _CELLS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if laws[law, middle] <= value else (low, middle)
    share = (value - laws[law, low]) / (laws[law, high] - laws[law, low] + 1e-300)
    return float((low + min(max(share, 0.0), 1.0)) * (2 * _REACH / _CELLS) - _REACH)
