"""Operating points, linear models and margins."""

import json

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hac
from tests.controllers.rigs import MIXER, Mixer, mixer, quiet_brake
from tests.support import Brake

s = ct.tf("s")


class Heater(hac.Model):
    """Three lags in a row, whose gain grows as a lining wears. Its inner temperature can also fail it."""

    core = hac.State()
    wall = hac.State()
    room = hac.State()
    lining = hac.State(1.0, low=0)
    power = hac.Input(high=50)
    decay = hac.Parameter(0.002)
    lag = hac.Parameter(1.0)

    def rates(self):
        return {
            "core": self.power / self.lining - self.core,
            "wall": self.core - self.wall,
            "room": (self.wall - self.room) / self.lag,
            "lining": -self.decay * self.lining,
        }

    def sensors(self):
        return {"room": self.room}

    def failures(self):
        return {"hot": self.core > 1000, "worn": self.lining < 0.1}


class Tank(hac.Model):
    level = hac.State(0.0, low=0)
    hole = hac.State(0.1)
    inflow = hac.Input()

    def rates(self):
        return {"level": self.inflow - self.hole * np.sqrt(self.level), "hole": 1e-6 * self.hole}

    def sensors(self):
        return {"level": self.level}

    def failures(self):
        return {"leaking": self.hole > 1}


def heater(**settings):
    controller = hac.PI(kp=1.0, ki=0.2, reference=10)
    return hac.Scenario(
        **{"duration": 500, "dt": 0.1, "plant": {"model": Heater}, "controller": controller} | settings
    )


@pytest.mark.parametrize("alpha", [10.0, 0.6])
def test_the_friction_drive_matches_its_equations_at_any_health(alpha):
    r1, r2, B1, B2, J1, J2 = 0.0315, 0.35, 6.36e-3, 0.625, 9.9225e-4, 12.25
    scenario = hac.load("friction-drive")
    system = hac.linearise(scenario, health={"alpha": alpha})
    A = np.array([[-alpha * r1**2 - B1, alpha * r1 * r2], [alpha * r1 * r2, -alpha * r2**2 - B2]]) / [
        [J1],
        [J2],
    ]
    assert (system.input_labels, system.state_labels, system.output_labels) == (
        ["torque"],
        ["w1", "w2"],
        ["w2"],
    )
    assert_allclose(system.A, A)
    assert_allclose(system.B, [[1 / J1], [0]])
    force, point = B2 * 20 / r2, hac.trim(scenario, health={"alpha": alpha})
    w1 = (force / alpha + r2 * 20) / r1
    assert [point[name] for name in ("w1", "w2", "torque")] == pytest.approx([w1, 20, force * r1 + B1 * w1])


def test_a_nonlinear_plant_is_trimmed_by_a_sensor_or_an_input_with_its_wear_held():
    assert hac.trim(Tank, {"level": 4}) == pytest.approx({"inflow": 0.2, "level": 4, "hole": 0.1})
    assert hac.trim(Tank, {"inflow": 0.6}, {"hole": 0.2})["level"] == pytest.approx(9)
    assert hac.trim(Tank, {"inflow": 0.6})["level"] == pytest.approx(36)
    assert hac.linearise(Tank, {"level": 4}).poles() == pytest.approx([-0.1 / 4])


def test_wear_is_held_but_a_fast_state_in_a_failure_condition_is_not():
    assert hac.linearise(heater()).state_labels == ["core", "wall", "room"]
    assert hac.linearise(heater(), health={"lining": 0.5}).dcgain() == pytest.approx(2)
    assert hac.linearise(Brake, {"speed": 30}).state_labels == ["speed"]


def test_several_inputs_and_discrete_time():
    class Counter(hac.Model):
        x = hac.State()
        u = hac.Input()

        def step(self):
            return {"x": self.x + self.dt * (self.u - self.x**3)}

        def sensors(self):
            return {"x": self.x}

    point = hac.trim(Mixer, {"a": 1, "b": 2})
    assert_allclose([point["p"], point["q"]], -np.linalg.solve(MIXER[1], MIXER[0] @ [1, 2]))
    assert_allclose(hac.linearise(Mixer).B, MIXER[1])
    scenario = heater(
        plant={"model": Counter}, dt=0.01, duration=5, controller=hac.PI(kp=3, ki=9, reference=2, every=0.05)
    )
    system = hac.linearise(scenario)
    assert (system.dt, system.A.item()) == pytest.approx((0.01, 1 - 0.12))
    a = 0.88**5
    loop = ct.tf([(1 - a) / 12], [1, -a], 0.05) * ct.tf([3, 9 * 0.05 - 3], [1, -1], 0.05)
    found = hac.margins(hac.run(scenario), points=2)
    assert found.gain_margin[0, 0] == pytest.approx(-20 * np.log10(abs(loop(-1))))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((Heater, {"room": 100}), "power = 100"),
        ((Heater, {"rom": 1}), "Did you mean 'room'"),
        ((Heater, None, {"lining": -1}), "lower limit"),
        ((Mixer, {"a": 1}), "cannot decide"),
        ((Mixer, {"a": 1, "b": 1, "p": 0}), "nothing balances"),
        ((Tank, {"inflow": -1}), "no operating point"),
        ((Tank, 3), "values by name"),
    ],
)
def test_an_impossible_operating_point_is_named(arguments, words):
    with pytest.raises(hac.InputError, match=words):
        hac.linearise(*arguments)


@pytest.mark.filterwarnings("ignore:stability_margins")
def test_margins_follow_wear_draws_and_events_as_python_control_finds_them():
    events = [{"at": 100, "set": {"plant.lag": {"uniform": [1.5, 2]}, "controller.kp": 1.5}}]
    result = hac.run(heater(events=events))
    margins = hac.margins(result, points=4)
    for k, time in enumerate(margins.time):
        lag, kp = (result.drawn["events.0.set.plant.lag"], 1.5) if time >= 100 else (1, 1)
        plant = ct.c2d(np.exp(0.002 * time) / ((s + 1) ** 2 * (lag * s + 1)), 0.1)
        loop = plant * ct.tf([kp, 0.02 - kp], [1, -1], 0.1)
        gain, phase, modulus, _, crossover, _ = ct.stability_margins(
            ct.frd(loop, np.geomspace(0.05, 10, 400), smooth=True)
        )
        found = [
            getattr(margins, name)[k, 0]
            for name in ("gain_margin", "phase_margin", "modulus_margin", "crossover")
        ]
        assert found == pytest.approx([20 * np.log10(gain), phase, modulus, crossover], rel=2e-3)
        assert margins.delay_margin[k, 0] == pytest.approx(np.radians(phase) / crossover, rel=2e-3)
    assert margins.stable.all()
    assert len(margins.to_pandas()) == 4
    assert json.loads(json.dumps(margins.summary(), allow_nan=False))["inputs"] == ["power"]


def test_a_loop_that_wears_into_instability_is_reported_and_drawn():
    margins = hac.margins(hac.run(heater(events=[{"at": 480, "set": {"plant.lining": 0.12}}])), points=20)
    assert margins.stable[0]
    assert not margins.stable[-1]
    assert (margins.stable == (margins.gain_margin[:, 0] > 0)).all()
    assert "unstable" in repr(margins)
    ax = hac.plot(margins, "gain")
    assert ax.get_ylabel() == "gain margin (dB)"
    assert_allclose(ax.lines[0].get_ydata(), margins.gain_margin[:, 0])


def test_each_loop_of_several_turns_unstable_at_its_gain_margin():
    K = np.array([[4.0, 1.0], [-2.0, 6.0]])
    controller = hac.LinearController(system={"D": K}, sensor=["a", "b"], input=["p", "q"], reference=[1, 1])
    plant = ct.c2d(ct.ss(*MIXER), 0.05)
    for factors in 10 ** (np.diag(hac.margins(hac.run(mixer(controller)), points=2).gain_margin[0]) / 20):
        assert max(abs(ct.feedback(plant, np.diag(factors) @ K).poles())) == pytest.approx(1)


def test_a_saturated_or_missing_loop_has_no_margins():
    events = [{"at": 20, "set": {"controller.reference": 100}}]
    margins = hac.margins(
        hac.run(quiet_brake(hac.PI(kp=1, ki=1, high=12, reference=30), events=events)), points=4
    )
    assert np.isnan(margins.phase_margin[:, 0]).tolist() == [False, False, True, True]
    assert "at its limit" in margins.warnings[0]
    with pytest.raises(hac.InputError, match="no feedback"):
        hac.margins(hac.run(quiet_brake({"kind": "none", "reference": 1})))


def test_wear_that_no_failure_names_is_not_run_to_its_end_in_silence():
    class Unnamed(Tank):
        def rates(self):
            return super().rates() | {"hole": 1e-6 * (1 - self.hole)}

        def failures(self):
            return {}

    with pytest.warns(UserWarning, match="hole was brought to rest"):
        hac.trim(Unnamed, {"level": 4})


def test_wear_is_held_where_the_plant_stands_still():
    class Servo(hac.Model):
        x = hac.State()
        v = hac.State()
        friction = hac.State(1.0)
        force = hac.Input()

        def rates(self):
            return {"x": self.v, "v": self.force - self.friction * self.v, "friction": 1e-6 * self.v**2}

        def sensors(self):
            return {"x": self.x}

        def failures(self):
            return {"stiff": self.friction > 2}

    design = 2 + 0.2 / s + s / (0.05 * s + 1)
    controller = hac.LinearController(system=design, reference=2)
    scenario = heater(plant={"model": Servo}, controller=controller, dt=0.01, duration=50)
    assert hac.linearise(scenario).state_labels == ["x", "v"]
    margins, (_, phase, _, crossover) = (
        hac.margins(hac.run(scenario), points=5),
        ct.margin(design / s / (s + 1)),
    )
    assert margins.stable.all()
    assert_allclose(margins.phase_margin, phase - np.degrees(crossover * 0.01 / 2), atol=0.01)
