"""The likelihood of the readings for a block of particles, derived from the model's sensors.

A sensor is y = g(x, v). Solved for its main noise, v = r(x, y), it has the likelihood Σ p(v) |dr/dy|. Gaussian
noises that enter linearly count as one. Any further noise is drawn afresh for each particle, which leaves
the likelihood unbiased. A sensor that cannot be solved, as when it saturates, is inverted by bisection.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import sympy

from hac.errors import InputError
from hac.estimators.gaussian import nearest
from hac.model.equations import Equations, names_in, symbol
from hac.model.integrate import bind
from hac.model.system import System
from hac.native.code import Code, Number, Value, total
from hac.native.functions import Floor, Where, maximum
from hac.native.link import Native
from hac.native.lower import Scope
from hac.native.random import GAMMA, LOGNORMAL, NORMAL, UNIFORM

VALID, ERROR, SQUARE, VARIANCE = range(4)
"""A sensor's rows in the block of weighted sums. The last row of that block counts broken particles."""

_IMPOSSIBLE = -700.0  # the log-likelihood, at best, of a reading that the noise cannot give
_REACH, _HALVINGS = 9.0, 32  # bisection: standard deviations searched, and steps
_READING = symbol("reading.value")
_INVERSES = {"exp": sympy.log, "log": sympy.exp, "tanh": sympy.atanh, "sinh": sympy.asinh, "atan": sympy.tan}


class Channel(NamedTuple):
    """How one sensor's noises enter its likelihood."""

    pooled: tuple[str, ...]
    """Gaussian noises that enter linearly. If there are none, `main` follows the law with the code `law`."""
    main: str
    law: int
    drawn: tuple[str, ...]


def is_linear(expressions: Iterable[sympy.Expr], names: Iterable[str]) -> bool:
    """Whether the expressions are affine in the named symbols, with no jump that depends on them."""
    return _is_linear(tuple(expressions), frozenset(names))


@functools.lru_cache(maxsize=1024)
def _is_linear(expressions: tuple[Any, ...], wanted: frozenset[str]) -> bool:
    for e in expressions:
        jumps = e.atoms(sympy.core.relational.Relational, Floor, sympy.floor)
        slopes = [e.diff(symbol(name)) for name in wanted & names_in([e])]
        if wanted & names_in([*jumps, *slopes]):
            return False
    return True


def channels(system: System) -> tuple[Channel, ...]:
    """The treatment of each sensor."""
    sensors, found = system.equations.unwrapped_sensors, []
    active = [v for v in system.equations.sensor_noises if system.noises[v].std]
    # The hard edges of a rounding error would kill particles over what is only an approximation.
    normal = [v for v in active if system.noises[v].code == NORMAL or v.startswith("rounding.")]
    by_sensor = [tuple(v for v in active if v in names_in([g])) for g in sensors.values()]
    if normal == active and _are_distinct(by_sensor) and is_linear(sensors.values(), active):
        return tuple(Channel(noises, noises[0], NORMAL, ()) for noises in by_sensor)
    for (name, g), noises in zip(sensors.items(), by_sensor, strict=True):
        own = [v for v in noises if sum(v in others for others in by_sensor) == 1]
        if not own:
            raise InputError(
                f"a particle filter needs sensor {name!r} to have a noise of its own, with a spread above "
                "zero. Declare one in the model, or set its level in estimator.noise."
            )
        gaussian = [v for v in own if v in normal]
        pooled: list[str] = []
        for v in gaussian:
            pooled += [v] * is_linear([g], [*pooled, v])
        real = [v for v in own if not v.startswith("rounding.")] or own
        main = max(real, key=lambda v: (g.diff(symbol(v)) != 0, is_linear([g], [v]), system.noises[v].std))
        pooled = pooled if main in pooled else []
        law = NORMAL if main in gaussian else system.noises[main].code
        found.append(Channel(tuple(pooled), main, law, tuple(v for v in noises if v not in (*pooled, main))))
    return tuple(found)


def _are_distinct(by_sensor: Sequence[Sequence[str]]) -> bool:
    """Whether the sensors can be so ordered that each brings a new noise, and none follows from the others."""
    for j, noises in enumerate(by_sensor):
        others = [*by_sensor[:j], *by_sensor[j + 1 :]]
        if set(noises).difference(*others):
            return _are_distinct(others)
    return not by_sensor


def shared_noises(treatments: Sequence[Channel]) -> tuple[str, ...]:
    """The Gaussian noises that several sensors have in common."""
    pooled = [name for channel in treatments for name in channel.pooled]
    return tuple(name for name in dict.fromkeys(pooled) if pooled.count(name) > 1)


def drawn_noises(treatments: Sequence[Channel]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for channel in treatments for name in channel.drawn))


class Frame:
    """The arguments of a function that weighs a block.

    They are (x, corrected, u, constants, time, y, used, laws, v, weight, sums, fit, precision). The log-likelihood
    is fit + ln(precision) / 2: the kernels have a logarithm that vectorises, and generated code has none.
    """

    def __init__(self, eq: Equations, drawn: Sequence[str] = ()) -> None:
        self.code = code = Code()
        self.x, self.corrected, u = code.block(), code.block(), code.array(True)
        scope = bind(code, eq, code.array(True), code.number(True))
        self.y, self.used, self.laws = code.array(True), code.array(True), code.array(True)
        v, self._weight, self._sums = code.block(), code.block()[0], code.block()
        self._states, self._sensors = self.x.load(len(eq.states)), len(eq.sensors)
        scope = scope.bind(eq.states, self._states).bind(eq.inputs, u.load(len(eq.inputs)))
        scope = scope.bind(eq.noises, [scope.values[f"mean.{name}"] for name in eq.noises])
        self.scope = scope.bind(drawn, v.load(len(drawn)))
        self._fit: Any = 0.0
        self._precision: Any = 1.0
        self._factors = 0

    def expect(self, sensor: int, error: Number, variance: Number) -> None:
        """Add to the sums from which the sensor's innovation follows."""
        valid = self.code.finite(error * error, variance)
        for row, term in enumerate((1.0, error, error * error, variance), 4 * sensor):
            self._sums[row] += self.code.select(valid, self._weight * term, 0.0)

    def weigh(self, sensor: int, fit: Number, precision: Number) -> None:
        """Multiply the likelihood by exp(fit) √precision, if the sensor's reading is used."""
        code, used = self.code, self.used[sensor] > 0.0
        if isinstance(precision, Value) and precision.vector:
            self._factors += 1
            if self._factors > 6:  # a longer product could overflow
                fit += 0.5 * code.function("log", precision)
            else:
                self._precision *= code.select(used, precision, 1.0)
        self._fit += code.select(used, fit, 0.0)

    def compile(self) -> Native:
        code, sound = self.code, self.code.finite(*self._states)
        self._sums[4 * self._sensors] += code.select(sound, 0.0, 1.0)
        possible = sound & code.finite(self._fit, self._precision) & (self._precision > 0.0)
        code.block()[0] = code.select(possible, self._fit, -math.inf)
        code.block()[0] = code.select(possible, self._precision, 1.0)
        return code.compile()


@functools.cache
def weighing(eq: Equations, treatments: tuple[Channel, ...]) -> Native:
    """The function, with the arguments of `Frame`, that weighs particles which are points."""
    frame = Frame(eq, drawn_noises(treatments))
    code = frame.code
    for j, ((name, g), channel) in enumerate(zip(eq.unwrapped_sensors.items(), treatments, strict=True)):
        reading = frame.y[j]
        if name in eq.sensor_periods:
            reading = nearest(code, reading, frame.scope(g), eq.sensor_periods[name])
        scope = frame.scope.bind([_READING.name], [reading])
        if channel.pooled:
            error, variance = reading - scope(g), scope(noise_variance(g, channel.pooled))
            precision = 1.0 / code.clip(variance, low=1e-100)
            frame.expect(j, error, variance)
            frame.weigh(j, -0.5 * error * error * precision, precision)
            continue
        a, b = frame.laws.load(2, 6 * eq.sensor_noises.index(channel.main) + 1)
        roots = [_at_root(scope, root, channel, a, b) for root in _solve(g, symbol(channel.main))]
        if len(roots) == 1:
            score, fit, slope = roots[0]
            frame.weigh(j, 0.0, slope * slope)
        else:
            score, fit = _add_roots(code, roots) if roots else _bisect(scope, g, channel, a, b)
        frame.expect(j, score, 1.0)
        frame.weigh(j, fit, 1.0)
    return frame.compile()


def noise_variance(g: sympy.Expr, noises: Sequence[str]) -> sympy.Expr:
    """The variance that noises which enter linearly give to a sensor."""
    return sympy.Add(*(g.diff(symbol(v)) ** 2 * symbol(f"variance.{v}") for v in noises))


def is_bisected(g: sympy.Expr, channel: Channel) -> bool:
    return not channel.pooled and not _solve(g, symbol(channel.main))


@functools.lru_cache(maxsize=1024)
def _solve(g: sympy.Expr, v: sympy.Expr, y: sympy.Expr = _READING) -> tuple[sympy.Expr, ...]:
    """Each v for which g = y, found by undoing g from the outside in; none if that cannot be done."""
    if is_linear([g], [v.name]):
        return ((y - g.xreplace({v: sympy.S.Zero})) / g.diff(v),)
    if isinstance(g, sympy.Abs) or (isinstance(g, Where) and g == maximum(g.args[2], -g.args[2])):
        return _solve(g.args[-1], v, y) + _solve(g.args[-1], v, -y)
    inner, *others = [part for part in g.args if part.has(v)]
    if not others and (g.is_Add or g.is_Mul):
        rest = g.func(*(part for part in g.args if part is not inner))
        return _solve(inner, v, y - rest if g.is_Add else y / rest)
    if not others and g.is_Pow and inner is g.exp:
        return _solve(inner, v, sympy.log(y) / sympy.log(g.base))
    if not others and g.is_Pow and (g.exp == -1 or not g.exp.is_odd):
        root = y ** (1 / g.exp)
        return _solve(inner, v, root) + (_solve(inner, v, -root) if g.exp.is_even else ())
    if type(g).__name__ in _INVERSES:
        return _solve(inner, v, _INVERSES[type(g).__name__](y))
    u, ratio = symbol("reading.part"), symbol("reading.ratio")
    for power in sorted(g.atoms(sympy.exp), key=str):  # a ratio such as exp(s) / (1 + exp(s))
        above, below = g.xreplace({power: u}).as_numer_denom()
        if not (above.has(v) or below.has(v)) and is_linear([above, below], [u.name]):
            return _solve(power, v, _solve(above - ratio * below, u, sympy.S.Zero)[0].xreplace({ratio: y}))
    return ()


def _at_root(
    scope: Scope, root: sympy.Expr, channel: Channel, a: Number, b: Number
) -> tuple[Number, Number, Number]:
    """The noise in standard deviations, positive for a high reading; ln p(v); and dv/dy."""
    code, v, mean = scope.code, scope(root), scope.values[f"mean.{channel.main}"]
    score = (v - mean) / code.function("sqrt", scope.values[f"variance.{channel.main}"])
    slope = scope(root.diff(_READING))
    return (
        code.select(slope < 0.0, -score, score),
        _log_density(code, channel.law, v, a, b, mean, score),
        slope,
    )


def _add_roots(code: Code, roots: Sequence[tuple[Number, Number, Number]]) -> tuple[Number, Number]:
    """The score of the likeliest root, and the log of the sum of their likelihoods."""
    best, top, fits = math.nan, -math.inf, []
    for score, fit, slope in roots:
        fit = fit + code.function("log", abs(slope))
        fits.append(code.select(code.finite(fit), fit, -math.inf))
        best, top = code.select(fits[-1] > top, score, best), code.clip(fits[-1], low=top)
    return best, top + code.function("log", total(code.function("exp", fit - top) for fit in fits))


def _log_density(
    code: Code, law: int, v: Number, a: Number, b: Number, mean: Number, score: Number
) -> Number:
    """ln p(v), up to a constant. Outside the law's range it falls steeply, so the nearest particles win."""
    if law == NORMAL:
        return -0.5 * score * score
    impossible = _IMPOSSIBLE - 50.0 * score * score
    if law == UNIFORM:
        return code.select((v >= a) & (v <= b), 0.0, impossible)
    log = code.function("log", v / mean)
    if law == LOGNORMAL:
        z = log / b + b / 2
        inside = -0.5 * z * z - log
    elif law == GAMMA:
        inside = (a - 1.0) * log - (v - mean) / b
    else:
        inside = (a - 1.0) * log - code.function("pow", v / b, a)
    return code.select(v > 0.0, inside, impossible)


def _from_score(code: Code, law: int, z: Number, a: Number, b: Number) -> Number:
    """The value of a noise that is as rare as z is for a standard normal."""
    if law in (NORMAL, LOGNORMAL):
        return a + b * z if law == NORMAL else code.function("exp", a + b * z)
    if law == GAMMA:  # Wilson and Hilferty's cube
        root = code.clip(1.0 - 1.0 / (9.0 * a) + z / code.function("sqrt", 9.0 * a), low=0.0)
        return a * b * root * root * root
    if law == UNIFORM:
        return b - (b - a) * _tail(code, z)
    return b * code.function("pow", -code.function("log", _tail(code, z)), 1.0 / a)


def _tail(code: Code, z: Number) -> Number:
    return 0.5 * code.function("erfc", z * math.sqrt(0.5))


def _bisect(scope: Scope, g: sympy.Expr, channel: Channel, a: Number, b: Number) -> tuple[Number, Number]:
    """The normal score of the noise and the log-likelihood, for a sensor that is monotonic in that noise.

    Where a whole range of the noise gives the reading, the likelihood is the probability of that range.
    """
    code, y = scope.code, scope.values[_READING.name]

    def miss(z: Number) -> Number:
        return scope.bind([channel.main], [_from_score(code, channel.law, z, a, b)])(g) - y

    sign = code.select(miss(_REACH) < miss(-_REACH), -1.0, 1.0)
    slack, low, high, width = 1e-12 * abs(y), 0.0, 0.0, _REACH
    for _ in range(_HALVINGS):
        width /= 2
        low += code.select(sign * miss(low) < -slack, width, -width)
        high += code.select(sign * miss(high) <= slack, width, -width)
    z, flat = (low + high) / 2, high - low > 1e-5
    mass = code.select(z > 0.0, _tail(code, low) - _tail(code, high), _tail(code, -high) - _tail(code, -low))
    bell = [code.function("exp", -0.5 * x * x) / math.sqrt(2 * math.pi) for x in (low, high)]
    slope = abs(miss(z + 1e-4) - miss(z - 1e-4)) / 2e-4
    fit = code.function("log", code.select(flat, mass, bell[0] / slope))
    found = flat | (abs(miss(z)) < 1e-6 * slope)
    score = code.select(flat, (bell[0] - bell[1]) / mass, z)
    return sign * code.select(found, score, 2.0 * z), code.select(found, fit, _IMPOSSIBLE)
