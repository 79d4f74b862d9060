"""Steering by a policy: when to work one out, from what, and the plan that it gives now."""

import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple, cast

import numpy as np

from hac.advice.briefing import briefing, fingerprint
from hac.advice.foresight import Foresight
from hac.aliases import Floats
from hac.errors import InputError
from hac.estimators.base import Filter
from hac.native.random import stream
from hac.policies.brief import Brief
from hac.policies.design import Goal, design
from hac.policies.lookup import tasks_of
from hac.policies.planner import RISK, PolicyPlanner, Rule
from hac.policies.policy import Policy, Promise
from hac.policies.tables import cell_of, covers, index_of, settle, spread_of
from hac.policies.trials import Rehearsals
from hac.prognosis.forecaster import Forecaster
from hac.progress import unless_quick
from hac.scenarios.setup import Setup

Rehearse = Callable[[Setup, Brief, Filter, bool], Rehearsals | None]
"""Offers simulated lives, given a spare copy of the filter and whether it has yet to be read to."""

FRESH, DOUBTED, CHANGED, RETARGETED = range(4)
"""How far the policy in force is out of date. Each calls for more to be done anew than the one before."""
_SHARED: dict[Hashable, tuple[Policy, Forecaster]] = {}
_LOCK, _MOST_SHARED, _MOST_PROMISES = threading.RLock(), 32, 300
_PATIENCE = 0.1  # of a policy's span: how long it stands before mere doubts can replace it
OTHER_INPUT = 1e-3
"""The share by which an undriven input may differ from the one planned for. Wear can be very steep in a temperature."""
_FAR_INPUT, _SHARPER = 0.03, 0.4
_BEYOND = "The machine or its demand was beyond what the policy was worked out for, so the safest decisions were taken"
_UNFORESEEN = "An input is not what the fixed policy was worked out for, so its risk may not hold"
_UNHEEDED = "A change was announced that a fixed policy cannot take into account, so its risk may not hold"


class Moment(NamedTuple):
    """All that a plan needs while the policy stands."""

    planner: PolicyPlanner
    time: float
    demand: Floats
    inputs: Mapping[str, float]
    states: tuple[str, ...]
    mean: Floats
    covariance: Floats


class Views(NamedTuple):
    """What it takes to work a policy out. It is made only when asked for."""

    present: Callable[[], Foresight]
    new: Callable[[], Foresight]
    """Of a machine that has not been read yet."""
    spare: Callable[[bool], Filter]
    """A copy of that machine's filter or, if asked with False, of the present one."""


class Steering:
    def __init__(self, setup: Setup, rehearse: Rehearse | None) -> None:
        self._setup, self._rehearse = setup, rehearse
        self.policy: Policy | None = None
        self.first: Policy | None = None
        self.promises: list[Promise] = []
        """One for each policy that has been in force."""
        self.stale = FRESH
        self._inputs: dict[str, float] = {}
        """The inputs that nothing drives, as the policy took them."""
        self._delivered = 0.0
        """The reward that earlier policies are expected to have gathered."""

    def outdate(self, how: int) -> None:
        self.stale = max(self.stale, how)

    def plan(self, now: Moment, views: Views) -> Rule:
        """The plan now, by a policy that is first worked out if need be."""
        planner, time, follows = now.planner, now.time, len(now.demand)
        # Under a demand, the policy for a new machine also tells what has been delivered before the first plan.
        if self.policy is None and (planner.fixed or not self.stale or (planner.demand and time > 0)):
            stale = self.stale
            self.take_shared(views.present(), views)
            self.stale = stale
        if self.policy is None or (not planner.fixed and (stale := max(self.stale, self._doubts(now)))):
            self._work_out(now, views, stale if self.policy else RETARGETED)
        assert self.policy
        tables, (states, covariance), promise = self.policy.tables, self._estimates(now), self.policy.promised
        task = self._task(now, views)
        _, price, level, covered = settle(tables, time, states, covariance, task, np.zeros(len(states)))
        setting = tables.settings[tables.choices[price, level, cell_of(tables.conditions, states, task)]]
        note = _UNFORESEEN if planner.fixed and self._other_inputs(now) else promise.note
        return Rule(
            planner.offsets_for(task[:-1], setting[:follows]) if follows else 0.0,
            feasible=promise.feasible,
            note=_BEYOND if not covered else _UNHEEDED if self.stale > DOUBTED else note,
            decisions={d.name: value for d, value in zip(planner.decisions, setting[follows:], strict=True)},
            tables=tables,
            cuts=self.policy.cuts,
            states=states,
            price=price,
            level=level,
        )

    def _task(self, now: Moment, views: Views) -> Floats:
        """The demand and its weight, as the policy looks at them. On a ramp that is halfway to the next plan."""
        assert self.policy
        ahead = self.policy.cuts[self.policy.cuts > now.time + 1e-6 * self._setup.dt]
        if not len(ahead) and not self.policy.tables.conditions.scales[-1]:
            return np.append(now.demand, 1.0)
        end = float(ahead[0]) if len(ahead) else now.time + self._setup.dt
        mission = views.present().futures(end, 1, stream(0)).between(now.time + 1e-6 * self._setup.dt, end)
        return np.asarray(tasks_of(mission, end)[0, 0])

    def _estimates(self, now: Moment) -> tuple[Floats, Floats]:
        assert self.policy
        rows = [now.states.index(name) for name in self.policy.names]
        return now.mean[rows], now.covariance.take(rows, 0).take(rows, 1)

    def take_shared(self, view: Foresight, views: Views) -> None:
        """Take the policy for a new machine, which all lives with the same settings have in common."""
        key = fingerprint(view), self._rehearse
        with _LOCK:
            if key not in _SHARED:
                if not (new := views.new()).belief.ready:
                    if cast(PolicyPlanner, view.planner).fixed:
                        raise InputError(
                            "a fixed policy needs an estimator that has an estimate from the start"
                        )
                    return
                goal = self._goal(cast(PolicyPlanner, new.planner), None)
                _SHARED[key] = self._designed(new, views, True, goal, None), new.forecaster
                for old in list(_SHARED)[:-_MOST_SHARED]:
                    del _SHARED[old]
            policy, forecaster = _SHARED[key]
        vars(view.forecaster).update(vars(forecaster))
        names = self._setup.plant.equations.inputs
        self._adopt(policy, view, dict(zip(names, self._setup.plant.means(names), strict=True)))

    def _other_inputs(self, now: Moment, share: float = OTHER_INPUT) -> bool:
        return any(abs(now.inputs.get(k, x) - x) > share * abs(x) for k, x in self._inputs.items())

    def _doubts(self, now: Moment) -> int:
        """Whether the machine has left, unannounced, what the policy was worked out for."""
        assert self.policy
        policy, time, (states, covariance) = self.policy, now.time, self._estimates(now)
        start, end = policy.promised.time, policy.prices.edges[-1]
        if self._other_inputs(now) or not covers(policy.tables, states, np.array(now.demand, float)):
            patient = len(self.promises) > 1 and time - start < _PATIENCE * (end - start)
            return (
                FRESH if patient and not self.stale and not self._other_inputs(now, _FAR_INPUT) else CHANGED
            )
        if time <= policy.watched or not policy.promised.risk:
            return FRESH
        planned = np.interp(time, policy.prices.edges, policy.spreads)
        spread = spread_of(policy.index, states, covariance, np.zeros(len(states)))
        sharper = spread < _SHARPER * planned and planned > 0.01 * (end - time)
        return DOUBTED if sharper and time - start >= _PATIENCE * (end - start) else FRESH

    def _work_out(self, now: Moment, views: Views, stale: int) -> None:
        policy, view, left = self.policy, views.present(), None
        if policy and policy.promise:
            self._delivered += policy.reward_by(now.time)
            if stale < RETARGETED and policy.promise.risk and policy.promise.feasible:
                states = self._estimates(now)[0]
                cell = cell_of(policy.conditions, states, self._task(now, views))
                left = policy.risk_left(now.time, cell, index_of(policy.index, states))
        goal, before = self._goal(now.planner, left), policy if stale == DOUBTED else None
        self._adopt(self._designed(view, views, False, goal, before), view, view.origin.known)

    def _goal(self, planner: PolicyPlanner, left: float | None) -> Goal:
        """`left` is the risk that an earlier policy hands on."""
        if planner.target_life is None:
            return Goal()
        if planner.minimise == RISK:
            return Goal(reward=sum(planner.demand.values()) - self._delivered if planner.demand else None)
        return Goal(planner.risk if left is None else min(max(left, planner.risk / 10), planner.risk))

    def _designed(
        self, view: Foresight, views: Views, unread: bool, goal: Goal, before: Policy | None
    ) -> Policy:
        with unless_quick("The policy is being worked out. That can take a minute or two."):
            brief, lattice = briefing(view, before)
            rehearsals = self._rehearse and self._rehearse(self._setup, brief, views.spare(unread), unread)
            return design(brief, lattice, goal, rehearsals, before)

    def _adopt(self, policy: Policy, view: Foresight, inputs: Mapping[str, float]) -> None:
        assert policy.promise
        law, names = view.origin.control.law, view.origin.system.equations.inputs
        idle = [name for name in names if name in inputs and name not in (*law.commands, *law.follows)]
        self._inputs = {name: float(inputs[name]) for name in idle}
        self.policy, self.first, self.stale = policy, self.first or policy, FRESH
        self.promises.append(policy.promise)
        del self.promises[1:-_MOST_PROMISES]

    def snapshot(self) -> dict[str, Any]:
        """All that changes, as plain values."""
        promises = [asdict(promise) for promise in self.promises]
        found = {
            "stale": self.stale,
            "inputs": self._inputs,
            "delivered": self._delivered,
            "promises": promises,
        }
        return found | {"policy": self.policy and self.policy.packed}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.stale, self._inputs, self._delivered = saved["stale"], saved["inputs"], saved["delivered"]
        self.promises = [Promise(**promise) for promise in saved["promises"]]
        self.first = self.policy = saved["policy"] and Policy.unpack(saved["policy"])
