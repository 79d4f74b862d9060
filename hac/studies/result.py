"""What a study leaves behind."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.files import plain
from hac.model.units import format_time
from hac.prognosis.forecaster import Verdict, worst
from hac.scenarios.scenario import Scenario
from hac.simulation.plant_code import total_names
from hac.studies.design import Design, label
from hac.studies.ledger import Ledger
from hac.studies.statistics import CONFIDENCE, describe, lives

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_MOST_WARNINGS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Many simulated lives of each setting. Times are in the plant's unit.

    Attributes
    ----------
    settings
        For each setting, a dictionary of its swept `values`, `risk`, `life`, `totals`, `maintenance` and
        `predictor`, as in summary.json.
    columns
        The columns of runs.csv as arrays, one row a life, setting by setting.
    warnings
        What to know before trusting the figures.
    """

    settings: tuple[dict[str, Any], ...]
    columns: dict[str, Any]
    warnings: tuple[str, ...]
    design: Design
    lives: tuple[Any, ...]
    verdict: Verdict | None = None

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The scenario of each setting. `hac.run` with a row's `seed` repeats that life in full detail."""
        return self.design.scenarios

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        head = {
            "format": FORMAT,
            "seed": self.design.seed,
            "runs": self.design.runs,
            "confidence": CONFIDENCE,
        }
        predictor = self.verdict.summary() if self.verdict else None
        only = self.settings[0].get("maintenance") if len(self.settings) == 1 else None
        rest = {
            "settings": self.settings,
            "predictor": predictor,
            "maintenance": only,
            "warnings": self.warnings,
        }
        return head | plain(rest)

    def to_pandas(self) -> "pd.DataFrame":
        """The table of runs.csv."""
        import pandas as pd

        return pd.DataFrame(self.columns)

    def __repr__(self) -> str:
        return "\n".join([*sentences(self), *(f"Warning: {warning}" for warning in self.warnings)])


def conclude(ledger: Ledger) -> Study:
    numbers = range(len(ledger.setups))
    settings = tuple(plain(describe(ledger, setting)) for setting in numbers)
    ends = tuple(lives(ledger, setting) for setting in numbers)
    warnings = tuple(_warnings(ledger, settings))
    return Study(settings, _columns(ledger), warnings, ledger.design, ends, worst(ledger.verdicts))


def _columns(ledger: Ledger) -> dict[str, Any]:
    design, numbers, groups = ledger.design, ledger.numbers, ledger.groups
    blank, met = np.full(ledger.done.shape, np.nan), numbers["target_met"]
    columns: dict[str, Any] = {"run": np.arange(design.runs)}
    for key in design.settings[0]:
        values = [[setting[key]] for setting in design.settings]
        columns[key] = np.array(values, None if all(type(v) in (int, float) for (v,) in values) else object)
    for key, values in sorted(groups["drawn"].items()):
        columns[f"{key}.drawn" if key in columns else key] = values
    columns["end_of_life"] = numbers["end_of_life"]
    columns["failure"] = ledger.failure
    last = {
        "target_life": numbers["target_life"],
        "target_met": np.where(np.isnan(met), np.array(None), (met == 1).astype(object)),
        "time": numbers["time"],
        "detected_at": numbers["detected_at"],
        "restarts": numbers["restarts"],
        "seed": np.fromiter(map(design.seed_of, range(design.runs)), np.int64),
        "error": ledger.error,
    }
    last = groups["maintenance"] | last
    names = dict.fromkeys(name for setup in ledger.setups for name in total_names(setup.plant.equations))
    totals = {name: groups["totals"].get(name, blank) for name in names}
    for name in names if np.isfinite(numbers["target_life"]).any() else ():
        totals[f"{name}_at_target"] = np.where(met == 1, groups["totals_at_target"].get(name, blank), np.nan)
    columns |= {f"total.{key}" if key in columns or key in last else key: v for key, v in totals.items()}
    return {key: np.broadcast_to(values, blank.shape).flatten() for key, values in (columns | last).items()}


def _warnings(ledger: Ledger, settings: tuple[dict[str, Any], ...]) -> list[str]:
    def which(setting: int, run: int) -> str:
        values = label(ledger.design.settings[setting])
        return f"run {run}" + (f" with {values}" if values else "")

    found, total, crashes = [], ledger.done.size, np.argwhere(ledger.crashed)
    if len(crashes):
        setting, run = crashes[0]
        found.append(
            f"{len(crashes)} of {total} lives crashed. They count as missing the target, and add nothing to "
            f"the figures of life and performance. The first was {which(setting, run)}: {ledger.error[setting, run]}"
        )
    if undecided := sum(setting["risk"]["undecided"] for setting in settings if setting["risk"]):
        found.append(
            f"{undecided} of {total} lives were still working when the duration ended short of their target, "
            "so only bounds on the risk are known. Raise the duration."
        )
    if unsteady := ledger.unsteady_files:
        found.append(
            f"The lives read {', '.join(unsteady[:3])}, which changed during the study or differs between workers. "
            "The figures may mix lives of different data."
        )
    for count, place, text in ledger.warnings()[:_MOST_WARNINGS]:
        what = "runs" if ledger.setups[place[0]].aims else "lives"
        found.append(f"In {count} of {total} {what}, such as {which(*place)}: {text}")
    return found


def sentences(study: Study) -> list[str]:
    """One line of plain words for each setting, and then one on the predictor if any life used it."""
    lines = [
        (f"{label(setting['values'])}: " if setting["values"] else "") + _outcome(setting)
        for setting in study.settings
    ]
    if study.verdict:
        text = str(study.verdict)
        lines.append(f"In the life with the least exact predictions, {text[0].lower()}{text[1:]}")
    return lines


def life_in_words(setting: dict[str, Any], level: str) -> str:
    when, time = functools.partial(format_time, unit=setting["time_unit"]), setting["life"][level]
    if setting["crashed"] == setting["lives"]:
        return "unknown"
    return f"beyond {when(setting['duration'])}" if time is None else when(time)


def percent(share: float) -> str:
    return f"{100 * share:.{2 if 0 < share < 0.01 else 1}f}".removesuffix(".0")


def _outcome(setting: dict[str, Any]) -> str:
    risk, count, crashed = setting["risk"], setting["lives"], setting["crashed"]
    if crashed == count:
        return f"All {count} lives crashed."
    low, middle, high = (life_in_words(setting, level) for level in ("p05", "p50", "p95"))
    life = f"The median life was {middle}" + ("." if low == high else f" (5 to 95 %: {low} to {high}).")
    besides, runs = f", and {crashed} crashed" if crashed else "", "lives"
    if upkeep := setting["maintenance"]:
        life, runs = _costs(upkeep, setting["time_unit"]), "runs"
        if risk is None:
            return life + f" {crashed} of {count} runs crashed." * bool(crashed)
    if risk is None:
        failed = count - crashed - setting["survived"]
        return f"{failed} of {count} lives ended in failure{besides}. {life}"
    target = setting["target_life"]
    goal = "their target" if target is None else format_time(target, setting["time_unit"])
    bounds = f"{percent(risk['low'])} to {percent(risk['high'])} %"
    if risk["undecided"]:
        size = f"; {risk['undecided']} were cut short, so the risk may be {bounds}"
    else:
        size = f": a risk of {percent(risk['realised'])} % ({percent(CONFIDENCE)} % interval: {bounds})"
    promise = ""
    if risk["allowed"] is not None:
        words = {"exceeded": "above", "kept": "within", "consistent": "consistent with", "unknown": "against"}
        promise = f", {words[risk['verdict']]} the allowed {100 * risk['allowed']:g} %"
    early = f"{risk['early']} of {count} {runs} failed before {goal}{besides}{size}{promise}."
    return f"{life} {early}" if upkeep else f"{early} {life}"


def _costs(upkeep: dict[str, Any], unit: str) -> str:
    low, high = upkeep["intervals"]["cost_rate"]
    interval = "" if low is None else f" ({percent(CONFIDENCE)} % interval: {low:.4g} to {high:.4g})"
    return (
        f"The cost was {upkeep['cost_rate']:.4g} per {unit}{interval}, the availability "
        f"{100 * upkeep['availability']:.4g} % and the lost output {100 * upkeep['lost_output']:.3g} %, with "
        f"{upkeep['preventive']:.4g} preventive and {upkeep['corrective']:.4g} corrective jobs a run."
    )
