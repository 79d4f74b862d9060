import numpy as np
import pytest

import hac
from hac.model.trace import trace
from hac.native.lower import evaluator

METHODS = ["euler", "rk4", "implicit"]


class Block(hac.Model):
    """It slides to rest in 1.03 s, and then only ages."""

    v, wear = hac.State(3.0), hac.State(0.0)

    def rates(self):
        return {"v": -2.9 * hac.friction(self.v, 1.0), "wear": abs(self.v) + 1e-3}

    def failures(self):
        return {"worn": self.wear >= 9 / 5.8 + 1}


class Sledge(hac.Model):
    x, v = hac.State(0.0), hac.State(0.0)
    push, spring = hac.Input(0.0), hac.Parameter(0.0)
    mass, level, breakaway = hac.Parameter(2.0), hac.Parameter(3.0), hac.Parameter(5.0)
    error = hac.Noise(std=0.01)

    def rates(self):
        grip = hac.friction(self.v, self.level, self.breakaway)
        return {"x": self.v, "v": (self.push - self.spring * self.x - grip) / self.mass}

    def sensors(self):
        return {"x": self.x + self.error}


def rows(model, duration, dt=0.01, **plant):
    result = hac.run(hac.Scenario(duration=duration, dt=dt, plant={"model": model, **plant}))
    assert not result.warnings
    return result.trajectory


@pytest.mark.parametrize("method", METHODS)
def test_a_block_comes_to_rest_and_only_ages(method):
    result = hac.run(hac.Scenario(duration=3000, dt=0.01, plant={"model": Block, "method": method}))
    # Euler's method adds up the speed at the start of each step, and so is dt / 2 times 3 m/s too far.
    assert result.end_of_life == pytest.approx(985 if method == "euler" else 1000, abs=0.3)
    assert not result.warnings


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("push", "speed"), [(2, 0), (4.99, 0), (-4.99, 0), (5.01, 10.05), (-6, -15)])
def test_it_holds_below_the_breakaway_and_slides_above(method, push, speed):
    found = rows(Sledge, 10, method=method, inputs={"push": push})
    assert found["v"][-1] == pytest.approx(speed, abs=1e-11)
    assert found["x"][-1] == pytest.approx(speed * 5, rel=2e-3, abs=1e-13)


@pytest.mark.parametrize("method", ["rk4", "implicit"])
@pytest.mark.parametrize(("breakaway", "rest"), [(3.0, 0.1), (5.0, -0.5), (12.0, 0.7)])
def test_a_spring_loses_the_same_amplitude_in_each_swing(method, breakaway, rest):
    """Twice the level over the stiffness, here 0.6: from 1.9 to -1.3, 0.7, -0.1; from 2.3 to -1.7, 1.1, -0.5."""
    start = {0.1: -1.9, -0.5: 2.3, 0.7: 1.9}[rest]
    parameters = {"spring": 10, "breakaway": breakaway + 0.5}
    found = rows(Sledge, 20, 0.002, method=method, initial={"x": start}, parameters=parameters)
    assert found["x"][found["time"] > 10] == pytest.approx(rest, abs=1e-3)
    assert np.ptp(found["x"][found["time"] > 10]) < 1e-13


class Stack(hac.Model):
    """A push on a load of 100 kg that lies on a board of 1 kg, which lies on the floor and against a rail."""

    load, board = hac.State(0.0), hac.State(0.0)
    push, top = hac.Input(), hac.Parameter(10.0)

    def rates(self):
        between = hac.friction(self.load - self.board, self.top)
        below = hac.friction(self.board, 3.0) + hac.friction(self.board, 1.0)
        return {"load": (self.push - between) / 100, "board": between - below}


@pytest.mark.parametrize(
    ("push", "top", "speeds"),
    [(3.9, 10, (0, 0)), (5.01, 10, (0.01, 0.01)), (3.9, 2, (0.019, 0)), (1010, 10, (10, 6))],
)
def test_contacts_that_move_each_other(push, top, speeds):
    found = rows(Stack, 1, inputs={"push": push}, parameters={"top": top})
    assert (found["load"][-1], found["board"][-1]) == pytest.approx(speeds, abs=1e-9)


class Train(hac.Model):
    """Four shafts joined by clutches, with a brake on the last."""

    speeds, inertias = hac.State([4.0, 0, 0, 0]), hac.Parameter([1.0, 2, 3, 4])
    levels = hac.Parameter([1.0, 1, 1, 0.01])

    def rates(self):
        torques = hac.friction(np.append(-np.diff(self.speeds), self.speeds[-1]), self.levels)
        return {"speeds": (np.append(0, torques[:-1]) - torques) / self.inertias}


def test_four_contacts_lock_and_keep_their_momentum():
    found = rows(Train, 20)
    assert [found[f"speeds_{i}"][-1] for i in range(4)] == pytest.approx([(4 - 0.01 * 20) / 10] * 4, abs=1e-9)


def test_the_slopes_of_coupled_contacts():
    eq = trace(Stack).equations
    by, rates = ("load", "board", "push", "top"), tuple(eq.dynamics.values())
    for point in np.random.default_rng(0).uniform([-0.05, -3, -9, 1], [0.05, 3, 9, 9], (40, 4)):

        def at(function, x):
            return function(dict(zip(by, x, strict=True)) | {"dt": 1.0})

        steps = [at(evaluator(rates), point + h) - at(evaluator(rates), point - h) for h in 1e-6 * np.eye(4)]
        assert at(evaluator(rates, by), point) == pytest.approx(np.transpose(steps) / 2e-6, abs=1e-6)


def test_in_discrete_time_and_on_an_imposed_slip():
    class Stepped(hac.Model):
        v, heat, belt = hac.State(1.0), hac.State(0.0), hac.Input(-2.0)

        def step(self):
            return {
                "v": self.v + self.dt * (0.5 - hac.friction(self.v, 2.0)),
                "heat": self.heat + self.dt * self.belt * hac.friction(self.belt, 3.0),
            }

    found = rows(Stepped, 2, 0.1)
    assert found["v"] == pytest.approx(np.maximum(1 - 1.5 * found["time"], 0), abs=1e-12)
    assert found["heat"][-1] == pytest.approx(12)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "pf"])
def test_a_filter_learns_the_level_and_sees_the_stop(kind):
    scenario = hac.Scenario(
        duration=6,
        dt=0.01,
        plant={"model": Sledge, "initial": {"v": 3.0}, "inputs": {"push": 1.0}},
        estimator={"kind": kind, "learn": ["level"], "initial": {"level": hac.Normal(3.3, 0.3)}},
    )
    found = hac.run(scenario).trajectory
    assert found["level_hat"][-1] == pytest.approx(3, abs=0.01)
    assert (found["x_hat"][-1], found["v_hat"][-1]) == pytest.approx((4.5, 0), abs=0.005)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda v: hac.friction(v, 1), "subtract it"),
        (lambda v: -(hac.friction(v, 1) ** 3), "linear in the force"),
        (lambda v: -hac.friction(v, 2, 1), "not below it"),
    ],
)
def test_friction_that_makes_no_sense_is_refused(rate, words):
    model = type("Odd", (hac.Model,), {"v": hac.State(), "rates": lambda self: {"v": rate(self.v)}})
    with pytest.raises(hac.InputError, match=words):
        hac.Plant(model=model)
