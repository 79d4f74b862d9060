"""Reading and writing scenario files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from hac.errors import InputError, about, unknown
from hac.locate import split_source
from hac.prognosis.predictor import Predictor
from hac.scenarios import built_in
from hac.scenarios.events import Draws, timeline
from hac.scenarios.merging import change, merge, to_tables
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.tables.toml import parse_toml, read_toml

FORMAT = 1
MAX_BASES = 32


def load(source: str | os.PathLike[str] | Scenario, changes: Mapping[str, Any] | None = None) -> Scenario:
    """A scenario from a built-in name, a TOML file or another scenario, with changes by dotted key.

    A scenario that names a Python file runs that file.

    >>> load("friction-drive", {"planner.risk": 0.01, "events.0.at": "3 h"})
    """
    tables = to_tables(source) if isinstance(source, Scenario) else read(os.fspath(source), Path())
    tables = _open_fitted(_anchor(change(tables, changes or {}), Path()))
    scenario = Scenario(**tables)
    timeline(Setup(scenario), Draws(scenario.seed))
    return scenario


def read(name: str, folder: Path, within: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The tables of a built-in scenario or a file, merged over those of its base."""
    path = built_in().get(name) or folder / name
    if not name.lower().endswith(".toml") and not os.path.exists(path):  # noqa: PTH110  # takes any text
        raise unknown("scenario", name, [*built_in(), "FILE.toml"])
    if len(within) >= MAX_BASES:
        raise InputError(f"the chain of bases is too long: the limit is {MAX_BASES}")
    tables = read_toml(path, "scenario", FORMAT)
    with about(path.name):
        if path.resolve() in within:
            raise InputError("it is its own base")
        base = tables.pop("base", None)
        if not isinstance(base, str | None):
            raise InputError(f"base should be the name of a scenario or a file, not {base!r}")
        under = {} if base is None else read(base, path.parent, (*within, path.resolve()))
    under.pop("title", None)
    if isinstance(under.get("predictor"), dict):
        under["predictor"].setdefault("kind", Predictor.default_kind)
    return merge(under, _anchor(tables, path.parent))


def dumps(scenario: Scenario) -> str:
    """The whole scenario as TOML, with every default written out."""
    return tomli_w.dumps({"format": FORMAT} | _written(scenario.model_dump(exclude_none=True)))


def parse_value(text: str) -> Any:
    """A value from the command line: TOML, or else plain text."""
    try:
        (value,) = parse_toml(f"value = {text}", "the value").values()
    except ValueError:
        try:
            return float(text)  # TOML has no ".05" or "5."
        except ValueError:
            return text.strip()
    return value


def _anchor(value: Any, folder: Path, key: str = "") -> Any:
    """The tables with each path made absolute, taking it from `folder`."""
    if isinstance(value, dict):
        return {name: _anchor(item, folder, str(name)) for name, item in value.items()}
    if isinstance(value, list):
        return [_anchor(item, folder) for item in value]
    if not isinstance(value, str) or key not in ("model", "kind", "file", "system", "object"):
        return value
    if source := split_source(value):
        return f"{_absolute(folder, source[0])}:{source[1]}"
    return _absolute(folder, value) if key == "file" or value.lower().endswith((".toml", ".fmu")) else value


def _absolute(folder: Path, name: str) -> str:
    return str((folder / name.replace("\\", "/")).absolute())


def _open_fitted(tables: dict[str, Any]) -> dict[str, Any]:
    """Put the fitted law in place of each model that is a TOML file."""
    for name in ("plant", "estimator"):
        model = tables[name].get("model") if isinstance(tables.get(name), dict) else None
        if isinstance(model, str) and model.lower().endswith(".toml"):
            from hac.fitting.fitted import FittedLaw

            with about(f"{name}.model"):
                tables[name]["model"] = FittedLaw.load(model)
    return tables


def _written(value: Any) -> Any:
    """Plain values without the empty tables that only repeat a default."""
    if isinstance(value, Mapping):
        return {key: _written(item) for key, item in value.items() if item != {}}
    return [_written(item) for item in value] if isinstance(value, list | tuple) else value
