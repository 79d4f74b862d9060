"""A model in symbols. It holds no values, so it is all that generated code depends on."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import sympy

from hac.model.angles import reading_period, unwrapped
from hac.native.functions import Quantise, Shock, Where, clip, less, maximum, minimum
from hac.native.lower import derivatives

Named = tuple[tuple[str, sympy.Expr], ...]
"""Formulas with their names, in a form that can be hashed."""


STRESS, REACH, LAST, CENTRE, PLAYS = range(5)
"""Places in a counter's memory: the stress, its range so far, the last step's count, the centre of that range, and
the first play operator."""


class Counter(NamedTuple):
    """How a state of fatigue is counted. See `fatigue`."""

    memory: tuple[str, ...]
    """States, in the order in which they move."""
    slope: float
    straight: bool
    """Whether the curve has no knee and no endurance limit, so that a factor on the stress only scales the damage."""
    widths: tuple[float, ...]
    weights: tuple[float, ...]
    """Those of the play operators."""
    ranges: tuple[float, float]
    """Those between which it counts all that does harm."""


def hazard_states(mode: str) -> tuple[str, str]:
    """The names of a hazard's integral, and of the threshold at which it strikes."""
    return f"{mode}.hazard", f"{mode}.threshold"


def flag_of(part: str) -> str:
    return f"{part}_working"


def shock_noises(name: str) -> tuple[str, str]:
    return f"{name}.chance", f"{name}.span"


def blows(rate: sympy.Expr) -> tuple[sympy.Expr, dict[Shock, sympy.Expr]]:
    """A state's rate without its shocks, and the factor of each flow of them."""
    marks = {shock: sympy.Dummy(real=True) for shock in sorted(rate.atoms(Shock), key=sympy.default_sort_key)}
    marked = rate.xreplace(marks)
    return rate.xreplace(dict.fromkeys(marks, sympy.S.Zero)), {x: marked.diff(m) for x, m in marks.items()}


def symbol(name: str) -> Any:
    return sympy.Symbol(name, real=True)


def names_in(expressions: Iterable[Any]) -> set[str]:
    """The names of the symbols that the expressions use."""
    return {s.name for expression in expressions for s in expression.free_symbols}


def substitute(expressions: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The expressions with named symbols replaced."""
    table = {symbol(name): sympy.sympify(value, strict=True) for name, value in values.items()}
    return {name: expression.xreplace(table) for name, expression in expressions.items()}


def unquantised(expressions: Mapping[str, Any]) -> dict[str, Any]:
    """The expressions without their rounding."""
    return {name: e.replace(Quantise, lambda x, step: x) for name, e in expressions.items()}


def margin(condition: sympy.Basic) -> Any:
    """A distance to a failure condition: positive before it holds, negative after."""
    condition = sympy.to_nnf(condition, simplify=False)
    if isinstance(condition, sympy.And | sympy.Or):
        return functools.reduce(
            maximum if isinstance(condition, sympy.And) else minimum, map(margin, condition.args)
        )
    if hasattr(condition, "lts"):
        return condition.lts - condition.gts
    return Where(condition, -1, 1)


@dataclass(frozen=True, eq=False)
class Equations:
    """The symbolic form of a model. Besides the named quantities, formulas may use `time` and `dt`."""

    dynamics: dict[str, Any]
    """For each state, in order: its rate, or its next value if `discrete`."""
    discrete: bool
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    noises: tuple[str, ...]
    sensors: dict[str, Any]
    failures: dict[str, Any]
    totals: dict[str, Any]
    limits: dict[str, tuple[float | None, float | None]]
    slow: dict[str, Any]
    """The rates of the slow model, in the symbols `reference.0`, `reference.1`, ...; empty if it has none."""
    tracked: tuple[str, ...]
    """The sensors that the slow model takes as held at those references."""
    wraps: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each state that wraps, the lower end of its range and its period."""
    delays: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each state that is a dead time, the states that hold its past. See `delay`."""
    hazards: tuple[str, ...] = ()
    """The modes that strike at random. See `hazards`."""
    spared: tuple[str, ...] = ()
    """The parts that may fail without ending the life. See `redundancy`."""
    fatigues: dict[str, Counter] = field(default_factory=dict)
    shocks: tuple[str, ...] = ()
    """The noises that are the sizes of shocks. See `shocks`."""

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(self.dynamics)

    @functools.cached_property
    def flags(self) -> tuple[str, ...]:
        """The states that say whether a part works."""
        return tuple(map(flag_of, self.spared))

    @functools.cached_property
    def memory(self) -> tuple[str, ...]:
        """The states that count stress cycles."""
        return tuple(name for counter in self.fatigues.values() for name in counter.memory)

    @functools.cached_property
    def hidden(self) -> frozenset[str]:
        """The states that hac adds for its own bookkeeping, which no result shows."""
        return frozenset(self.memory).union(*map(hazard_states, self.hazards))

    @functools.cached_property
    def shown(self) -> tuple[str, ...]:
        return tuple(name for name in self.states if name not in self.hidden)

    @functools.cached_property
    def left_out_of_slow(self) -> set[str]:
        """What changes, and has no rate in the slow model."""
        return {key for key in self.states if key not in self.slow and self.rate(key) != 0} | set(self.inputs)

    @functools.cached_property
    def process_noises(self) -> tuple[str, ...]:
        used = names_in(self.dynamics.values())
        return tuple(name for name in self.noises if name in used)

    @functools.cached_property
    def sensor_noises(self) -> tuple[str, ...]:
        used = names_in(self.sensors.values())
        return tuple(name for name in self.noises if name in used)

    @functools.cached_property
    def constants(self) -> tuple[str, ...]:
        """What generated functions take as their array of constants; `System.constants` has the values."""
        moments = [f"{moment}.{name}" for name in self.noises for moment in ("mean", "variance", "ito")]
        sizes = [f"{part}.{name}" for name in self.shocks for part in ("scale", "kind", "first", "second")]
        return ("dt", *self.parameters, *moments, *(f"window.{name}" for name in self.delays), *sizes)

    @functools.cached_property
    def held_rates(self) -> tuple[Any, ...]:
        """The rates for a method that holds white noise constant over a step of several stages.

        Such a method converges to Stratonovich's integral (Wong and Zakai 1965). Subtracting
        1/2 variance (dg/dx) g, for each noise that enters as g(x) w, restores Itô's, which is what Euler's
        method gives. A gamma process moves in jumps, for which that does not hold. Its `ito` is 0, and
        each jump is multiplied by g as it was at the start of the step, in the symbols `start.NAME`. So is
        each shock, whose rate is taken there too.
        """
        rates = list(self.dynamics.values())
        gains = derivatives(tuple(rates), self.process_noises)
        at_start = {symbol(name): symbol(f"start.{name}") for name in self.states}
        for (i, k), gain in gains.items():
            name, slopes = self.process_noises[k], derivatives((gain,), self.states)
            ito, jump = symbol(f"ito.{name}"), symbol(name) - symbol(f"mean.{name}")
            if drift := sum(slope * gains.get((j, k), 0) / 2 for (_, j), slope in slopes.items()):
                rates[i] += Where(less(0, ito), -ito * drift, (gain.xreplace(at_start) - gain) * jump)
        for i, rate in enumerate(rates if self.shocks else ()):
            rest, factors = blows(rate)
            rates[i] = rest + sympy.Add(*(gain * shock for shock, gain in factors.items())).xreplace(at_start)
        return tuple(rates)

    @functools.cached_property
    def clean_sensors(self) -> dict[str, Any]:
        """The sensors with each noise at its mean and no rounding."""
        return unquantised(substitute(self.sensors, {name: symbol(f"mean.{name}") for name in self.noises}))

    @functools.cached_property
    def sensor_periods(self) -> dict[str, float]:
        """The period of each sensor that wraps. Its readings compare only to within whole periods."""
        moving = {name for name in self.states if not self.is_constant(name)}
        found = {name: reading_period(e, self.wraps, self.states, moving) for name, e in self.sensors.items()}
        return {name: period for name, period in found.items() if period is not None}

    @functools.cached_property
    def unwrapped_sensors(self) -> dict[str, sympy.Expr]:
        """The sensors, of which those that wrap no longer jump as noise takes them over the seam."""
        periods = self.sensor_periods
        return {name: unwrapped(e, self.states) if name in periods else e for name, e in self.sensors.items()}

    def limit(self, name: str) -> tuple[float | None, float | None]:
        return self.limits.get(name, (None, None))

    def limited(self, name: str, value: sympy.Expr) -> sympy.Expr:
        return clip(value, *self.limit(name))

    def rate(self, state: str) -> sympy.Expr:
        """How fast a state changes, in discrete time too."""
        e = self.dynamics[state]
        return (e - symbol(state)) / symbol("dt") if self.discrete else e

    def moving(self, state: str, rate: sympy.Expr) -> sympy.Expr:
        """The dynamics of a state with this rate."""
        return symbol(state) + rate * symbol("dt") if self.discrete else rate

    def after_step(self, state: str) -> sympy.Expr:
        """Where a flag or a state of memory goes once the others have taken a step."""
        return symbol(state) + self.rate(state) * symbol("dt")

    def stress(self, fatigue: str) -> sympy.Expr:
        return self.after_step(self.fatigues[fatigue].memory[STRESS])

    def damage_per_count(self, fatigue: str) -> sympy.Expr:
        return self.rate(fatigue) * symbol("dt") / symbol(self.fatigues[fatigue].memory[LAST])

    def is_constant(self, state: str) -> bool:
        """Whether only noise changes this state, as with a wear rate or a learnt parameter."""
        change = self.dynamics[state] - (symbol(state) if self.discrete else 0)
        return bool(substitute({state: change}, dict.fromkeys(self.noises, 0))[state] == 0)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, item.name) for item in fields(self))
        return tuple(tuple(value.items()) if isinstance(value, dict) else value for value in values)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._key == other._key
