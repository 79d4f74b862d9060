"""Estimating a model's parameters and noise levels from logs."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.calibration import fisher
from hac.calibration.innovations import VARIANCE, Likelihood, Readings, Unknown
from hac.calibration.result import Calibration
from hac.errors import InputError, about
from hac.estimators.base import Estimator, NoEstimator
from hac.estimators.bookkeeping.followed import followed, tallies
from hac.estimators.consistency import InnovationCheck
from hac.estimators.ekf import EKF, ExtendedFilter
from hac.estimators.observer import Observer
from hac.estimators.supervisor import Supervisor
from hac.logs.intake import Intake
from hac.logs.rows import Clock, read_log
from hac.logs.steps import ELAPSED, SIGNALS, TIME
from hac.model.distributions import Normal, to_number
from hac.scenarios.loading import load
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.tables.table import Source

MOST_ROWS, MOST_UNKNOWNS = 20_000_000, 50
_SCREENINGS = 4
_FEW = 50  # readings for each unknown


def calibrate(
    scenario: Scenario,
    logs: Source | Sequence[Source],
    fit: Iterable[str] | Mapping[str, float | None],
    *,
    columns: Mapping[str, str] | None = None,
    origin: Any = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Calibration:
    """Estimate some of a model's values from logs, by maximum likelihood through an extended Kalman filter.

    Parameters
    ----------
    scenario
        The model, with the values that are known and the first guesses. Its events are not used, nor a
        process variance that is not among the unknowns.
    logs
        A log as a `Monitor` reads it, or a list of logs, each from the model's initial state.
    fit
        The unknowns: parameters, noises (their standard deviation), states (their initial value) and
        "process_variance.STATE". A dictionary gives first guesses in place of the scenario's.
    columns, origin, time_unit, decimal, date_order
        As for a `Monitor`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"calibrate takes a Scenario, such as hac.load(...) gives, not {scenario!r}")
    shared = {key: getattr(scenario.estimator, key) for key in Estimator.model_fields}
    settings = EKF(**{key: shared[key] for key in shared.keys() & scenario.estimator.model_fields_set})
    setup = Setup(scenario.with_changes(estimator=settings))
    assert setup.model
    unknowns = _unknowns(setup, fit)
    # A process variance that was chosen to tune a filter is no fact of the plant, and would bias the values.
    plain = followed(setup.model, normal=True)
    if acting := [name for name, tally in tallies(setup.model.equations).items() if tally.input]:
        raise InputError(
            f"calibration counts no stress cycles, but the Fatigue {acting[0]!r} acts on a sensor or on another "
            "state. Calibrate a model without it, on a log that is short against the life."
        )
    model = replace(plain, process_variance=dict.fromkeys(plain.process_variance, 0.0))
    observer = Observer(ExtendedFilter(plain), settings, Supervisor(), setup.signals, setup.duration)
    sources, readings, notes = (
        list[Any](logs if isinstance(logs, list | tuple) else [logs]),
        list[Readings](),
        list[str](),
    )
    for number, source in enumerate(sources, 1):
        clock = Clock(setup.unit, origin, time_unit, date_order)
        room = MOST_ROWS - sum(len(log.time) for log in readings)
        log, found = _read(source, setup, observer, clock, columns, decimal, room)
        readings.append(log)
        notes += [f"Log {number}: {note}" if len(sources) > 1 else note for note in found]
    count = sum(np.count_nonzero(np.isfinite(log.y)) for log in readings)
    if count <= len(unknowns):
        raise InputError(f"the logs hold {count} reading(s), too few for {len(unknowns)} unknown(s)")
    if any(key.startswith("estimator.") for event in scenario.events for key in event.set):
        notes.append("The scenario's events were not applied. Calibrate on a stretch of log that has none.")
    if count < _FEW * len(unknowns) and any(item.logarithmic for item in unknowns):
        notes.append(
            f"{count} readings are few for {len(unknowns)} unknown(s) that include a noise level. Noises then tend "
            "to come out low, and the errors and intervals too narrow."
        )

    with np.errstate(all="ignore"):
        likelihood = Likelihood(model, unknowns, readings)
        summit, wild = _climb(likelihood, settings.outliers)
        errors, intervals, correlation, doubts = _uncertainty(likelihood, summit)
        checks = _checks(observer.filter.sensors, likelihood.innovations(summit.point, likelihood.logs))
    notes += [
        f"Left out {n} wild reading(s) of sensor {name}, more than {settings.outliers:g} standard deviations from "
        "the filter's prediction."
        for name, n in zip(observer.filter.sensors, wild, strict=True)
        if n
    ]
    values = {item.name: item.value(x) for item, x in zip(unknowns, summit.point, strict=True)}
    return Calibration(
        scenario=_with_values(scenario, setup, values),
        values=values,
        errors=errors,
        intervals=intervals,
        correlation=correlation,
        log_likelihood=summit.value,
        readings=int(count - wild.sum()),
        innovations=checks,
        warnings=(*doubts, *_misfits(checks), *notes),
    )


def _unknowns(setup: Setup, fit: Iterable[str] | Mapping[str, float | None]) -> list[Unknown]:
    assert setup.model
    guesses = dict(fit) if isinstance(fit, Mapping) else dict.fromkeys([fit] if isinstance(fit, str) else fit)
    if not 1 <= len(guesses) <= MOST_UNKNOWNS:
        raise InputError(f"name from 1 to {MOST_UNKNOWNS} quantities to calibrate")
    with about("fit"):
        return [
            Unknown.of(setup.model, name, None if x is None else to_number(x)) for name, x in guesses.items()
        ]


def _read(
    source: Source,
    setup: Setup,
    observer: Observer,
    clock: Clock,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    room: int,
) -> tuple[Readings, list[str]]:
    intake, watch, parts, repeats = Intake(setup, observer, 3 * setup.duration), observer.watch, [], 0
    wanted = [TIME, ELAPSED, *(SIGNALS + watch.input_at), *(SIGNALS + watch.sensor_at)]
    for rows in read_log(source, setup, intake, clock, columns, decimal):
        values, work = np.hsplit(rows.values, [1 + 2 * intake.width])
        serviced = np.flatnonzero(np.nan_to_num(work).any(axis=1))
        position, values = 0, np.ascontiguousarray(values[: serviced[0] + 1 if len(serviced) else None])
        while position < len(values):
            steps, position, again, problem = intake.take(values, position)
            if problem or intake.rows > room:
                raise InputError(
                    f"{rows.where(position)}: {problem}"
                    if problem
                    else f"the logs have over {MOST_ROWS:,} rows"
                )
            parts.append(steps[:, wanted])
            repeats += again
        if len(serviced):
            cure = "Give each later life as a log of its own."
            warnings.warn(
                f"{rows.where(serviced[0])}: maintenance begins, so the rest is not used. {cure}",
                stacklevel=3,
            )
            break
    if repeats:
        warnings.warn(f"{rows.source}: left out {repeats:,} row(s) that repeat an earlier one", stacklevel=3)
    if not intake.rows:
        raise InputError(f"{rows.source} has no value of {intake.lacking()[0]!r}, which the estimator needs")
    time, elapsed, u, y = (
        part.copy() for part in np.split(np.concatenate(parts), [1, 2, 2 + len(watch.u)], axis=1)
    )
    u[:, watch.input_at < 0] = np.nan
    latest = np.maximum.accumulate(np.where(np.isnan(u), -1, np.arange(len(u))[:, None]), axis=0)
    u = np.where(latest < 0, watch.u, np.take_along_axis(u, latest, axis=0))
    notes = intake.warnings()
    for name, readings, patience in zip(observer.filter.sensors, y.T, watch.frozen, strict=True):
        if frozen := _drop_frozen(readings, patience):
            notes.append(f"Sensor {name} froze: {frozen} repeated readings were left out.")
    return Readings(time.ravel(), elapsed.ravel(), np.ascontiguousarray(u), y), notes


def _drop_frozen(readings: Floats, patience: float) -> int:
    """Blank all but the first of each run of more than `patience` equal readings, and count them."""
    read = np.flatnonzero(np.isfinite(readings))
    moved = np.diff(readings[read], prepend=np.nan) != 0
    run = np.cumsum(moved)
    frozen = read[~moved & (np.bincount(run)[run] > patience)]
    readings[frozen] = np.nan
    return len(frozen)


def _climb(likelihood: Likelihood, gate: float) -> tuple[fisher.Summit, Any]:
    """The maximum, and each sensor's count of wild readings. Which are wild depends on the maximum too."""
    point = np.array([item.start for item in likelihood.unknowns])
    wild = likelihood.screen(point, gate)
    if likelihood.value(point) == -math.inf:
        raise InputError(
            "at the first guess the filter stops being a number, or expects a reading exactly. Give every sensor "
            "a noise, guess better, or shorten dt."
        )
    summit = fisher.maximise(likelihood, point)
    for _ in range(_SCREENINGS):
        before, wild = wild, likelihood.screen(summit.point, gate)
        if all(map(np.array_equal, before, wild)):
            break
        summit = fisher.maximise(likelihood, summit.point)
    for start in fisher.rivals(likelihood, summit):
        rival = fisher.maximise(likelihood, start)
        summit = rival if rival.value > summit.value + 0.01 else summit
    return summit, np.concatenate(wild).sum(axis=0)


def _uncertainty(
    likelihood: Likelihood, summit: fisher.Summit
) -> tuple[dict[str, float], Any, Any, list[str]]:
    """The standard errors, the intervals, the correlations, and what the logs leave in doubt."""
    inverse, idle, tied = fisher.covariance(likelihood, summit)
    names, errors, intervals, doubts = np.array([item.name for item in likelihood.unknowns]), {}, {}, []
    if not summit.converged:
        doubts.append(
            "The search did not reach a maximum, so the values and errors are unreliable. Guess better."
        )
    if idle.any():
        doubts.append(f"The logs cannot identify {', '.join(names[idle])}: the readings do not depend on it.")
    if tied.any():
        doubts.append(
            f"The logs cannot tell {', '.join(names[tied])} apart: other values together fit as well. Fix one of "
            "them, or log another sensor or a more varied input."
        )
    for i, item in enumerate(likelihood.unknowns):
        name, value = item.name, item.value(summit.point[i])
        if idle[i] or tied[i]:
            errors[name] = math.inf
            intervals[name] = (0.0, math.inf) if item.logarithmic else (float(item.low), float(item.high))
            continue
        low, high = (item.value(fisher.limit(likelihood, summit, inverse, i, side)) for side in (-1, 1))
        errors[name], intervals[name] = (
            math.sqrt(inverse[i, i]) * (value if item.logarithmic else 1.0),
            (low, high),
        )
        if item.logarithmic and low == 0:
            errors[name] = (high - value) / fisher.Z95  # the curvature means nothing at the edge
            doubts.append(f"The logs cannot tell {name} from zero: it may be anything up to {high:.3g}.")
        elif not item.logarithmic and summit.point[i] in (item.low, item.high):
            doubts.append(
                f"{name} ended on its limit of {value:g}, so go by its interval, not its standard error."
            )
        elif high - low > 2 * abs(value):
            doubts.append(f"The logs say little of {name}: it may be anything from {low:.3g} to {high:.3g}.")
    std = np.where(idle | tied, np.nan, np.sqrt(inverse.diagonal()))
    correlation = inverse / std / std[:, None]
    for i, j in np.argwhere(np.triu(abs(correlation) > 0.995, 1)):
        doubts.append(
            f"The errors of {names[i]} and {names[j]} have a correlation of {correlation[i, j]:.4f}: the logs fix "
            "a combination of them far better than either, so use the two values together."
        )
    return errors, intervals, correlation, doubts


def _checks(sensors: Sequence[str], innovations: list[Any]) -> dict[str, InnovationCheck]:
    checks = {}
    for name, column in zip(sensors, np.concatenate(innovations).T, strict=True):
        z = column[np.isfinite(column)]
        if z.any():
            statistics = (z @ z / len(z), z.mean(), z[1:] @ z[:-1] / (z @ z))
            checks[name] = InnovationCheck(len(z), *map(float, statistics))
    return checks


def _misfits(checks: Mapping[str, InnovationCheck]) -> list[str]:
    found = []
    for name, check in checks.items():
        wrong_size = abs(math.log(check.size)) > max(0.1, 3.3 * math.sqrt(2 / check.count))
        faults = [f"{check.size:.3g} times their predicted variance"] * wrong_size
        faults += [f"a bias of {check.bias:.2g} standard deviations"] * (not check.unbiased)
        faults += [f"a correlation of {check.correlation:.2g} from one to the next"] * (not check.white)
        if faults:
            found.append(
                f"The innovations of sensor {name} have {' and '.join(faults)}. The model does not describe the "
                "logs, so the values may be biased and their errors wrong. Calibrate the noises too, or the "
                "process_variance.STATE of a doubtful state, or mend the model."
            )
    return found


def _with_values(scenario: Scenario, setup: Setup, values: Mapping[str, float]) -> Scenario:
    """The scenario with each value wherever the plant or the estimator would look for it."""
    assert setup.model
    estimator, eq, changes = scenario.estimator, setup.plant.equations, dict[str, Any]()
    own = estimator.model is not None
    for name, value in values.items():
        if name.startswith(VARIANCE):
            changes[f"estimator.{name}"] = value
            continue
        noise = name in setup.model.noises
        setting = Normal(setup.model.noises[name].mean, value) if noise else value
        table = (
            "noise"
            if noise
            else "initial"
            if name in (setup.model if own else setup.plant).equations.states
            else "parameters"
        )
        if not own:
            changes[f"plant.{table}.{name}"] = setting
        learnt = name in setup.model.equations.states and (name in eq.states or name in estimator.learn)
        if own or name in getattr(estimator, table) or (learnt and not isinstance(estimator, NoEstimator)):
            changes[f"estimator.{table}.{name}"] = setting
        if table == "parameters" and name not in estimator.learn:
            # It is now known, so a prior that was given for it would be refused.
            stale = [
                key for key in ("initial", "bounds", "process_variance") if name in getattr(estimator, key)
            ]
            changes |= {f"estimator.{key}.{name}": None for key in stale}
        elif name in estimator.initial:
            changes[f"estimator.initial.{name}"] = value
    return load(scenario, changes)
