"""The description of one experiment: plant, controller, estimator, planner and events."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, field_validator

from hac.controllers.base import Controller, OpenLoop
from hac.errors import InputError
from hac.estimators.base import Estimator, Method, NoEstimator
from hac.estimators.supervisor import Supervisor
from hac.maintenance.settings import Maintenance
from hac.model.catalogue import ModelSource
from hac.model.distributions import split_table, to_table
from hac.planners.base import NoPlanner, Planner
from hac.prognosis.predictor import Predictor
from hac.settings import (
    Factor,
    FixedValue,
    NoiseLaw,
    Part,
    Settings,
    Span,
    Value,
    Whole,
    dump_part,
    instant,
    part,
)

DEFAULT_SEED = 0


class Plant(Settings):
    """The true plant. A value that is a distribution is drawn once a life.

    Attributes
    ----------
    model
        A `Model` subclass, the name of a built-in plant, or "file.py:Class".
    parameters, initial, inputs
        Values in place of the model's own. `inputs` is for those that no controller drives.
    noise
        A standard deviation or a distribution in place of a declared noise.
    process_noise
        A factor on the spread of all noise in the dynamics; 0 turns it off.
    method
        "euler", "rk4" or, for a stiff plant, "implicit". By default the model's own choice.
    """

    model: ModelSource
    parameters: dict[str, Value] = Field(default_factory=dict)
    initial: dict[str, Value] = Field(default_factory=dict)
    inputs: dict[str, FixedValue] = Field(default_factory=dict)
    noise: dict[str, NoiseLaw] = Field(default_factory=dict)
    process_noise: Factor = 1.0
    method: Method | None = None


def _moment(value: Any) -> Any:
    """A time, or a distribution of times as a table."""
    value = to_table(value)
    if not isinstance(value, Mapping):
        return instant(value)
    name, arguments = split_table(value)
    return {name: arguments}


def dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """`{"plant": {"m": 1}}`, as TOML reads `plant.m = 1`, written `{"plant.m": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if "." not in key and isinstance(value, Mapping):
            flat |= {f"{key}.{name}": item for name, item in value.items()}
        else:
            flat[key] = value
    return flat


def _tabled(value: object) -> object:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(map(_tabled, value)) if isinstance(value, list | tuple) else to_table(value)


def _dump_changes(changes: Mapping[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key, value in changes.items():
        section, _, name = key.partition(".")
        tables.setdefault(section, {})[name] = dump_part(value) if isinstance(value, Part) else _tabled(value)
    return tables


class Event(Settings):
    """Changes at a set or a random time. Neither the estimator nor the planner knows of one in advance.

    Attributes
    ----------
    at
        The time, or a distribution of times.
    set
        New values by key: `plant.NAME` (a state, parameter or input; only the plant learns of it),
        `estimator.NAME` (tells the estimator), `sensors.NAME` ("off", "frozen" or "on"), and settings of
        the `controller` and the `planner`, such as `controller.reference` and `planner.target_life`.
    """

    at: Annotated[Any, PlainValidator(_moment)]
    set: Annotated[dict[str, Any], PlainSerializer(_dump_changes)]

    @field_validator("set")
    @classmethod
    def _flatten(cls, value: dict[str, Any]) -> dict[str, Any]:
        if not value:
            raise InputError("an event must set something, such as { plant.m = 2e-6 }")
        return dotted(value)


class Scenario(Settings):
    """Everything that a run needs. Each part may also be given as a dictionary, as in a scenario file.

    Attributes
    ----------
    duration
        The longest time to simulate: a number in the plant's unit, or text such as "12 h".
    dt
        The plant's step.
    seed
        The seed of all random numbers, unless a run is given another.
    title
        A heading for summaries and reports.
    """

    title: str = Field("", max_length=500)
    duration: Span
    dt: Span
    seed: Whole = Field(DEFAULT_SEED, ge=0, lt=2**63)
    plant: Plant
    controller: Annotated[Controller, *part(Controller)] = Field(default_factory=OpenLoop)
    estimator: Annotated[Estimator, *part(Estimator)] = Field(default_factory=NoEstimator)
    supervisor: Annotated[Supervisor, *part(Supervisor)] = Field(default_factory=Supervisor)
    predictor: Annotated[Predictor, *part(Predictor)] = Field(default_factory=Predictor)
    planner: Annotated[Planner, *part(Planner)] = Field(default_factory=NoPlanner)
    events: tuple[Event, ...] = Field((), max_length=10_000, fail_fast=True)
    maintenance: Maintenance | None = None

    @property
    def maintained(self) -> bool:
        """Whether a run goes on after a failure."""
        return self.maintenance is not None and self.maintenance.kind != "none"


def check_is_scenario(given: object) -> None:
    if not isinstance(given, Scenario):
        raise InputError(f"this takes a Scenario, such as hac.load(...) gives, not {given!r}")
