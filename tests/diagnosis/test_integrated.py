import math

import numpy as np
import pytest

import hac
from hac.cases.torsion_bar import scores
from hac.report.life import report
from tests.support import OFF_NOMINAL, Brake

PULSE = 2 * math.pi / 2000 / 0.0025


def test_the_growing_load_is_detected_and_its_life_predicted():
    result = hac.run(hac.load("torsion-bar"))
    assert result.end_of_life == pytest.approx(math.log(18) / 0.05, abs=1e-3)
    assert 22.05 < result.detected_at < 23
    assert [prediction.time for prediction in result.predictions] == pytest.approx(range(23, 58))
    found = scores(result)
    assert found["M"] < 1
    assert found["accuracy"] > 99
    assert not result.warnings
    assert "M" in result.findings["suspects"]
    assert "k_s" not in result.findings["suspects"]
    assert "Residual r_w_m" in (page := report(result))
    assert "Prognostic horizon" in page


@pytest.mark.parametrize("side", [0, 1])
def test_no_alarm_at_the_bounds_through_stops_reversals_and_locked_encoders(side):
    speeds = [25 * PULSE, -10.5 * PULSE, 0.0, 0.05, 45.0, 64 * PULSE / 3.75]
    changes = {key: law["uniform"][side] for key, law in OFF_NOMINAL.items()}
    changes["events"] = [{"at": 5 * k + 2, "set": {"controller.reference": v}} for k, v in enumerate(speeds)]
    result = hac.run(hac.load("torsion-bar", changes | {"plant.parameters.gamma": 0.0, "duration": 35}))
    assert result.findings["left_threshold_at"] == {"r_w_m": math.inf, "r_w_Ld": math.inf}
    assert np.nanmax(abs(result.trajectory["r_w_m"]) / result.trajectory["r_w_m_threshold"]) > 0.9
    assert not result.predictions


def test_a_fault_elsewhere_is_reported_and_starts_no_filter():
    changes = {"plant.parameters": {"gamma": 0.0, "b_Ld": 5e-4}, "duration": 3}
    result = hac.run(hac.load("torsion-bar", changes))
    assert result.detected_at is None
    assert result.findings["suspects"] == ["J_Ld", "b_Ld"]
    assert "r_w_Ld left its threshold" in result.warnings[0]


def test_an_outage_raises_no_alarm_and_is_reported():
    events = [
        {"at": 2, "set": {"sensors.load_angle": "off"}},
        {"at": 2.5, "set": {"controller.reference": 5.0}},
        {"at": 4, "set": {"sensors.load_angle": "on"}},
    ]
    result = hac.run(hac.load("torsion-bar", {"events": events, "duration": 8}))
    assert result.findings["left_threshold_at"] == {"r_w_m": math.inf, "r_w_Ld": math.inf}
    assert result.trajectory["M_implied"][-1] == pytest.approx(result.trajectory["M"][-1], abs=0.01)
    assert "too far apart" in result.warnings[0]


def test_persistence_and_floor_delay_the_alarm_as_they_should():
    def alarm(**settings):
        changes = {f"estimator.{key}": value for key, value in settings.items()}
        return hac.run(hac.load("torsion-bar", changes | {"duration": 30})).detected_at

    plain = alarm()
    assert alarm(persistence=2.0) == pytest.approx(plain + 2, abs=0.2)
    # 4.24e-3 N m is 0.1 kg of load.
    assert alarm(floor={"r_w_m": 4.24e-3}) == pytest.approx(
        math.log(math.exp(0.05 * plain) + 1) / 0.05, abs=0.2
    )


def test_a_prediction_between_two_updates_is_not_late():
    simulation = hac.Simulation(hac.load("torsion-bar", {"estimator.filter.every": 2.0, "estimator.dt": 0.5}))
    simulation.advance(53.9)
    assert simulation.predict().quantile(0.5) == pytest.approx(57.81, abs=0.1)


def test_the_planner_slows_the_disk_to_reach_its_target():
    result = hac.run(hac.load("torsion-bar-life", {"plant.parameters.gamma": 0.05, "plant.process_noise": 0}))
    assert 90 <= result.end_of_life < 91
    # ln 18 = gamma ∫ speed / 30 dt, whatever the plan.
    assert result.trajectory["angle"][-1] == pytest.approx(30 * math.log(18) / 0.05, rel=1e-3)


@pytest.fixture(scope="module")
def clogging(tanks):
    class Clogging(tanks.model()):
        k1 = hac.State(0.5)
        silting = hac.Parameter(1e-4, prior=hac.Normal(2e-4, 2e-4))

        def rates(self):
            return super().rates() | {"k1": -self.silting}

        def failures(self):
            return {"blocked": self.k1 <= 0.25}

    return hac.Scenario(
        duration=3000,
        dt=0.1,
        plant={"model": Clogging},
        controller={"kind": "none", "reference": 0.5},
        estimator={"kind": "bond-graph", "learn": ["silting"]},
    )


def test_a_clogging_valve_between_two_tanks_needs_only_its_graph(clogging):
    result = hac.run(clogging)
    assert 250 < result.detected_at < 500  # k1 leaves its 5 % at 250 s
    assert result.findings["suspects"] == ["k1"]
    assert result.predictions[len(result.predictions) // 2].quantile(0.5) == pytest.approx(2500, rel=0.01)
    assert not result.warnings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimator.filter": {"kind": "none"}}, "must be a filter"),
        ({"estimator.filter.learn": ["gamma"]}, "on the estimator itself"),
        ({"estimator.floor": {"r_m": 1.0}}, "unknown residual"),
        ({"estimator.residual_noise": {"r_w_Ld": 1.0}}, "unknown residual"),
        ({"estimator.parameters": {"b_md": 1.0}}, "Did you mean 'b_Md'"),
        ({"estimator.learn": ["k_m"]}, "no observation equation for 'k_m'"),
        ({"estimator.delay": 0.001}, "too short"),
        ({"estimator.model": Brake}, "Brake has no bond graph"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(hac.InputError, match=message):
        hac.run(hac.load("torsion-bar", changes))
