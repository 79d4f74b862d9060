"""The default prediction on plants made to fool shortcuts, against closed forms and against every sample run."""

import logging
import tracemalloc

import numpy as np
import pytest

import hac
from hac import progress
from tests.prognosis import generated
from tests.prognosis.long_lives import LEVELS, LONG
from tests.prognosis.trials import TRIALS, Hot, Tower, Worn, scenario
from tests.support import brake, changed, wiener

pytestmark = pytest.mark.filterwarnings("ignore:.*not shown to agree")


def predicted(source, **changes):
    simulation = hac.Simulation(changed(source, predictor__start=1e15, **changes))
    simulation.advance(1000 if source.events else 0)
    return simulation.predict(), simulation.result()


def figures(prediction, right):
    return [prediction.probability_before(100)] if len(right) == 1 else prediction.quantile(LEVELS)


@pytest.mark.parametrize("name", TRIALS)
def test_the_default_is_right(name):
    make, right, within = TRIALS[name]
    prediction, result = predicted(make())
    np.testing.assert_allclose(figures(prediction, right), right, rtol=within)
    assert not [warning for warning in result.warnings if "predictor's method" in warning]


@pytest.mark.parametrize(
    "name", ["slow_weather", "noisy_trip", "vibrating_crack", "crank", "relay", "retuned_in_mid_life"]
)
def test_averaging_is_right(name):
    make, right, within = TRIALS[name]
    prediction, result = predicted(make(), predictor__method="averaged")
    np.testing.assert_allclose(figures(prediction, right), right, rtol=within)
    assert result.predictor["method"] == "averaged" and not result.warnings


@pytest.mark.parametrize("name", ["slow_weather", "noisy_trip", "relay", "overshoot_from_sampling"])
def test_a_named_method_is_kept_with_a_warning_if_it_is_wrong(name):
    with pytest.warns(UserWarning, match="not shown to agree"):
        prediction, result = predicted(TRIALS[name][0](), predictor__method="implicit")
    assert result.warnings[0] in repr(prediction)
    assert result.predictor["method"] == "implicit" and result.predictor["discrepancy"] > 0.2
    assert 'Set predictor.method = "auto" or "full"' in result.warnings[0]


def test_long_steps_keep_the_variance_of_noise_under_a_pulsed_load():
    make, right, within = TRIALS["gamma_wear_in_pulses"]
    prediction, _ = predicted(make(), predictor__method="implicit")
    np.testing.assert_allclose(prediction.quantile(LEVELS), right, rtol=within)


@pytest.mark.parametrize("name", ["relay_for_years", "limit_that_wear_brings_nearer", "pulse_in_a_long_life"])
def test_a_long_life_has_its_closed_form(name):
    source, right = LONG[name]()
    prediction, result = predicted(source)
    np.testing.assert_allclose(prediction.quantile(LEVELS), right, rtol=0.02)
    assert result.predictor["method"] != "full" and not result.warnings


@pytest.mark.parametrize("seed", range(4))
def test_a_generated_plant(seed):
    _, warned, off = generated.tried(seed, shortest=5e3, longest=1e4)
    assert off <= 0.05 and not warned


class HopefulTower(Tower):
    """Its slow model has the variance of the sway with the tower's own damping."""

    def rates(self):
        return super().rates() | {"wear": 1e-6 * self.x**2}

    def slow(self, v):
        return {"wear": 1e-6 * 1.25}


def test_a_slow_model_that_ignores_reversed_damping_is_caught():
    def tower(kp):
        return scenario(HopefulTower, 1e6, 0.05, controller={"kind": "pi", "reference": 0.0, "kp": kp})

    prediction, result = predicted(tower(-0.06))
    assert prediction.quantile(0.5) == pytest.approx(8e5 * 0.4, rel=0.04)
    assert "slow() was not used" in repr(result) and not result.warnings
    assert "not shown to agree" in predicted(tower(-0.06), predictor__method="slow")[1].warnings[0]


def test_a_shock_too_rare_for_bursts_is_not_taken_for_none():
    class Knocked(Worn):
        chance = hac.Noise(hac.Uniform(0, 1))

        def step(self):
            return {"wear": self.wear + 1e-11 + np.where(self.chance < 1e-10, 0.3, 0)}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hac.prognosis.audit.spots._WORK", 1e7)
        patch.setattr("hac.prognosis.averaging.grid._WORK", 1e7)
        _, result = predicted(scenario(Knocked, 1e11, 1))
    assert "too rare to see" in result.warnings[0] and "longer dt" in result.warnings[0]


def test_a_late_loss_of_stability_with_no_noise_to_show_it():
    class Flutter(Worn):
        x, v = hac.State(0.0), hac.State(0.0)

        def rates(self):
            return {"x": self.v, "v": self.wear - self.x + 0.02 * (self.wear - 0.5) * self.v, "wear": 1e-7}

        def failures(self):
            return {"worn": self.wear >= 1, "flutter": self.v >= 1}

    _, result = predicted(scenario(Flutter, 1e7, 0.2), predictor__method="implicit")
    assert "not shown to agree" in result.warnings[0]


def test_the_result_names_the_method_and_its_discrepancy(tmp_path):
    result = hac.run(brake(predictor={"every": "5 min"}))
    assert result.summary()["predictor"] == {"method": "implicit", "discrepancy": pytest.approx(0, abs=0.01)}
    hac.save(result, tmp_path)
    assert (
        "method was implicit" in repr(result)
        and "method was implicit" in (tmp_path / "report.html").read_text()
    )
    assert hac.run(wiener()).predictor == {"method": "full", "discrepancy": 0}


class Hopeful(Worn):
    """Its slow model has it wear 2 % too slowly, which is close enough to be used."""

    def rates(self):
        return {"wear": 0.0102 * self.load}

    def slow(self, load):
        return {"wear": 0.01 * load}


def test_a_planner_allows_for_the_discrepancy():
    planner = {"kind": "offset", "target_life": 150, "every": 150}
    result = hac.run(scenario(Hopeful, 160, 0.01, planner=planner, predictor={"method": "slow"}))
    assert result.target_met and result.end_of_life < 153 and not result.warnings


def test_plans_are_the_same_whether_or_not_anyone_predicts_and_on_any_number_of_threads(monkeypatch):
    planner = {"kind": "offset", "target_life": 90, "every": 30}
    source = changed(
        TRIALS["vibrating_crack"][0](), planner=planner, predictor={"method": "averaged", "every": 20}
    )
    plans = []
    for threads, start in (("1", 0), ("3", 1e9)):
        monkeypatch.setenv("HAC_THREADS", threads)
        plans.append(
            [plan.offsets.item() for _, plan in hac.run(changed(source, predictor__start=start)).plans]
        )
    assert plans[0] == plans[1] and plans[0][0] < 0


def test_memory_does_not_grow_with_the_life():
    def peak(count):
        class Sturdy(TRIALS["relay"][0]().plant.model):
            def failures(self):
                return {"worn": self.wear >= count}

        predicted(scenario(Sturdy, 3e4 * count, 1), predictor__method="averaged")
        tracemalloc.start()
        predicted(scenario(Sturdy, 3e4 * count, 1), predictor__method="averaged")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(1e4) < 2 * peak(1e2)


def test_long_work_says_so_and_then_shows_progress(monkeypatch, caplog):
    clock = iter(np.arange(0.0, 1000, 0.5).tolist())
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    quick, slow = progress.Progress("Quick", ""), progress.Progress("This run", "Do less.")
    with caplog.at_level(logging.WARNING, "hac"):
        for share in np.linspace(0, 1, 10):
            quick(share)
        for share in np.linspace(0, 1, 101):
            slow(share)
    assert caplog.messages[0].startswith("This run will take up to") and caplog.messages[0].endswith(
        "Do less."
    )
    assert len(caplog.messages) > 2 and all("% done" in message for message in caplog.messages[1:])


class Struck(Worn):
    """One pulse does half of the damage."""

    onset = hac.Parameter(hac.Normal(3e6, 2e5))
    width = hac.Parameter(hac.Normal(50, 1e-3))

    def rates(self):
        return {"wear": 1e-7 + np.where(self.pulse(), 5e-3, 0)}

    def pulse(self):
        return abs(self.time - 3.1e6) < self.width


def test_a_pulse_of_uncertain_width_is_followed_and_one_at_an_uncertain_time_is_warned_of():
    class Roving(Struck):
        def pulse(self):
            return (self.time > self.onset) & (self.time < self.onset + 100)

    prediction, result = predicted(scenario(Struck, 5e6, 1), predictor__every=1e4)
    assert prediction.quantile(0.5) == pytest.approx(5e6, rel=0.01) and not result.warnings
    assert "pulses in time" in predicted(scenario(Roving, 5e6, 1), predictor__every=1e4)[1].warnings[0]


def test_a_slow_model_in_the_wrong_unit_is_caught_without_running_the_true_life():
    class Hasty(Worn):
        def rates(self):
            return {"wear": 1e-12 * self.load}

        def slow(self, load):
            return {"wear": 1e-3 * load}

    prediction, result = predicted(scenario(Hasty, 1e12, 10))
    assert (
        prediction.quantile(0.5) == pytest.approx(1e12, rel=1e-3) and result.predictor["method"] == "implicit"
    )


def test_predictions_take_the_plants_steps_and_not_the_estimators():
    source = scenario(Hot, 100, 0.02, estimator={"kind": "ekf", "dt": 0.5, "every": 0.5})
    assert predicted(source)[0].probability_before(100) == pytest.approx(0.42, rel=0.15)


@pytest.mark.parametrize("seed", [1239, 1232], ids=["relay left half on", "limit that few lives meet"])
def test_long_steps_that_look_right_in_each_window_are_turned_down(seed):
    method, warned, off = generated.tried(seed)
    assert method != "implicit" and not warned and off <= 0.02


def test_a_monitor_that_averages_carries_on_exactly_from_its_state(tmp_path):
    planner = {"kind": "offset", "target_life": 100, "every": 1}
    source = changed(
        TRIALS["vibrating_crack"][0](), planner=planner, predictor={"method": "averaged", "samples": 100}
    )

    def fed(monitor, times):
        return [monitor.update(time, flow=1 + 0.01 * np.sin(7 * time), load=1.0) for time in times][-1]

    first = hac.Monitor(source, state=tmp_path / "state")
    fed(first, [0, 1, 2])
    first.save()
    resumed = hac.Monitor(source, state=tmp_path / "state")
    assert fed(resumed, [3, 4]) == fed(first, [3, 4]) < 1
    assert resumed.result().summary() == first.result().summary()
