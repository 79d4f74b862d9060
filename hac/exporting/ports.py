"""The variables of the two FMUs. Those that join the controller to the plant have the same names in both."""

import numpy as np

from hac.exporting import bench
from hac.exporting.fmu import Contents, Variable
from hac.exporting.sources import Design, check_name, translated
from hac.exporting.timetable import FLAGS
from hac.logs.writer import MEASURED
from hac.model.delay import dead_time
from hac.scenarios.setup import Setup, demand_names
from hac.simulation.plant_code import total_names


def controller(design: Design) -> Contents:
    setup, plant, model = design.setup, design.setup.plant, design.model
    variables: list[Variable] = []
    places: dict[str, int] = {}

    def add(group: str, *members: Variable) -> None:
        places[group] = len(variables)
        variables.extend([member._replace(reference=places[group] + k) for k, member in enumerate(members)])

    add("readings", *(v._replace(causality="input", start=0.0, may_lack=True) for v in _sensors(setup, 0)))
    add(
        "inputs",
        *(
            v._replace(causality="output", about="A command", start=None) if v.name in design.driven else v
            for v in _inputs(setup, plant.means(design.inputs))
        ),
    )
    asked = zip(demand_names(setup), design.decision_units, design.demand, strict=False)
    add(
        "demand",
        *(Variable(name, 0, "input", "What the mission asks for", unit, x) for name, unit, x in asked),
    )
    add(
        "weight",
        *[Variable("weight", 0, "input", "Of the tracking error", start=design.weight)] * design.weighs,
    )
    for part, about in (("hat", "The estimate"), ("low", "Its lower bound"), ("high", "Its upper bound")):
        units = model.units if model else {}
        add(part, *(Variable(f"{x}_{part}", 0, "output", about, units.get(x, "")) for x in design.states))
    decided = zip(design.decisions, design.decision_units, strict=True)
    add("decisions", *(Variable(name, 0, "output", "A decision", unit) for name, unit in decided))
    add("life", *[Variable("life", 0, "output", "The expected time to failure", setup.unit)] * design.plans)
    meanings = ", ".join(f"{1 << k} {flag.lower()}" for k, flag in enumerate(FLAGS))
    add("flags", Variable("flags", 0, "output", f"The sum of: {meanings}", whole=True))
    starts = np.array([v.start or 0.0 for v in variables])
    starts[places["inputs"] : places["demand"]] = plant.means(design.inputs)
    values = {
        "at": places,
        "starts": ", ".join(map(repr, starts.tolist())),
        "driven": [k for k, name in enumerate(design.inputs) if name in design.driven],
        "given": [k for k, name in enumerate(design.inputs) if name not in design.driven],
        "channels": len(design.demand),
        "weighs": design.weighs,
        "plans": design.plans,
        "open_loop": setup.control.law.open_loop,
    }
    return Contents(design.name, design.period, variables, "controller.c", values, design.library())


def true_plant(setup: Setup, name: str) -> Contents:
    check_name(name)
    rig, plant = bench.new_bench(setup)
    eq, units = plant.equations, plant.units
    first_state, first_constant = len(rig.signals), len(rig.signals) + len(rig.z)
    status = len(rig.values) - len(rig.status)
    modes = "".join(f", {k} {mode}" for k, mode in enumerate(eq.failures, 1))
    # The length of a delay's line is fixed by its dead time.
    hidden = {*eq.hidden, *map(dead_time, eq.delays), *(cell for line in eq.delays.values() for cell in line)}

    def settable(prefix: str, x: str, place: int, causality: str, about: str) -> Variable:
        return Variable(prefix + x, place, causality, about, units.get(x, ""), rig.values[place], eq.limit(x))

    variables = [
        *_inputs(setup, rig.signals),
        *_sensors(setup, len(eq.inputs)),
        Variable("failure", status + bench.FAILURE, "output", f"0 while it works{modes}", whole=True),
        *(
            settable("", x, first_constant + eq.constants.index(x), "parameter", "A parameter")
            for x in eq.parameters
            if x not in hidden
        ),
        Variable(
            "noise_stream",
            status + bench.STREAM,
            "parameter",
            "Each gives other noise",
            start=0,
            limits=(0, None),
            whole=True,
        ),
        *(
            settable("state.", x, first_state + k, "local", "A true state")
            for k, x in enumerate(eq.states)
            if x not in hidden
        ),
        *(
            Variable(f"total.{x}", first_state + len(eq.states) + k, "local", "A total since the start")
            for k, x in enumerate(total_names(eq))
            if x in eq.totals
        ),
    ]
    labels = [(rig.z, eq.states), (rig.constants, eq.constants), (rig.signals, [*eq.inputs, *eq.sensors])]
    code = translated(rig, {"begin": (bench.begin,), "move": (bench.move,)}, "fmu_model", labels)
    return Contents(
        f"{name}_plant", setup.dt, variables, "plant.c", code | {"failure": status + bench.FAILURE}, {}
    )


def _inputs(setup: Setup, resting: np.ndarray) -> list[Variable]:
    eq, units = setup.plant.equations, setup.plant.units
    return [
        Variable(name, k, "input", "An input of the plant", units.get(name, ""), resting[k], eq.limit(name))
        for k, name in enumerate(eq.inputs)
    ]


def _sensors(setup: Setup, first: int) -> list[Variable]:
    """A sensor that shares its name is called as in a log."""
    inputs, sensors, references = setup.signals
    return [
        Variable(
            name + MEASURED * (name in (*inputs, *references)),
            first + k,
            "output",
            "A reading, or NaN for none",
            setup.plant.units.get(name, ""),
        )
        for k, name in enumerate(sensors)
    ]
