"""Choosing a method: the quickest that is shown to agree with the simulator, or the one that the user named.

Work is counted in steps of one sample of a plain plant, about 3 ns each, and never in seconds.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hac.controllers.base import Law
from hac.controllers.closed_loop import driving
from hac.errors import InputError
from hac.model.equations import Equations, symbol
from hac.native.code import LANES
from hac.prognosis.audit.box import Box, audit_box
from hac.prognosis.audit.finding import Finding
from hac.prognosis.audit.trial import Trial
from hac.prognosis.averaging.averaged import Averaged, Grid
from hac.prognosis.averaging.grid import Survey
from hac.prognosis.averaging.table import SETTLED
from hac.prognosis.couplings import sources
from hac.prognosis.method import NO_TIMES, Cloud, Method, MethodName, Trip, Unaffordable
from hac.prognosis.signals import Signal, knots_of, scan
from hac.prognosis.stepping import MOST_STEPS, EverySample, LongSteps
from hac.prognosis.timescales import Timescales
from hac.prognosis.totals import counting, slow_equations, smooth_equations
from hac.progress import unless_quick

_ORDER: tuple[MethodName, ...] = ("slow", "implicit", "averaged")
_BRISK, _BRISK_PIECE = (
    3e4,
    400,
)  # the work of long steps that are worth having: for a life, and a piece of its mission
_FEW_STEPS = 2000  # so few that taking them all costs no more than long steps would
_ONE_PREDICTION, _WHOLE_RUN = 4e9, 6e10  # the most work that is affordable
_TABLE = 3e9
_NO_SENSOR = "the estimator's model lacks a sensor that the controller reads"
_NO_STAND_IN = "the controller is a Python object with no stand_in"
_OFF_BEAT = "estimator.dt does not divide the controller's period"
CURES = {
    _NO_SENSOR: "Add that sensor to the model.",
    _NO_STAND_IN: "Give the controller a stand_in.",
    _OFF_BEAT: "Choose one that does.",
}
"""For each reason why the simulator's own loop cannot be run ahead."""


@dataclass(frozen=True)
class Demand:
    """What the predictions that follow will ask of a method."""

    method: MethodName
    samples: int
    runs: float
    """How many predictions of this length they add up to."""
    trifle: float
    """The work for all of them that is not worth a shortcut."""
    risk: float
    box: Box | None = None
    """All the settings that they may be made for, if those are not just near the trip's own."""


@dataclass(frozen=True)
class Choice:
    """A method and its audit, in plain values from which the method can be made again."""

    name: MethodName
    finding: Finding
    start: float
    end: float
    scales: Timescales | None = None
    grid: Grid | None = None
    slow_off: float | None = None
    """The discrepancy of the model's own slow equations, if they were turned down."""
    counted: tuple[str, ...] = ()
    """The totals that it carries, and was audited for."""


Chosen = tuple[Choice, Method]


def exact_for(cloud: Cloud) -> EverySample:
    model = _model(cloud)
    return EverySample(model, driving(model, cloud.control.law))


def _model(cloud: Cloud) -> Equations:
    return counting(cloud.system.equations, cloud.control.law, cloud.counted)


def first_choice(method: MethodName, cloud: Cloud) -> MethodName:
    """What would be used with no audit. It refuses, before a run starts, a method that the loop rules out."""
    why = _unmeasurable(cloud)
    if method == "auto" and why:
        method = "slow" if _has_slow(cloud, True) else "implicit"
    if method in ("slow", "implicit"):
        _long_steps(method, cloud, ())
    elif why:
        exact_for(cloud)
        raise InputError(f'method = "{method}" runs every sample, which it cannot, since {why}')
    return method


def build(choice: Choice, cloud: Cloud) -> Method:
    cloud = replace(cloud, counted=choice.counted)
    if choice.name == "full":
        return exact_for(cloud)
    signals = _signals(cloud.at(choice.start, {}), choice.end)
    if choice.scales and choice.grid:
        return Averaged(cloud, exact_for(cloud), choice.scales, signals, choice.grid)
    return _long_steps(choice.name, cloud, signals)


def choose(demand: Demand, cloud: Cloud, trip: Trip, before: Chosen | None) -> Chosen:
    """`before` is the choice for the same loop at another load or time. What it passed over is not tried again."""
    _model(cloud)  # which refuses a total that the model lacks
    choice, method = _chosen(
        demand, cloud, trip, before if before and before[0].counted == cloud.counted else None
    )
    return replace(choice, counted=cloud.counted), method


def _chosen(demand: Demand, cloud: Cloud, trip: Trip, before: Chosen | None) -> Chosen:
    if demand.method == "full":
        return Choice("full", Finding(True, 0.0), cloud.time, math.inf), exact_for(cloud)
    if why := _unmeasurable(cloud):
        name, found = first_choice(demand.method, cloud), Finding(False, reason=why)
        choice = Choice(name, found, cloud.time, 2 * trip.end - cloud.time, counted=cloud.counted)
        return choice, build(choice, cloud)
    with unless_quick(
        "The predictor is measuring its shortcuts against the simulator. That can take a minute or two."
    ):
        return _Search(demand, cloud, trip, before).best()


class _Search:
    def __init__(self, demand: Demand, cloud: Cloud, trip: Trip, before: Chosen | None) -> None:
        self._demand, self._cloud, self._trip, self._named = demand, cloud, trip, demand.method != "auto"
        self._old = before[0] if before else Choice("full", Finding(True), cloud.time, cloud.time)
        # The method itself can serve again for as long as its scan of time reaches.
        self._kept = before[1] if before and trip.end <= self._old.end else None
        self._span = (
            (self._old.start, self._old.end) if self._kept else (cloud.time, 2 * trip.end - cloud.time)
        )
        self._exact = self._kept if isinstance(self._kept, EverySample) else exact_for(cloud)
        alike = cloud.alike and not self._exact.noises(cloud) and len(trip.reference.values) == 1
        self._lanes = max(1 if alike else demand.samples, LANES)
        self._per_step = self._lanes * self._exact.cost(cloud)
        self._slow_off = self._old.slow_off
        self._tried: list[Chosen] = []
        self._rough: Averaged | None = None

    def best(self) -> Chosen:
        demand, old, why = self._demand, self._old.name, ""
        few = max(_FEW_STEPS / self._exact.cost(self._cloud), demand.trifle / demand.runs / self._per_step)
        if not self._named and self._ends_within(few):
            return self._full()
        names = [demand.method] if self._named else [*_ORDER[_ORDER.index(old) if old in _ORDER else 0 :]]
        for turn, name in enumerate(names):
            # Implicit steps that have to follow a cycle may be right, but averaging is quicker and goes first.
            brisk = name == "implicit" != old and not self._named and "averaged" not in names[:turn]
            try:
                for method in self._candidates(name):
                    if self._passes(name, method, brisk):
                        return self._tried[-1]
            except Unaffordable as cause:
                why = why if "averaged" in names[:turn] else str(cause)
                names += ["implicit"] * brisk
        if (rough := self._rough) and not any(choice.name == "averaged" for choice, _ in self._tried):
            found = Finding(False, reason=why)
            self._tried.append((Choice("averaged", found, *self._span, rough.scales, rough.grid), rough))
        if self._named and not self._tried:
            raise InputError(f'method = "{demand.method}" cannot be used, since {why}')
        if self._named or (self._tried and not self._can_run_all):
            return min(self._tried, key=_badness)
        if (self._trip.end - self._cloud.time) / self._cloud.dt > MOST_STEPS:
            raise InputError(
                f"the horizon is too far off to run every sample, and averaging will not do: {why}"
            )
        return self._full()

    def _full(self) -> Chosen:
        return Choice("full", Finding(True, 0.0), *self._span, slow_off=self._slow_off), self._exact

    @functools.cached_property
    def _trial(self) -> Trial:
        cloud, trip = self._cloud, self._trip
        most, all_steps = (
            _ONE_PREDICTION / self._lanes,
            (trip.end - cloud.time) / cloud.dt,
        )
        most = max(most, 1e6) if self._named else min(most, max(all_steps * self._exact.cost(cloud) / 2, 1e4))
        signals = _signals(cloud.at(self._span[0], {}), self._span[1])
        return Trial(
            self._exact, cloud, replace(trip, most=most), signals, self._demand.risk, self._old.scales
        )

    @functools.cached_property
    def _can_run_all(self) -> bool:
        steps = min(_ONE_PREDICTION, _WHOLE_RUN / self._demand.runs) / self._per_step
        lives = [(choice.finding.life - self._cloud.time) / self._cloud.dt for choice, _ in self._tried]
        return not (lives and 4 * steps < min(lives) < math.inf) and self._ends_within(steps)

    def _ends_within(self, steps: float) -> bool:
        """Whether the trip, or else nearly every life, takes no more than so many steps."""
        cloud, trip = self._cloud, self._trip
        end, first = cloud.time + steps * cloud.dt, np.arange(min(LANES, len(cloud)))
        if trip.end <= end:
            return True
        pilot = replace(trip, reference=trip.reference.futures(first), end=end, most=steps)
        return bool(np.isinf(self._exact.run(cloud.take(first), pilot).end).mean() < 0.04)

    def _candidates(self, name: MethodName) -> Iterator[Method]:
        cloud, system = self._cloud, self._cloud.system
        possible = {
            "slow": _has_slow(cloud, False),
            "implicit": not (system.equations.discrete and system.noisy) and not self._counts_noise(),
        }
        narrow = self._demand.box and self._old.grid and not self._old.grid.refined
        if self._kept and self._kept.name == name and not narrow:
            yield self._kept
        elif name != "averaged" and (self._named or possible[name]):
            yield _long_steps(name, cloud, self._trial.signals)
        if name == "averaged":
            yield from self._averaged()

    def _counts_noise(self) -> bool:
        """Whether noise moves the stress of a fatigue, whose cycles long steps would then smooth away."""
        model, law = self._exact.model, self._exact.law
        return not sources(model, law, map(symbol, model.memory)).isdisjoint(self._exact.noises(self._cloud))

    def _averaged(self) -> Iterator[Averaged]:
        cloud, trial, trip = self._cloud, self._trial, self._trial.trip
        life = trip.end - cloud.time
        every_sample = self._demand.runs * self._per_step * life / cloud.dt
        for _ in range(3):  # what is slow depends on the life, which is not known before
            scales = trial.scales_for(life)
            survey = Survey(cloud, self._exact, scales, trial.signals, trip)
            self._rough, life = survey.rough, survey.life
            if trial.scales_for(life) is scales:
                break
        if self._named or not (survey.rough.is_outpaced(trip, cloud.dt) and self._can_run_all):
            box = self._demand.box
            design = (
                functools.partial(survey.design_for, box.levels(cloud.time, trip.end))
                if box
                else survey.design
            )
            for method in map(design, (False, True)):
                method.bursts.allowed = (
                    2 * _TABLE
                    if box
                    else _TABLE
                    if self._named
                    else min(_TABLE, max(every_sample / 20, _TABLE / 10))
                )
                yield method
                if method.grid.settled > SETTLED:
                    break  # it was made coarse to be affordable at all

    def _passes(self, name: MethodName, method: Method, brisk: bool) -> bool:
        averaged = method if isinstance(method, Averaged) else None
        try:
            pieces = len(self._trip.reference.times) + len(knots_of(self._trial.signals))
            found = Finding(
                False, reason="the equations have cycles or pulses in time that long steps may pass over"
            )
            if averaged or all(signal.traceable for signal in self._trial.signals):
                most, box = _BRISK + _BRISK_PIECE * pieces if brisk else math.inf, self._demand.box
                found = audit_box(box, self._trial, method, most) if box else self._trial.audit(method, most)
        except Unaffordable as cause:
            if averaged or not self._named:
                raise
            found = Finding(False, reason=str(cause))
        finally:
            if averaged:
                averaged.bursts.allowed = math.inf
        scales, grid = (averaged.scales, averaged.grid) if averaged else (self._trial.scales, None)
        self._tried.append((Choice(name, found, *self._span, scales, grid, self._slow_off), method))
        if name == "slow" and not found.agrees:
            self._slow_off = max(found.discrepancy or 0.0, found.miscount) or found.discrepancy
        return found.agrees


def _badness(chosen: Chosen) -> tuple[bool, float]:
    """Of methods that are not shown to agree, the averaged one leaves out least."""
    choice = chosen[0]
    return (
        choice.name != "averaged",
        math.inf if choice.finding.discrepancy is None else choice.finding.discrepancy,
    )


def _has_slow(cloud: Cloud, sure: bool) -> bool:
    model, law = cloud.system.equations, cloud.control.law
    fits = model.tracked in (law.follows, ("reference",) * len(law.follows))
    if law.decided or not (model.slow and fits and (law.exact or not sure)):
        return False
    try:
        slow_equations(_model(cloud), law)
    except InputError:  # it cannot give a total
        return False
    return True


def _unmeasurable(cloud: Cloud) -> str | None:
    """Why the simulator's own loop cannot be run ahead, if so."""
    try:
        law = exact_for(cloud).law
    except InputError:
        if cloud.control.law.pure:
            return _NO_SENSOR
        return _NO_STAND_IN
    if not (law.open_loop or math.isclose(cloud.period * cloud.dt, cloud.control.period, rel_tol=1e-6)):
        return _OFF_BEAT
    return None


def smooth_method(method: Method) -> Method:
    """A method whose lives, without noise, change smoothly with the reference. It need not be accurate."""
    if isinstance(method, EverySample):
        return LongSteps("implicit", smooth_equations(method.model, method.law), NO_TIMES)
    return method


def _signals(cloud: Cloud, end: float) -> tuple[Signal, ...]:
    return scan(cloud, Law({}) if _unmeasurable(cloud) else exact_for(cloud).law, end)


def _long_steps(name: MethodName, cloud: Cloud, signals: tuple[Signal, ...]) -> LongSteps:
    system, law = cloud.system, cloud.control.law
    model = _model(cloud)
    if name == "slow":
        if law.decided:
            raise InputError(
                f'slow() knows nothing of {law.decided[0]}, which is decided: use method = "auto"'
            )
        if len(model.tracked) != len(law.follows) or not model.slow:
            raise InputError(f"{system.name} has no slow() that takes the {len(law.follows)} reference(s)")
        return LongSteps(name, slow_equations(model, law), knots_of(signals))
    if model.discrete and system.noisy:
        raise InputError(
            'long steps cannot stand for the noise of a model written with step(): use "averaged" or "full"'
        )
    return LongSteps(name, smooth_equations(model, driving(model, law)), knots_of(signals))
