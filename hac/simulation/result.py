"""What one life leaves behind."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.estimators.consistency import InnovationCheck
from hac.files import plain
from hac.maintenance.account import Account
from hac.model.units import display_unit, format_time
from hac.planners.base import Plan
from hac.policies.policy import Policy, Promise
from hac.prognosis.forecaster import Verdict
from hac.prognosis.prediction import Prediction
from hac.scenarios.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_SPELT = {"d": "day", "h": "hour", "min": "minute", "s": "second"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcome:
    """What is known alike of a simulated life and of a machine that is monitored."""

    scenario: Scenario
    time: float
    time_unit: str
    target_life: float | None
    detected_at: float | None
    restarts: tuple[float, ...]
    trajectory: dict[str, Any]
    units: dict[str, str]
    innovations: dict[str, InnovationCheck]
    findings: dict[str, Any]
    warnings: tuple[str, ...]
    verdict: Verdict | None = None
    policy: Policy | None = None
    """The first policy of a simulated life, or the one in force on a real machine."""
    promises: tuple[Promise, ...] = ()
    """What was shown of each policy."""
    total_units: dict[str, str] = field(default_factory=dict)
    """For each total that means something."""

    @property
    def policies(self) -> list[dict[str, Any]]:
        """For each policy that was worked out: its `time` and `risk`, the `expected` total, the `price_of_life`, and
        the early failures among the lives that it was tried on."""
        return [asdict(promise) for promise in self.promises]

    @property
    def predictor(self) -> dict[str, str | float | None] | None:
        """The predictor's `method`, and the `discrepancy` of its lives from the simulator's, as a share of them.

        If several methods were used, it is the one that can be trusted least. None if nothing was predicted.
        """
        return self.verdict.summary() if self.verdict else None

    def to_pandas(self) -> "pd.DataFrame":
        """The trajectory as a table."""
        import pandas as pd

        return pd.DataFrame(self.trajectory)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outcome):
    """One simulated life. Times are in the plant's unit, from the start of the run.

    Attributes
    ----------
    scenario
        What was run, with the seed that was used.
    time, time_unit
        How far the run got, and the unit of all times.
    end_of_life, failure
        When and how the plant failed; None if it did not. With maintenance, this is its first failure.
    target_life
        The planner's target at the end of the run, if it had one.
    detected_at, restarts
        The first alarm or restart, and all restarts of the filter.
    predictions, unplanned
        Each prediction under the plan then in force, and under the mission's own reference. At most 1,000
        evenly ranked samples of each are kept.
    plans
        Each plan, after the time at which it was made.
    trajectory, units
        The columns of trajectory.csv as arrays, and their units.
    totals, totals_at_target
        The tracking cost and the model's `totals`, over the whole run and up to the target life.
    drawn
        The values that were drawn for this life, by key.
    events
        The time and the key of each change that took place.
    innovations
        The innovation checks of each sensor.
    findings
        What the estimator has to add, such as a diagnosis.
    maintenance
        If the scenario has any: its `cost_rate`, `availability` and `lost_output`, and the `work` that was done.
    warnings
        What to know before trusting the figures.
    """

    end_of_life: float | None
    failure: str | None
    predictions: tuple[Prediction, ...]
    unplanned: tuple[Prediction, ...]
    plans: tuple[tuple[float, Plan], ...]
    followed: dict[str, str]
    """For each column of the reference, the sensor or input that follows it."""
    signals: tuple[str, ...]
    """The columns that are worth a plot of their own."""
    totals: dict[str, float]
    totals_at_target: dict[str, float]
    drawn: dict[str, float]
    events: tuple[tuple[float, str], ...]
    maintenance: Account | None = None

    @property
    def target_met(self) -> bool | None:
        """Whether the plant reached its target life; None if it had none or the run stopped short of it."""
        if self.target_life is None:
            return None
        reached = (self.time if self.end_of_life is None else self.end_of_life) >= self.target_life * (
            1 - 1e-12
        )
        return reached if reached or self.failure else None

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        checks = {
            name: asdict(check) | {key: getattr(check, key) for key in ("size_ok", "unbiased", "white")}
            for name, check in self.innovations.items()
        }
        listed = (
            "time_unit",
            "end_of_life",
            "failure",
            "target_life",
            "target_met",
            "detected_at",
            "restarts",
        )
        further = ("totals", "totals_at_target", "drawn", "findings", "predictor", "warnings")
        return plain(
            {"format": FORMAT, "seed": self.scenario.seed}
            | {key: getattr(self, key) for key in (*listed, *further)}
            | ({"policies": self.policies} if self.promises else {})
            | {
                "maintenance": self.maintenance and self.maintenance.summary(),
                "innovations": checks,
                "predictions": [prediction.summary() for prediction in self.predictions],
            }
        )

    def __repr__(self) -> str:
        return "\n".join([*sentences(self), *(f"Warning: {warning}" for warning in self.warnings)])


def sentences(result: Result) -> list[str]:
    """The outcome in plain words, the main one first."""
    when = functools.partial(format_time, unit=result.time_unit)
    lines = [
        *(_upkeep(result, result.maintenance, when) if result.maintenance else [_fate(result, when)]),
        *alarms(result),
    ]
    if result.plans:
        lines.append(_planning(result, when))
    if result.promises:
        lines.append(promised(result, result.promises[0]))
        lines += () if result.maintenance else _delivered(result, result.promises, when)
    if result.predictions and not (result.failure or result.maintenance):
        lines.append(repr(result.predictions[-1]))
    return [*lines, str(result.verdict)] if result.verdict else lines


def amount(value: float, unit: str = "", digits: int = 4) -> str:
    """A quantity in words, such as "232,100 m"."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{f'{rounded:,.0f}' if 1000 <= abs(rounded) < 1e15 else f'{rounded:g}'} {unit}".rstrip()


def promised(outcome: Outcome, promise: Promise) -> str:
    """What a policy expects, and what its trials showed."""
    unit, total = outcome.total_units.get(promise.total), promise.total.replace("_", " ")
    since = f" from {format_time(promise.time, outcome.time_unit)} on" if promise.time else ""
    parts = (
        []
        if unit is None
        else [f"The policy expects the {total}{since} to come to {amount(promise.expected, unit)}."]
    )
    if not promise.has_target:
        return " ".join(parts)
    parts.append(f"Of the {promise.lives:,} lives on which it was tuned, {promise.failures:,} failed early.")
    if promise.simulated_lives:
        parts.append(
            f"Of {promise.simulated_lives:,} fresh ones in the simulator, {promise.simulated_failures:,} did."
        )
    if unit is not None and promise.price_of_life is not None:
        size, name = display_unit(outcome.target_life or 0.0, outcome.time_unit)
        price = amount(promise.price_of_life * size, unit, 3)
        parts.append(f"One more {_SPELT.get(name, name)} of life would cost {price} of {total}.")
    return " ".join(parts)


def _delivered(result: Result, promises: tuple[Promise, ...], when: Callable[[float], str]) -> Iterator[str]:
    if len(promises) > 1:
        times = ", ".join(when(promise.time) for promise in promises[1:6])
        yield f"The policy was worked out anew at {times}{' and later' * (len(promises) > 6)}."
    if (total := promises[-1].total) in result.total_units:
        reached = amount(result.totals_at_target[total], result.total_units[total])
        by = " by the target" * bool(result.target_met)
        yield f"In this life the {total.replace('_', ' ')} came to {reached}{by}."


def alarms(outcome: Outcome) -> Iterator[str]:
    when, restarts = functools.partial(format_time, unit=outcome.time_unit), outcome.restarts
    if outcome.detected_at is not None and outcome.detected_at not in restarts:
        yield f"The estimator raised an alarm at {when(outcome.detected_at)}."
    if restarts:
        times = ", ".join(map(when, restarts[:5])) + (" and later" if len(restarts) > 5 else "")
        yield f"The model stopped fitting, so the supervisor restarted the filter at {times}."


def _fate(result: Result, when: Callable[[float], str]) -> str:
    end = when(result.time)
    fate = f"failed at {end} ({result.failure})" if result.failure else f"still worked at {end}"
    if result.target_life is None:
        return f"The plant {fate}."
    target = f"its target life of {when(result.target_life)}"
    if result.target_met is None:
        return f"The plant {fate}, when the run ended short of {target}."
    if result.target_met:
        return f"The plant reached {target}, and {fate}."
    return f"The plant {fate}, {100 * (1 - result.time / result.target_life):.2g} % short of {target}."


def _upkeep(result: Result, account: Account, when: Callable[[float], str]) -> Iterator[str]:
    yield repr(account)
    if result.end_of_life is None:
        yield "It never failed as a whole."
    else:
        yield f"It failed {account.failures:,} time(s), first at {when(result.end_of_life)} ({result.failure})."
    met, missed = account.targets_met, account.targets_missed
    if result.target_life and met + missed:
        target = f"its target life of {when(result.target_life)}"
        yield f"It reached {target} {met:,} time(s), and failed short of it {missed:,}."


def _planning(result: Result, when: Callable[[float], str]) -> str:
    plans = result.plans
    names = dict.fromkeys(name for _, plan in plans for name in plan.decisions)
    set_by = "".join(f"{_settings(plans, name, result.units.get(name, ''))} " for name in names)
    if set_by and not any(plan.offsets.any() for _, plan in plans):
        return set_by.rstrip()
    units = {result.units.get(name, "") for name in result.followed}
    return set_by + _offsets(plans, units.pop() if len(units) == 1 else "", when)


def _settings(plans: tuple[tuple[float, Plan], ...], name: str, unit: str) -> str:
    values = [plan.decisions[name][plan.rows_at(time)] for time, plan in plans if name in plan.decisions]
    low, middle, high = (amount(x, unit, 3) for x in np.quantile(values, [0, 0.5, 1]))
    if low == high:
        return f"The planner set {name} to {middle}."
    return f"The planner kept {name} between {low} and {high}, typically at {middle}."


def _offsets(plans: tuple[tuple[float, Plan], ...], unit: str, when: Callable[[float], str]) -> str:
    acted = [(time, max(plan.at(time), key=abs)) for time, plan in plans if plan.at(time).any()]
    if not acted:
        return "The planner left the reference as it was."
    time, most = max(acted, key=lambda change: abs(change[1]))
    offsets = np.array([offset for _, offset in acted])
    verb = "lowered" if (offsets < 0).all() else "raised" if (offsets > 0).all() else "moved"
    return (
        f"The planner {verb} the reference in {len(acted)} of its {len(plans)} plans, typically by "
        f"{amount(float(np.median(abs(offsets))), unit, 3)}. "
        f"The largest change was {amount(abs(most), unit, 3)}, at {when(time)}."
    )
