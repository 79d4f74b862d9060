"""Statistical linearisation (Lefebvre, Bruyninckx and De Schutter 2002) of the step or of the sensors.

Let v be the states and the noises, with the mean v̄ and the covariance S. A function g(v) is replaced by

    ḡ + J (v - v̄) + e,    ḡ = E g,    J = Cov(g, v) S⁻¹,    R = Cov e

which has the true mean and covariance. It starts as the tangent at v̄. Each group of variables then adds the
moments of what the tangent misses, from nested rules over t, where the group's v - v̄ = C t and C Cᵀ = S.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.estimators.gaussian import short_way, state_periods
from hac.estimators.quadrature.groups import Group
from hac.estimators.quadrature.rules import LAW, NODES, PLACE, Line, Rules, lay_nodes, new_rules
from hac.estimators.structure import is_affine
from hac.model.equations import Equations
from hac.model.integrate import bind, step, within_limits
from hac.model.system import System
from hac.native.code import Code
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.lower import Scope

_MEAN, _PART, _SQUARES, _MISS = range(4)
_COUNT, _AT = range(2)
_MOST_HIGHER = 50.0


class Transform(NamedTuple):
    tangent: int
    value: int
    """f(point, u, constants, time, h, out). The first also stores J, in one more argument."""
    rules: Rules
    starts: Ints
    """Where each group's variables start among the rules, and where the last end."""
    rows: Ints
    """By group, the rows that it corrects, and then -1."""
    periods: Floats
    noises: Ints
    """Where each noise's mean is among the constants. Its variance comes next."""
    centre: Floats
    S: Floats
    mean: Floats
    J: Floats
    R: Floats
    bend: Floats
    """By row, the mean second derivative by v, leaving out the noises that have a rule of their own law."""
    higher: Floats
    """By row, the variance of e that the Gaussian variables cause, and the part of it that `bend` explains."""
    point: Floats
    at_centre: Floats
    slopes: Floats
    image: Floats
    C: Floats
    """A group's C, and its inverse."""
    t: Floats
    mass: Floats
    places: Ints
    sums: Floats
    first: Floats
    second: Floats


def new_transform(system: System, groups: Sequence[Group], method: str | None) -> Transform:
    """That of the step by this method, or with None that of the sensors."""
    eq = system.equations
    noises, rows = (eq.process_noises, eq.states) if method else (eq.sensor_noises, tuple(eq.sensors))
    r, k = len(rows), len(eq.states) + len(noises)
    d = max((len(group.variables) for group in groups), default=0)
    members = np.full((len(groups), r + 1), -1, np.int64)
    for g, group in enumerate(groups):
        members[g, : len(group.rows)] = [rows.index(row) for row in group.rows]
    tangent, value, switch = _functions(eq, tuple(groups), method)
    return Transform(
        tangent=tangent.address,
        value=value.address,
        rules=new_rules(system, groups, (*eq.states, *noises), switch.address),
        starts=np.cumsum([0, *(len(group.variables) for group in groups)], dtype=np.int64),
        rows=members,
        periods=state_periods(eq) if method else np.array([eq.sensor_periods.get(y, 0.0) for y in rows]),
        noises=np.array([eq.constants.index(f"mean.{name}") for name in noises], np.int64),
        centre=np.zeros(k),
        S=np.zeros((k, k)),
        mean=np.zeros(r),
        J=np.zeros((r, k)),
        R=np.zeros((r, r)),
        bend=np.zeros((r, k, k)),
        higher=np.zeros((r, 2)),
        point=np.zeros(k),
        at_centre=np.zeros(r),
        slopes=np.zeros((r, k)),
        image=np.zeros(r),
        C=np.zeros((2, d, d)),
        t=np.zeros(d),
        mass=np.ones(d + 1),
        places=np.zeros((2, d), np.int64),
        sums=np.zeros((4, r)),
        first=np.zeros((r, d)),
        second=np.zeros((r, d, d)),
    )


@functools.cache
def _functions(eq: Equations, groups: tuple[Group, ...], method: str | None) -> tuple[Native, Native, Native]:
    """The tangent, the value and the switches.

    A Gaussian has tails beyond a limit that the true state never passes, and cutting them off at each step
    would push the mean away. So a limit is kept only where a formula needs it, and the excess is handed on.
    """
    formulas = tuple((eq.dynamics if method else eq.unwrapped_sensors).values())
    names = (*eq.states, *(eq.process_noises if method else eq.sensor_noises))
    needed = {x: ends for x, ends in eq.limits.items() if not all(is_affine(e, [x]) for e in formulas)}
    loose = replace(eq, limits=needed)

    def arguments(code: Code) -> tuple[Scope, Floats]:
        point, u = code.array().load(len(names)), code.array(True)
        scope = bind(code, eq, code.array(True), code.number(True)).bind(eq.inputs, u.load(len(eq.inputs)))
        x = within_limits(code, loose, point[: len(eq.states)])
        return scope.bind(names, point).bind(eq.states, x), point[: len(x)] - x

    def function(by: tuple[str, ...]) -> Native:
        code = Code()
        (scope, excess), h = arguments(code), code.number(True)
        if method:
            values, jacobian = step(scope, loose, method, h, by)
            values = values + excess
        else:
            values, jacobian = scope.all(formulas), scope.jacobian(formulas, by)
        code.array().store(values)
        if by:
            code.array().store(jacobian.flat)
        return code.compile()

    code = Code()
    values = arguments(code)[0].all(s for group in groups for v in group.variables for s in v.switches)
    code.array().store(values)
    return function(names), function(()), code.compile()


@kernel(inline=False)
def linearise(
    g: Transform, x: Floats, P: Floats, u: Floats, constants: Floats, time: float, h: float, span: float
) -> None:
    """Set S, `mean`, J, R, `bend` and `higher`. White noise is averaged over `span`, which for others is 1."""
    n = len(x)
    for i in range(n):
        g.centre[i] = x[i]
        for j in range(i + 1):
            g.S[i, j] = g.S[j, i] = P[i, j]
    for i in range(len(g.noises)):
        g.centre[n + i], g.S[n + i, n + i] = constants[g.noises[i]], constants[g.noises[i] + 1] / span
    call(g.tangent, g.centre, u, constants, time, h, g.at_centre, g.slopes)
    for i in range(len(g.mean)):
        g.mean[i], g.higher[i, 0], g.higher[i, 1] = g.at_centre[i], 0.0, 0.0
        for j in range(len(g.centre)):
            g.J[i, j] = g.slopes[i, j]
        for j in range(len(g.mean)):
            g.R[i, j] = 0.0
    for group in range(len(g.rows)):
        own = g.rules.variables[g.starts[group] : g.starts[group + 1]]
        rows, gaussian = 0, 0
        while g.rows[group, rows] >= 0:
            rows += 1
        while gaussian < len(own) and own[gaussian, LAW] < 0:
            gaussian += 1
        _factor(g.S, own, g.C[0], g.C[1])
        _integrate(g, group, g.rows[group, :rows], gaussian, u, constants, time, h)
        _add_moments(g, own, g.rows[group, :rows], gaussian)


@kernel(inline=False)
def _factor(S: Floats, own: Ints, C: Floats, inverse: Floats) -> None:
    """Cholesky's factor of a group's covariance. A variable with no variance of its own gets zeros."""
    for a in range(len(own)):
        for b in range(a + 1):
            rest = S[own[a, PLACE], own[b, PLACE]]
            for c in range(b):
                rest -= C[a, c] * C[b, c]
            if b < a:
                C[a, b] = rest * inverse[b, b]
            else:
                C[a, a] = math.sqrt(rest) if rest > 1e-12 * S[own[a, PLACE], own[a, PLACE]] + 1e-280 else 0.0
                inverse[a, a] = 1.0 / C[a, a] if C[a, a] else 0.0
        for b in range(a):
            inverse[a, b] = 0.0
            for c in range(b, a):
                inverse[a, b] -= inverse[a, a] * C[a, c] * inverse[c, b]


@kernel(inline=False)
def _integrate(
    g: Transform, group: int, rows: Ints, gaussian: int, u: Floats, constants: Floats, time: float, h: float
) -> None:
    """Sum what the tangent misses over the nested rules, which turn like the wheels of an odometer."""
    start, C, sums, count, at = g.starts[group], g.C[0], g.sums, g.places[_COUNT], g.places[_AT]
    own, nodes = g.rules.variables[start : g.starts[group + 1]], g.rules.nodes
    for i in range(len(g.point)):
        g.point[i] = g.centre[i]
    for i in rows:
        sums[_MEAN, i] = sums[_PART, i] = sums[_SQUARES, i] = 0.0
        for a in range(len(own)):
            g.first[i, a] = 0.0
            for b in range(a + 1):
                g.second[i, a, b] = 0.0
    level, at[0] = 0, -1
    while level >= 0:
        place = own[level, PLACE]
        centre = g.centre[place]
        for b in range(level):
            centre += C[level, b] * g.t[b]
        if at[level] < 0:
            line = Line(g.point, place, centre, C[level, level], u, constants, time)
            count[level] = lay_nodes(g.rules, start + level, line, nodes[level])
        elif level == gaussian - 1:  # all noises of their own law have been averaged out at this node
            for i in rows:
                sums[_SQUARES, i] += sums[_PART, i] ** 2 / (g.mass[gaussian] + 1e-300)
                sums[_PART, i] = 0.0
        at[level] += 1
        if at[level] == count[level]:
            level -= 1
            continue
        g.t[level], g.mass[level + 1] = nodes[level, 0, at[level]], g.mass[level] * nodes[level, 1, at[level]]
        g.point[place] = centre + C[level, level] * g.t[level]
        if level + 1 < len(own):
            level += 1
            at[level] = -1
        else:
            call(g.value, g.point, u, constants, time, h, g.image)
            _add_node(g, own, rows, gaussian, g.mass[level + 1])


@kernel
def _add_node(g: Transform, own: Ints, rows: Ints, gaussian: int, weight: float) -> None:
    for i in rows:
        miss = g.image[i] - g.at_centre[i]
        for a in range(len(own)):
            miss -= g.slopes[i, own[a, PLACE]] * (g.point[own[a, PLACE]] - g.centre[own[a, PLACE]])
        g.sums[_MISS, i] = short_way(miss, g.periods[i])
    for i in rows:
        part = weight * g.sums[_MISS, i]
        g.sums[_MEAN, i] += part
        g.sums[_PART, i] += part
        for j in rows:
            g.R[i, j] += part * g.sums[_MISS, j]
        for a in range(len(own)):
            g.first[i, a] += part * g.t[a] * (own[a, NODES] > 1)  # one node a piece cannot give a slope
            for b in range(a + 1 if a < gaussian else 0):
                g.second[i, a, b] += part * (g.t[a] * g.t[b] - (a == b))


@kernel(inline=False)
def _add_moments(g: Transform, own: Ints, rows: Ints, gaussian: int) -> None:
    C, inverse, mean = g.C[0], g.C[1], g.sums[_MEAN]
    for i in rows:
        g.mean[i] += mean[i]
        for j in rows:
            g.R[i, j] -= mean[i] * mean[j]
            for a in range(len(own)):
                g.R[i, j] -= g.first[i, a] * g.first[j, a]
        g.R[i, i] = max(g.R[i, i], 0.0)
        for a in range(len(own)):
            for b in range(a + 1):
                g.J[i, own[b, PLACE]] += g.first[i, a] * inverse[a, b]
        g.higher[i, 0] += g.sums[_SQUARES, i] - mean[i] ** 2 if gaussian else 0.0
        for a in range(gaussian):
            g.higher[i, 0] -= g.first[i, a] ** 2
            for b in range(a + 1):
                g.second[i, a, b] = g.second[i, b, a] = g.second[i, a, b] if C[a, a] * C[b, b] else 0.0
                g.higher[i, 1] += g.second[i, a, b] ** 2 * (0.5 if a == b else 1.0)
        for a in range(gaussian):
            for b in range(gaussian):
                entry = 0.0
                for c in range(a, gaussian):
                    for e in range(b, gaussian):
                        entry += inverse[c, a] * g.second[i, c, e] * inverse[e, b]
                g.bend[i, own[a, PLACE], own[b, PLACE]] = entry


@kernel
def persistence(g: Transform, row: int) -> float:
    """How much more of a row's e lasts from step to step than its quadratic part alone.

    In a state that forgets at a steady rate, a part of degree three or more lasts at most 2/3 as long.
    """
    ratio = g.higher[row, 0] / g.higher[row, 1] if g.higher[row, 1] > 0.0 else 1.0
    return float(1.0 + 2 / 3 * (min(max(ratio, 1.0), _MOST_HIGHER) - 1.0))
