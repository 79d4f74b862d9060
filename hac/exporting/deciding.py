"""A fixed policy on the machine: the timetable of `advice.advisor`, around the kernels of `policies.tables`.

A plan settles a price and a level. Until the next one, the decisions follow the demand through the policy's table, and
each channel moves towards its decision at no more than its rate. The kernels are translated, and never run in Python.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from hac.advice.advisor import Advisor
from hac.advice.steering import OTHER_INPUT
from hac.aliases import Floats, Ints
from hac.errors import InputError
from hac.estimators.base import Filter
from hac.model.equations import symbol
from hac.model.quantities import Traced, as_quantities, to_expression
from hac.native.code import Code
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.lower import Scope
from hac.policies.planner import PolicyPlanner
from hac.policies.tables import Tables, cell_of, covers, index_of, life_at, settle
from hac.scenarios.setup import Setup
from hac.simulation.rehearsal import rehearsals_for

_DUE, _HURRIED, _PLANNED, _PRICE, _LEVEL, _BEYOND, _STRAYED, _CURRENT, _SINCE = range(9)
_HOPELESS = "No allowed decisions could meet the target life at the stated risk"


class Deciding(NamedTuple):
    tables: Tables
    rows: Ints
    """For each state that the policy reads, its place in the filter's summary."""
    places: Ints
    """And its place in `joint`, or -1 for one that is independent of the others."""
    joint: Floats
    """The filter's own covariance, of which the lower triangle counts."""
    estimated: int
    x: Floats
    covariance: Floats
    slopes: Floats
    seen: Floats
    """x as it was at the last plan."""
    plan: Floats
    unplanned: Floats
    """The setting before the first plan."""
    aim: int
    wanted: Floats
    origin: Floats
    """Where each channel stood when `wanted` last changed."""
    rates: Floats
    assumed: Floats
    """Each input as the policy took it, or NaN for one that is driven."""
    start: float
    every: float
    until: float
    dt: float
    reading_period: int


def new_deciding(setup: Setup, estimate: Filter, task: Floats) -> Deciding:
    planner, states, gaussian = setup.planner, estimate.system.equations.states, estimate.gaussian()
    assert isinstance(planner, PolicyPlanner) and gaussian
    policy, own = Advisor(setup, 0, False, rehearsals_for).new_policy(), gaussian.system.equations.states
    if note := policy.promised.note or _HOPELESS * (not policy.promised.feasible):
        warnings.warn(f"{note.rstrip('.')}.", stacklevel=5)
    if counted := set(policy.names) & set(estimate.system.equations.memory):
        raise InputError(f"this policy reads {min(counted)}, which the exported filter does not report")
    tables, n, follows = policy.tables, len(policy.names), len(setup.signals[2])
    prices = tables.prices._replace(table=_narrowed(tables.prices.table))
    start, until = setup.time("planner.start", planner.start), setup.planned_until(planner)
    unplanned = np.array([*np.zeros(follows), *(decision.initial for decision in planner.decisions)])
    aim, wanted = _aiming(planner, follows), 0 * unplanned
    aim(task, unplanned, wanted)
    inputs, law = setup.signals[0], setup.control.law
    driven = np.isin(inputs, [*law.commands, *law.follows])
    return Deciding(
        _in_one_piece(tables._replace(prices=prices, choices=_narrowed(tables.choices))),
        rows=np.array([states.index(name) for name in policy.names], np.int64),
        places=np.array([own.index(name) if name in own else -1 for name in policy.names], np.int64),
        joint=gaussian.data.P,
        estimated=len(states),
        x=np.zeros(n),
        covariance=np.zeros((n, n)),
        slopes=np.zeros(n),
        seen=np.zeros(n),
        plan=np.array([start, *np.zeros(_SINCE - 1), -1.0]),
        unplanned=unplanned,
        aim=aim.address,
        wanted=wanted,
        origin=0 * unplanned,
        rates=np.resize(planner.rates(), len(unplanned)),
        assumed=np.where(driven, math.nan, setup.plant.means(inputs)),
        start=start,
        every=setup.interval("planner.every", planner.every, until),
        until=until,
        dt=setup.dt,
        reading_period=setup.reading_period,
    )


def _narrowed(table: Ints) -> Ints:
    """The same numbers in as few bytes as hold them."""
    return table.astype(np.min_scalar_type(-int(table.max()) - 1))


def _in_one_piece(record: tuple[object, ...]) -> Tables:
    """A copy in which each array lies by itself, row by row."""
    parts = (
        _in_one_piece(x) if isinstance(x, tuple) else x.copy("C") if isinstance(x, np.ndarray) else x
        for x in record
    )
    return record._make(parts)  # type: ignore[attr-defined, no-any-return]


def _aiming(planner: PolicyPlanner, follows: int) -> Native:
    """f(demand, setting, wanted), from the planner's own arithmetic on symbols."""
    code, names = Code(), [f"{part}.{k}" for part in ("demand", "ease") for k in range(follows)]
    given, setting, wanted = code.array(), code.array(), code.array()
    if follows:
        demand, eases = as_quantities([Traced(symbol(name)) for name in names]).reshape(2, follows)
        limited = planner.limited_for_demand(demand, planner.offsets_for(demand, eases))
        scope = Scope(code).bind(names, [*given.load(follows), *setting.load(follows)])
        wanted.store(scope.all(map(to_expression, limited)))
    for k, decision in enumerate(planner.decisions, follows):
        wanted[k] = code.clip(setting[k], decision.low, decision.high)
    return code.compile()


@kernel
def hurry(d: Deciding) -> None:
    """Brings the next plan forward to now."""
    d.plan[_HURRIED] = 1.0


@kernel
def outdate(d: Deciding) -> None:
    """Notes that the task has changed."""
    d.plan[_CURRENT] = 0.0


@kernel
def is_due(d: Deciding, time: float) -> bool:
    """A plan on the timetable waits for the next reading."""
    now, interval, hurried = time + 1e-6 * d.dt, d.dt * d.reading_period, d.plan[_HURRIED] > 0
    d.plan[_HURRIED] = 0.0
    if not d.start <= now < d.until:
        return False
    return bool(hurried or now >= np.ceil(d.plan[_DUE] / interval - 1e-6 / d.reading_period) * interval)


@kernel
def make_plan(d: Deciding, time: float, summary: Floats, task: Floats) -> None:
    for i in range(len(d.x)):
        d.x[i] = d.seen[i] = summary[d.rows[i]]
        for j in range(len(d.x)):
            row, column = max(d.places[i], d.places[j]), min(d.places[i], d.places[j])
            d.covariance[i, j] = d.joint[row, column] if column >= 0 else 0.0
        d.covariance[i, i] = summary[d.estimated + d.rows[i]]
    _, price, level, covered = settle(d.tables, time, d.x, d.covariance, task, d.slopes)
    d.plan[_PRICE], d.plan[_LEVEL], d.plan[_BEYOND] = price, level, not covered
    d.plan[_DUE] = d.start + (np.floor((time + 1e-6 * d.dt - d.start) / d.every) + 1) * d.every
    d.plan[_PLANNED], d.plan[_CURRENT] = 1.0, 0.0


@kernel
def is_beyond(d: Deciding) -> bool:
    return bool(d.plan[_BEYOND] > 0)


@kernel(inline=False)
def is_unforeseen(d: Deciding, inputs: Floats) -> bool:
    """Whether the demand has left the range since the last plan, or an input is not as the policy took it."""
    for i in range(len(d.assumed) if d.plan[_PLANNED] else 0):
        if abs(inputs[i] - d.assumed[i]) > OTHER_INPUT * abs(d.assumed[i]):
            return True
    return bool(d.plan[_STRAYED] > 0)


@kernel
def _standing(d: Deciding, time: float, k: int) -> float:
    if d.plan[_SINCE] < 0.0 or math.isinf(d.rates[k]):
        return float(d.wanted[k])
    reach = d.rates[k] * max(time - d.plan[_SINCE], 0.0)
    return float(min(max(d.wanted[k], d.origin[k] - reach), d.origin[k] + reach))


@kernel
def decide(d: Deciding, time: float, task: Floats, channels: Floats) -> None:
    """Stores the reference and the other decisions for this time. At time 0 they start where they like."""
    if not d.plan[_CURRENT]:
        for k in range(len(d.origin)):
            d.origin[k] = _standing(d, time, k)
        if d.plan[_PLANNED]:
            d.plan[_STRAYED] = not d.plan[_BEYOND] and not covers(d.tables, d.seen, task)
            cell = cell_of(d.tables.conditions, d.seen, task)
            row = d.tables.choices[int(d.plan[_PRICE]), int(d.plan[_LEVEL]), cell]
            call(d.aim, task, d.tables.settings[row], d.wanted)
        else:
            call(d.aim, task, d.unplanned, d.wanted)
        d.plan[_CURRENT], d.plan[_SINCE] = 1.0, time if time > 0.0 else -1.0
    for k in range(len(d.origin)):
        channels[k] = _standing(d, time, k)


@kernel
def life_left(d: Deciding, summary: Floats, task: Floats, inputs: Floats) -> float:
    """At the pace of the plan in force. It is not known before the first plan, nor beyond the policy's range."""
    for i in range(len(d.x)):
        d.x[i] = summary[d.rows[i]]
    if not d.plan[_PLANNED] or d.plan[_BEYOND] or is_unforeseen(d, inputs) or not covers(d.tables, d.x, task):
        return math.nan
    index = index_of(d.tables.health, d.x)
    return float(life_at(d.tables, index, int(d.plan[_PRICE]), int(d.plan[_LEVEL])))
