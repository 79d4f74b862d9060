"""Parameters that a planner decides: the same law as with those values stated, and no bump when they change."""

import numpy as np
import pytest

import hac
from tests.controllers.rigs import Mixer
from tests.planners.deciders import PI, heater, pi_by_hand, told

WIRING = {"sensor": "heat", "input": "power", "reference": 1.0}
LINEAR = WIRING | {"kind": "linear", "system": {"A": [[0]], "B": [[0.5]], "C": [[1]], "D": [[1.0]]}}
LEAD = WIRING | {"kind": "linear", "system": {"num": [2, 3, 1], "den": [1, 4, 0]}}


class Watchful(hac.ControlLaw):
    """A PI law with conditional integration, a timer, a flag and a count of energy, which all act on the command."""

    integral = hac.State(0.0)
    timer = hac.State(0.0)
    warm = hac.State(0.0)
    energy = hac.State(0.0)
    kp = hac.Parameter(1.0, low=0, high=10)
    most = hac.Parameter(5.0)

    def wanted(self, error):
        return self.kp * error * (1 - self.energy / 1000) + self.integral + 0.01 * (self.timer + self.warm)

    def commands(self, reference, readings):
        return {"power": np.minimum(self.wanted(reference - readings["heat"]), self.most)}

    def step(self, reference, readings):
        error = reference - readings["heat"]
        return {
            "integral": self.integral + np.where(self.wanted(error) < self.most, 0.5 * error * self.dt, 0),
            "timer": self.timer + self.dt,
            "warm": np.where(readings["heat"] > 0.2, 1, self.warm),
            "energy": self.energy + readings["heat"] * self.dt,
        }


OWN = {"kind": "equations", "model": Watchful, "tracks": "heat", "reference": 1.0}


def stated(controller):
    return hac.run(heater(controller, {"kind": "none"})).trajectory


@pytest.mark.parametrize(
    ("controller", "values", "same"),
    [
        (PI, {"kp": 3.0, "ki": 2.0, "high": 1.2}, PI | {"kp": 3.0, "ki": 2.0, "high": 1.2}),
        (LEAD | {"high": 1.5}, {"gain": 2.0, "high": 1.2}, LEAD | {"gain": 2.0, "high": 1.2}),
        (
            LINEAR,
            {"B.0.0": 2.0, "D.0.0": 3.0},
            LINEAR | {"system": LINEAR["system"] | {"B": [[2.0]], "D": [[3.0]]}},
        ),
        (
            {"kind": "loops", "reference": 1.0, "loops": [PI | {"reference": None}]},
            {"loops.0.kp": 3.0},
            PI | {"kp": 3.0},
        ),
    ],
)
def test_a_constant_decision_is_the_stated_value(controller, values, same):
    values = {f"controller.{name}": value for name, value in values.items()}
    found = told(controller, dict.fromkeys(values, (0.1, 5)), values)
    np.testing.assert_allclose(found["power"], stated(same)["power"], atol=1e-10)
    for name, value in values.items():
        assert (found[name] == value).all()


def test_changing_gains_are_those_of_the_velocity_form():
    values = {"controller.kp": [1.0, 4.0, 0.2], "controller.ki": [0.5, 0.1, 1.0]}
    found = told(PI, dict.fromkeys(values, (0, 5)), values, (0, 0.5, 1.5))
    expected = pi_by_hand(found["controller.kp"], found["controller.ki"])
    np.testing.assert_allclose(found["power"][:-1], expected[:-1], atol=1e-5)
    assert found["controller.kp"][[4, 5, 14, 15]].tolist() == [1.0, 4.0, 4.0, 0.2]


@pytest.mark.parametrize(("controller", "name"), [(LEAD, "gain"), (OWN, "kp")])
def test_a_change_of_gain_makes_no_bump(controller, name):
    name = f"controller.{name}"
    changed, kept = (told(controller, {name: [0, 5]}, {name: [1, x]}, (0, 0.5))["power"] for x in (4, 1))
    np.testing.assert_allclose(changed[:6], kept[:6], atol=1e-12)
    assert abs(changed[6:] - kept[6:]).max() > 0.05


def test_only_the_integral_is_shifted():
    plan = {"decide": {"controller.kp": [0, 5]}, "times": (0, 0.5)}
    memories = []
    for kp in (1, 4):
        life = hac.simulation.life.Life(heater(OWN, plan | {"values": {"controller.kp": [1, kp]}}))
        life.advance(0.6)
        memories.append(life.rig.memory[:4])
    assert (memories[0] != memories[1]).tolist() == [True, False, False, False]


def test_an_integral_that_cannot_move_is_left_alone():
    found = told(PI | {"ki": 0.0}, {"controller.kp": [0, 5]}, {"controller.kp": [1, 4]}, (0, 5))
    assert found["heat"][[49, -1]] == pytest.approx([1 / 2, 4 / 5], abs=1e-4)


@pytest.mark.parametrize(("controller", "name"), [(PI, "high"), (OWN, "most")])
def test_a_lowered_limit_acts_at_once_and_a_raised_one_lets_go(controller, name):
    values = {f"controller.{name}": [5, 0.3, 5], "controller.kp": [1, 2, 2]}
    found = told(controller, dict.fromkeys(values, (0.1, 5)), values, (0, 5, 8))
    assert found["power"][49] > 0.9
    assert (found["power"][50:80] == 0.3).all()
    assert found["heat"][-1] == pytest.approx(1, abs=0.05)


class WornMixer(Mixer):
    wear = hac.State(0.0)

    def rates(self):
        return super().rates() | {"wear": 0.001 * self.p**2}

    def failures(self):
        return {"worn": self.wear >= 1}


class Coupled(hac.ControlLaw):
    i = hac.State(0.0)
    j = hac.State(0.0)
    gain = hac.Parameter(1.0)

    def commands(self, reference, readings):
        a, b = self.gain * (reference - [readings["a"], readings["b"]])
        return {"p": np.clip(a + self.i + 0.3 * self.j, -9, 9), "q": b + self.j - 0.3 * self.i}

    def rates(self, reference, readings):
        return {"i": reference[0] - readings["a"], "j": reference[1] - readings["b"]}


MATRICES = {"A": np.zeros((2, 2)), "B": np.eye(2), "C": [[1, 0.3], [0.2, 1]], "D": np.eye(2)}


@pytest.mark.parametrize(
    "controller",
    [
        {"kind": "linear", "system": MATRICES, "sensor": ["a", "b"], "input": ["p", "q"]},
        {"kind": "equations", "model": Coupled, "tracks": ["a", "b"]},
    ],
)
def test_coupled_integrators_keep_every_command(controller):
    controller, name = controller | {"reference": [1.0, 0.5]}, "controller.gain"
    changed, kept = (
        told(controller, {name: [0, 5]}, {name: [1, x]}, (0, 0.5), plant={"model": WornMixer}) for x in (2, 1)
    )
    for command in "pq":
        np.testing.assert_allclose(changed[command][:6], kept[command][:6], atol=1e-12)
        assert abs(changed[command] - kept[command]).max() > 0.01
