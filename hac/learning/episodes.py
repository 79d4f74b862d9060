"""The environment. Its lives are the simulator's own, under an agent that answers with the action of each step."""

import math
import warnings
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from hac.advice.acting import observation_names
from hac.aliases import Floats
from hac.errors import InputError, about, unknown
from hac.model.distributions import to_number
from hac.native.random import stream
from hac.planners.agent import LARGEST, AgentPlanner, action_names, checked_action
from hac.planners.base import Planner
from hac.policies.planner import PolicyPlanner
from hac.prognosis.totals import TRACKING
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.simulation.life import Life


class _Answer:
    action: ArrayLike = ()

    def __call__(self, observation: Floats) -> ArrayLike:
        return self.action


class Environment(gymnasium.Env[Floats, Any]):
    def __init__(
        self, scenario: Scenario, penalty: float, maximise: str | None, minimise: str | None
    ) -> None:
        if maximise is not None and minimise is not None:
            raise InputError("give only one of maximise and minimise")
        with about("penalty"):
            self._penalty = to_number(penalty)
        if self._penalty < 0:
            raise InputError("penalty is taken off the reward, so it cannot be negative")
        planner, self._answer = scenario.planner, _Answer()
        self._settings = {
            key: getattr(planner, key) for key in planner.model_fields_set & {*Planner.model_fields}
        }
        self._scenario = scenario.with_changes(planner=self.planner(self._answer))
        setup = Setup(self._scenario)
        self._total, self._sign = maximise or minimise or TRACKING, 1.0 if maximise else -1.0
        if isinstance(planner, PolicyPlanner) and not (maximise or minimise):
            self._total, self._sign = planner.total, planner.sign
        if self._total not in setup.total_units:
            raise unknown(
                f"total of {setup.plant.name} to maximise or minimise:", self._total, setup.total_units
            )
        if setup.time("planner.start", planner.start) >= min(setup.planned_until(planner), setup.duration):
            raise InputError("planner.start: there is nothing left to decide by then")
        demand = setup.mission.realise(setup.duration, setup.unit, stream(0)).values
        if not setup.decisions and np.array_equal(*setup.planner.limits_for_demand(demand)):
            warnings.warn(
                "The limits leave the reference no room, so no action changes anything. Set planner.low and "
                "planner.high, or name something in planner.decide.",
                stacklevel=3,
            )
        self.observation_names = observation_names(setup)
        self.action_names = action_names(setup.planner, setup.signals[2])
        self.observation_space = gymnasium.spaces.Box(
            -LARGEST, LARGEST, [len(self.observation_names)], np.float64
        )
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, [len(self.action_names)], np.float32)
        self._life: Life | None = None
        self._gathered, self._seed = 0.0, 0
        self._actions: list[Floats] = []

    def __getstate__(self) -> dict[str, Any]:
        """A life's arrays share memory, which a copy of them would not. So a copy lives the episode again."""
        return vars(self) | {"_life": self._life is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _life=None)
        if state["_life"]:
            self._begin(self._seed)
            for action in state["_actions"]:
                self.step(action)

    def planner(self, agent: object) -> AgentPlanner:
        """The planner in which a trained agent acts as it does here."""
        return AgentPlanner(agent=agent, **self._settings)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """With a seed it is the life of `hac.run` with that seed."""
        super().reset(seed=seed)
        return self._begin(int(self.np_random.integers(2**31, 2**62)) if seed is None else seed)

    def _begin(self, seed: int) -> tuple[Floats, dict[str, Any]]:
        self._life, self._gathered = Life(self._scenario, seed, detail=False, waits=True), 0.0
        self._seed, self._actions = seed, []
        return self._go_on(self._life)

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if (life := self._life) is None:
            raise gymnasium.error.ResetNeeded("call reset() to start a life")
        self._answer.action = checked_action(action, self.action_names)
        self._actions.append(np.array(self._answer.action))
        life.resume()
        seen, info = self._go_on(life)
        total = life.rig.totals[self._total]
        reward = self._sign * (total - self._gathered) - self._penalty * info["early"]
        ended = bool(life.failure) or self._is_at_target(life)
        cut = not ended and life.rig.time >= life.end
        self._gathered, self._life = total, None if ended or cut else life
        return seen, reward, ended, cut, info

    def _go_on(self, life: Life) -> tuple[Floats, dict[str, Any]]:
        """Run to the next plan, or to the end. An event may move the target meanwhile."""
        while not (life.waiting or life.failure or self._is_at_target(life) or life.rig.time >= life.end):
            life.advance(min(life.advisor.target or math.inf, life.next_event))
        early = (
            bool(life.failure) and life.rig.time < (life.advisor.target or math.inf) - 1e-6 * life.setup.dt
        )
        info = {"time": life.rig.time, "failure": life.failure or "", "early": early}
        return life.advisor.observation(life.present()), info

    def _is_at_target(self, life: Life) -> bool:
        return life.rig.time >= life.setup.on_grid(life.advisor.target or math.inf)
