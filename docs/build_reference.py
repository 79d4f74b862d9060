"""Write api.md from the docstrings: `python docs/build_reference.py`."""

import dataclasses
import functools
import inspect
import re
import textwrap
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pydantic

import hac

GROUPS = {
    "Models": ("model", "adapters", "bond_graphs"),
    "Scenarios and runs": ("scenarios", "maintenance", "simulation", "report", "cases", "errors"),
    "Controllers and planners": ("controllers", "linear_analysis", "planners", "policies"),
    "Estimators": ("estimators", "diagnosis"),
    "Prediction": ("prognosis",),
    "Studies": ("studies", "checking"),
    "Measurements and logs": ("fitting", "monitoring", "calibration"),
    "Export and learning": ("exporting", "learning"),
}
INTERNAL = {
    "Settings": "with_changes",
    "Part": "class_of_kind",
    "Estimator": "start_filter prior_system",
    "BondGraphMonitor": "own_times",
    "Supervisor": "start_tests reopening reopen_filter",
    "Controller": "control_for knobs tunable_for",
    "Predictor": "predict_from",
    "Planner": "check_runnable limits_for_demand limited_for_demand refuge_plans reference_under decisions "
    "resolved check_decisions channel_entries rates limits_rate settings_under scheduled",
    "PolicyPlanner": "total sign offsets_for reference_for",
    "Plan": "acts rows_at later",
    "Scenario": "maintained",
    "Situation": "outlook",
    "FittedLaw": "paths shifts",
    "Backtest": "stages",
    "Distribution": "inverse_cdf",
    "Prediction": "thinned later",
    "Result": "followed signals verdict policy promises total_units",
    "Assessment": "verdict policy promises total_units",
    "Study": "design lives verdict",
}
"""By class, the members through which hac's packages work together. They are not public, and may change."""
_MEMBERS = (types.FunctionType, classmethod, staticmethod, property, functools.cached_property)
INTRODUCTION = """# API reference

Every public name, as `hac.NAME`. This page is generated from the docstrings by `docs/build_reference.py`.
"""


def arguments(item: Any) -> list[str]:
    """Each argument with its default, without annotations."""
    if inspect.isclass(item) and issubclass(item, pydantic.BaseModel):
        fields = sorted(item.model_fields.items(), key=lambda field: not field[1].is_required())
        return ["*"] + [
            name + ("" if field.is_required() else "=..." if field.default_factory else f"={field.default!r}")
            for name, field in fields
        ]
    if inspect.isclass(item) and (issubclass(item, Exception) or item.__init__ is object.__init__):
        return []
    listed: list[str] = []
    for parameter in inspect.signature(item).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(a.startswith("*") for a in listed):
            listed.append("*")
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_"):
            listed.append(str(parameter.replace(annotation=parameter.empty)))
    return listed


def is_result(item: Any) -> bool:
    """Whether hac makes it and users only read it, so that its constructor is not public."""
    return (
        dataclasses.is_dataclass(item)
        and not item.__module__.startswith("hac.model.")
        and item is not hac.Plan
    )


def is_public(item: type, name: str) -> bool:
    """Whether a member of a public class is itself public."""
    internal = any(name in INTERNAL.get(base.__name__, "").split() for base in item.__mro__)
    return not internal and not name.startswith(("_", "model_"))


def members(item: Any) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that hac defines for a class, or the functions of a module."""
    if inspect.ismodule(item):
        yield from ((name, getattr(item, name)) for name in item.__all__)
    elif inspect.isclass(item):
        own = {
            name: value
            for base in reversed(item.__mro__)
            if base.__module__.startswith("hac.")
            for name, value in vars(base).items()
        }
        for name, value in own.items():
            if is_public(item, name) and isinstance(value, _MEMBERS):
                yield name, getattr(item, name)


def call(name: str, item: Any) -> str:
    return f"{name}({', '.join(arguments(item))})" if callable(item) and not is_result(item) else name


def prose(item: Any) -> str:
    """A docstring as Markdown, with its NumPy-style sections as lists."""
    text, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(item.__doc__ or ""))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"^(\S.*)\n?((?:    .*\n?)*)", body, re.MULTILINE)
        lines = [f"- `{name}`: {' '.join(words.split())}" if words else name for name, words in entries]
        text += f"\n\n{title}:\n\n" + "\n".join(lines)
    return re.sub(r"^>>> ", "    ", text, flags=re.MULTILINE)


def page() -> str:
    parts = [INTRODUCTION]
    homes = {name: inspect.getmodule(getattr(hac, name)).__name__.split(".")[1] for name in hac.__all__}
    for title, packages in GROUPS.items():
        parts.append(f"## {title}\n")
        for name in sorted(
            (n for n in homes if homes[n] in packages), key=lambda n: packages.index(homes[n])
        ):
            item = getattr(hac, name)
            heading = textwrap.fill(call(f"hac.{name}", item), 110, subsequent_indent="    ")
            parts.append(f"### {name}\n\n```text\n{heading}\n```\n\n{prose(item)}\n")
            described = [(key, member) for key, member in members(item) if member.__doc__ and key != "kind"]
            parts += [f"**`{call(f'.{key}', member)}`** {prose(member)}\n" for key, member in described]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
