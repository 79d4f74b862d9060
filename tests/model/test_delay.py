import numpy as np
import pytest

import hac
from hac.model.trace import symbolic_instance


class Pipe(hac.Model):
    """A lag of 1 s behind a dead time."""

    level, flow = hac.State(0.0), hac.Input(1.0)
    arrived = hac.Delay(2.0)
    v = hac.Noise(std=0.01)

    def rates(self):
        return {"arrived": self.flow, "level": self.arrived - self.level}

    def sensors(self):
        return {"level": self.level + self.v}


class Echo(hac.Model):
    """x' = -x(t - 1), from x = 1."""

    x, past = hac.State(1.0), hac.Delay(1.0, initial=1.0)

    def rates(self):
        return {"x": -self.past, "past": self.x}


class Belt(hac.Model):
    late = hac.Delay(3.0, initial=-1.0, cells=4)

    def step(self):
        return {"late": self.time**2}


def rows(model, duration, dt, events=(), **plant):
    result = hac.run(hac.Scenario(duration=duration, dt=dt, plant={"model": model, **plant}, events=events))
    assert not result.warnings
    return result.trajectory


def response(time):
    return -np.expm1(-np.maximum(time, 0))


@pytest.mark.parametrize(("method", "error"), [("euler", 0.02), ("rk4", 1e-6), ("implicit", 1e-4)])
def test_a_step_arrives_whole_and_on_time(method, error):
    found = rows(Pipe, 8, 0.1, method=method)
    assert found["arrived"] == pytest.approx(1.0 * (found["time"] > 1.99), abs=1e-12)
    assert found["level"] == pytest.approx(response(found["time"] - 2), abs=error)


@pytest.mark.parametrize(("dt", "time"), [(0.1, 1.234), (0.01, 2.0), (0.003, 1.234), (0.1, 0.1)])
def test_a_dead_time_of_any_length_and_an_input_between_samples(dt, time):
    events = [{"at": 3.333, "set": {"plant.flow": 0.0}}]
    found = rows(Pipe, 9, dt, events, parameters={"arrived_time": time})
    wanted = response(found["time"] - time) - response(found["time"] - time - 3.333)
    assert found["level"] == pytest.approx(wanted, abs=0.025)
    # The tail shows whether the centre moved. Spreading by a variance v, here up to 0.1² / 2, scales it by v / 2.
    assert found["level"][-1] == pytest.approx(wanted[-1], rel=2.5e-3)
    assert 0 <= found["arrived"].min() <= found["arrived"].max() <= 1 + 1e-12


@pytest.mark.parametrize("dt", [0.05, 0.01])
def test_a_delay_equation_against_the_method_of_steps(dt):
    found = rows(Echo, 3, dt)
    t = found["time"]
    wanted = 1 - t + np.maximum(t - 1, 0) ** 2 / 2 - np.maximum(t - 2, 0) ** 3 / 6
    assert found["x"] == pytest.approx(wanted, abs=4e-4)


def test_in_discrete_time_and_with_another_past():
    assert rows(Belt, 6, 1)["late"].tolist() == [-1, -1, -1, 0, 1, 4, 9]
    assert rows(Belt, 4, 1, initial={"late": 7})["late"].tolist() == [7, 7, 7, 0, 1]


def test_its_linear_form_has_the_phase_of_a_dead_time():
    frequencies = np.array([0.1, 0.5, 1.0])
    found = hac.linearise(Pipe, at={"flow": 1.0})(1j * frequencies)
    assert found == pytest.approx(np.exp(-2j * frequencies) / (1 + 1j * frequencies), rel=0.01)


def test_a_filter_learns_the_dead_time():
    class Coarse(Pipe):
        arrived = hac.Delay(2.0, cells=6)

    scenario = hac.Scenario(
        duration=30,
        dt=0.5,
        plant={"model": Coarse, "parameters": {"arrived_time": 2.3}},
        events=[{"at": 5 * k, "set": {"plant.flow": 1 - k % 2}} for k in range(1, 6)],
        estimator={
            "kind": "ekf",
            "learn": ["arrived_time"],
            "initial": {"arrived_time": hac.Normal(2.2, 0.1)},
        },
    )
    assert hac.run(scenario).trajectory["arrived_time_hat"][-1] == pytest.approx(2.3, abs=0.02)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: rows(Pipe, 9, 3), "shorter than dt"),
        (lambda: rows(Pipe, 9, 1, parameters={"arrived_time": hac.Uniform(0.99, 9)}), "shorter than dt"),
        (lambda: rows(Belt, 9, 0.5), "that many cells"),
        (lambda: rows(type("Odd", (Pipe,), {"rates": lambda s: {}}), 9, 1), "must return the signal"),
        (lambda: symbolic_instance(type("Law", (hac.ControlLaw,), {"late": hac.Delay(1)})), "only a plant"),
        (lambda: hac.Delay(0), "above 0"),
        (lambda: hac.Delay([1, 2]), "one for each entry"),
        (lambda: hac.Delay(1, cells=2.5), "whole number"),
    ],
)
def test_a_delay_that_cannot_be_kept_is_refused(attempt, words):
    with pytest.raises(hac.InputError, match=words):
        attempt()


@pytest.mark.parametrize("in_an_event", [False, True])
def test_a_dead_time_that_is_drawn_below_dt_is_refused(in_an_event):
    law, refused = hac.Normal(1.1, 0.5), 0
    key = "events.0.set.plant.arrived_time" if in_an_event else "plant.parameters.arrived_time"
    scenario = hac.Scenario(
        duration=9,
        dt=1,
        plant={"model": Pipe, "parameters": {} if in_an_event else {"arrived_time": law}},
        events=[{"at": 3, "set": {"plant.arrived_time": law}}] if in_an_event else [],
    )
    for seed in range(8):
        try:
            assert hac.run(scenario, seed=seed).drawn[key] >= 1
        except hac.InputError as error:
            assert "shorter than dt" in str(error)
            refused += 1
    assert 0 < refused < 8
