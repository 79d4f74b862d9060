"""Keeping a method that is shown to agree, as the life goes on and the load and the controller change."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.errors import about
from hac.missions.schedule import Schedule
from hac.model.units import format_time
from hac.prognosis.audit.box import Box
from hac.prognosis.audit.finding import Finding
from hac.prognosis.averaging.averaged import Averaged, Grid
from hac.prognosis.choice import CURES, Choice, Demand, build, choose
from hac.prognosis.method import Cloud, Method, Trip
from hac.prognosis.scheduling import clairvoyance
from hac.prognosis.timescales import Timescales

_NEAR = 0.06  # of the largest load: how far from one that was audited a load may be
_LAST_STRETCH = 0.015  # of the age: what is left is then within an audit's tolerance, whatever the load
_ACROSS_BOX = 65  # levels, which leave no load within it that is not near one
_FUTURES = np.arange(8)


@dataclass(frozen=True)
class Cover:
    """What the audits of the present method hold for, and what a planner must allow for."""

    until: float
    loads: list[list[float]]
    """The levels of each channel of the reference, and of each input that nothing drives."""
    lateness: float
    doubt: float
    warning: str


@dataclass(frozen=True)
class Verdict:
    """How far predictions can be trusted."""

    method: str
    discrepancy: float | None
    warning: str = ""
    slow_off: float | None = None
    by_chance: bool = False

    def summary(self) -> dict[str, str | float | None]:
        return {"method": self.method, "discrepancy": self.discrepancy}

    def __str__(self) -> str:
        if self.method == "full":
            text = "The predictor ran every sample, as the simulator does (method full)."
        elif self.discrepancy is None:
            text = f"The predictor's method was {self.method}, which could not be measured against the simulator."
        else:
            off = _percent(self.discrepancy) + ", which is within sampling error" * self.by_chance
            text = f"The predictor's method was {self.method}, and its lives differed from the simulator's by {off}."
        if self.slow_off is not None and self.method != "slow":
            text += f" The model's slow() was not used, as it was off by {_percent(self.slow_off)}."
        return text


def worst(verdicts: Iterable[Verdict | None]) -> Verdict | None:
    """The one that can be trusted least."""

    def badness(verdict: Verdict) -> tuple[bool, bool, float]:
        measured = math.inf if verdict.discrepancy is None else verdict.discrepancy
        return bool(verdict.warning), verdict.method != "full", measured

    return max(filter(None, verdicts), key=badness, default=None)


class Forecaster:
    """One series of predictions. Its audits depend on nothing but that series, so others cannot disturb it."""

    def __init__(self) -> None:
        self.choice: Choice | None = None
        self.worst: Verdict | None = None
        self._cover: Cover | None = None
        self._method: Method | None = None
        self._counting: dict[tuple[str, ...], Forecaster] = {}

    def counting(self, totals: tuple[str, ...]) -> "Forecaster":
        """The series that carries these totals. It may need a slower method, which the rest are spared."""
        if totals and totals not in self._counting:
            self._counting = self._counting | {totals: Forecaster()}  # a copy of this one keeps its own
        return self._counting[totals] if totals else self

    @property
    def warning(self) -> str:
        """Why not to trust the present method, if it is not shown to agree."""
        return self._cover.warning if self._cover else ""

    def outdate(self, changed_loop: bool) -> None:
        """Have the next prediction audited. After a change to the loop itself, every method is tried anew."""
        self._cover, self._counting = None, {}
        if changed_loop:
            self.choice = self._method = None

    def covers(self, cloud: Cloud, reference: Schedule, end: float) -> bool:
        cover = self._cover
        if cover is None or self.choice is None or cloud.time >= cover.until or end > self.choice.end:
            return False
        if not set(cloud.counted) <= set(self.choice.counted):
            return False
        if end - cloud.time < _LAST_STRETCH * cloud.age:
            return True
        for known, levels in zip(cover.loads, _loads(cloud, reference, end), strict=True):
            edges = np.array([-math.inf, *known, math.inf])
            above = edges.searchsorted(levels)
            if np.minimum(edges[above] - levels, levels - edges[above - 1]).max() > _NEAR * max(
                -known[0], known[-1]
            ):
                return self.choice.end == math.inf
        return True

    def audit(self, demand: Demand, cloud: Cloud, trip: Trip, box: Box | None = None) -> None:
        """Choose a method for this trip or, with a box, for the trips under all of its settings."""
        if box:
            demand, trip = (
                replace(demand, box=box),
                replace(trip, reference=box.reference(box.settings[box.central])),
            )
        before = (self.choice, self.method(cloud)) if self.choice else None
        with about("predictor"):
            choice, method = choose(demand, cloud, trip, before)
        found, old = choice.finding, self._cover
        life = min(found.life, trip.end) - cloud.time
        lasting = choice.end == math.inf and not cloud.control.law.estimates
        until = math.inf if lasting else cloud.time + max(life / 2, cloud.age / 2, cloud.dt)
        loads, warning = (
            [_thinned(x) for x in _loads(cloud, trip.reference, trip.end)],
            _warning(demand, choice, cloud) or clairvoyance(method, cloud, trip, life),
        )
        for c, levels in enumerate(np.vstack(box.levels(cloud.time, trip.end)).T if box else ()):
            loads[c] = _thinned(np.linspace(levels.min(), levels.max(), _ACROSS_BOX))
        cover = Cover(until, loads, found.lateness, found.doubt, warning)
        if (
            old
            and before
            and (before[0].name, before[0].counted) == (choice.name, choice.counted)
            and cloud.time < old.until
        ):
            loads = [_thinned(np.append(a, b)) for a, b in zip(old.loads, loads, strict=True)]
            lateness, doubt = max(old.lateness, found.lateness), max(old.doubt, found.doubt)
            cover = Cover(until, loads, lateness, doubt, old.warning or warning)
        self.choice, self._method, self._cover = choice, method, cover
        verdict = Verdict(choice.name, found.discrepancy, warning, choice.slow_off, found.by_chance)
        self.worst = worst([self.worst, verdict])

    def method(self, cloud: Cloud) -> Method:
        assert self.choice
        self._method = self._method or build(self.choice, cloud)
        return self._method

    def allowance(self, cloud: Cloud, target: float) -> float:
        """How far past its target a planner must aim, for the discrepancy that was measured."""
        method, cover = self.method(cloud), self._cover
        # Averaged wear is smooth, but the real one comes in lumps, as with the cycles of a relay.
        lumps = method.window * cloud.dt / 2 if isinstance(method, Averaged) else 0.0
        return lumps + (cover.lateness + cover.doubt * (target - cloud.time) if cover else 0.0)

    def snapshot(self) -> dict[str, Any]:
        """All that changes, as plain values."""
        parts = {"choice": self.choice, "cover": self._cover, "worst": self.worst}
        saved: dict[str, Any] = {name: asdict(part) for name, part in parts.items() if part}
        if counting := [other.snapshot() for other in self._counting.values() if other.choice]:
            saved["counting"] = counting
        return saved

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._method, self.choice, self._counting = None, None, {}
        for other in saved.get("counting", ()):
            self.counting(tuple(other["choice"]["counted"])).restore(other)
        self._cover = Cover(**saved["cover"]) if "cover" in saved else None
        self.worst = Verdict(**saved["worst"]) if "worst" in saved else None
        if choice := saved.get("choice"):
            scales = choice["scales"] and Timescales(
                **choice["scales"] | {"slow": tuple(choice["scales"]["slow"])}
            )
            grid = choice["grid"] and Grid(**choice["grid"])
            finding, counted = Finding(**choice["finding"]), tuple(choice.get("counted", ()))
            self.choice = replace(
                Choice(**choice), finding=finding, scales=scales, grid=grid, counted=counted
            )


def _loads(cloud: Cloud, reference: Schedule, end: float) -> list[Floats]:
    ahead, law = reference.futures(_FUTURES).between(cloud.time, end), cloud.control.law
    levels = np.concatenate([*ahead.values, *(ahead.ends(end) if ahead.slopes.any() else ())])
    resting = [
        name for name in cloud.system.equations.inputs if name not in law.commands and name not in law.follows
    ]
    return [*levels.T, *(np.array([cloud.known[name]]) for name in resting)]


def _thinned(levels: Floats) -> list[float]:
    grain = _NEAR / 4 * abs(levels).max() or 1.0
    return [float(x) for x in levels[np.unique((levels / grain).round(), return_index=True)[1]]]


def _warning(demand: Demand, choice: Choice, cloud: Cloud) -> str:
    found = choice.finding
    if found.agrees:
        return ""
    facts = [found.reason] if found.reason else []
    facts += [] if found.discrepancy is None else [f"its lives are off by {_percent(found.discrepancy)}"]
    when = format_time(cloud.time, cloud.system.time_unit)
    problem = f"At {when} the predictor's method {choice.name} was not shown to agree with the simulator: "
    problem += ", and ".join(facts) + "."
    if found.reason in CURES:
        return f"{problem} {CURES[found.reason]}"
    if demand.method != "auto":
        return f'{problem} Set predictor.method = "auto" or "full".'
    return (
        f"{problem} Running every sample would take too long, so the predicted life and the risk may be wrong. Use a "
        'longer dt, fewer samples or fewer predictions and plans, or set predictor.method = "full" and wait.'
    )


def _percent(share: float) -> str:
    return "under 0.01 %" if share < 1e-4 else f"{float(format(100 * share, '.2g')):,g} %"
