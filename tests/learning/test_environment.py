"""The environment against Gymnasium's checker, and against runs with the same agent as their planner."""

import copy
import pickle
import warnings

import numpy as np
import pytest

import hac
from tests.support import changed, wiener

gymnasium = pytest.importorskip("gymnasium", reason="Gymnasium is not installed")

PLANNER = {"kind": "offset", "target_life": 120, "every": 10, "low": 0.2}
SWINGS = {"kind": "periodic", "period": 14, "values": [1.5, -0.2, 0.0, 2.0], "weights": [1, 2, 3, 4]}
JUMP = {"at": 43, "set": {"plant.wear": 0.0}}
SCENARIOS = {
    "steady": lambda: wiener(planner=PLANNER),
    "restarted, retargeted and rate-limited": lambda: wiener(
        planner=PLANNER | {"rate": 0.3, "start": 5},
        controller__reference=SWINGS,
        supervisor={"kind": "restart", "block": 0.5, "threshold": 4},
        estimator__every=0.5,
        events=[JUMP, {"at": 61.3, "set": {"planner.target_life": 77}}],
    ),
    "gains": lambda: changed(
        "servo",
        duration=400,
        planner={"kind": "none", "target_life": 400, "every": 40, "decide": {"controller.kp": [1.0, 400.0]}},
    ),
}


def wilful(observation):
    """It depends on all that it is shown."""
    return [1.2 * np.sin(1e3 * observation.sum())]


def episode(env, agent, seed):
    (observation, info), seen, rewards, ends = env.reset(seed=seed), [], [], [False]
    while not any(ends):
        seen.append(observation)
        observation, reward, *ends, info = env.step(agent(observation))
        rewards.append(reward)
    return np.array(seen), np.array(rewards), ends, info


@pytest.mark.parametrize("name", SCENARIOS)
def test_it_passes_the_checker_and_an_agent_does_the_same_as_a_planner(name):
    from gymnasium.utils.env_checker import check_env

    scenario = changed(SCENARIOS[name](), predictor__start=1e9)
    env, shown = hac.environment(scenario), []
    with warnings.catch_warnings(action="error"):
        check_env(env, skip_render_check=True)
    seen, rewards, ends, info = episode(env, wilful, 3)

    class Trained:
        def predict(self, observation, deterministic):
            shown.append(observation)
            return wilful(observation), None

    result = hac.run(scenario.with_changes(planner=env.planner(Trained())), seed=3)
    np.testing.assert_array_equal(seen, shown)
    assert ends == [True, False] and info["time"] == pytest.approx(result.target_life) and not info["early"]
    assert rewards.sum() == pytest.approx(-result.totals_at_target["tracking_cost"], rel=1e-12)
    assert bool(result.restarts) == ("restarted" in name)
    assert any("unstable" in warning for warning in result.warnings) == (name == "gains")


def test_actions_span_the_limits_of_any_demand_and_an_early_failure_costs_the_penalty():
    scenario = wiener(
        planner=PLANNER | {"target_life": 250}, controller__reference=SWINGS, predictor__start=1e9
    )
    env = hac.environment(scenario, penalty=7)
    for action, wanted in ((-1, {0.2, 0.0}), (0, {0.85, 0.0, -0.1, 1.1}), (5, {1.5, -0.2, 0.0, 2.0})):
        planner = env.planner(lambda observation, action=action: action)
        followed = hac.run(scenario.with_changes(planner=planner)).trajectory["reference"]
        assert set(followed.round(9)) == wanted
    _, rewards, ends, info = episode(env, lambda _: 1, 0)
    assert rewards.sum() == pytest.approx(-7) and ends[0] and info["early"] and info["failure"] == "worn"
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0.0])


def test_it_observes_nothing_that_the_sensors_do_not_tell():
    blind = [{"at": 0, "set": {"sensors.wear": "off"}}]
    seen = [
        episode(hac.environment(wiener(planner=PLANNER, duration=50, events=blind + more)), wilful, 1)
        for more in ([], [JUMP])
    ]
    np.testing.assert_array_equal(seen[0][0], seen[1][0])
    assert seen[0][2] == [False, True] and len(seen[0][1]) == 5


def test_a_copy_in_mid_life_goes_on_as_the_original_does():
    scenario = wiener(planner=PLANNER, estimator__every=0.7)
    env, life = hac.environment(scenario), hac.Simulation(changed(scenario, planner=None))
    env.reset()
    env.step([0.3])
    envs = copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env
    assert len({(*each.step([-0.2])[0], each.step([1])[1], *each.reset()[0]) for each in envs}) == 1
    life.advance(5)
    life.predict()
    lives, ends = (copy.deepcopy(life), life), set()
    for each in lives:
        each.advance(40)
        ends.add(tuple(each.result().trajectory[name][-1] for name in ("wear", "wear_hat")))
    assert len(ends) == 1


def test_refusals():
    scenario = wiener(planner=PLANNER)
    env = hac.environment(scenario)
    env.reset()
    with pytest.warns(UserWarning, match="no room"):
        hac.environment(wiener(controller__reference=0.0))
    for attempt, cause in (
        (lambda: env.step([0.0, 1.0]), "one number from -1 to 1 for each of reference"),
        (lambda: env.step([np.nan]), "one number"),
        (lambda: env.planner(3), "no agent"),
        (lambda: hac.run(scenario.with_changes(planner=env.planner(lambda x: None))), "the agent at 0"),
        (lambda: hac.environment(scenario, maximise="money"), "tracking_cost"),
        (lambda: hac.environment(scenario, penalty=-1), "negative"),
        (lambda: hac.environment(wiener(estimator={"kind": "none"})), "needs an estimator"),
    ):
        with pytest.raises(hac.InputError, match=cause):
            attempt()
