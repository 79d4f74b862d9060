"""A bond graph as a `Model`, which every simulator, filter and predictor can use."""

from typing import Any

from hac.bond_graphs.elements import differentiable
from hac.errors import InputError
from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.equations import symbol
from hac.model.quantities import Traced
from hac.model.vocabulary import quantise


def model_of(graph: Any, name: str) -> type[Model]:
    """The graph's state equations, with a sensor for each detector."""
    equations = graph.equations()
    rates = {str(state): rate for state, rate in equations.rates.items()}
    members: dict[str, Any] = {"bond_graph": graph, "__doc__": "The state equations of a bond graph."}
    for element, store in graph.stores.items():
        if store.state in rates:
            members[store.state] = State(store.initial)
        elif store.initial:
            raise InputError(f"{graph.elements[element]} follows other stores, so it takes no initial state")
    members |= {key: Input(unit=unit) for key, unit in graph.inputs.items()}
    members |= {key: Parameter(item.value, unit=item.unit) for key, item in graph.parameters.items()}

    readings = {}
    for detector, sensor in graph.sensors.items():
        reading = equations.outputs[detector]
        if sensor.integrated:
            members[sensor.name], rates[sensor.name] = State(0.0, unit=sensor.unit), reading
            reading = symbol(sensor.name)
        members[f"{sensor.name}_noise"] = Noise(std=sensor.noise, unit=sensor.unit)
        reading += symbol(f"{sensor.name}_noise")
        readings[sensor.name] = (
            quantise(reading, sensor.resolution).expression if sensor.resolution else reading
        )

    def method(expressions: dict[str, Any]) -> Any:
        return lambda self: {
            key: Traced(differentiable(expression)) for key, expression in expressions.items()
        }

    return type(name, (Model,), members | {"rates": method(rates), "sensors": method(readings)})
