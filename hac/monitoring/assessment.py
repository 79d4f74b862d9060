"""What a monitor knows at one moment."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from hac.controllers.widening import INPUT, PARAMETER
from hac.files import plain
from hac.maintenance.jobs import CORRECTIVE, PREVENTIVE
from hac.model.units import format_time
from hac.planners.base import Plan
from hac.prognosis.prediction import Prediction
from hac.simulation.result import Outcome, alarms, promised

FORMAT = 1
_LEVELS = {"p05": 0.05, "p50": 0.5, "p95": 0.95}


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Outcome):
    """A machine's health as its log shows it. Times are in the plant's unit, from its initial state.

    Attributes
    ----------
    scenario
        What the machine was taken to be.
    time, time_unit, rows
        The time of the last row, the unit of all times, and how many rows were taken.
    estimate
        For each state, its `mean` and `std`, and the Chebyshev bounds `low` and `high`.
    prediction, unplanned
        The end of life from now, if the advice is followed and on the mission's own reference. None if the
        model has no failures or the estimator has no estimate yet.
    reference, demand
        The advised reference and the mission's own, by channel.
    decisions
        The advised value of each parameter and input that the planner decides.
    plan, target_life
        The plan in force, and the life that it aims at.
    detected_at, restarts
        The first alarm or restart, and the restarts of the filter.
    advice
        The columns of advice.csv: the reference, the decisions and the end of life at each earlier plan or prediction.
    trajectory, units
        The columns of trajectory.csv, and their units.
    maintenance
        If the scenario has any: when work is `due`, the `age` since the last, and what the log reports of it.
    innovations, findings, warnings
        As in a `Result`.
    """

    rows: int
    estimate: dict[str, dict[str, float]]
    prediction: Prediction | None
    unplanned: Prediction | None
    reference: dict[str, float]
    demand: dict[str, float]
    plan: Plan
    advice: dict[str, Any]
    decisions: dict[str, float] = field(default_factory=dict, kw_only=True)
    maintenance: dict[str, Any] | None = field(default=None, kw_only=True)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        advice, eol = self.advice, _quantiles(self.prediction)
        predictions = [
            {"time": advice["time"][k], "eol": {level: advice[f"eol_{level}"][k] for level in _LEVELS}}
            for k in np.flatnonzero(np.isfinite(advice["horizon"]))
        ]
        return plain(
            {"format": FORMAT, "seed": self.scenario.seed}
            | {key: getattr(self, key) for key in ("time", "time_unit", "rows", "estimate")}
            | {
                "eol": eol,
                "rul": eol and {level: time - self.time for level, time in eol.items()},
                "unplanned_eol": _quantiles(self.unplanned),
                "horizon": self.prediction and self.prediction.horizon,
                "reference": _by_channel(self.reference),
                "demand": _by_channel(self.demand),
                "decisions": self.decisions,
                "maintenance": self.maintenance,
                "feasible": bool(self.plan.feasible),
            }
            | {
                key: getattr(self, key)
                for key in ("target_life", "detected_at", "restarts", "findings", "predictor", "warnings")
            }
            | ({"policies": self.policies} if self.promises else {})
            | {"innovations": {name: asdict(check) for name, check in self.innovations.items()}}
            | {"predictions": predictions}
        )

    def __repr__(self) -> str:
        return "\n".join([*sentences(self), *(f"Warning: {warning}" for warning in self.warnings)])


def _quantiles(prediction: Prediction | None) -> dict[str, float] | None:
    return None if prediction is None else {name: prediction.quantile(p) for name, p in _LEVELS.items()}


def _by_channel(values: Mapping[str, float]) -> Any:
    """As a scenario writes a reference: one number, a list, or nothing."""
    listed = list(values.values())
    return listed[0] if len(listed) == 1 else listed or None


def sentences(found: Assessment) -> list[str]:
    """The assessment in plain words, the main one first."""
    when = functools.partial(format_time, unit=found.time_unit)
    planned, unplanned, lines = found.prediction, found.unplanned, []
    if planned and planned.quantile(0.5) <= found.time:
        lines.append(f"At {when(found.time)} the estimate is already past the limit of failure.")
    elif planned:
        life = _spread(
            planned.quantile(list(_LEVELS.values())) - found.time, planned.horizon - found.time, when
        )
        condition = "" if unplanned is planned else ", if the advice is followed"
        lines.append(f"At {when(found.time)} the remaining life is {life}{condition}.")
    else:
        lines.append(f"At {when(found.time)} there is no prediction of life.")
    lines += _upkeep(found.maintenance, found.time, when) if found.maintenance else []
    if found.reference != found.demand:
        lines.append(
            f"The advised reference is {_listed(found.reference)}, where the mission asks for {_listed(found.demand)}."
        )
    if found.decisions:
        lines.append(f"The advised settings are {_named(found.decisions)}.")
    if unplanned and unplanned is not planned:
        life = _spread(
            unplanned.quantile(list(_LEVELS.values())) - found.time, unplanned.horizon - found.time, when
        )
        own = "With the scenario's own settings" if found.decisions else "On the mission's own reference"
        lines.append(f"{own} the remaining life is {life}.")
    if planned and found.target_life and found.time < found.target_life <= planned.horizon:
        risk = planned.probability_before(found.target_life)
        lines.append(
            f"{100 * risk:.3g} % of the samples fail before the target life of {when(found.target_life)}."
        )
    lines += [*(promised(found, promise) for promise in found.promises[-1:]), *alarms(found)]
    lines += [str(found.verdict)] if found.verdict else []
    states = [
        f"{name} = {x['mean']:.4g} ± {x['std']:.2g}" for name, x in found.estimate.items() if x["std"] >= 0
    ]
    shown = ", ".join(states[:12]) + (" and more" if len(states) > 12 else "")
    return [*lines, f"From {found.rows:,} rows, with standard deviations: {shown}."] if states else lines


def _upkeep(upkeep: Mapping[str, Any], now: float, when: Callable[[float], str]) -> list[str]:
    """What is under way and what is due, in words."""
    lines = [f"Under way: {', '.join(upkeep['under_way'])}."] if upkeep["under_way"] else []
    for part, unit in {None: upkeep, **upkeep["parts"]}.items():
        what = "Preventive work" + (f" on {part}" if part else "")
        busy = any(name.rpartition("_")[0] in (part, "") for name in upkeep["under_way"])
        if math.isfinite(unit["due"]) and not busy:
            ahead = f"is due at {when(unit['due'])}, in {when(unit['due'] - now)}"
            lines.append(
                f"{what} {ahead if unit['due'] > now else 'has been due since ' + when(unit['due'])}."
            )
    return [
        *lines,
        f"The log has {upkeep[PREVENTIVE]:,} preventive and {upkeep[CORRECTIVE]:,} corrective job(s).",
    ]


def advice_line(advice: Mapping[str, float], unit: str) -> str:
    """One row of the advice in words."""
    when = functools.partial(format_time, unit=unit)
    reference = {name: value for name, value in advice.items() if name.startswith("reference")}
    parts = [f"reference {_listed(reference)}"] if reference else []
    if decisions := {name: value for name, value in advice.items() if name.startswith((PARAMETER, INPUT))}:
        parts.append(_named(decisions))
    if not math.isnan(advice["horizon"]):
        parts.append(f"end of life {_spread([advice[f'eol_{p}'] for p in _LEVELS], advice['horizon'], when)}")
    if math.isfinite(due := advice.get("work_due", math.inf)):
        parts.append(f"work due at {when(due)}" if due > advice["time"] * (1 + 1e-12) else "work is due")
    return f"{when(advice['time'])}: {'; '.join(parts)}"


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{value:.5g}" for value in values.values())


def _named(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())


def _spread(times: list[float], horizon: float, when: Callable[[float], str]) -> str:
    low, middle, high = (when(time) if math.isfinite(time) else f"over {when(horizon)}" for time in times)
    return f"{middle} (5 to 95 %: {low} to {high})" if math.isfinite(times[0]) else middle
