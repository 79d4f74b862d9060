"""Running a check: its lives go to a study's workers, with a probe, and each test judges what comes back."""

import contextlib
import math
import os
from collections.abc import Callable, Sequence

import numpy as np

from hac.checking import variants
from hac.checking.findings import Finding
from hac.checking.probe import Notes, probe, to_target
from hac.checking.quantiles import judge_quantiles, ranks_of
from hac.checking.result import Check, Evidence
from hac.checking.risk import Outcomes, judge_risk
from hac.checking.spread import errors_of, judge_spread
from hac.checking.step import Halving, judge_step
from hac.errors import InputError
from hac.planners.base import NoPlanner
from hac.scenarios.loading import load
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.simulation.life import Life
from hac.simulation.stability import UnstableError
from hac.simulation.step_audit import DECIDES
from hac.studies.design import MOST_LIVES, Design, count, life_seed
from hac.studies.ledger import Ledger
from hac.studies.local import on_cores
from hac.studies.parcel import pack
from hac.studies.run import worker_count
from hac.studies.statistics import lives
from hac.studies.worker import Record

RUNS = 100
_WHEN = (0.02, 0.3, 0.6, 0.85)  # shares of a typical life
_PILOTS = 5
_MOST_WARNINGS = 10
_HOPELESS = "could meet the target"
_PROBE, _TO_TARGET = (f"{function.__module__}:{function.__name__}" for function in (probe, to_target))


def check(
    scenario: Scenario | str | os.PathLike[str],
    runs: int = RUNS,
    *,
    seed: int | None = None,
    workers: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Check:
    """Test a scenario's step, filter, predictions and risk on lives drawn from what it says of the plant.

    The result's `verdict` is "holds", "fails" or "unknown". Each of its `checks` has a `name`, whether it
    `holds`, and a `message` that says what to change. A sound scenario fails at most once in a hundred seeds.

    Parameters
    ----------
    scenario
        A scenario, a built-in name or a TOML file.
    runs
        The number of lives for each test. More find smaller faults.
    seed, workers, progress
        As for `study`.
    """
    scenario = load(scenario, {} if seed is None else {"seed": seed})
    if (runs := count("runs", runs)) > MOST_LIVES // 3:
        raise InputError(f"a check takes at most {MOST_LIVES // 3:,} runs")
    setup, workers = Setup(scenario), worker_count(workers)
    try:
        times = _times(setup)
    except UnstableError as error:
        return Check(
            scenario, runs, (Finding("step", False, _sentence(str(error))),), (), Evidence(setup.unit)
        )

    planned = None if isinstance(scenario.planner, NoPlanner) else scenario
    parts = {"unplanned": variants.unplanned(scenario), "halved": variants.halved(setup), "planned": planned}
    given = {name: part for name, part in parts.items() if part}
    ledger = Ledger(Design(tuple(given.values()), tuple({} for _ in given), runs))
    records = dict(zip(given, _live(ledger, times, workers, progress), strict=True))
    findings, evidence = _judge(setup, ledger, records, times)
    warnings = [
        f"In {number} of {ledger.done.size} lives: {text}"
        for number, _, text in ledger.warnings()[:_MOST_WARNINGS]
        if text not in {finding.message for finding in findings}
    ]
    return Check(scenario, runs, tuple(findings), tuple(warnings), evidence)


def _times(setup: Setup) -> list[float]:
    """When to look at each life. They come from other lives, since a time that knew its own would bias the tests."""
    bare, ends = variants.bare(setup.scenario), []
    for pilot in range(_PILOTS):
        life = Life(bare, life_seed(bare.seed, -1 - pilot), detail=False)
        try:
            life.advance()
        except UnstableError:
            raise
        except InputError:
            continue  # the lives that count will report it
        ends.append(life.rig.time)
    typical = float(np.median(ends or [setup.duration]))
    start = setup.time("predictor.start", setup.scenario.predictor.start)
    start = start if start < typical else 0.0
    times = {setup.on_grid(start + share * (typical - start), setup.reading_period) for share in _WHEN}
    return sorted(time for time in times if time < setup.duration) if setup.model else []


def _live(
    ledger: Ledger, times: list[float], workers: int, progress: Callable[[float], None] | None
) -> list[dict[int, Record]]:
    """For each scenario, the records of the lives that did not crash, by run."""
    design = ledger.design
    tasks = (
        (
            setting,
            run,
            design.seed_of(run),
            _TO_TARGET if scenario.maintained else _PROBE,
            [] if setting else times,
        )
        for run in range(design.runs)
        for setting, scenario in enumerate(design.scenarios)
    )
    kept: list[dict[int, Record]] = [{} for _ in design.scenarios]
    with contextlib.closing(on_cores(pack(design.scenarios), tasks, workers)) as records:
        for done, record in enumerate(records, 1):
            ledger.add(record)
            if "error" not in record:
                kept[record["setting"]][record["run"]] = record
            if progress:
                progress(done / ledger.done.size)
    return [dict(sorted(part.items())) for part in kept]


def _judge(
    setup: Setup, ledger: Ledger, records: dict[str, dict[int, Record]], times: Sequence[float]
) -> tuple[list[Finding], Evidence]:
    findings, plain = _crashes(ledger), records["unplanned"]
    if not plain:
        return findings, Evidence(setup.unit)
    notes: list[Notes] = [record["probe"] for record in plain.values()]
    halving = _halving(plain, records["halved"]) if "halved" in records else None
    if halving:
        warned = [(number, text) for number, _, text in ledger.warnings() if DECIDES in text]
        sampled = variants.samples_with_dt(setup) and not setup.control.law.open_loop
        findings.append(judge_step(setup, halving, warned, sampled))
    errors, ranks = errors_of(notes, times), ranks_of(notes, times)
    if setup.model:
        findings.append(spread := judge_spread(setup, errors))
        if setup.model.equations.failures and setup.plant.equations.failures:
            ended = sum(bool(record["failure"]) for record in plain.values())
            findings.append(judge_quantiles(setup, ranks, ended, spread.holds is False))
    outcomes = _outcomes(setup, ledger, list(records["planned"].values())) if records.get("planned") else None
    if outcomes:
        failing = [f.name for f in findings if f.holds is False and f.name in ("filter", "prediction")]
        findings.append(judge_risk(setup, outcomes, failing))
    return findings, Evidence(setup.unit, halving, tuple(errors), tuple(ranks), outcomes)


def _crashes(ledger: Ledger) -> list[Finding]:
    crashes = np.argwhere(ledger.crashed)
    if not len(crashes):
        return []
    setting, run = crashes[0].tolist()
    message = (
        f"{len(crashes)} of {ledger.done.size} lives could not be run to their end. In the first, with the seed "
        f"{ledger.design.seed_of(run)}, {ledger.error[setting, run]}"
    )
    return [Finding("lives", False, message)]


def _halving(whole: dict[int, Record], half: dict[int, Record]) -> Halving:
    pairs = [(record, half[run]) for run, record in whole.items() if run in half]
    ends = np.array([[record["probe"]["life"] for record in pair] for pair in pairs]).reshape(-1, 2)
    return Halving(ends[:, 0], ends[:, 1], sum(not (a["failure"] and b["failure"]) for a, b in pairs))


def _outcomes(setup: Setup, ledger: Ledger, records: list[Record]) -> Outcomes:
    """If events change the risk, the most that the planner may spend is their sum."""
    scenario = setup.scenario
    risks = [scenario.planner.risk]
    for event in scenario.events:
        if event.set.keys() & {"planner.risk", "planner.target_life"}:
            stated = event.set.get("planner.risk", risks[-1])
            risks.append(stated if isinstance(stated, float) else 1.0)
    early = [record for record in records if record["target_met"] is False]
    return Outcomes(
        ends=lives(ledger, len(ledger.design.scenarios) - 1),
        target=float(np.median([record["target_life"] or math.inf for record in records])),
        allowed=min(sum(risks), 1.0),
        early=len(early),
        undecided=sum(record["target_met"] is None for record in records),
        hopeless=sum(any(_HOPELESS in text for text in record["warnings"]) for record in early),
    )


def _sentence(text: str) -> str:
    return text if text.startswith("dt") else text[:1].upper() + text[1:]
