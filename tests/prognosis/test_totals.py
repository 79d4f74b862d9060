"""Predictions carry totals: in every method, against closed forms and the simulator."""

from dataclasses import replace

import numpy as np
import pytest

import hac
from hac.missions.schedule import Schedule
from hac.prognosis.choice import Demand, choose
from hac.prognosis.method import Cloud, Trip
from hac.scenarios.setup import Setup


class Motor(hac.Model):
    """A speed under control, and wear that grows with it. `heat` bears on a total alone."""

    speed, wear, heat = hac.State(1.0), hac.State(0.0), hac.State(1.0)
    push = hac.Input()
    rate = hac.Parameter(1e-3)
    gust, scatter = hac.Noise(std=0.0), hac.Noise(std=0.0)

    def rates(self):
        return {
            "speed": self.push - self.speed + self.gust,
            "wear": self.rate * self.speed + self.scatter,
            "heat": self.speed**2 - self.heat,
        }

    def slow(self, speed):
        return {"wear": self.rate * speed + self.scatter}

    def sensors(self):
        return {"speed": self.speed}

    def failures(self):
        return {"worn": self.wear >= 1}

    def totals(self):
        return {"distance": 3 * self.speed, "energy": self.push * self.speed, "loss": self.heat}


def motor(rate=1e-3, gust=0.0, scatter=0.0):
    return hac.Scenario(
        duration=3 / rate,
        dt=0.05,
        plant={"model": Motor, "parameters": {"rate": rate}, "noise": {"gust": gust, "scatter": scatter}},
        controller=hac.PI(kp=1.0, ki=2.0, reference=1.0),
    )


def cloud_of(scenario, counted, count=256):
    setup = Setup(scenario)
    system, control = setup.plant, setup.control
    origin = Cloud.of(system, control, 0.0, control.first_memory({}), {})
    states = np.repeat(system.means(system.equations.states)[:, None], count, axis=1)
    return replace(origin.filled(states, np.random.default_rng(1)), counted=counted)


def chosen(method, cloud, trip):
    return choose(Demand(method, 1000, 100, 0.0, 0.05), cloud, trip, None)


def test_every_sample_counts_as_the_simulator_does():
    scenario = motor(rate=0.05)
    result = hac.run(scenario)
    cloud, trip = cloud_of(scenario, tuple(result.totals)), Trip(Schedule.constant(1.0), 60.0, 60.0)
    lives = chosen("full", cloud, trip)[1].run(cloud, trip)
    assert {name: x[0] for name, x in lives.totals.items()} == pytest.approx(result.totals, rel=1e-10)


@pytest.mark.parametrize("method", ["full", "implicit", "slow", "averaged"])
def test_totals_end_with_the_trip_or_the_life(method):
    """Held at 0.8 or 2 where 1.5 is asked for, with a weight that triples at time 100."""
    counted = ("distance", "tracking_cost") + ("energy", "loss") * (method != "slow")
    cloud, levels = cloud_of(motor(), counted, 2), np.array([0.8, 2.0])
    planned = Schedule(np.zeros(1), levels.reshape(2, 1, 1), np.zeros((2, 1, 1)), np.ones(1))
    demand = Schedule(
        np.array([0.0, 100.0]), np.full((1, 2, 1), 1.5), np.zeros((1, 2, 1)), np.array([1, 3.0])
    )
    trip = Trip(planned, 1000.0, 1000.0, demand=demand)
    choice, way = chosen(method, cloud, trip)
    totals, lived = way.run(cloud, trip).totals, np.array([1000.0, 500.0])
    expected = {"distance": 3 * levels * lived, "tracking_cost": (levels - 1.5) ** 2 * (3 * lived - 200)}
    expected |= dict.fromkeys(counted[2:], levels**2 * lived)
    assert choice.finding.agrees
    for name in counted:
        np.testing.assert_allclose(totals[name], expected[name], rtol=0.01)


@pytest.mark.parametrize("rate", [1e-3, 1e-6], ids=["by lives", "by bursts"])
def test_a_shortcut_that_misses_the_error_from_noise_is_not_used(rate):
    scenario, trip = motor(rate, gust=0.2), Trip(Schedule.constant(1.0), 0.9 / rate, 0.9 / rate)
    assert chosen("auto", cloud_of(scenario, ("distance",)), trip)[0].name == "slow"
    cloud = cloud_of(scenario, ("tracking_cost",))
    choice, way = chosen("auto", cloud, trip)
    assert (choice.name, choice.finding.agrees) == ("averaged", True)
    assert choice.slow_off > 0.9
    true = hac.run(motor(5e-6, gust=0.2))
    predicted = way.run(cloud, trip).totals["tracking_cost"].mean() / trip.end
    assert predicted == pytest.approx(true.totals["tracking_cost"] / true.end_of_life, rel=0.03)


def test_users_get_the_totals_that_they_name():
    """The wear drifts at 0.01 with a spread of 0.01, so the life has a mean of 100 and a spread of 10."""
    scenario = motor(0.01, scatter=0.01).with_changes(estimator=hac.EKF())
    simulation = hac.Simulation(scenario)
    before, counted = simulation.predict(), simulation.predict(totals="distance", at=[10.0])
    assert not before.totals
    assert counted.totals["distance"].mean() == pytest.approx(300, rel=0.015)
    assert counted.totals["distance"].std() == pytest.approx(30, rel=0.1)
    np.testing.assert_allclose(counted.totals["distance"], 3 * counted.rul, rtol=0.01)
    assert set(counted.trajectories) <= {"speed", "wear", "heat"}
    np.testing.assert_array_equal(simulation.predict().end_of_life, before.end_of_life)
    for wrong, message in ((["distanse"], "distance"), (True, "takes names")):
        with pytest.raises(hac.InputError, match=message):
            simulation.predict(totals=wrong)


def test_a_planner_foresees_the_totals_that_the_simulator_then_gathers():
    foreseen = {}

    class Eases(hac.Planner):
        def plan(self, situation):
            plan = hac.Plan(-0.3)
            found = situation.predict(plan, totals=["energy", "tracking_cost"], at=[5.0])
            assert found.trajectories["wear"].shape == (situation.samples, 1)
            foreseen.update({name: x.mean() for name, x in found.totals.items()})
            return plan

    planner = Eases(target_life=120, every=200, low=0.5)
    result = hac.run(motor(0.01).with_changes(estimator=hac.EKF(), planner=planner))
    assert foreseen == pytest.approx({name: result.totals_at_target[name] for name in foreseen}, rel=0.01)
    assert foreseen["tracking_cost"] == pytest.approx(0.3**2 * 120, rel=0.03)


def test_a_total_that_cannot_be_had_is_named():
    trip = Trip(Schedule.constant(1.0), 1000.0, 1000.0)
    with pytest.raises(hac.InputError, match=r"enrgy.*energy"):
        chosen("auto", cloud_of(motor(), ("enrgy",)), trip)
    with pytest.raises(hac.InputError, match=r"energy needs push, which slow\(\) lacks"):
        chosen("slow", cloud_of(motor(), ("energy",)), trip)
