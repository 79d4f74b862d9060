"""Modes and their detectors, against the exact recursions for a hidden Markov chain."""

import numpy as np
import pytest
from scipy import stats

import hac
from hac.errors import InputError
from hac.model.modes import Mode, by_mode, next_mode
from hac.studies.detection import Detections, first_time, score_detection
from tests.estimators.filtering import started
from tests.support import Wiener

CHAIN, LEVELS = [[0.97, 0.02, 0.01], [0.02, 0.95, 0.03], [0.0, 0.0, 1.0]], [0.0, 1.0, -2.0]


class Fixed(hac.Model):
    mode = Mode("sound", "high", "low")
    error = hac.Noise(std=1.0)

    def rates(self):
        return {}

    def sensors(self):
        return {"y": by_mode(self.mode, *LEVELS) + self.error}


class Chain(hac.Model):
    mode, error, sensors = Fixed.mode, Fixed.error, Fixed.sensors
    chance = hac.Noise(hac.Uniform(0, 1))

    def step(self):
        return {"mode": next_mode(self.mode, self.chance, CHAIN)}

    def failures(self):
        return {"low": self.mode > 1.5}


def alarms(estimate, readings):
    """For each reading, whether it raises an alarm."""
    for k, y in enumerate(readings):
        yield estimate.update(
            estimate.data, np.zeros(0), np.array([y]), k + 1.0, 1.0, np.full(1, 99.0), np.zeros(1)
        )


READINGS = np.repeat(LEVELS, 40) + np.random.default_rng(0).normal(size=120)


@pytest.mark.parametrize(("model", "transitions"), [(Chain, ()), (Fixed, CHAIN)])
def test_probabilities_equal_the_forward_recursion(model, transitions):
    estimate = started(model, 1, kind="imm", particles=20_000, threshold=0.9, transitions=transitions)
    exact = np.array([1.0, 0.0, 0.0])
    for y, _ in zip(READINGS, alarms(estimate, READINGS), strict=True):
        exact = exact @ CHAIN * stats.norm.pdf(y, LEVELS)
        exact /= exact.sum()
        np.testing.assert_allclose(list(estimate.findings()["mode_probabilities"].values()), exact, atol=0.08)
    assert [item["mode"] for item in estimate.findings()["diagnoses"]][-2:] == ["high", "low"]


def test_an_alarm_waits_for_consecutive_readings_and_missing_ones_do_not_count():
    estimate = started(Chain, 1, kind="imm", consecutive=3, threshold=0.9)
    assert list(alarms(estimate, [0.0, -6.0, np.nan, -6.0, -6.0, -6.0])) == [0, 0, 0, 0, 1, 0]


def test_life_across_modes_is_the_time_to_absorption():
    scenario = hac.Scenario(
        duration=1000,
        dt=1,
        plant={"model": Chain},
        estimator={"kind": "imm"},
        predictor={"samples": 20_000, "start": 999},
    )
    exact = np.linalg.solve(np.eye(2) - np.array(CHAIN)[:2, :2], np.ones(2))[0]
    assert np.mean(hac.Simulation(scenario).predict().end_of_life) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("side", ["above", "below", "both"])
def test_z_test(side):
    beyond = {"above": READINGS, "below": -READINGS, "both": abs(READINGS)}[side]
    hits = beyond > stats.norm.isf(0.1 if side == "both" else 0.2)
    raised = list(
        alarms(started(Fixed, 1, kind="z-test", side=side, significance=0.2, consecutive=3), READINGS)
    )
    assert raised.index(1) == np.flatnonzero(hits[2:] & hits[1:-1] & hits[:-2])[0] + 2


@pytest.mark.parametrize("readings", [READINGS, np.delete(READINGS, slice(40, 80))])
def test_swarms_equal_the_windowed_likelihood_ratio(readings):
    estimate = started(Fixed, 1, kind="swarms", window=30, threshold=6, consecutive=1)
    raised = list(alarms(estimate, readings))
    gains = stats.norm.logpdf(readings[:, None], LEVELS) - stats.norm.logpdf(readings)[:, None]
    best = [gains[max(k - 29, 1) : k + 1][::-1].cumsum(axis=0).max(axis=0) for k in range(1, len(readings))]
    first = next(k for k, ratios in enumerate(best) if ratios.max() > 6)
    assert raised.index(1) == first + 1
    assert estimate.findings()["mode"] == Fixed.mode.names[best[first].argmax()]


def test_a_crack_is_detected_and_its_life_predicted():
    result = hac.run(hac.load("crack-phases"))
    assert [item["mode"] for item in result.findings["diagnoses"]][-1] == "propagation"
    assert 400 < result.detected_at < 650
    late = next(p for p in result.predictions if p.time == 950)
    assert np.quantile(late.end_of_life, 0.01) < result.end_of_life < np.quantile(late.end_of_life, 0.99)


def test_scoring_a_detector():
    score = score_detection(hac.load("crack-onset"), 20, visible={"x": 0.4})
    # x^0.35 grows by 0.35 C e^0.5 a step, from ε to the resolution.
    assert np.median(score.fault) == pytest.approx(
        400 + (0.4**0.35 - 0.02**0.35) / (0.00175 * np.exp(0.5)), abs=12
    )
    assert 5 < score.delay < 25
    assert score.missed == 0


def test_indicators():
    inf = np.inf
    score = Detections(
        *np.array(
            [[10, 10, 10, 10, inf], [14, 20, 3, inf, 5], [1, 2, 9, 9, 9], [30] * 5, [36, 20, inf, inf, inf]]
        )
    )
    assert (score.delay, score.size, score.false_alarms, score.missed) == (7, 1.5, 0.4, 0.2)
    assert (score.transition_delay, score.false_transitions) == (6, 0.2)
    assert [first_time(np.arange(6), [1, 0, 1, 1, 0, 1], n) for n in (1, 2, 3, 9)] == [0, 3, inf, inf]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (Wiener, {"kind": "imm"}, "hac.Mode"),
        (Fixed, {"kind": "imm"}, "never changes its mode"),
        (Fixed, {"kind": "imm", "transitions": np.transpose(CHAIN).tolist()}, "add up to 1"),
        (Fixed, {"kind": "imm", "transitions": [[1, 0], [0, 1]]}, "a row for each"),
        (Fixed, {"kind": "swarms", "window": 3}, "never be an alarm"),
        (Fixed, {"kind": "swarms", "window": 10**6}, "more than"),
        (Fixed, {"kind": "z-test", "start": {"x": 1}}, "state in start"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(InputError, match=message):
        started(model, 1, **settings)
