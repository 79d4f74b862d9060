"""The fault model: a plant's wear equations, observed through its residuals (Jha et al., 2017, section 7.3.4).

    dθ/dt = g(θ, γ, ...)                       the plant's own law for its degrading parameter θ
    F[r] = -F[A]ᵀ (φ(θ) - φ(θn)) + noise       equation 7.41, with θ as it was one filter delay ago

The factors F[A] and the size of the noise change with the operating point, so they are inputs.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import sympy as sp

from hac.bond_graphs.graph import BondGraph
from hac.diagnosis.generator import generator
from hac.errors import InputError, unknown
from hac.model.distributions import Normal, Uncertain, Uniform, as_law
from hac.model.equations import Equations, names_in, substitute, symbol
from hac.model.system import System


@dataclass(frozen=True, kw_only=True)
class FaultModel(System):
    """The model that the inner filter estimates and the predictor runs, with what it was made from."""

    graph: BondGraph
    nominal: dict[str, float]
    """The graph's parameters as the residuals take them."""
    wearing: tuple[str, ...]
    """The graph's parameters that are states of the plant."""
    drifting: tuple[str, ...]
    """Those, and then the graph's parameters that are learnt."""
    carried: tuple[str, ...]
    """The plant's signals that the wear depends on. They are the first inputs."""
    sampling: float
    """The time between the readings that the residuals are made from."""


def fault_model(
    plant: System,
    learn: Collection[str],
    parameters: Mapping[str, Uncertain],
    sampling: float,
    delay: float,
    dt: float,
) -> FaultModel:
    """The fault model of a plant that has a `bond_graph`. `parameters` replace the graph's nominal values."""
    graph, eq = _graph_of(plant), plant.equations
    nominal = {name: as_law(parameters.get(name, item.value)).mean for name, item in graph.parameters.items()}
    wearing = [name for name in graph.parameters if name in eq.states]
    learnt = [
        n for n in graph.parameters if n not in wearing and (n in learn or as_law(parameters.get(n, 0.0)).std)
    ]
    drifting = (*wearing, *learnt)
    if not drifting:
        raise InputError(
            f"no parameter of the bond graph is a State of {plant.name}, so nothing degrades. Make one a State, "
            f"or name one in `learn`: {', '.join(graph.parameters)}"
        )
    made = generator(graph, drifting)
    for name in drifting:
        if not any(phi.has(symbol(name)) for _, phi in made.factors):
            raise InputError(f"no residual sees {name!r}, so it cannot be monitored. Add a detector near it")

    dynamics, carried = _wear(eq, [*wearing, *learnt])
    quiet = substitute(
        {name: dynamics[name] for name in wearing}, {n: symbol(f"mean.{n}") for n in eq.noises}
    )
    rates = {name: (e - symbol(name)) / symbol("dt") if eq.discrete else e for name, e in quiet.items()}
    earlier = {symbol(name): symbol(name) - symbol("residual.delay") * rate for name, rate in rates.items()}
    at_nominal = {symbol(name): symbol(f"nominal.{name}") for name in drifting}
    sensors: dict[str, Any] = {}
    for k, (i, phi) in enumerate(made.factors):
        name = made.relations[i].name
        noise = symbol(f"{name}.std") * symbol(f"{name}.noise")
        change = phi.xreplace(at_nominal) - phi.xreplace(earlier)
        sensors[name] = sensors.get(name, noise) + symbol(f"factor.{k}") * change

    used = names_in([*dynamics.values(), *sensors.values(), *eq.failures.values()])
    own: dict[str, Uncertain] = {f"nominal.{name}": nominal[name] for name in drifting} | {
        "residual.delay": delay
    }
    own |= {name: nominal[name] for name in learnt}
    observed = {f"factor.{k}": 0.0 for k in range(len(made.factors))} | {
        f"{name}.std": 1.0 for name in sensors
    }
    noises = {n: law for n, law in plant.noises.items() if n in used} | {
        f"{n}.noise": Normal(0, 1) for n in sensors
    }
    equations = replace(
        eq,
        dynamics=dynamics,
        inputs=(*carried, *observed),
        parameters=tuple(dict.fromkeys([*(name for name in eq.parameters if name in used), *own])),
        noises=tuple(noises),
        sensors=sensors,
        totals={},
        slow={name: rate for name, rate in eq.slow.items() if name in dynamics},
    )
    widths = {name: abs(nominal[name]) * graph.parameters[name].uncertainty for name in learnt}
    changes = {
        "equations": equations,
        "values": plant.values | dict.fromkeys(set(carried) - set(eq.inputs), 0.0) | own | observed,
        "declared": plant.declared | own,
        "noises": noises,
        "units": {name: graph.parameters[name].unit for name in learnt} | plant.units,
        "priors": plant.priors | {n: Uniform(nominal[n] - w, nominal[n] + w) for n, w in widths.items() if w},
        "process_variance": dict.fromkeys(learnt, 0.0) | plant.process_variance,
        "dt": plant.dt if eq.discrete else dt,
    }
    kept: dict[str, Any] = {field.name: getattr(plant, field.name) for field in fields(System)} | changes
    return FaultModel(
        **kept,
        graph=graph,
        nominal=nominal,
        wearing=tuple(wearing),
        drifting=drifting,
        carried=carried,
        sampling=sampling,
    )


def _graph_of(plant: System) -> BondGraph:
    graph, eq = getattr(plant.model, "bond_graph", None), plant.equations
    if not isinstance(graph, BondGraph):
        raise InputError(
            f"{plant.name} has no bond graph. Give its class the attribute bond_graph = BondGraph()"
        )
    for name in graph.inputs:
        if name not in (*eq.inputs, *eq.sensors):
            raise unknown(f"input of the bond graph, which {plant.name} lacks:", name, eq.inputs)
    for sensor in graph.sensors.values():
        if sensor.name not in eq.sensors:
            raise unknown(f"sensor of the bond graph, which {plant.name} lacks:", sensor.name, eq.sensors)
    return graph


def _wear(eq: Equations, wanted: list[str]) -> tuple[dict[str, sp.Expr], tuple[str, ...]]:
    """The equations that the wanted states and the failures need, and the known signals that drive them.

    `slow` is taken where there is one. A state with a sensor of its own name is read, not modelled.
    """
    laws = dict(eq.dynamics)
    if not eq.discrete:
        laws |= substitute(eq.slow, {f"reference.{i}": symbol(name) for i, name in enumerate(eq.tracked)})
    needed = {*wanted, *names_in(eq.failures.values())} & set(eq.states)
    while True:
        used = names_in([*(laws[name] for name in needed), *eq.failures.values()])
        more = (used & set(eq.states)) - needed - set(eq.sensors)
        if not more:
            break
        needed |= more
    carried = tuple(
        name for name in dict.fromkeys((*eq.inputs, *eq.sensors, *eq.tracked)) if name in used - needed
    )
    return {name: laws[name] for name in eq.states if name in needed}, carried
