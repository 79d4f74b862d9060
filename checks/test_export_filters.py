"""Every form that a Kalman filter takes, in C against a run. `pytest -s checks/test_export_filters.py`."""

import numpy as np
import pytest

import hac
from hac.exporting.machine import start_observer
from hac.scenarios.setup import Setup
from tests.exporting.building import SANITIZED, needs_cc, replayed

pytestmark = needs_cc


class Crack(hac.Model):
    """Growth at an uncertain exponential rate calls for a bank of filters."""

    size = hac.State(1.0, low=0, prior=hac.Normal(1.0, 0.05))
    rate = hac.Parameter(hac.LogNormal(np.log(0.01), 0.4))
    load = hac.Input(1.0)
    shock = hac.Noise(std=0.003)
    error = hac.Noise(std=0.5)

    def rates(self):
        return {"size": self.rate * self.size * self.load + self.shock}

    def sensors(self):
        return {"size": self.size + self.error}

    def failures(self):
        return {"broken": self.size >= 50}


class Rough(Crack):
    """Rare shocks, and wear by the square of a random stress, call for quadrature too."""

    stress = hac.State(0.0)
    gust = hac.Noise(std=0.5)
    luck = hac.Noise(hac.Uniform(0, 1))
    gauge = hac.Noise(std=0.1)
    rates = hac.Model.rates

    def step(self):
        hit = np.where(self.luck > 0.98, 0.05, 0.0)
        grown = self.size * (1 + self.rate * self.dt) + 0.01 * self.stress**2 + hit
        return {"size": grown, "stress": 0.9 * self.stress + self.gust}

    def sensors(self):
        return {"size": self.size + self.error, "stress": self.stress + self.gauge}


class Rotor(hac.Model):
    """An angle that wraps, an encoder, a dead time, a table and friction."""

    angle = hac.State(0.0, wrap=(0, 6.283185307179586), prior=hac.Normal(0, 0.1))
    speed = hac.State(1.0, prior=hac.Normal(1, 0.1), process_variance=1e-3)
    late = hac.Delay(0.15, cells=4)
    drag = hac.Parameter(hac.Normal(0.5, 0.05))
    volts = hac.Input(low=-9, high=9)
    error = hac.Noise(std=0.02)
    tacho = hac.Noise(std=0.05)

    def rates(self):
        torque = np.interp(self.late, [-9, -1, 1, 9], [-6, -1, 1, 6])
        return {
            "angle": self.speed,
            "speed": torque - self.drag * self.speed - 0.1 * np.tanh(self.speed),
            "late": self.volts,
        }

    def sensors(self):
        return {"angle": hac.quantise(self.angle + self.error, 0.01), "speed": self.speed + self.tacho}


def own(model, kind, jump, **more):
    return hac.Scenario(
        **{"duration": 200, "dt": 0.5, "controller": {"kind": "none", "reference": 1.0}} | more,
        plant=hac.Plant(model=model),
        estimator={"kind": kind},
        supervisor={"kind": "restart", "threshold": 5.0},
        predictor={"start": 1e9},
        events=[{"at": 10, "set": jump}],
    )


def built_in(name, **changes):
    return hac.load(name, {"planner": {"kind": "none"}, "predictor.start": 1e12} | changes)


PI = {"duration": 60, "dt": 0.05, "controller": hac.PI(sensor="speed", kp=1.0, ki=0.5, reference=3.0)}
DESIGNS = {
    "a bank of EKFs": (lambda: own(Crack, "ekf", {"plant.size": 3.0}), "Bank"),
    "a bank of UKFs": (lambda: own(Crack, "ukf", {"plant.size": 3.0}), "Bank"),
    "a bank with quadrature": (lambda: own(Rough, "ekf", {"plant.size": 4.0}), "Integrating"),
    "an EKF on a rotor": (lambda: own(Rotor, "ekf", {"plant.drag": 0.8}, **PI), "Extended"),
    "a UKF on a rotor": (lambda: own(Rotor, "ukf", {"plant.drag": 0.8}, **PI), "Unscented"),
    "variance control on the pump": (lambda: built_in("pump", duration="3 h"), "Controlled"),
    "a UKF on the drive": (
        lambda: built_in(
            "friction-drive",
            duration=600,
            events=[{"at": 200, "set": {"plant.alpha": 6.0}}],
            **{"estimator.kind": "ukf"},
        ),
        "Unscented",
    ),
    "three drives": (lambda: built_in("friction-drives", duration=60, events=[]), "Extended"),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_c_follows_the_filter(name, tmp_path):
    scenario, form = DESIGNS[name][0](), DESIGNS[name][1]
    assert f"{form}(" in repr(start_observer(Setup(scenario)).filter.data)
    result, _, errors = replayed(scenario, tmp_path, *SANITIZED)
    print(f"{name}: {errors.max():.1e} in {errors.idxmax()}, with {len(result.restarts)} restart(s)")
    assert errors.max() < 1e-9
    assert result.restarts or not scenario.events
