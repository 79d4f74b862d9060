"""A cloud that is marched stage by stage, with a setting for each sample, and one audit for all the settings."""

from dataclasses import replace

import numpy as np
import pytest

import hac
from hac.missions.schedule import Schedule
from hac.prognosis.audit.box import Box
from hac.prognosis.choice import Demand
from hac.prognosis.forecaster import Forecaster
from hac.prognosis.method import Trip
from tests.prognosis.test_totals import chosen, cloud_of, motor


def held(settings):
    values = np.array(settings, float).reshape(len(settings), 1, -1)
    return Schedule(np.zeros(1), values, np.zeros_like(values), np.ones(1))


def in_stages(way, cloud, trip, count):
    ends, alive = np.full(len(cloud), np.inf), np.arange(len(cloud))
    totals = {name: np.zeros(len(cloud)) for name in cloud.counted}
    for end in np.linspace(cloud.time, trip.end, count + 1)[1:]:
        lives, cloud = way.onward(cloud, replace(trip, reference=trip.reference.futures(alive), end=end))
        for name, total in totals.items():
            total[alive] += lives.totals[name]
        ends[alive], alive = lives.end, alive[lives.end == np.inf]
    return ends, totals


@pytest.mark.parametrize("method", ["full", "implicit", "slow", "averaged"])
def test_a_hundred_stages_give_the_law_of_one_run(method):
    cloud = cloud_of(motor(0.01, scatter=0.01), ("distance", "tracking_cost"), 2000)
    levels = np.resize([0.8, 1.25], len(cloud))
    trip = Trip(held(levels), 301.0, 100.0, demand=Schedule.constant(1.0))
    way = chosen(method, cloud.take(np.arange(64)), trip)[1]
    whole, (ends, totals) = way.run(cloud, trip), in_stages(way, cloud, trip, 100)
    for level in (0.8, 1.25):
        own = levels == level
        pairs = [(ends, whole.end), *((totals[name], whole.totals[name]) for name in totals)]
        for staged, single in ((a[own], b[own]) for a, b in pairs):
            assert staged.mean() == pytest.approx(
                single.mean(), abs=4 * single.std() * np.sqrt(2 / own.sum())
            )
            assert staged.std() == pytest.approx(single.std(), rel=0.15)
        # The inverse Gaussian law
        assert ends[own].mean() == pytest.approx(100 / level, rel=0.02)
        assert ends[own].std() == pytest.approx(10 / level**1.5, rel=0.1)


def test_stages_keep_the_memory_and_the_held_input_of_a_slow_controller():
    scenario = motor(0.05).with_changes(controller=hac.PI(kp=1.0, ki=2.0, reference=1.0, every=0.25))
    result = hac.run(scenario)
    cloud, trip = cloud_of(scenario, tuple(result.totals), 1), Trip(Schedule.constant(1.0), 31.3, 31.3)
    ends, totals = in_stages(chosen("full", cloud, trip)[1], cloud, trip, 100)
    assert ends[0] == pytest.approx(result.end_of_life)
    assert {name: x[0] for name, x in totals.items()} == pytest.approx(result.totals, rel=1e-10)


def test_samples_that_share_their_noise_go_on_sharing_it():
    cloud, trip = cloud_of(motor(0.01, scatter=0.01), (), 8), Trip(Schedule.constant(1.0), 300.0, 100.0)
    ends = in_stages(chosen("full", cloud, trip)[1], cloud.take(np.arange(16) % 8), trip, 10)[0]
    np.testing.assert_array_equal(ends[:8], ends[8:])
    assert np.ptp(ends) > 5


class Shaken(hac.Model):
    """A sampled loop x ← (1 - gain) x + noise, which is unstable from a gain of 2 on."""

    x, wear = hac.State(0.0), hac.State(0.0)
    gain, load = hac.Input(1.0), hac.Input(1.0)
    gust = hac.Noise(std=1.0)

    def step(self):
        return {"x": (1 - self.gain) * self.x + self.load * self.gust, "wear": self.wear + 1e-8 * self.x**2}

    def failures(self):
        return {"worn": self.wear >= 1}

    def totals(self):
        return {"motion": abs(self.x)}


def test_one_table_serves_a_box_of_settings_up_to_the_edge_of_stability():
    controller = {"kind": "none", "input": ["gain", "load"], "reference": [1.0, 1.0]}
    cloud = cloud_of(
        hac.Scenario(duration=1e8, dt=1, plant={"model": Shaken}, controller=controller), ("motion",)
    )
    lattice = np.stack(np.meshgrid(np.linspace(0.2, 1.95, 6), [0.5, 1.0, 2.0]), axis=-1).reshape(-1, 2)
    forecaster, trip = Forecaster(), Trip(held([[1.0, 1.0]]), 3e8, 1e8)
    forecaster.audit(Demand("auto", 1000, 100, 0.0, 0.05), cloud, trip, Box(lattice, lambda row: held([row])))
    assert (forecaster.choice.name, forecaster.warning) == ("averaged", "")

    way, settings = (
        forecaster.method(cloud),
        np.random.default_rng(0).uniform([0.2, 0.5], [1.95, 2], (256, 2)),
    )
    trip = replace(trip, reference=held(settings), end=1e9)
    assert forecaster.covers(cloud, trip.reference, 3e8)
    ends, totals = in_stages(way, cloud, trip, 20)
    variance = settings[:, 1] ** 2 / (1 - (1 - settings[:, 0]) ** 2)
    np.testing.assert_allclose(ends, 1e8 / variance, rtol=0.02)
    np.testing.assert_allclose(totals["motion"] / ends, np.sqrt(2 * variance / np.pi), rtol=0.02)
    assert way.run(cloud, replace(trip, reference=held([[2.1, 1.0]]))).end.max() < 1e3


def test_a_shortcut_that_is_wrong_in_a_corner_of_the_box_is_not_used():
    class Rough(motor().plant.model):
        def slow(self, speed):
            return {"wear": self.rate * np.minimum(speed, 1.3)}

    scenario = motor().with_changes(plant={"model": Rough})
    cloud, trip, demand = (
        cloud_of(scenario, ()),
        Trip(held([1.0]), 3e3, 1e3),
        Demand("auto", 1000, 100, 0.0, 0.05),
    )
    for box, name in ((None, "slow"), (Box(np.linspace(0.5, 1.5, 9)[:, None], held), "implicit")):
        forecaster = Forecaster()
        forecaster.audit(demand, cloud, trip, box)
        assert forecaster.choice.name == name
