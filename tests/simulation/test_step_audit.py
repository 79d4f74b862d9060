"""Each plant has a life in closed form. A run must warn, with the cause, exactly when it misses that life."""

import math

import numpy as np
import pytest

import hac
from hac.simulation.life import Life
from hac.simulation.replay import Replay
from hac.simulation.screening import screen
from tests.support import brake, changed, wiener


def plant(rates, limit=1.0, method="rk4", **members):
    """A model whose `wear` fails at `limit`. Numbers among the members are states."""
    members = {k: hac.State(v) if isinstance(v, float) else v for k, v in {"wear": 0.0, **members}.items()}
    failures = {"failures": lambda s: {"worn": s.wear >= limit}} if limit else {}
    return type("Plant", (hac.Model,), members | failures | {"rates": rates, "method": method})


def run(model, duration, dt, seed=None, **parts):
    return hac.run(hac.Scenario(duration=duration, dt=dt, plant={"model": model}, **parts), seed=seed)


def block(friction=np.sign, method="rk4", limit=9 / 5.8 + 1):
    """It slides to rest in 1.03 s, and then only ages."""
    return plant(lambda s: {"v": -2.9 * friction(s.v), "wear": abs(s.v) + 1e-3}, limit, method, v=3.0)


def blip(pulse, method="rk4", **members):
    return plant(lambda s: {"wear": 1e-4 + pulse(s), **dict.fromkeys(members, 1.0)}, 1.0, method, **members)


def between(x, start, width, area=0.5):
    return np.where((x > start) & (x < start + width), area / width, 0)


def contact(s):
    """A mass settles on a stiff stop, once wear has let it sink that far."""
    push = np.clip(4e3 * (s.wear - 0.5 - s.x), -1, 1)
    return {"x": np.where(s.wear > 0.5, push, 0), "wear": 1e-3 + 0.1 * np.where(s.wear > 0.5, push, 0) ** 2}


def ringing(method, damping=0.0, x=1.0, **members):
    """It swings with a period of 2π, and wears with the square of the swing."""

    def rates(s):
        return {"x": s.v, "v": getattr(s, "w", 0) - s.x - damping * s.v, "wear": 1e-3 * s.x**2}

    return plant(rates, 1.0, method, x=x, v=0.0, **members)


WRONG = {
    "a damped resonance": (ringing("rk4"), 9000, 0.4, 2000, "resonance with a period of 6.28"),
    "the same, implicit": (ringing("implicit"), 9000, 0.2, 2000, "resonance with a period of 6.28"),
    "dry friction": (block(), 3000, 0.01, 1000, "v chatters"),
    "dry friction, implicit": (block(method="implicit"), 3000, 0.01, 1000, "v chatters"),
    "dry friction, Euler": (block(method="euler"), 3000, 0.01, 1000, "v chatters"),
    "opaque friction": (block(hac.opaque(lambda v: float(np.sign(v)))), 3000, 0.01, 1000, "v chatters"),
    "smoothed friction": (block(lambda v: np.tanh(v / 1e-3)), 3000, 0.01, 1000, "stiff: v"),
    "late stiffness": (plant(contact, x=0.0), 3000, 0.1, 1000, "stiff: x"),
    "pulse": (blip(lambda s: between(s.time, 100.1, 0.2)), 12000, 1, 5000, "Around 100 s, a pulse"),
    "late narrow pulse": (blip(lambda s: between(s.time, 4321.123, 1e-5)), 12000, 0.01, 5000, "a pulse"),
    "pulse on a sample": (
        blip(lambda s: between(s.time, 99.995, 0.01, 0.05), "euler"),
        12000,
        1,
        9500,
        "a pulse",
    ),
    "smooth pulse": (
        blip(
            lambda s: 0.5 / (0.01 * math.sqrt(math.pi)) * np.exp(-(((s.time - 3000.3) / 0.01) ** 2)),
            "implicit",
        ),
        *(12000, 1, 5000, "a pulse"),
    ),
    "pulse in a table": (
        blip(lambda s: np.interp(s.time, [0, 4000.2, 4000.21, 4000.22, 2e4], [0, 0, 50, 0, 0])),
        *(12000, 1, 5000, "a pulse"),
    ),
    "spike in a long table": (
        blip(lambda s: np.interp(s.time, np.arange(60_000) / 10, 5.0 * (np.arange(60_000) == 43_213))),
        *(12000, 1, 5000, "a pulse"),
    ),
    "pulse train": (blip(lambda s: between(s.time % 100, 7.013, 1e-3, 0.01)), 12000, 0.1, 5000, "a pulse"),
    "pulse by a clock": (blip(lambda s: between(s.age, 4000.1, 0.01), age=0.0), 12000, 1, 5000, "a pulse"),
    "aliased cycle": (blip(lambda s: 2e-4 * np.sin(20 * np.pi * s.time) ** 2), 12000, 1, 5000, "a pulse"),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_life_comes_with_its_cause(name):
    model, duration, dt, life, cause = WRONG[name]
    result = run(model, duration, dt)
    assert result.end_of_life != pytest.approx(life, rel=0.04)
    assert [w for w in result.warnings if "decides this result" in w and cause in w], result.warnings


def thermostat(s):
    heat = np.where(s.T < 20, 3.0, 0.0)
    return {"T": heat - s.T / 20, "wear": 1e-3 * heat}


RIGHT = {
    "a resonance in short steps": (ringing("rk4"), 9000, 0.2, 2000),
    "a thermostat that slides": (plant(thermostat, T=20.0), 3000, 0.1, 1000),
    "the same by Euler": (plant(thermostat, method="euler", T=20.0), 3000, 0.5, 1000),
    "harmless chatter": (plant(lambda s: {"v": -np.sign(s.v), "wear": 1e-3}, v=3.0), 3000, 0.07, 1000),
    "a pulse of many steps": (blip(lambda s: between(s.time, 100.1, 60)), 12000, 1, 5000),
    "a slight pulse": (blip(lambda s: between(s.time, 100.1, 0.2, 0.01)), 12000, 1, 9900),
    "a slow cycle": (blip(lambda s: 2e-4 * np.sin(s.time / 5) ** 2), 12000, 1, 5000),
    "stiff and implicit": (
        plant(lambda s: {"x": 1e4 * (1 - s.x), "wear": s.x / 1e3}, method="implicit", x=0.0),
        *(3000, 1, 1000),
    ),
    "friction that sticks": (
        plant(lambda s: {"v": -hac.friction(s.v, 2.9), "wear": abs(s.v) + 1e-3}, 9 / 5.8 + 1, v=3.0),
        *(3000, 0.01, 1000),
    ),
    "a crack that runs away": (plant(lambda s: {"wear": s.wear**2}, 1e3, "euler", wear=1e-3), 3000, 1, 999),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_life_gets_no_warning(name):
    model, duration, dt, life = RIGHT[name]
    result = run(model, duration, dt)
    assert (result.end_of_life, result.warnings) == (pytest.approx(life, rel=0.03), ())


def test_a_plant_that_cannot_fail_is_judged_by_what_adds_up():
    assert "wear is" in run(block(limit=None), 100, 0.01).warnings[0]


def test_noise_alone_brings_no_warning():
    growth = plant(lambda s: {"wear": s.wear * (0.04 + s.w)}, 50, "euler", wear=1.0, w=hac.Noise(std=0.15))
    assert not any(run(growth, 500, 1, seed).warnings for seed in range(20))


def test_a_resonance_that_only_noise_drives():
    tower = ringing("rk4", 0.005, x=0.0, w=hac.Noise(std=0.01))
    assert [len(run(tower, 1e6, dt).warnings) for dt in (0.2, 0.7)] == [0, 1]


@pytest.mark.parametrize(("dt", "wrong"), [(0.05, False), (0.5, True)])
def test_wear_from_noise_that_the_step_smooths(dt, wrong):
    rates = lambda s: {"x": s.w - s.x, "wear": 2e-5 * s.x**2}  # noqa: E731
    result = run(plant(rates, x=0.0, w=hac.Noise(std=2**0.5)), 1e5, dt)
    assert (result.end_of_life != pytest.approx(5e4, rel=0.05)) == wrong
    assert ["smooths the noise" in text for text in result.warnings] == [True] * wrong


def test_chatter_is_seen_through_noise():
    rates = lambda s: {"v": -2.9 * np.sign(s.v), "wear": abs(s.v) + 1e-3 + s.w}  # noqa: E731
    assert "v chatters" in run(plant(rates, 2.55, v=3.0, w=hac.Noise(std=1e-3)), 3000, 0.01).warnings[0]


def test_chatter_that_only_noise_sets_off():
    rates = lambda s: {"v": s.w - 2.9 * np.sign(s.v), "wear": abs(s.v) + 1e-3}  # noqa: E731
    assert "v chatters" in run(plant(rates, v=0.0, w=hac.Noise(std=0.01)), 3000, 0.01).warnings[0]


def test_a_relay_on_a_noisy_sensor_gets_no_warning():
    class Relay(hac.ControlLaw):
        def commands(self, reference, readings):
            return {"heat": np.where(readings["T"] < reference, 3.0, 0.0)}

    members = {"heat": hac.Input(), "e": hac.Noise(std=0.5), "sensors": lambda s: {"T": s.T + s.e}}
    rates = lambda s: {"T": s.heat - s.T / 20, "wear": 1e-2 * s.heat}  # noqa: E731
    room, relay = (
        plant(rates, 1.0, "euler", T=20.0, **members),
        hac.EquationController(model=Relay, reference=20),
    )
    assert not any(run(room, 500, 0.5, seed, controller=relay).warnings for seed in range(10))


def stage(**members):
    rates = lambda s: {"v": s.force - s.grip * np.sign(s.v) - s.v, "wear": 1e-3 + s.rub * abs(s.v)}  # noqa: E731
    members |= {"force": hac.Input(), "grip": hac.Parameter(0.0), "rub": hac.Parameter(1.0)}
    return plant(rates, v=0.003, sensors=lambda s: {"v": s.v}, **members)


def test_chatter_that_an_event_brings_on():
    events = [{"at": 700.005, "set": {"plant.grip": 3.0, "plant.v": 0.01}}]
    assert "Around 11." in run(stage(), 3000, 0.01, events=events).warnings[0]


def test_a_python_controller_is_still_called_once_a_sample():
    calls = []
    relay = hac.PythonController(object=lambda time, wanted, read: calls.append(time) or 1.0, reference=0)
    result = run(stage(), 300, 0.01, controller=relay, events=[{"at": 0, "set": {"plant.grip": 3.0}}])
    assert "v chatters" in result.warnings[0]
    assert len(calls) == round(result.time / 0.01)


def test_a_life_lived_again_in_whole_steps_is_the_same_life():
    events = [
        {"at": 30.03, "set": {"plant.wear": 2e-4, "plant.speed": 3, "controller.kp": 2}},
        {"at": 50, "set": {"sensors.speed": "frozen"}},
        {"at": 55, "set": {"sensors.speed": "on"}},
    ]
    ramps = {"kind": "piecewise", "times": [0, 20.1, 90], "values": [10, 30, 35], "ramps": True}
    planner = {"kind": "offset", "target_life": 200, "every": 40}
    life = Life(brake(duration=300, events=events, controller__reference=ramps, planner=planner))
    life.advance()
    twin = Replay(life.rig)
    twin.relive(life.rig.time)
    assert (twin.values(), twin.totals, twin.status) == (life.rig.values(), life.rig.totals, life.rig.status)


def test_the_warning_does_not_depend_on_pauses_or_detail():
    scenario = hac.Scenario(duration=3000, dt=0.01, plant={"model": block()})
    paused, plain = hac.Simulation(scenario), Life(scenario, detail=False)
    for time in (0.5, 33.33, 3000):
        paused.advance(time)
        warnings = paused.result().warnings
    plain.advance()
    assert warnings == plain.result().warnings != ()


@pytest.mark.parametrize("scenario", [brake, wiener, lambda: changed("friction-drive", planner__kind="none")])
def test_an_easy_plant_is_not_lived_twice(scenario):
    life = Life(scenario(), detail=False)
    life.advance()
    assert screen(life.rig) is None
