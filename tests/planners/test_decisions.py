"""Decisions beside the reference: how they are written, bounded, predicted and advised."""

import numpy as np
import pytest

import hac
from hac.missions.schedule import Schedule
from hac.planners.stability import unstable_settings
from hac.prognosis.method import Cloud
from hac.scenarios.loading import dumps
from hac.scenarios.setup import Setup
from tests.controllers.rigs import reloaded
from tests.planners.deciders import PI, Heater, Told, heater, told

NONE = {"kind": "none"}
BOTH = {"controller.kp": [0.1, 2.0], "plant.cooling": {"low": 0.5, "high": 1.0, "rate": 0.1}}
FILE = """
format = 1
duration = 20
dt = 0.1
plant.model = "{0}:Heater"
controller = {{ kind = "pi", sensor = "heat", input = "power", reference = 1.0, kp = 1.0, ki = 0.5 }}
estimator.kind = "ekf"
[planner]
kind = "{0}:Told"
target_life = 20
"""


def decisions_of(scenario):
    return [(d.name, d.low, d.high, d.rate, d.initial) for d in Setup(scenario).decisions]


@pytest.mark.parametrize(
    "text",
    [
        "decide = { controller.kp = [0.1, 2.0], plant.cooling = { low = 0.5, high = 1, rate = 0.1 } }",
        'decide = { "controller.kp" = [0.1, 2], "plant.cooling" = { low = 0.5, high = 1, rate = 0.1 } }',
        "[planner.decide]\ncontroller.kp = [0.1, 2]\n[planner.decide.plant.cooling]\nlow = 0.5\nhigh = 1\nrate = 0.1",
    ],
)
def test_every_way_to_write_decisions(text, tmp_path):
    source = __file__.replace("test_decisions", "deciders").replace("\\", "/")
    (tmp_path / "s.toml").write_text(FILE.format(source) + text, encoding="utf-8")
    scenario = hac.load(tmp_path / "s.toml")
    kp, cooling = ("controller.kp", 0.1, 2.0, None, 1.0), ("plant.cooling", 0.5, 1.0, 0.1, 0.5)
    assert decisions_of(scenario) == decisions_of(heater(PI, {"decide": BOTH})) == [kp, cooling]
    assert dumps(reloaded(scenario, tmp_path)) == dumps(scenario)
    for source in (tmp_path / "s.toml", scenario):
        assert decisions_of(hac.load(source, {"planner.decide.controller.kp": None})) == [cooling]
        changes = {"planner.decide.controller.kp.rate": 3, "planner.decide.plant.cooling": [0, 2]}
        assert decisions_of(hac.load(source, changes)) == [(*kp[:3], 3, 1), ("plant.cooling", 0, 2, None, 0)]


def hold(time, reference, readings):
    return 1.0


OBJECT = {"kind": "python", "object": hold, "input": "power", "tracks": "heat", "reference": 1.0}


@pytest.mark.parametrize(
    ("controller", "planner", "more", "message"),
    [
        (PI, {"decide": {"controller.kd": [0, 1]}}, {}, "unknown decision 'controller.kd'. Did you mean"),
        (
            PI,
            {"decide": {"reference.wear": [0, 1]}},
            {},
            "Choose from: reference, reference.heat, plant.cool",
        ),
        (PI, {"decide": {"plant.power": [0, 1]}}, {}, "the controller drives this input"),
        (PI, {"decide": {"plant.pace": [0, 1]}}, {}, "declare it as an Input"),
        (PI, {"decide": {"controller.kp": [2, 1]}}, {}, "controller.kp: the bounds are empty"),
        (PI, {"decide": {"controller.kp": []}}, {}, r"controller.kp: expected \[low, high\]"),
        (PI, {"decide": {"controller.kp": {"low": 1}}}, {}, "give both low and high"),
        (PI, {"decide": {"plant.cooling": [0, 3]}}, {}, r"high \(3\) is above the declared limit of 2"),
        (PI, {"decide": {"controller": {"low": [0, 2], "high": [1, 3]}}}, {}, r"low \(2\) is above high"),
        (PI, {"low": [0.1, 0.2]}, {}, "low has 2 values, but the reference has 1"),
        (OBJECT, {"decide": {"controller.kp": [0, 1]}}, {}, "Python object has no parameters to decide"),
        (NONE, {"decide": {"reference": [0, 1]}}, {}, "the controller has no reference"),
        (PI, {"decide": BOTH}, {"events": [{"at": 1, "set": {"controller.kp": 1}}]}, "planner decides contr"),
        (PI, {"decide": BOTH}, {"events": [{"at": 1, "set": {"plant.cooling": 1}}]}, "planner decides plant"),
        *(
            (PI, {"kind": kind, "decide": BOTH}, {}, 'cannot decide controller.kp. Set kind = "policy"')
            for kind in ("offset", "iterative", "mpc", "randomised", "share")
        ),
    ],
)
def test_wrong_decisions_are_named(controller, planner, more, message):
    with pytest.raises(hac.InputError, match=message):
        heater(controller, planner, **more)


def test_a_plan_may_only_name_what_is_decided():
    with pytest.raises(hac.InputError, match=r"'controller\.ki'"):
        told(PI, BOTH, {"controller.ki": 1.0})


class Thrifty(hac.Planner):
    """The least cooling, of eleven levels, that is safe."""

    def plan(self, situation):
        cooling = situation.decisions["plant.cooling"]
        plans = (hac.Plan(decisions={cooling.name: x}) for x in np.linspace(cooling.low, cooling.high, 11))
        return next(filter(situation.is_safe, plans))


@pytest.mark.parametrize("method", ["full", "implicit"])
def test_an_input_is_decided_with_no_reference_at_all(method):
    plant = {"model": Heater, "inputs": {"power": 1.0}, "parameters": {"pace": 0.075}}
    planner = {"kind": Thrifty, "decide": {"plant.cooling": [0, 2]}}
    result = hac.run(
        heater(NONE, planner, plant=plant, predictor={"samples": 64, "method": method}, duration=30)
    )
    assert result.plans[0][1].decisions["plant.cooling"] == pytest.approx([0.6])
    assert result.end_of_life == pytest.approx(1.6 / 0.075, abs=0.1)
    assert result.predictions[0].quantile(0.5) == pytest.approx(1.6 / 0.075, abs=0.1)
    assert result.unplanned[0].quantile(0.5) == pytest.approx(1 / 0.075, abs=0.1)
    assert result.units["plant.cooling"] == "kg/s"
    assert "plant.cooling" in repr(result)


def test_the_predictor_and_the_simulator_agree_on_changing_decisions():
    values = {"controller.kp": [0.1, 2.0, 0.5], "plant.cooling": [0.5, 1.0, 0.7]}
    planner = {"decide": BOTH, "values": values, "times": (0, 1, 3)}
    simulation = hac.Simulation(heater(PI, planner))
    simulation.advance(0.5)
    paths = simulation.predict(at=[2, 4, 10]).trajectories
    simulation.advance(10)
    found = simulation.result().trajectory
    for name in ("heat", "wear"):
        np.testing.assert_allclose(paths[name][0], found[name][[20, 40, 100]], rtol=1e-4)
    np.testing.assert_allclose(found["cooling"][[10, 20, 30, 99]], [0.5, 0.6, 0.7, 0.7])


def test_a_plan_that_is_cut_back_is_reported_as_applied():
    result = hac.run(heater(PI, {"offsets": 0.3}))
    assert result.plans[0][1].offsets.tolist() == [[0.0]]
    assert any("cut back" in warning for warning in result.warnings)
    result = hac.run(heater(PI, {"offsets": 0.3, "high": 1.5}))
    assert result.plans[0][1].offsets.tolist() == [[0.3]]
    assert not result.warnings
    result = hac.run(heater(PI, {"decide": BOTH, "values": {"controller.kp": 9.0}, "offsets": -0.2}))
    assert (result.plans[0][1].offsets, result.plans[0][1].decisions["controller.kp"]) == (0, 2)
    assert (result.trajectory["reference"] == 1).all()


def test_each_channel_has_its_own_bounds_and_rate():
    demand, plan = Schedule.constant([1.0, 2.0, 3.0]), hac.Plan(-5.0)
    listed = Told(low=[0.5, 1.5, 0.0], rate=[1, 0.1, 1]).reference_under(plan, demand, 0, 9, demand.at(0))
    np.testing.assert_allclose(listed.at([1, 8]), [[0.5, 1.9, 2.0], [0.5, 1.5, 0.0]])
    decide = {"reference.a": [0.5, 1], "reference.b": {"low": 1.5, "rate": 0.1}}
    named = (
        Told(decide=decide).resolved(("a", "b", "c"), ()).reference_under(plan, demand, 0, 9, demand.at(0))
    )
    np.testing.assert_allclose(named.at([0, 1, 8]), [[0.5, 2, 3], [0.5, 1.9, 3], [0.5, 1.5, 3]])


def test_many_futures_share_few_pieces():
    decide = BOTH | {"reference": {"low": 0.5, "rate": 0.2}}
    planner, rng, count = Setup(heater(PI, {"decide": decide})).planner, np.random.default_rng(1), 20_000
    demand = Schedule(
        np.array([0.0, 10.0]), np.array([[[1.0], [2.0]]]), np.array([[[0.1], [0.0]]]), np.ones(2)
    )
    offsets, settings = rng.uniform(-1.4, 0, (count, 2, 1)), rng.uniform(0, 2, (count, 2, 2))
    present = rng.uniform(0.5, 1, (count, 3))
    found = planner.scheduled(demand, offsets, settings, 30.0, present)
    assert len(found.times) < 200
    assert (abs(found.slopes) <= [0.2, 0, 0.1]).all()
    for k in range(5):
        plan = hac.Plan(offsets[k], demand.times, decisions=dict(zip(BOTH, settings[k].T, strict=True)))
        alone, times = planner.reference_under(plan, demand, 0.0, 30.0, present[k]), np.linspace(0, 29, 59)
        np.testing.assert_allclose(found.on(times).values[k], alone.at(times), atol=0.05)


class Cracking(Heater):
    """Its wear feeds on itself, and takes from the loop's gain."""

    wear = hac.State(0.01)

    def rates(self):
        return {
            "heat": self.power * (1 - self.wear) - self.heat,
            "wear": self.wear * (0.1 + self.power / 100),
        }


@pytest.mark.parametrize(("model", "gain"), [(Heater, 1.0), (Cracking, 0.99)])
def test_unstable_gains_are_those_of_jurys_test(model, gain):
    decide = {"controller.kp": [-5, 40], "controller.ki": [-5, 400]}
    setup = Setup(heater(PI | {"high": 0.1}, {"decide": decide}, plant={"model": model}))
    memory = [setup.control.values[name] for name in setup.control.law.updates]
    cloud = Cloud.of(setup.model, setup.control, 0.0, memory, {})
    cloud = cloud.filled(setup.model.means(["heat", "wear"])[:, None], np.random.default_rng(0))
    kp, ki = np.random.default_rng(2).uniform([-5, -5], [40, 100], (300, 2)).T
    a, b = np.exp(-0.1), gain * (1 - np.exp(-0.1))
    first, last = b * kp - a - 1, a - b * kp + b * ki * 0.1  # of z² + first z + last
    stable = (abs(last) < 1) & (abs(first) < 1 + last)
    assert 50 < stable.sum() < 250
    assert (unstable_settings(cloud, np.column_stack([0 * kp + 1, kp, ki])) == ~stable).all()


def test_an_unstable_setting_is_never_applied():
    planner = {
        "decide": {"controller.kp": [0, 50]},
        "values": {"controller.kp": [3, 40, 5]},
        "times": (0, 1, 2),
    }
    result = hac.run(heater(PI, planner))
    assert result.trajectory["controller.kp"][[5, 15, 25]].tolist() == [3, 3, 5]
    assert any("unstable" in warning for warning in result.warnings)


def test_a_monitor_advises_the_decisions_and_keeps_them(tmp_path):
    values = {"controller.kp": [0.5, 2.0], "plant.cooling": [0.5, 1.0]}
    scenario = heater(PI, {"decide": BOTH, "values": values, "times": (0, 1)}, duration=4)
    simulation = hac.Simulation(scenario)
    simulation.advance(4)
    hac.run(scenario, log=tmp_path / "log.csv")
    first = hac.Monitor(scenario, state=tmp_path / "state")
    found = first.read(tmp_path / "log.csv")
    assert found.decisions == pytest.approx({"controller.kp": 2.0, "plant.cooling": 0.8})
    assert "controller.kp = 2" in repr(found)
    assert found.advice["controller.kp"].tolist() == [0.5]
    again = hac.Monitor(scenario, state=tmp_path / "state")
    assert again.decisions == found.decisions
    np.testing.assert_allclose(
        again.predict(at=[8]).trajectories["wear"].mean(),
        simulation.predict(at=[8]).trajectories["wear"].mean(),
        rtol=5e-3,  # a log's last command is one sample old, so the integral is recovered only nearly
    )


class Three(hac.Model):
    """Only the first load matters, and it must fall to 0.89 for a life of 100."""

    wear = hac.State(0.0)
    loads = hac.Input(np.zeros(3))
    error = hac.Noise(std=0.002)

    def rates(self):
        return {"wear": 0.0125 * self.loads[0] ** 2}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


@pytest.mark.parametrize(("kind", "last"), [("offset", 0.99), ("share", 1.05)])
def test_the_planners_of_offsets_keep_to_each_channels_bounds(kind, last):
    controller = {"kind": "none", "input": ["loads_0", "loads_1", "loads_2"], "reference": [1.0] * 3}
    decide = {"reference.loads_0": {"low": 0.5}, "reference.loads_2": [0.99, 1.05]}
    planner = {"kind": kind, "target_life": 100, "decide": decide}
    result = hac.run(heater(controller, planner, plant={"model": Three}, duration=1))
    loads = [result.trajectory[name][0] for name in controller["input"]]
    assert loads == pytest.approx([0.8**0.5, 1, last], abs=2e-3)
    assert result.plans[0][1].at(0) + 1 == pytest.approx(loads)
