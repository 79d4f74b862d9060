"""A fitted degradation law, and its TOML file."""

import functools
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pydantic
import tomli_w

from hac.errors import InputError, unknown
from hac.files import write_atomic
from hac.fitting.laws import LAWS, PARAMETERS, Form
from hac.fitting.reading import Columns
from hac.tables.toml import read_toml

if TYPE_CHECKING:
    from hac.model.declare import Model

_KIND = "fitted-law"
_DRIFT = "the change of log r over a life, which widens predictions"


@dataclass(frozen=True, eq=False, repr=False)
class FittedLaw:
    """How a kind of unit degrades, with the uncertainty of that knowledge. `hac.fit` makes one.

    Attributes
    ----------
    columns : the names of the table's columns.
    form : the law, threshold and direction, and how times, loads and sensor noise are taken.
    parameters : the estimates by name, in the table's own units.
    drift : how much the rate of a unit was seen to change over its life, beyond what the law allows.
    reason : why this law was chosen.
    comparison : each law's cross-validated error (a CRPS in the signal's unit), best first.
    load_range : the least and greatest load in the data.
    path : the file that it was last read from or saved to, which a saved scenario refers to.
    """

    columns: Columns
    form: Form
    parameters: dict[str, float]
    deviations: np.ndarray = field(repr=False)
    drift: float = 0.0
    reason: str = ""
    comparison: dict[str, float] = field(default_factory=dict)
    load_range: tuple[float, float] | None = None
    path: Path | None = None

    @property
    def law(self) -> str:
        """The law's name."""
        return self.form.law

    @property
    def values(self) -> np.ndarray:
        """The estimates in the order of `laws.PARAMETERS`."""
        return np.array([self.parameters.get(name, 0.0) for name in PARAMETERS])

    @property
    def draws(self) -> np.ndarray:
        """Rows like `values`, drawn from the posterior."""
        draws, free = np.tile(self.values, (len(self.deviations), 1)), self.form.free
        logs = positive(self.form)
        draws[:, free] += np.where(logs, draws[:, free] * np.expm1(logs * self.deviations), self.deviations)
        return draws

    def intervals(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """A central interval for each parameter."""
        if not 0 < level < 1:
            raise InputError(f"the level of an interval must be between 0 and 1, not {level}")
        ends = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return {PARAMETERS[i]: (float(ends[0, i]), float(ends[1, i])) for i in self.form.free}

    def as_model(self) -> "type[Model]":
        """The law as a plant. `hac.Plant(model=law)` calls this."""
        return _model(self)

    def _meanings(self) -> dict[str, str]:
        """What each parameter is, in a few words."""
        load = (
            "(load / reference_load)^this"
            if self.form.load_law == "power"
            else "exp(this (load - reference_load))"
        )
        return {
            "rate": f"the {'mean' if self.law == 'wiener' else 'median'} of r over units",
            "spread": "the deviation of r, over its mean"
            if self.law == "wiener"
            else "the deviation of log r",
            "initial": "the level of a new unit",
            "initial_std": "its deviation between units",
            "process_noise": "the random part of the wear",
            "sensor_noise": "a reading's deviation" + ", over its size" * (self.form.sensor == "relative"),
            "shape": "as in the equation",
            "load_effect": f"age runs at {load}",
        }

    def __repr__(self) -> str:
        form, meanings = self.form, self._meanings()
        origin = "at its first row" if form.origin == "first" else f"at time {form.origin:.12g}"
        lines = [
            f"{form.law} law: {form.equation}",
            self.reason,
            f"x is {self.columns.signal!r}, {form.direction} to {form.threshold:g}. Units are new {origin}.",
        ]
        if self.columns.time_unit:
            lines[-1] += f" Times are in {self.columns.time_unit}."
        if form.load_law:
            acts = "since the row before" if form.load_acts == "before" else "until the next row"
            lines.append(
                f"A row's {self.columns.load!r} acts {acts}. reference_load is {form.reference_load:g}."
            )
        lines += ["", f"{'parameter':<14}{'estimate':>11}  90 % interval"]
        for name, (low, high) in self.intervals().items():
            estimate = f"{self.parameters[name]:.{_digits(low, high) + 1}g}"
            lines.append(f"{name:<14}{estimate:>11}  {_span(low, high):<23} {meanings[name]}")
        if self.drift:
            lines.append(f"{'drift':<14}{self.drift:>11.5g}  {'':<24}{_DRIFT}")
        if self.comparison:
            lines += ["", f"{'law':<14}error on held-out units (CRPS of later readings)"]
            lines += [f"{law:<14}{error:.4g}" for law, error in self.comparison.items()]
        return "\n".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law as TOML. It replaces an earlier fitted law, but no other file."""
        path = check_target(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomic(path, self._toml())
        except PermissionError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        object.__setattr__(self, "path", path.absolute())

    def _toml(self) -> str:
        form = {k: v for k, v in asdict(self.form).items() if self.form.load_law or "load" not in k}
        columns = {key: name for key, name in asdict(self.columns).items() if name is not None}
        meanings, intervals = self._meanings(), self.intervals()
        names = ", ".join(f'"{name}"' for name in intervals)
        lines = [
            "# A degradation law, for `hac predict` or as a scenario's plant. Each unit has its own r in",
            f"#     {self.form.equation}",
            tomli_w.dumps({"format": 1, "kind": _KIND, "reason": self.reason}).rstrip(),
            f"drift = {self.drift!r}  # {_DRIFT}",
            f"load_range = {list(self.load_range)}\n" if self.load_range else "",
            tomli_w.dumps({"columns": columns, "form": form}),
            "[parameters]",
            *(
                f"{name} = {self.parameters[name]!r}".ljust(30) + f"  # {meanings[name]}; 90 %: {_span(a, b)}"
                for name, (a, b) in intervals.items()
            ),
            "\n[comparison]  # each law's error on held-out units: the CRPS of their later readings",
            tomli_w.dumps(self.comparison),
            "[uncertainty]  # draws about the estimates: log ratios of positive ones, else differences",
            f"names = [{names}]",
            "deviations = [",
            *(f"  {row}," for row in self.deviations.tolist()),
            "]\n",
        ]
        return "\n".join(lines)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FittedLaw":
        """Read a file that `save` or `hac fit` wrote."""
        content = _read(Path(path))
        try:
            stored = _Stored.model_validate(content)
            stored.check()
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        rest = (stored.drift, stored.reason, stored.comparison, stored.load_range, Path(path).absolute())
        return cls(
            stored.columns, stored.form, stored.parameters, np.array(stored.uncertainty.deviations), *rest
        )


def _digits(low: float, high: float) -> int:
    """Enough significant digits to tell the ends of an interval apart."""
    return next((n for n in range(4, 15) if high - low > abs(high) * 10.0 ** (2 - n)), 4)


def _span(low: float, high: float) -> str:
    return f"{low:.{_digits(low, high)}g} to {high:.{_digits(low, high)}g}"


@functools.lru_cache(maxsize=16)
def _model(law: FittedLaw) -> "type[Model]":
    """One class for each law, so that it is traced once. Kept outside the law, which must stay picklable."""
    from hac.fitting.plant import model_of

    return model_of(law.form, law.values, law.draws, law.drift, law.columns.unit_of_time)


def positive(form: Form) -> np.ndarray:
    """Which of a form's parameters must be above zero."""
    signed = {
        "load_effect",
        *["initial"] * (form.law != "paris"),
        *["shape"] * (form.law in ("exponential", "paris")),
    }
    return np.array([PARAMETERS[i] not in signed for i in form.free])


def check_target(path: str | os.PathLike[str]) -> Path:
    """Refuse a place where a fitted law cannot go, or would replace a file of another kind."""
    path = Path(path)
    if blocker := next((parent for parent in path.parents if parent.is_file()), None):
        raise InputError(f"cannot write {path}: {blocker} is a file, not a folder")
    if path.exists() and not (path.is_file() and path.stat().st_size == 0):
        try:
            _read(path)
        except InputError:
            raise InputError(f"{path} exists and is not a fitted law, so it is left alone") from None
    return path


def _read(path: Path) -> dict[str, Any]:
    content = read_toml(path, "fitted law", newest=1)
    if content.get("kind") != _KIND:
        raise InputError(f"{path} is not a fitted law. Make one with `hac fit`.")
    return content


class _Strict(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    pass


class _Uncertainty(_Strict):
    names: list[str]
    deviations: list[list[float]] = pydantic.Field(min_length=1, max_length=4096)


class _Stored(_Strict):
    kind: str
    drift: float = pydantic.Field(0.0, ge=0, le=10)
    reason: str = ""
    load_range: tuple[float, float] | None = None
    columns: Columns
    form: Form
    parameters: dict[str, float]
    comparison: dict[str, float] = {}
    uncertainty: _Uncertainty

    def check(self) -> None:
        form = self.form
        if form.law not in LAWS:
            raise unknown("law", form.law, LAWS)
        names = [PARAMETERS[i] for i in form.free]
        if set(self.parameters) != set(names) or self.uncertainty.names != names:
            raise InputError(
                f"the parameters and their uncertainty must be those of the law: {', '.join(names)}"
            )
        if any(len(row) != len(names) for row in self.uncertainty.deviations):
            raise InputError(f"each row of uncertainty.deviations must have {len(names)} numbers")
        for name, must in zip(names, positive(form), strict=True):
            if must and self.parameters[name] <= 0:
                raise InputError(f"parameters.{name} must be above zero")
        if bool(form.load_law) != bool(self.columns.load):
            raise InputError("form.load_law and columns.load go together")
        if form.load_law == "power" and form.reference_load <= 0:
            raise InputError("form.reference_load must be above zero")
