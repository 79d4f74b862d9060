"""What programs written against a release rely on. Lines may be added to public_api.txt, never changed."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pydantic
import typer

import hac
from docs import build_reference as reference
from hac.cli import app
from hac.controllers.base import Controller
from hac.estimators.base import Estimator
from hac.estimators.supervisor import Supervisor
from hac.missions.base import Mission
from hac.model.catalogue import PLANTS, model_class, system_of
from hac.scenarios import built_in
from tests.support import ROOT

FAMILIES = (Controller, Mission, Estimator, Supervisor, hac.Predictor, hac.Planner)
# A keyword that gains a default still serves the programs that give it.
ONCE_REQUIRED = {("hac.fit", "threshold=None"), ("hac.backtest", "threshold=None")}


def signature(name, item):
    """One line an argument, with its position unless it can be given only by keyword."""
    yield name
    by_keyword = False
    for position, argument in enumerate(reference.arguments(item) if callable(item) else ()):
        by_keyword |= argument.startswith("*")
        if argument != "*":
            yield f"{name} {'keyword' if by_keyword else position} {argument}"
        if (name, argument) in ONCE_REQUIRED:
            yield f"{name} keyword {argument.partition('=')[0]}"


def settings(name, item):
    """The keys of a table, and of the tables inside it."""
    yield from signature(name, item)
    for key, field in item.model_fields.items():
        for inner in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if inspect.isclass(inner) and issubclass(inner, pydantic.BaseModel) and inner not in FAMILIES:
                yield from settings(f"{name}.{key}", inner)


def interface():
    for name in hac.__all__:
        item = getattr(hac, name)
        if reference.is_result(item):
            yield f"hac.{name}"
            yield from (
                f"hac.{name}.{f.name}" for f in dataclasses.fields(item) if reference.is_public(item, f.name)
            )
        else:
            yield from signature(f"hac.{name}", item)
        for key, member in reference.members(item):
            yield from signature(f"hac.{name}.{key}", member)
    for family in FAMILIES:
        for kind in family.kinds:
            yield from settings(f"[{family.__name__.lower()} {kind}]", family.class_of_kind(kind))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"$ hac {name}"
        yield from (f"$ hac {name} {option}" for parameter in command.params for option in parameter.opts)
    yield from (f"scenario {name}" for name in built_in())
    for plant in PLANTS:
        system = system_of(plant)
        yield from (f"plant {plant} {name}" for name in (*system.values, *system.noises))


def test_the_interface_is_the_pinned_one():
    pinned = set(Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines())
    present = set(interface())
    assert not pinned - present, "programs written against a release need these"
    assert not present - pinned, "add these lines if they are meant to be public for ever"


def test_the_reference_is_current_and_every_name_is_described():
    page = reference.page()
    assert all(f"### {name}\n" in page for name in hac.__all__)
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == page
    assert all(getattr(hac, name).__doc__ for name in hac.__all__)


def test_names_and_plants_import_by_their_paths_in_the_first_release():
    present = {name: getattr(hac, name) for name in hac.__all__}
    present |= {plant.__name__: plant for plant in map(model_class, PLANTS)}
    for line in Path(__file__).with_name("first_imports.txt").read_text(encoding="utf-8").splitlines():
        module, name = line.split()
        assert getattr(importlib.import_module(module), name) is present[name], line
