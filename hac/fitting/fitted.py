"""A fitted degradation law."""

import functools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.files import write_atomic
from hac.fitting import storage, wording
from hac.fitting.conditions import Shifts
from hac.fitting.laws import PARAMETERS, Form
from hac.fitting.paths import Paths
from hac.fitting.reading import Columns

if TYPE_CHECKING:
    from hac.model.declare import Model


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
    comparison : each law's error on held-out units, best first.
    load_range, temperature_range : the least and greatest in the data.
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
    temperature_range: tuple[float, float] | None = None
    paths: Paths | None = None
    shifts: Shifts | None = None

    @property
    def law(self) -> str:
        """The law's name."""
        return self.form.law

    @property
    def signals(self) -> dict[str, float]:
        """How much each signal counts, as shares that sum to 1. Under the mean life, none does."""
        if self.paths and self.paths.indices:
            return dict(zip(self.columns.signals, self.paths.indices.shares.tolist(), strict=True))
        return dict.fromkeys(self.columns.signals, 0.0 if self.paths else 1.0)

    @property
    def values(self) -> np.ndarray:
        """The estimates in the order of `laws.PARAMETERS`."""
        return np.array([self.parameters.get(name, 0.0) for name in PARAMETERS])

    @property
    def draws(self) -> np.ndarray:
        """Rows like `values`, drawn from the posterior."""
        draws, free = np.tile(self.values, (len(self.deviations), 1)), self.form.free
        logs = self.form.positive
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

    def __repr__(self) -> str:
        return wording.summary(self._stored(), self.intervals(), self.paths, self.signals)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law as TOML. It replaces an earlier fitted law, but no other file."""
        path = storage.check_target(path)
        stored = self._stored()
        text = storage.dumps(stored, self.paths, self.shifts, wording.comments(stored, self.intervals()))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomic(path, text)
        except PermissionError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        object.__setattr__(self, "path", path.absolute())

    def _stored(self) -> storage.Stored:
        names = [PARAMETERS[i] for i in self.form.free]
        shared = {name: getattr(self, name) for name in storage.Stored.model_fields if hasattr(self, name)}
        shared["parameters"] = {name: self.parameters[name] for name in names}
        uncertainty = storage.Uncertainty.model_construct(names=names, deviations=self.deviations.tolist())
        return storage.Stored.model_construct(kind=storage.KIND, uncertainty=uncertainty, **shared)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FittedLaw":
        """Read a file that `save` or `hac fit` wrote."""
        stored, paths, shifts = storage.read(Path(path))
        shared = {name: value for name, value in stored if name not in ("kind", "uncertainty")}
        deviations = np.array(stored.uncertainty.deviations)
        return cls(**shared, deviations=deviations, path=Path(path).absolute(), paths=paths, shifts=shifts)


def from_draws(columns: Columns, form: Form, p: Floats, draws: Floats, drift: float) -> FittedLaw:
    """The law with the estimates `p`, and the uncertainty that rows like it show."""
    values, draws = p[form.free], draws[:, form.free]
    if len(draws) > 1:
        # Digits far below the uncertainty would only make the file harder to read.
        digits = 4 - np.floor(np.log10(np.minimum(draws.std(axis=0), abs(values)) + 1e-300)).astype(int)
        values = np.array([round(float(value), int(n)) for value, n in zip(values, digits, strict=True)])
    with np.errstate(all="ignore"):
        deviations = np.where(form.positive, np.log(draws / values), draws - values)
    parameters = {PARAMETERS[i]: value for i, value in zip(form.free, values.tolist(), strict=True)}
    deviations = np.array([[float(f"{value:.5g}") for value in row] for row in deviations])
    return FittedLaw(columns, form, parameters, deviations, drift)


@functools.lru_cache(maxsize=16)
def _model(law: FittedLaw) -> "type[Model]":
    """One class for each law, so that it is traced once. Kept outside the law, which must stay picklable."""
    from hac.fitting import path_plant, plant

    if law.columns.conditions or law.columns.other_signals:
        raise InputError("a law of several signals, or with conditions, can predict but cannot be a plant")
    if law.paths:
        return path_plant.model_of(
            law.form, law.values, law.draws, law.drift, law.paths, law.columns.unit_of_time
        )
    return plant.model_of(law.form, law.values, law.draws, law.drift, law.columns.unit_of_time)
