"""What the lives of one setting show: risk, the distribution of life, and performance."""

import math
from typing import Any

import numpy as np

from hac.aliases import Floats, Ints
from hac.maintenance.account import FIGURES
from hac.planners.base import NoPlanner
from hac.scenarios.scenario import Scenario
from hac.simulation.plant_code import total_names
from hac.studies.ledger import Ledger

CONFIDENCE = 0.95
_TAIL = (1 - CONFIDENCE) / 2


def describe(ledger: Ledger, setting: int) -> dict[str, Any]:
    """One entry of a study's `settings`."""
    crashed, setup = ledger.crashed[setting], ledger.setups[setting]
    modes, verdict = ledger.failure[setting][~crashed].tolist(), ledger.verdicts[setting]
    return {
        "values": ledger.design.settings[setting],
        "time_unit": setup.unit,
        "duration": setup.duration,
        "lives": len(crashed),
        "crashed": int(crashed.sum()),
        "survived": modes.count(None),
        "failures": {mode: modes.count(mode) for mode in setup.plant.equations.failures},
        "target_life": _common(ledger.numbers["target_life"][setting]),
        "risk": _risk(ledger, setting),
        "life": _life(lives(ledger, setting)),
        "totals": {name: _total(ledger, setting, name) for name in total_names(setup.plant.equations)},
        "maintenance": _maintenance(ledger, setting),
        "predictor": verdict.summary() if verdict else None,
    }


def lives(ledger: Ledger, setting: int) -> Any:
    """The sorted ends of life, infinite where the plant outlived the duration. Crashed lives have none."""
    ends = np.where(ledger.failure[setting].astype(bool), ledger.numbers["end_of_life"][setting], np.inf)
    return np.sort(ends[~ledger.crashed[setting]])


def binomial_interval(
    least: int | np.integer | Ints, most: int | np.integer | Ints, count: int
) -> tuple[Any, Any]:
    """Clopper and Pearson's exact interval for a share, when the hits number from `least` to `most`."""
    from scipy.special import betaincinv

    low = betaincinv(np.maximum(least, 1), count - least + 1, _TAIL)
    high = betaincinv(most + 1, np.maximum(count - most, 1), 1 - _TAIL)
    return np.where(least > 0, low, 0.0), np.where(most < count, high, 1.0)


def _risk(ledger: Ledger, setting: int) -> dict[str, Any] | None:
    """A crashed life counts against the target. One that the duration cut short leaves the risk open."""
    scenario, met = ledger.design.scenarios[setting], ledger.numbers["target_met"][setting]
    if scenario.planner.target_life is None and np.isnan(ledger.numbers["target_life"][setting]).all():
        return None
    count, early, reached = len(met), int(np.sum(met == 0)), int(np.sum(met == 1))
    undecided = count - early - reached - int(ledger.crashed[setting].sum())
    low, high = map(float, binomial_interval(early, count - reached, count))
    allowed, verdict = _promise(scenario), None
    if allowed is not None:
        known = "consistent" if early + reached == count else "unknown"
        verdict = "exceeded" if low > allowed else "kept" if high <= allowed else known
    return {
        "early": early,
        "reached": reached,
        "undecided": undecided,
        "realised": None if undecided else (count - reached) / count,
        "low": low,
        "high": high,
        "allowed": allowed,
        "verdict": verdict,
    }


def _promise(scenario: Scenario) -> float | None:
    """The risk that the planner states, unless there is no planner or an event changes it."""
    moved = any("planner.risk" in event.set for event in scenario.events)
    return None if moved or isinstance(scenario.planner, NoPlanner) else scenario.planner.risk


def _life(ordered: Floats) -> dict[str, float]:
    if not len(ordered):
        return dict.fromkeys(("p05", "p50", "p95", "mean"), math.nan)
    quantiles = np.quantile(ordered, [0.05, 0.5, 0.95], method="inverted_cdf").tolist()
    return dict(zip(("p05", "p50", "p95"), quantiles, strict=True)) | {"mean": float(ordered.mean())}


def _total(ledger: Ledger, setting: int, name: str) -> dict[str, Any]:
    """A life that ends early adds up less of every total, so a plain mean would reward failing."""
    blank = np.full(ledger.done.shape, np.nan)
    whole, served = (ledger.groups[group].get(name, blank) for group in ("totals", "totals_at_target"))
    valid, reached = ~ledger.crashed[setting], ledger.numbers["target_met"] == 1
    service = np.fmin(ledger.numbers["time"][setting], ledger.numbers["target_life"][setting])
    targets, counted = ledger.numbers["target_life"], served
    if ledger.setups[setting].aims:
        service, counted = ledger.numbers["time"][setting], whole
    both = reached[setting] & reached[0] & (targets[setting] == targets[0]) & (setting > 0)
    return {
        "whole_run": mean_interval(whole[setting, valid]),
        "to_target": mean_interval(served[setting, reached[setting]]),
        "per_time": mean_interval(counted[setting, valid], service[valid]),
        "against_first": mean_interval(served[setting, both] - served[0, both]),
    }


def _maintenance(ledger: Ledger, setting: int) -> dict[str, Any] | None:
    """The means over the runs, their `intervals`, and the cost rate less the first setting's on the same draws."""
    columns = ledger.groups["maintenance"]
    if not columns or not (valid := np.isfinite(columns["cost_rate"]))[setting].any():
        return None
    found = {name: mean_interval(columns[name][setting, valid[setting]]) or {} for name in FIGURES}
    rates, both = columns["cost_rate"], valid[setting] & valid[0] & (setting > 0)
    return {name: figure["mean"] for name, figure in found.items()} | {
        "intervals": {name: [figure["low"], figure["high"]] for name, figure in found.items()},
        "against_first": mean_interval(rates[setting, both] - rates[0, both]),
    }


def mean_interval(values: Floats, per: Floats | None = None) -> dict[str, Any] | None:
    """The mean, or the ratio of the sums of `values` and `per`, with Student's interval (delta method)."""
    from scipy.special import stdtrit

    count = len(values)
    per = np.ones(count) if per is None else per
    if not per.sum():
        return None
    mean, half = values.sum() / per.sum(), math.nan
    if count > 1:
        error = np.std(values - mean * per, ddof=1) / per.mean() / math.sqrt(count)
        half = stdtrit(count - 1, 1 - _TAIL) * error
    return {"mean": float(mean), "low": float(mean - half), "high": float(mean + half), "lives": count}


def _common(values: Floats) -> float | None:
    """The value that all lives share, if they do."""
    distinct = np.unique(values[~np.isnan(values)])
    return float(distinct[0]) if len(distinct) == 1 else None
