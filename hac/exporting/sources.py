"""The C files of a design: the header, the code for the machine, and the program that replays a log."""

import csv
import re
import zlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2
import numpy as np

from hac.aliases import Floats, Ints
from hac.controllers.base import constant_names
from hac.errors import InputError
from hac.estimators.observer import Observer
from hac.exporting.c import text as c
from hac.exporting.c.program import Labels, given, translate, variable
from hac.exporting.c.values import Kind
from hac.exporting.cues import cues
from hac.exporting.machine import Machine, new_machine, start_observer
from hac.exporting.timetable import FLAGS, kernels
from hac.files import to_csv
from hac.logs import steps
from hac.logs.intake import Intake
from hac.logs.rows import places
from hac.native.arrays import named_arrays
from hac.native.kernel import kernel
from hac.scenarios.setup import Setup, demand_names

_FILES_OF_OTHERS = """
replay fmu log alloca assert complex ctype endian errno features fenv float inttypes limits locale math signal stdarg
stdbool stddef stdint stdio stdlib string strings time unistd wchar
"""
_FORMULAS = {
    "predict": "Moves the mean and the covariance on by one step.",
    "correct": "Corrects the mean and the covariance with the readings, one after another.",
    "both": "One step of the model and the correction by the readings, on the mean and the covariance.",
    "step": "One step of the model from each sigma point.",
    "sense": "The sensors' readings at each sigma point, or at the plant's first state.",
    "factor": "The Cholesky factor of the covariance.",
    "control": "The controller's law. While one of its sensors is silent, it holds its commands and its state.",
    "bounds": "Each estimate with its Chebyshev bounds.",
    "aim": "The decisions for a demand and a setting, within their limits.",
    "advance": "One step of the plant, and its readings. Returns 0 while it works.",
}


class Entry(NamedTuple):
    word: str
    note: str


class Group(NamedTuple):
    about: str
    prefix: str
    entries: list[Entry]


class Reader(NamedTuple):
    wiring: steps.Wiring
    memory: steps.Memory


@kernel
def take(reader: Reader, row: Floats, out: Floats, outcome: Ints) -> None:
    """Stores 1 once the row is used up, the number of steps, how many rows had this time before, and any problem."""
    outcome[0], outcome[1], _, outcome[3] = steps.take(reader.wiring, reader.memory, row, 0, np.inf, out)
    outcome[2] = int(reader.memory.counts[steps.AT_ONCE]) - 1


def render(template: str, name: str, **values: object) -> str:
    """A template, in which `name` takes the place of hac in the names of C."""

    def load(file: str) -> str:
        text = (files("hac.exporting") / "templates" / file).read_text(encoding="utf-8")
        return re.sub(r"\bHAC_", f"{name.upper()}_", re.sub(r"\bhac_", f"{name}_", text))

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(load),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template(f"{template}.jinja").render(name=name, **values)


def banner(setup: Setup) -> str:
    title = setup.scenario.title or setup.plant.name
    return c.comment(f"{title.rstrip('.')}. Written by hac export: change the scenario, not this file.")


def translated(
    record: tuple[object, ...], calls: Mapping[str, Sequence[object]], state: str, labels: Labels = ()
) -> dict[str, object]:
    """What a template needs of some kernels."""
    return translate(record, calls, state, labels, _FORMULAS)._asdict()


def check_name(name: str) -> None:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,23}", name) or name in _FILES_OF_OTHERS.split():
        raise InputError(
            f"name: {name!r} cannot be used. Give up to 24 lower-case letters, digits and underscores, "
            "and not the name of a header of C."
        )


class Design:
    """A scenario's controller, filter and decisions, with `name` in front of every name that C sees."""

    def __init__(self, setup: Setup, name: str) -> None:
        check_name(name)
        self.setup, self.name = setup, name
        self.observer = start_observer(setup)
        self.machine = new_machine(setup, self.observer)
        self.model = self.observer.filter.system if self.observer else None
        self.states = self.model.equations.shown if self.model else ()
        self.inputs, self.sensors, self.channels = setup.signals
        self.decisions = (*self.channels, *setup.control.law.decided)
        self.driven = [name for name in self.inputs if name in setup.control.law.commands]
        self.period = self.machine.stride * setup.dt
        self.control_period = setup.control_period * setup.dt
        self.decision_units = [setup.plant.units.get(name, "") for name in setup.control.law.follows]
        self.decision_units += setup.decision_units.values()
        *self.demand, self.weight = self.machine.task.tolist()
        self.plans = self.machine.plans
        self.weighs = self.plans and bool(self.machine.policy.tables.conditions.scales[-1])

    def library(self) -> dict[str, str]:
        """The header, and the code for the machine."""
        n, width, which = len(self.states), len(self.machine.signals), Kind.INT
        readings, commands = given("readings", len(self.sensors)), given("commands", len(self.inputs))
        outputs = [given(f"outputs->{part}", n) for part in ("estimate", "low", "high")]
        arguments: dict[str, Sequence[object]] = {
            "step": (readings, commands),
            "follow": (variable("time"), variable("elapsed"), given("signals", width)),
            "control": (variable("time"), readings, commands),
            "report": (*outputs, given("outputs->decisions", len(self.decisions))),
            "reset": (variable("state", which), variable("mean"), variable("std")),
            "set_input": (variable("input", which), variable("value")),
            "set_demand": (variable("channel", which), variable("value")),
            "set_weight": (variable("weight"),),
        }
        calls = {name: (entry, *arguments.get(name, ())) for name, entry in kernels(self.observer).items()}
        code = translated(
            self.machine, calls, f"{self.name}_state", _labels(self.setup, self.machine, self.observer)
        )
        if any(
            x.lower().startswith(f"{self.name}_")
            for x in c.identifiers(str(code["body"])) - {f"{self.name}_state"}
        ):
            raise InputError(f"name: the code itself has names that start with {self.name}. Choose another.")
        common = code | {"banner": banner(self.setup), "design": hex(zlib.crc32(str(code["body"]).encode()))}
        header = {
            "unit": c.remark(self.setup.unit),
            "period": c.number(self.period).text,
            "control_period": f"{self.control_period:g}",
            "confidence": f"{self.setup.scenario.estimator.confidence:g}",
            "groups": self._groups(),
            "flags": FLAGS,
            "states": self.states,
            "decisions": self.decisions,
        }
        return {
            f"{self.name}.h": render("hac.h", self.name, **common, **header),
            f"{self.name}.c": render("hac.c", self.name, **common),
        }

    def _groups(self) -> list[Group]:
        units = self.setup.plant.units
        groups = (
            ("The readings, in order.", "SENSOR", self.sensors, units),
            ("The plant's inputs, which are the commands.", "INPUT", self.inputs, units),
            ("What is estimated.", "STATE", self.states, self.model.units if self.model else {}),
            (
                "The decisions. Those that are a reference are also the channels of the demand.",
                "DECISION",
                self.decisions,
                dict(zip(self.decisions, self.decision_units, strict=True)),
            ),
        )
        return [
            Group(
                about,
                prefix,
                [
                    Entry(word, _note(f'"{name}"' * (name != word), known.get(name, "")))
                    for word, name in zip(c.words(names), names, strict=True)
                ],
            )
            for about, prefix, names, known in groups
        ]

    def replay(self) -> str:
        setup = self.setup
        intake = Intake(setup, self.observer, np.inf)
        width, step_width = intake.width, steps.SIGNALS + 2 * intake.width
        reader = Reader(intake.wiring._replace(farthest=100 * setup.duration), intake.memory)
        row, outcome = given("row", 1, 1 + 2 * width), given("outcome", 4, kind=Kind.INT)
        code = translated(reader, {"take": (take, row, given("steps", 3, step_width), outcome)}, "log_state")
        columns = {"time": 0} | places(intake)
        columns |= {_as_logged(name): place for name, place in columns.items()}
        needs = [("time", [0] * 4)]
        told = cues(setup, self.weighs)
        asked = demand_names(setup) if self.plans and np.isnan(told).any() else ()
        for i, name in enumerate(intake.names):
            twin = i if intake.wiring.twin[i] < 0 else int(intake.wiring.twin[i])
            if (
                intake.wiring.needed[i]
                or name in asked
                or (intake.wiring.sensor[i] and name in self._heard())
            ):
                needs.append((name, [1 + i, 1 + width + i, 1 + twin, 1 + width + twin]))
        # Where the log leaves out samples that the controller read, its commands cannot be repeated.
        law = setup.control.law
        repeats = law.open_loop or setup.control_period % setup.reading_period == 0
        printed = self.driven if repeats else []
        estimates = [f"{name}_{part}" for name in self.states for part in ("hat", "low", "high")]
        words = dict(zip(self.inputs, c.words(self.inputs), strict=True))
        heading = to_csv(["time", *estimates, *self.decisions, *["life"] * self.plans, *printed, "flags"], ())
        return render(
            "replay.c",
            self.name,
            **code,
            banner=banner(setup),
            width=width,
            step_width=step_width,
            first_signal=steps.SIGNALS,
            columns=[(c.string(name), place) for name, place in columns.items()],
            needs=[(c.string(name), where) for name, where in needs],
            printed=[words[name] for name in printed],
            heading="\n          ".join(c.string(heading[k : k + 80]) for k in range(0, len(heading), 80)),
            channels=len(self.channels),
            cues=self.plans and c.table("double", "log_cues", told.ravel().tolist()),
            slack=c.number(1e-6 * setup.dt).text,
            control_period=c.number(self.control_period).text,
            controls="fabs(turn - floor(turn + 0.5)) < "
            + ("1.0" if law.open_loop and setup.control_period == 1 else "1e-6" if repeats else "0.0"),
        )

    def _heard(self) -> set[str]:
        return {*self.setup.control.law.sensors, *(self.observer.filter.sensors if self.observer else ())}


def _note(*parts: str) -> str:
    text = c.remark(", ".join(filter(None, parts)))
    return f" /* {text} */" if text else ""


def _as_logged(name: str) -> str:
    return next(csv.reader(to_csv([name], ()).splitlines(keepends=True)))[0]


def _labels(setup: Setup, machine: Machine, watching: Observer | None) -> Labels:
    law = setup.control.law
    channels = (*setup.signals[2], *law.decided)
    labels: list[tuple[np.ndarray, Sequence[str]]] = [
        (machine.signals, [name for names in setup.signals for name in names]),
        (machine.memory, list(law.updates)),
        (machine.tuning, ["sample", *(name.removeprefix("controller.") for name in constant_names(law))]),
        (machine.setpoint, ["time", "weight", *channels, *(f"slope {x}" for x in channels)]),
    ]
    if watching:
        eq, watch = watching.filter.system.equations, watching.watch
        pairs = [f"{a} {b}" for a in eq.states for b in eq.states]
        by_field = {"x": eq.states, "Q": eq.states, "P": pairs, "L": pairs, "constants": eq.constants}
        for path, array in named_arrays(watching.filter.data, "").items():
            labels.append((array, by_field.get(path.rpartition(".")[2], ())))
        labels += [(watch.u, eq.inputs), *((array, list(eq.sensors)) for array in (watch.y, watch.gate))]
    return labels
