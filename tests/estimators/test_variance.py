import numpy as np
import pytest

import hac
from tests.estimators.filtering import feed, started
from tests.support import changed, wiener


class Level(hac.Model):
    """A constant that is read directly: with a walk Q, its variance settles where P² / (R - P) = Q."""

    level, error = hac.State(hac.Normal(1.0, 1.0)), hac.Noise(std=1.0)

    def step(self):
        return {}

    def sensors(self):
        return {"y": self.level + self.error}


def walk_and_spread(estimate):
    out = np.zeros(2 + len(estimate.extras))
    estimate.summarise(estimate.data, out)
    return out[-1], out[1] ** 0.5 / out[0]


@pytest.mark.parametrize("first", [0.0, 1e-12, 1e-4, 10.0])
def test_the_default_gain_finds_the_walk_that_gives_the_goal_from_any_start(first):
    estimate = started(Level, 1, kind="ekf", variance_control=True, process_variance={"level": first})
    for k in range(1, 4000):
        feed(estimate, [1.0], k, 1)
    assert walk_and_spread(estimate) == pytest.approx((0.01**2 / 0.99, 0.1), rel=0.01)


def test_with_given_gains_it_is_the_papers_algorithm_with_negative_feedback():
    stages = [{"goal": 0.3, "until": 0.35, "gain": 0.01}, {"goal": 0.1, "gain": 0.002}]
    estimate = started(
        Level, 1, kind="ukf", variance_control={"stages": stages}, process_variance={"level": 0.1}
    )
    P, Q, stage = 1.0, 0.1, 0
    for k in range(1, 9000):
        P = 1 / (1 / (P + Q) + 1)
        stage = max(stage, P**0.5 < 0.35)
        Q *= 1 - stages[stage]["gain"] * (P**0.5 / stages[stage]["goal"] - 1)
        feed(estimate, [1.0], k, 1)
        assert walk_and_spread(estimate) == pytest.approx((Q, P**0.5), rel=0.08)
    assert (stage, P**0.5) == pytest.approx((1, 0.1), rel=0.03)


def test_a_restart_returns_to_the_first_stage_and_silence_changes_nothing():
    stages = [{"goal": 0.8, "until": 0.85, "gain": 0.01}, {"goal": 0.1, "gain": 0.01}]
    estimate = started(
        Level,
        1,
        kind="ekf",
        variance_control={"stages": stages},
        process_variance={"level": 1e-4},
        noise={"error": 30.0},
    )

    def change():
        """The relative change of the walk, per unit of the gain, over some readings."""
        before = walk_and_spread(estimate)[0]
        for k in range(10):
            feed(estimate, [1.0], k, 3)
        return np.log(walk_and_spread(estimate)[0] / before) / 0.3

    estimate.reset(0, hac.Normal(1.0, 0.2))
    assert change() == pytest.approx(1 - 0.2 / 0.1, rel=0.1)
    estimate.widen(np.array([0.96]))
    assert change() == pytest.approx(1 - 1.0 / 0.8, rel=0.1)
    before = walk_and_spread(estimate)[0]
    for k in range(100):
        feed(estimate, [np.nan], k, 10)
    assert walk_and_spread(estimate)[0] == before


@pytest.mark.parametrize("kind", ["ekf", "ukf"])  # checks/ adds the particle filter
@pytest.mark.parametrize("goal", [0.05, 0.2])
def test_it_holds_the_spread_of_a_learnt_rate_in_any_filter(kind, goal):
    estimator = {"kind": kind, "learn": ["rate"], "variance_control": {"stages": [{"goal": goal}]}}
    scenario = wiener(duration=6000, dt=0.5, plant__parameters={"limit": 1e3}, predictor__start=1e4)
    data = hac.run(changed(scenario, estimator=estimator)).trajectory
    late = data["time"] > 3000
    spread = (data["rate_high"] / data["rate_hat"] - 1)[late] / np.sqrt(2 / 0.05)
    assert spread.mean() == pytest.approx(goal, rel=0.12)
    assert data["rate_walk"][0] == 0 < data["rate_walk"][-1]


@pytest.mark.parametrize(
    ("control", "reason"),
    [
        (True, "no uncertain constant"),
        ({"states": ["waer"]}, "wear"),
        ({"stages": []}, "at least 1"),
        ({"stages": [{"goal": 0.1, "until": 0.2}]}, "last stage"),
        ({"stages": [{"goal": 0.5, "until": 0.4}, {"goal": 0.1}]}, "never end"),
        ({"stages": [{"goal": 0}]}, "goal"),
    ],
)
def test_bad_settings_are_refused(control, reason):
    with pytest.raises(hac.InputError, match=reason):
        hac.run(wiener(estimator__variance_control=control))
