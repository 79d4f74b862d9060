"""The distribution of the end of life."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats
from hac.errors import InputError
from hac.files import plain
from hac.model.units import format_time


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Equally likely samples of the end of life. Times count from the start of the run.

    Attributes
    ----------
    time
        When the prediction was made.
    horizon
        How far ahead it looked.
    end_of_life
        One time a sample: infinite if the sample was still working at the horizon (censored).
    mode
        For each sample, the position in `mode_names` of how it failed, or -1.
    times, trajectories
        Each state at the recorded times, one row a sample, and NaN once that sample has failed.
    time_unit, units
        The unit of all times, and of each state.
    warning
        Why not to trust it, if its method was not shown to agree with the simulator.
    totals
        Those that were asked for: what each sample gathered from `time` until it failed, or until the horizon.
    """

    time: float
    horizon: float
    end_of_life: Any
    mode: Any
    mode_names: tuple[str, ...]
    times: Any = ()
    trajectories: dict[str, Any] = field(default_factory=dict)
    time_unit: str = ""
    units: dict[str, str] = field(default_factory=dict)
    warning: str = ""
    totals: dict[str, Floats] = field(default_factory=dict)

    @property
    def rul(self) -> Any:
        """The remaining useful life of each sample."""
        return self.end_of_life - self.time

    @property
    def censored(self) -> float:
        """The share of samples that outlived the horizon."""
        return self._share(np.isinf(self.end_of_life))

    @property
    def modes(self) -> dict[str, float]:
        """The probability of ending by each failure mode before the horizon."""
        return {name: self._share(self.mode == i) for i, name in enumerate(self.mode_names)}

    def quantile(self, probability: Any) -> Any:
        """The time by which this share of the samples has failed; infinite if that is past the horizon."""
        if not np.all((np.asarray(probability) >= 0) & (np.asarray(probability) <= 1)):
            raise InputError(f"a probability must be between 0 and 1, not {probability}")
        ordered = np.sort(self.end_of_life)
        rank = np.ceil(np.multiply(probability, len(ordered)) - 1e-9).astype(int)
        return ordered[np.maximum(rank - 1, 0)]

    def probability_before(self, time: float) -> float:
        """The probability of failing before `time`."""
        if time > self.horizon and self.censored and math.isfinite(self.horizon):
            raise InputError(f"{time:g} is past the prediction's horizon of {self.horizon:g}")
        return self._share(self.end_of_life < time)

    def _share(self, which: Bools) -> float:
        return float(np.mean(which))

    def thinned(self, count: int) -> "Prediction":
        """The same distribution in at most `count` samples, evenly spaced in rank, without trajectories."""
        total = len(self.end_of_life)
        if total <= count:
            return self
        kept = np.argsort(self.end_of_life, kind="stable")[
            ((np.arange(count) + 0.5) * total / count).astype(int)
        ]
        totals = {name: total[kept] for name, total in self.totals.items()}
        return replace(
            self,
            totals=totals,
            end_of_life=self.end_of_life[kept],
            mode=self.mode[kept],
            times=(),
            trajectories={},
        )

    def later(self, by: float) -> "Prediction":
        """The same prediction by a clock that is so far ahead."""
        moved = {key: np.add(getattr(self, key), by) for key in ("end_of_life", "times")}
        return replace(self, time=self.time + by, horizon=self.horizon + by, **moved) if by else self

    def summary(self) -> dict[str, Any]:
        """The time, and the 5, 50 and 95 % quantiles of the end of life, with None past the horizon."""
        levels = dict(zip(("p05", "p50", "p95"), self.quantile([0.05, 0.5, 0.95]), strict=True))
        return {"time": self.time, "eol": plain(levels)}

    def __repr__(self) -> str:
        when = functools.partial(format_time, unit=self.time_unit)
        low, middle, high = (
            when(time) if math.isfinite(time) else f"beyond {when(self.horizon)}"
            for time in self.quantile([0.05, 0.5, 0.95])
        )
        spread = f" (5 to 95 %: {low} to {high})" if low != high else ""
        warning = f"\nWarning: {self.warning}" if self.warning else ""
        return f"The end of life predicted at {when(self.time)} was {middle}{spread}.{warning}"
