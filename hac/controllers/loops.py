"""Several controllers side by side."""

from typing import Annotated, Any

from pydantic import Field

from hac.controllers.base import Bounds, Control, Controller, Integrator, Knob, Law, own, reference
from hac.errors import InputError, about
from hac.model.equations import Equations, substitute
from hac.settings import part


class Loops(Controller):
    """Independent loops, each with its own inputs. They take the channels of the reference in their order.

    Attributes
    ----------
    loops
        The controllers, of any kinds that compile. They have no `reference` or `every` of their own.
    """

    loops: tuple[Annotated[Controller, *part(Controller)], ...] = Field(min_length=1, max_length=1000)

    def control_for(self, plant: Equations, period: float) -> Control:
        return self.tunable_for(plant, period, {})

    def knobs(self, plant: Equations, period: float) -> dict[str, Knob]:
        return {
            f"loops.{number}.{name}": knob._replace(parameter=f"{number}.{knob.parameter}")
            for number, loop in enumerate(self.loops)
            for name, knob in loop.with_changes(reference=self.reference).knobs(plant, period).items()
        }

    def tunable_for(self, plant: Equations, period: float, bounds: Bounds) -> Control:
        integrators: list[Integrator] = []
        commands: dict[str, Any] = {}
        updates: dict[str, Any] = {}
        values: dict[str, float] = {}
        start: dict[str, dict[str, float]] = {}
        parameters, follows, exact = [], list[str](), True
        for number, loop in enumerate(self.loops):
            with about(f"loops.{number}"):
                if loop.reference is not None or loop.every is not None:
                    raise InputError("reference and every belong to the controller as a whole")
                whole, prefix = loop.with_changes(reference=self.reference), f"loops.{number}."
                tuned = {k.removeprefix(prefix): ends for k, ends in bounds.items() if k.startswith(prefix)}
                control = (
                    whole.tunable_for(plant, period, tuned) if tuned else whole.control_for(plant, period)
                )
                law = control.law
                if not law.pure:
                    raise InputError("a Python object cannot be one of several loops: let it drive them all")
                if twice := (commands.keys() & law.commands.keys()) | set(follows) & set(law.follows):
                    raise InputError(f"another loop has {min(twice)!r} already")
            names = {name: f"{number}.{name}" for name in (*law.updates, *law.parameters)}
            renamed = {own(old).name: own(new) for old, new in names.items()}
            renamed |= {reference(i).name: reference(len(follows) + i) for i in range(len(law.follows))}
            commands |= substitute(law.commands, renamed)
            updates |= {names[name]: e for name, e in substitute(law.updates, renamed).items()}
            values |= {new: control.values[old] for old, new in names.items()}
            start |= {names[name]: gains for name, gains in control.start.items()}
            parameters += [names[name] for name in law.parameters]
            integrators += [
                Integrator(
                    *(
                        {names[x] if x in law.updates else x: names[weight] for x, weight in side.items()}
                        for side in integrator
                    )
                )
                for integrator in control.integrators
            ]
            follows += law.follows
            exact &= law.exact
        law = Law(commands, updates, tuple(parameters), tuple(follows), exact)
        return Control(law, values, period, start=start, integrators=tuple(integrators))
