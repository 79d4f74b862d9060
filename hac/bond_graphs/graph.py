"""Bond graphs: list the elements and the bonds, and derive the rest.

    circuit = BondGraph()
    circuit.effort_source("u", unit="V")
    circuit.resistor("R", 10.0, uncertainty=0.05)
    circuit.inertia("L", 0.5)
    circuit.one_junction("loop")
    circuit.flow_detector("i", noise=0.01)
    circuit.bond("u", "loop", ["R", "L", "i"])
    circuit.relations()["r_i"].residual         # u - R·i - L·i_dot

A number given to an element becomes a parameter with the element's name. An expression or a law may use
any symbol that `parameter`, `input`, a store or a detector has returned.
"""

import itertools
import keyword
import math
import numbers
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import sympy as sp

from hac.bond_graphs.causality import Causality
from hac.bond_graphs.derivation import Equations, derive
from hac.bond_graphs.elements import DETECTORS, Bond, Constant, Element, Sensor, Store, X, check
from hac.bond_graphs.plant import model_of
from hac.bond_graphs.relations import Relation, relations
from hac.errors import InputError, unknown
from hac.model.declare import Model, Parameter
from hac.model.equations import symbol

if TYPE_CHECKING:
    import pandas as pd

Value: TypeAlias = float | sp.Expr | None
Law = Callable[[sp.Expr], sp.Expr] | None


class BondGraph:
    """A model as elements that exchange power, effort × flow, along bonds."""

    def __init__(self) -> None:
        self.elements: dict[str, Element] = {}
        self.bonds: list[Bond] = []
        self.parameters: dict[str, Constant] = {}
        self.inputs: dict[str, str] = {}
        self.stores: dict[str, Store] = {}
        self.sensors: dict[str, Sensor] = {}
        self._symbols: dict[str, sp.Symbol] = {}
        self._solved: dict[tuple[int, ...], Equations] = {}

    def __getitem__(self, name: str) -> sp.Symbol:
        """The symbol of a parameter, an input, a state or a detector."""
        if name not in self._symbols:
            raise unknown("symbol", name, self._symbols)
        return self._symbols[name]

    def parameter(self, name: str, value: float, uncertainty: float = 0.0, unit: str = "") -> sp.Symbol:
        """A constant that lies within value·(1 ± uncertainty)."""
        if not 0 <= _number(uncertainty, f"the uncertainty of {name!r}") < 1:
            raise InputError(f"the uncertainty of {name!r} is a fraction below 1 (0.1 for 10 %)")
        constant = Constant(_number(value, f"parameter {name!r}"), float(uncertainty), unit)
        self._declare(name)
        self.parameters[name] = constant
        return self[name]

    def input(self, name: str, unit: str = "") -> sp.Symbol:
        """A known signal, for a source or for modulating an element."""
        self._declare(name)
        self.inputs[name] = unit
        return self[name]

    def effort_source(self, name: str, value: Value = None, uncertainty: float = 0, unit: str = "") -> None:
        """Se. Without a value, its effort is an input of the same name."""
        self._source(name, "Se", value, uncertainty, unit)

    def flow_source(self, name: str, value: Value = None, uncertainty: float = 0, unit: str = "") -> None:
        """Sf. Without a value, its flow is an input of the same name."""
        self._source(name, "Sf", value, uncertainty, unit)

    def resistor(
        self,
        name: str,
        value: Value = None,
        uncertainty: float = 0,
        unit: str = "",
        *,
        effort: Law = None,
        flow: Law = None,
    ) -> None:
        """R: effort = value·flow, or the nonlinear law effort(flow) or flow(effort)."""
        self._passive(name, "R", value, uncertainty, unit, effort, flow)

    def capacitor(
        self,
        name: str,
        value: Value = None,
        uncertainty: float = 0,
        unit: str = "",
        *,
        effort: Law = None,
        displacement: Law = None,
        state: str = "",
        initial: float = 0.0,
    ) -> sp.Symbol:
        """C: effort = q/value, or effort(q) or displacement(effort). Returns its state q, `q_NAME`."""
        self._passive(name, "C", value, uncertainty, unit, effort, displacement)
        return self._store(name, state or f"q_{name}", initial)

    def inertia(
        self,
        name: str,
        value: Value = None,
        uncertainty: float = 0,
        unit: str = "",
        *,
        flow: Law = None,
        momentum: Law = None,
        state: str = "",
        initial: float = 0.0,
    ) -> sp.Symbol:
        """I: flow = p/value, or flow(p) or momentum(flow). Returns its state p, `p_NAME`."""
        self._passive(name, "I", value, uncertainty, unit, flow, momentum)
        return self._store(name, state or f"p_{name}", initial)

    def transformer(self, name: str, value: Value, uncertainty: float = 0, unit: str = "") -> None:
        """TF: effort in = value·effort out, and flow out = value·flow in."""
        self._add(Element(name, "TF", self._modulus(name, value, uncertainty, unit)))

    def gyrator(self, name: str, value: Value, uncertainty: float = 0, unit: str = "") -> None:
        """GY: the effort on each side is value × the flow on the other."""
        self._add(Element(name, "GY", self._modulus(name, value, uncertainty, unit)))

    def zero_junction(self, *names: str) -> None:
        """0: one effort, and flows that sum to zero."""
        for name in names:
            self._add(Element(name, "0"))

    def one_junction(self, *names: str) -> None:
        """1: one flow, and efforts that sum to zero."""
        for name in names:
            self._add(Element(name, "1"))

    def effort_detector(
        self,
        name: str,
        noise: float = 0,
        resolution: float = 0,
        *,
        integral: str = "",
        unit: str = "",
        residual_unit: str = "",
    ) -> sp.Symbol:
        """De, on a 0-junction. The options are those of `flow_detector`."""
        return self._detector(
            name, "De", Sensor(integral or name, bool(integral), noise, resolution, unit, residual_unit)
        )

    def flow_detector(
        self,
        name: str,
        noise: float = 0,
        resolution: float = 0,
        *,
        integral: str = "",
        unit: str = "",
        residual_unit: str = "",
    ) -> sp.Symbol:
        """Df, on a 1-junction.

        Its sensor has Gaussian `noise` (a standard deviation) and rounds to `resolution`. For an encoder,
        `integral` names the sensor that reads the flow's integral, and the other options describe that.
        The units are labels; the residual of a flow detector is an effort.
        """
        return self._detector(
            name, "Df", Sensor(integral or name, bool(integral), noise, resolution, unit, residual_unit)
        )

    def bond(self, *chain: str | Sequence[str]) -> None:
        """Bond each item to the next, with power positive that way. A list stands for each of its names."""
        if len(chain) < 2:
            raise InputError(f"a bond needs two ends, but got {chain}")
        links = [[link] if isinstance(link, str) else link for link in chain]
        for tails, heads in itertools.pairwise(links):
            self.bonds += itertools.product(tails, heads)

    def equations(self, diagnosis: bool = False) -> Equations:
        """The state equations, or with `diagnosis` those in derivative causality with dualised detectors."""
        key = (diagnosis, len(self.elements), len(self.bonds))
        if key not in self._solved:
            check(self.elements, self.bonds)
            bonds = [b[::-1] if self.elements[b[0]].kind in DETECTORS else b for b in self.bonds]
            self._solved[key] = derive(self.elements, bonds, self.stores, list(self.inputs), diagnosis)
        return self._solved[key]

    def causality(self, diagnosis: bool = False) -> Causality:
        """For each bond (tail, head), the name of the end that sets its effort."""
        return dict(self.equations(diagnosis).causality)

    def relations(self) -> dict[str, Relation]:
        """The analytical redundancy relations, one for each detector, named `r_DETECTOR`."""
        equations = self.equations(diagnosis=True)
        if not self.sensors:
            raise InputError("the bond graph has no detector, so it has no redundancy to check")
        return relations(equations, self.parameters)

    def signatures(self) -> "pd.DataFrame":
        """Which residual sees which parameter, input or detector. A unique signature is isolable."""
        import pandas as pd

        seen = {
            name: {*relation.parameters, *(signal for signal, _ in relation.signals.values())}
            for name, relation in self.relations().items()
        }
        rows = [*self.parameters, *self.inputs, *self.sensors]
        table = pd.DataFrame({name: [row in sees for row in rows] for name, sees in seen.items()}, index=rows)
        detectable = table.any(axis=1)
        return table.assign(detectable=detectable, isolable=detectable & ~table.duplicated(keep=False))

    def model(self, name: str = "BondGraphModel") -> type[Model]:
        """A plant with the graph's equations. To make a parameter degrade, subclass it and make that a State."""
        return model_of(self, name)

    def declare(self, *names: str) -> list[Any]:
        """The named parameters as `Parameter`s, so that a model written by hand need not repeat their values."""
        for name in names:
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
        return [Parameter(self.parameters[name].value, unit=self.parameters[name].unit) for name in names]

    def _add(self, element: Element) -> None:
        if element.name in self.elements:
            raise InputError(f"the name of {element} is taken by {self.elements[element.name]}")
        self.elements[element.name] = element

    def _declare(self, name: str) -> None:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(f"{name!r} cannot name a symbol: use letters, digits and _, and no keyword")
        if name in self._symbols:
            raise InputError(f"the bond graph already has a symbol named {name!r}")
        if re.fullmatch(r".+_d+ot", name):
            raise InputError(f"names such as {name!r} are kept for derivatives")
        if name in ("t", "time", "dt"):
            raise InputError(f"the name {name!r} is kept for time")
        self._symbols[name] = symbol(name)

    def _source(self, name: str, kind: str, value: Value, uncertainty: float, unit: str) -> None:
        value = self.input(name, unit) if value is None else value
        self._add(Element(name, kind, self._value(name, value, uncertainty, unit)))

    def _passive(
        self, name: str, kind: str, value: Value, uncertainty: float, unit: str, law: Law, inverse: Law
    ) -> None:
        if (value is None) == (law is None and inverse is None):
            raise InputError(f"{Element(name, kind)} needs either a value or a law, and not both")
        if value is not None:
            value = (self._value if kind == "R" else self._modulus)(name, value, uncertainty, unit)
            laws = [value * X, X / value] if kind == "R" else [X / value, value * X]
        else:
            laws = [self._expression(name, given, uncertainty) if given else None for given in (law, inverse)]
            laws = [_invert(other) if own is None else own for own, other in (laws, laws[::-1])]
        self._add(Element(name, kind, *laws))

    def _store(self, name: str, state: str, initial: float) -> sp.Symbol:
        self._declare(state)
        self.stores[name] = Store(state, _number(initial, f"the initial state of {name!r}"))
        return self[state]

    def _detector(self, name: str, kind: str, sensor: Sensor) -> sp.Symbol:
        for size in (sensor.noise, sensor.resolution):
            if _number(size, f"the noise or resolution of {name!r}") < 0:
                raise InputError(f"the noise and resolution of {name!r} cannot be negative")
        self._add(Element(name, kind))
        for declared in (name, sensor.name) if sensor.integrated else (name,):
            self._declare(declared)
        self.sensors[name] = sensor
        return self[name]

    def _modulus(self, name: str, value: Value, uncertainty: float, unit: str) -> sp.Expr:
        if value == 0:
            raise InputError(f"the value of {name!r} cannot be 0")
        return self._value(name, value, uncertainty, unit)

    def _value(self, name: str, value: Value, uncertainty: float, unit: str) -> sp.Expr:
        if isinstance(value, sp.Expr) and value.free_symbols:
            return self._expression(name, lambda _: value, uncertainty)
        return self.parameter(name, _number(value, f"the value of {name!r}"), uncertainty, unit)

    def _expression(self, name: str, law: Callable[[sp.Expr], Any], uncertainty: float) -> sp.Expr:
        if uncertainty:
            raise InputError(f"{name!r} is not a plain number: put the uncertainty on a parameter() in it")
        try:
            expression = sp.sympify(law(X), strict=True)
        except (TypeError, sp.SympifyError) as error:
            raise InputError(
                f"the law of {name!r} must be written with SymPy functions, such as sympy.sqrt: {error}"
            ) from error
        own = {s: self[s.name] for s in sorted(expression.free_symbols - {X}, key=str)}
        return expression.xreplace(own)


def _invert(law: sp.Expr) -> sp.Expr | None:
    """The inverse of a law that is a straight line. Others may have branches, so the user gives those."""
    slope = law.diff(X)
    if slope == 0 or slope.has(X) or not law.is_polynomial(X):
        return None
    return (X - law.subs(X, 0)) / slope


def _number(value: float | sp.Expr, what: str) -> float:
    if not (isinstance(value, numbers.Real) or getattr(value, "is_real", False)) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}")
    return float(value)
