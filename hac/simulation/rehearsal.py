"""Lives of the estimator's own model, with the real filter in the loop, on which a policy is tried.

The machines are drawn from the estimate, so nothing of the true plant is in them. They take turns on one rig,
whose arrays are swapped for each.
"""

import copy
import ctypes
import math
from dataclasses import replace

import numpy as np
from numpy.lib.array_utils import byte_bounds

from hac.aliases import Floats, Ints
from hac.controllers.base import state_names
from hac.controllers.closed_loop import driving
from hac.errors import InputError
from hac.estimators.base import Filter
from hac.estimators.bookkeeping.followed import needs_bookkeeping
from hac.estimators.observer import Observer
from hac.estimators.supervisor import Supervisor
from hac.missions.schedule import Schedule
from hac.native import callbacks
from hac.native.arrays import named_arrays
from hac.native.code import LANES
from hac.native.linking import address_of
from hac.native.random import new_keys
from hac.planners.base import Plan
from hac.policies.brief import Brief
from hac.policies.lookup import indices
from hac.policies.policy import Policy
from hac.policies.trials import Rehearsals
from hac.prognosis.choice import exact_for
from hac.prognosis.totals import TRACKING
from hac.scenarios.setup import Setup
from hac.simulation.loop import HEARD_AT, NOW, SAMPLE, STRIDE
from hac.simulation.plant_code import advancing, total_names
from hac.simulation.relay import Leg, Opening, Relay, enter, relay_lives
from hac.simulation.rig import Rig

_UPDATE, _VISIT, _PIECE = 15, 400, 100  # plain steps for a sample, a stage and a piece of the mission
_SCALAR, _EVALUATION = (
    4,
    2,
)  # steps of the model in vector registers: for the plant's own, and each of the filter's
_MEMORY, _BATCH = 2e8, 4096  # bytes and lives at once
_STRETCH = 3e9  # the work of whole lives, a stage of which is run between chances for Ctrl-C


def rehearsals_for(setup: Setup, brief: Brief, estimate: Filter, unread: bool) -> Rehearsals | None:
    """None if the model cannot feed its own filter. That is a spare one, which may be still `unread`."""
    origin = brief.origin
    model = origin.system.equations
    try:
        law = driving(model, origin.control.law)
    except InputError:
        return None
    if not origin.control.law.pure:
        return None
    fed = needs_bookkeeping(model) or set(estimate.inputs) <= set(model.inputs)
    if not fed or not set(estimate.sensors) <= model.sensors.keys():
        return None
    # A model may lack what follows the reference. That bears only on the tracking cost.
    follows = tuple(name if name in (*model.sensors, *model.inputs) else "time" for name in law.follows)
    stage = copy.copy(setup)
    stage.plant = stage.model = origin.system
    stage.control = replace(origin.control, law=replace(law, follows=follows))
    stage.signals = (model.inputs, tuple(model.sensors), setup.signals[2])
    stage.dt, stage.control_period, stage.duration = origin.dt, origin.period, float(brief.times[-1])
    stage.reading_period = max(round(setup.reading_period * setup.dt / origin.dt), 1)

    size = sum(array.size for array in named_arrays(estimate.data, "filter").values())
    steps, cost = brief.span / origin.dt, exact_for(origin).cost(origin)
    work = steps * (_UPDATE + cost * (_SCALAR + _EVALUATION * estimate.evaluations))
    work += len(brief.times) * (_VISIT + size / 4) + brief.pieces * _PIECE
    return Rehearsals(
        lambda count, rng: Rehearsal(stage, brief, estimate, unread, count, rng, work),
        work,
        min(int(_MEMORY / 8 / (size + 1000)) + 1, _BATCH),
        counts=brief.planner.total != TRACKING or follows == law.follows,
    )


class Rehearsal(Rig):
    def __init__(
        self,
        setup: Setup,
        brief: Brief,
        estimate: Filter,
        unread: bool,
        count: int,
        rng: np.random.Generator,
        work: float,
    ) -> None:
        observer = Observer(estimate, setup.scenario.estimator, Supervisor(), setup.signals, setup.duration)
        super().__init__(setup, setup.plant, 0, observer, None, False, setup.control)
        self._setup, self._brief, self._estimate, loop = setup, brief, estimate, self._loop
        self._at_once, (data, watch) = math.ceil(_STRETCH / work), self._filter()
        eq, law, cloud = setup.plant.equations, setup.control.law, brief.cloud(count, rng)
        loop.counters[SAMPLE] = math.floor(cloud.time / setup.dt + 1e-6)
        loop.counters[STRIDE] = 2**62  # no record is kept
        loop.times[[NOW, HEARD_AT]] = cloud.time
        loop.signals[: len(eq.inputs)] = [cloud.known[name] for name in eq.inputs]
        own = loop.z, loop.keys, loop.signals, loop.counters, loop.times, loop.integrals
        arrays = [*own, *named_arrays((estimate.data, observer.watch), "").values()]
        blocks = [
            *dict.fromkeys(byte_bounds(array) for array in arrays if array.size and array.flags.writeable)
        ]
        start = b"".join(ctypes.string_at(low, high - low) for low, high in blocks)
        # The last row keeps the rig as it was, for the filter is only lent.
        self._store = np.tile(np.frombuffer(start + bytes(-len(start) % 8)), (count + 1, 1))
        self._z, names = self._store[:count, : len(loop.z)], (*eq.states, *state_names(law))
        self._z[:, : len(names)] = cloud.rows(names).T
        self._store.view(np.uint64)[:count, len(loop.z) :][:, :LANES] = new_keys(rng, (count, LANES))
        self._relay = Relay(
            address_of(self._run, loop, data, watch, 0, 0.0, 0),
            address_of(self._observe, data, watch, loop.heard, 0.0, 0.0),
            address_of(self._summarise, data, loop.heard),
            np.array([(low, high - low) for low, high in blocks]),
            self._store.ctypes.data + self._store.strides[0] * np.arange(count + 1),
            np.zeros((count, self._estimated)),
            np.full(count, math.inf),
        )
        gains = [[self.control.start.get(x, {}).get(y, 0.0) for y in eq.sensors] for x in law.updates]
        shaped = np.array(gains, float).reshape(len(law.updates), len(eq.sensors))
        self._opening = Opening(advancing(eq, law, None).address, unread, len(eq.states), shaped)
        self._alive, soon = np.arange(count), cloud.time + setup.dt
        demand = brief.mission(soon, 1, rng)
        first = brief.planner.reference_under(Plan(), demand, cloud.time, soon)
        self._go(np.zeros(0), _setpoints(first, demand))

    def __len__(self) -> int:
        return len(self._alive)

    def look(self, policy: Policy, stage: int) -> tuple[Floats, Floats]:
        states = self._relay.summaries[np.ix_(self._alive, self._rows(policy.names))]
        return states, indices(policy.index, states)

    def true_index(self, policy: Policy) -> Floats:
        return indices(policy.index, self.truth(policy.names))

    def truth(self, names: tuple[str, ...]) -> Floats:
        return self._z[np.ix_(self._alive, self._rows(names))]

    def moments(self, life: int, names: tuple[str, ...]) -> tuple[Floats, Floats]:
        enter(self._relay, self._alive[life])
        try:
            (mean, covariance), rows = self._estimate.moments(), self._rows(names)
            return mean[rows], covariance[np.ix_(rows, rows)]
        finally:
            enter(self._relay, len(self._z))

    def advance(
        self, reference: Schedule, demand: Schedule, end: float, falls: Floats
    ) -> tuple[Floats, Floats]:
        planner, totals = self._brief.planner, total_names(self.plant.equations)
        total = self._z[:, totals.index(planner.total) - len(totals)]
        stops = np.array([self._reachable(time) for time in (*reference.times[1:].tolist(), end)])
        alive, before = self._alive, total[self._alive]
        self._go(stops, _setpoints(reference, demand))
        ends = self._relay.ends[alive]
        self._alive = alive[ends == math.inf]
        return ends, planner.sign * (total[alive] - before)

    def _go(self, stops: Floats, setpoints: Floats) -> None:
        try:
            for first in range(0, len(self), self._at_once):
                some = slice(first, first + self._at_once)
                leg = Leg(stops, setpoints[some] if len(setpoints) > 1 else setpoints)
                relay_lives(self._loop, *self._filter(), self._relay, self._alive[some], self._opening, leg)
                callbacks.raise_pending()
        finally:
            enter(self._relay, len(self._z))

    def _reachable(self, time: float) -> float:
        sample = self._setup.on_grid(time)
        return (
            sample if self.plant.equations.discrete or abs(sample - time) <= 1e-6 * self._setup.dt else time
        )

    def _rows(self, names: tuple[str, ...]) -> Ints:
        return np.array([self.plant.equations.states.index(name) for name in names], np.int64)


def _setpoints(planned: Schedule, demand: Schedule) -> Floats:
    """The loop's setpoint by future and piece, laid out as by `Rig.aim`."""
    demand = demand if np.array_equal(demand.times, planned.times) else demand.on(planned.times)
    ramps = planned.values, planned.slopes, demand.values, demand.slopes
    shape = max(len(planned.values), len(demand.values)), len(planned.times)
    parts = planned.times[:, None], demand.weights[:, None], *ramps
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], axis=2)
