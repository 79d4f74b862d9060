"""The TOML file of a fitted law. One that uses nothing newer than the first release keeps its format, 1."""

import dataclasses
import os
import typing
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import tomli_w

from hac.errors import InputError, unknown
from hac.fitting.conditions import Shifts
from hac.fitting.laws import LAWS, LEARNT, PARAMETERS, PATHS, Form
from hac.fitting.paths import Paths
from hac.fitting.reading import Columns
from hac.fitting.temperatures import SCALES, coldness
from hac.tables.toml import read_toml

KIND = "fitted-law"
_FIRST_FORM = ("law", "threshold", "direction", "origin", "sensor", "load_law", "load_acts", "reference_load")
_FIRST_COLUMNS = ("unit", "time", "signal", "load", "time_unit", "dated", "date_order")


class _Strict(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    pass


class Uncertainty(_Strict):
    names: list[str]
    deviations: list[list[float]] = pydantic.Field(min_length=1, max_length=4096)


class Stored(_Strict):
    """The content of a file, but for the arrays of `paths` and `shifts`."""

    kind: str
    drift: float = pydantic.Field(0.0, ge=0, le=10)
    reason: str = ""
    load_range: tuple[float, float] | None = None
    temperature_range: tuple[float, float] | None = None
    columns: Columns
    form: Form
    parameters: dict[str, float]
    comparison: dict[str, float] = {}
    uncertainty: Uncertainty

    def check(self) -> None:
        form = self.form
        if form.law not in (*LAWS, *LEARNT):
            raise unknown("law", form.law, (*LAWS, *LEARNT))
        names = [PARAMETERS[i] for i in form.free]
        if set(self.parameters) != set(names) or self.uncertainty.names != names:
            raise InputError(
                f"the parameters and their uncertainty must be those of the law: {', '.join(names)}"
            )
        if any(len(row) != len(names) for row in self.uncertainty.deviations):
            raise InputError(f"each row of uncertainty.deviations must have {len(names)} numbers")
        for name, must in zip(names, form.positive, strict=True):
            if must and self.parameters[name] <= 0:
                raise InputError(f"parameters.{name} must be above zero")
        if bool(form.load_law) != bool(self.columns.load):
            raise InputError("form.load_law and columns.load go together")
        if (form.reference_temperature is None) != (self.columns.temperature is None):
            raise InputError("form.reference_temperature and columns.temperature go together")
        if form.load_law == "power" and form.reference_load <= 0:
            raise InputError("form.reference_load must be above zero")
        if form.temperature_unit not in SCALES:
            raise unknown("form.temperature_unit", form.temperature_unit, SCALES)
        coldness(form.reference_temperature or 1.0, form.temperature_unit)
        if form.threshold_std < 0 or not min(form.paces or [1.0]) > 0:
            raise InputError("form.threshold_std must not be negative, and form.paces must be above zero")
        if self.columns.other_signals and form.law not in LEARNT:
            raise InputError(f"the {form.law} law follows one signal")


def check_target(path: str | os.PathLike[str]) -> Path:
    """Refuse a place where a fitted law cannot go, or would replace a file of another kind."""
    path = Path(path)
    if blocker := next((parent for parent in path.parents if parent.is_file()), None):
        raise InputError(f"cannot write {path}: {blocker} is a file, not a folder")
    if path.exists() and not (path.is_file() and path.stat().st_size == 0):
        try:
            _tables(path)
        except InputError:
            raise InputError(f"{path} exists and is not a fitted law, so it is left alone") from None
    return path


def _tables(path: Path) -> dict[str, Any]:
    content = read_toml(path, "fitted law", newest=2)
    if content.get("kind") != KIND:
        raise InputError(f"{path} is not a fitted law. Make one with `hac fit`.")
    return content


def read(path: Path) -> tuple[Stored, Paths | None, Shifts | None]:
    content = _tables(path)
    learnt = {name: content.pop(name, None) for name in ("paths", "shifts")}
    try:
        stored = Stored.model_validate(content)
        stored.check()
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    columns, law, paths, shifts = stored.columns, stored.form.law, None, None
    try:
        if law in LEARNT or learnt["paths"]:
            paths = _built(Paths, learnt["paths"])
        if columns.conditions or learnt["shifts"]:
            shifts = _built(Shifts, learnt["shifts"])
        whole = not paths or (
            paths.is_whole(len(columns.signals)) and law in LEARNT and bool(paths.ways) == (law == PATHS)
        )
        whole &= not shifts or shifts.is_whole(len(columns.conditions), len(columns.signals))
    except (TypeError, ValueError, KeyError, AttributeError, OverflowError):
        whole = False
    if not whole:
        raise InputError(f"{path}: [paths] or [shifts] is damaged, or does not suit the law. Fit it again.")
    return stored, paths, shifts


def _built(kind: Any, value: Any) -> Any:
    """A dataclass of arrays, numbers and others of its sort, from its TOML table."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if type(None) in arguments:
        return _built(arguments[0], value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _built(hints[name], item) for name, item in value.items()})
    if origin is tuple and arguments[-1] is not Ellipsis:
        return tuple(_built(*pair) for pair in zip(arguments, value, strict=True))
    if origin in (tuple, list):
        return origin(_built(arguments[0], item) for item in value)
    if kind is not str and not np.isfinite(np.array(value, float)).all():
        raise ValueError
    return kind(value) if kind in (str, int, float) else np.array(value, float)


def _lines(name: str, record: Any, listed: bool = False) -> list[str]:
    """The inverse of `_built`, with a line for each row of an array."""
    lines, inner = [f"\n[[{name}]]" if listed else f"\n[{name}]"], []
    for key, value in vars(record).items():
        if dataclasses.is_dataclass(value):
            inner += _lines(f"{name}.{key}", value)
        elif isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
            inner += [line for item in value for line in _lines(f"{name}.{key}", item, listed=True)]
        elif isinstance(value, np.ndarray) and value.ndim > 1:
            lines += [f"{key} = [", *(f"  {row}," for row in value.tolist()), "]"]
        elif isinstance(value, list):
            lines.append(tomli_w.dumps({key: value}).rstrip())
        elif value is not None:
            lines.append(f"{key} = {np.asarray(value).tolist()}")
    return lines + inner


def dumps(stored: Stored, paths: Paths | None, shifts: Shifts | None, comments: dict[str, str]) -> str:
    """`comments` has a remark for each parameter, and for `drift`, `comparison` and `equation`."""
    form, columns = _keys(stored.form, _FIRST_FORM), _keys(stored.columns, _FIRST_COLUMNS)
    if not stored.form.load_law:
        form = {
            k: v for k, v in form.items() if "load" not in k or (k == "load_acts" and stored.form.effects)
        }
    first = set(form) <= set(_FIRST_FORM) and set(columns) <= set(_FIRST_COLUMNS) and not paths
    version = 1 if first and stored.form.load_law != "arrhenius" else 2
    ranges = {"load_range": stored.load_range, "temperature_range": stored.temperature_range}
    names = ", ".join(f'"{name}"' for name in stored.uncertainty.names)
    lines = [
        "# A degradation law, for `hac predict` or as a scenario's plant. Each unit has its own r in",
        f"#     {comments['equation']}",
        tomli_w.dumps({"format": version, "kind": KIND, "reason": stored.reason}).rstrip(),
        f"drift = {stored.drift!r}  # {comments['drift']}",
        "".join(f"{key} = {list(ends)}\n" for key, ends in ranges.items() if ends),
        tomli_w.dumps({"columns": columns, "form": form}),
        "[parameters]",
        *(
            f"{name} = {value!r}".ljust(30) + f"  # {comments[name]}"
            for name, value in stored.parameters.items()
        ),
        f"\n[comparison]  # {comments['comparison']}",
        tomli_w.dumps(stored.comparison),
        "[uncertainty]  # draws about the estimates: log ratios of positive ones, else differences",
        f"names = [{names}]",
        "deviations = [",
        *(f"  {row}," for row in stored.uncertainty.deviations),
        "]",
        *(_lines("shifts", shifts) if shifts else []),
        *(_lines("paths", paths) if paths else []),
        "",
    ]
    return "\n".join(lines)


def _keys(record: Form | Columns, always: tuple[str, ...]) -> dict[str, Any]:
    """The fields that have a value, less the newer ones that have their default."""
    pairs = ((field, getattr(record, field.name)) for field in dataclasses.fields(record))
    return {
        f.name: value for f, value in pairs if value is not None and (f.name in always or value != f.default)
    }
