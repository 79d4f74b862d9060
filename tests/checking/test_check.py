import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import hac
from hac.checking import variants
from hac.checking.quantiles import Ranks, judge_quantiles
from hac.checking.risk import Outcomes, judge_risk
from hac.checking.spread import Errors, judge_spread
from hac.checking.step import Halving, judge_step
from hac.scenarios.loading import dumps
from hac.scenarios.setup import Setup
from tests.support import brake, command, wiener

UNCERTAIN = {"dt": 0.5, "plant__parameters__rate": hac.Normal(0.01, 0.001), "predictor__samples": 200}


def findings(scenario, runs):
    found = hac.check(scenario, runs, workers=1)
    return found.verdict, {f.name: f for f in found.checks}


def test_a_sound_scenario_holds_from_the_command_line(tmp_path):
    planner = {"kind": "offset", "target_life": 120, "every": 60}
    (tmp_path / "wear.toml").write_text(dumps(wiener(**UNCERTAIN, planner=planner)), encoding="utf-8")
    options = ("--runs", 30, "--workers", 1, "--set", "planner.risk=0.1", "--json", "--out", tmp_path / "out")
    done = command("check", tmp_path / "wear.toml", *options)
    found = json.loads(done.stdout)
    assert (done.returncode, found["verdict"]) == (0, "holds")
    assert [(c["name"], c["holds"]) for c in found["checks"]] == [
        (name, True) for name in ("step", "filter", "prediction", "risk")
    ]
    assert "allowed 10 %" in found["checks"][3]["message"]
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8").count("<img") == 4


def test_a_wrong_and_narrow_prior_is_named():
    planner = {"kind": "offset", "target_life": 120, "every": 120}
    scenario = wiener(**UNCERTAIN, estimator__initial__rate=hac.Normal(0.006, 1e-4), planner=planner)
    verdict, found = findings(scenario, 30)
    assert (verdict, [f.holds for f in found.values()]) == ("fails", [True, False, False, False])
    assert "estimator.initial.rate" in found["filter"].message


class Crack(hac.Model):
    method = "euler"
    length = hac.State(0.01)

    def rates(self):
        return {"length": 0.05 * self.length}

    def failures(self):
        return {"broken": self.length >= 1}


def test_a_step_that_is_too_long_is_named():
    found = hac.check(hac.Scenario(duration=300, dt=10, plant={"model": Crack}), 4, workers=1)
    assert (found.verdict, "dt = 10" in found.checks[0].message) == ("fails", True)
    steps = np.ceil(np.log(100) / np.log([1.5, 1.25]))
    assert [found.evidence.halving.whole[0], found.evidence.halving.half[0]] == list(steps * [10, 5])
    assert hac.plot(found, ax=Figure().add_subplot()).get_ylabel() == "change (%)"


def test_a_step_that_blows_up_is_a_finding_and_no_error():
    verdict, found = findings(brake(dt=8), 20)
    assert (verdict, "dt" in found["step"].message) == ("fails", True)


class Shaken(hac.Model):
    """Vibration wears it, which long steps average away."""

    x, wear = hac.State(0.0), hac.State(0.0)
    push, error = hac.Noise(std=1.0), hac.Noise(std=0.1)

    def rates(self):
        return {"x": self.push - 2 * self.x, "wear": 0.002 + 0.01 * self.x**2}

    def sensors(self):
        return {"x": self.x + self.error / 10, "wear": self.wear + self.error / 100}

    def failures(self):
        return {"worn": self.wear >= 1}


def test_a_forced_method_that_is_wrong_is_named():
    predictor = {"method": "implicit", "samples": 100, "steps": 10}
    scenario = hac.Scenario(
        duration=600, dt=0.1, plant={"model": Shaken}, estimator=hac.EKF(), predictor=predictor
    )
    verdict, found = findings(scenario, 20)
    assert (verdict, found["prediction"].holds) == ("fails", False)
    assert 'predictor.method = "implicit"' in found["prediction"].message


class Hasty(Crack):
    """Its slow() ends each life 2.5 % early, which the predictor's audit accepts."""

    method = "rk4"
    load, error = hac.Input(), hac.Noise(std=0.1)

    def rates(self):
        return {"length": 0.01 * self.load}

    def sensors(self):
        return {"load": self.load + self.error}

    def slow(self, load):
        return {"length": 0.01025 * load}


def test_a_shortcut_that_agrees_is_no_failure():
    parts = {"controller": {"kind": "none", "reference": 1}, "predictor": {"method": "slow", "samples": 100}}
    scenario = hac.Scenario(duration=150, dt=0.1, plant={"model": Hasty}, estimator=hac.EKF(), **parts)
    assert findings(scenario, 20)[1]["prediction"].holds


def judged(rng, fault):
    """Whether each test holds on 100 lives whose error is just the tolerated one, times `fault`."""
    setup, count = Setup(wiener()), 100
    ranks = np.clip(rng.uniform(size=(4, count)) - 0.025 * fault, 0, 1)
    errors = np.where(rng.uniform(size=(12, count)) < 0.1 * fault, 2.0, 0.0)
    lives = 1e4 * np.exp(rng.normal([[0], [0.02 * fault]], 0.05, (2, count)))
    early = rng.binomial(count, 0.05 * fault)
    return [
        judge_step(setup, Halving(*lives, 0), [], False).holds,
        judge_spread(setup, [Errors("wear", k, row) for k, row in enumerate(errors)]).holds,
        judge_quantiles(setup, [Ranks(k, row, row) for k, row in enumerate(ranks)], count, False).holds,
        judge_risk(setup, Outcomes(lives[0], 1.0, 0.05, early, 0, 0), []).holds,
    ]


def test_each_test_passes_the_tolerated_error_and_finds_a_far_larger_one():
    rng = np.random.default_rng(0)
    assert (judged(rng, 1), judged(rng, 7)) == ([True] * 4, [False] * 4)


def test_what_the_lives_cannot_tell_is_unknown():
    setup, rng = Setup(wiener()), np.random.default_rng(0)
    assert "1,000 runs" in judge_risk(setup, Outcomes(np.ones(100), 1.0, 1e-3, 0, 0, 0), []).message
    assert judge_risk(setup, Outcomes(np.ones(100), 1.0, 0.05, 0, 9, 0), []).holds is None
    assert judge_quantiles(setup, [Ranks(0, np.zeros(100), np.ones(100))], 0, False).holds is None
    assert judge_step(setup, Halving(*rng.lognormal(5, 1, (2, 100)), 0), [], False).holds is None
    assert judge_spread(setup, [Errors("wear", 0, np.zeros(5))]).holds is None


@pytest.mark.parametrize(
    ("controller", "period"),
    [
        (hac.PI(kp=1, ki=0.5, reference=30), 0.1),
        (hac.PI(kp=1, ki=0.5, reference=30, every=0.4), 0.4),
        (hac.LinearController(system={"num": [1, 1], "den": [1, 0]}, reference=30), 0.1),
        (hac.LinearController(system={"num": [1, 0], "den": [1, -1], "dt": True}, reference=30), 0.2),
    ],
)
def test_halving_dt_keeps_the_period_of_a_controller_that_needs_it(controller, period):
    assert Setup(variants.halved(Setup(brake(controller=controller)))).control.period == period


@pytest.mark.parametrize("runs", [0, 2.5, 10**7])
def test_a_bad_number_of_runs_is_refused(runs):
    with pytest.raises(hac.InputError, match="runs"):
        hac.check(wiener(), runs)
