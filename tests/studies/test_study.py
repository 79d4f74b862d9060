"""The figures of a study against closed forms, on a plant whose life is 1 / (rate × load)."""

import json
import os
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

import hac
from hac.studies.design import _axis
from hac.studies.statistics import binomial_interval, mean_interval
from tests.support import changed

RUNS, DT = 30, 0.1


class Candle(hac.Model):
    burnt = hac.State(0.0)
    load = hac.Input(1.0)
    rate = hac.Parameter(hac.Uniform(0.008, 0.014))
    error = hac.Noise(std=0.02)

    def rates(self):
        return {"burnt": self.rate * self.load}

    def sensors(self):
        return {"burnt": self.burnt + self.error}

    def failures(self):
        return {"out": self.burnt >= 1}

    def totals(self):
        return {"work": self.load}


class Dimmer(hac.Planner):
    by: float = 0.1

    def plan(self, situation):
        return hac.Plan(-self.by)


class Brittle(hac.Planner):
    """Goes wrong in one of three ways, by the rate that has been learnt."""

    def plan(self, situation):
        print("this must not reach the study's own pipe")
        rate = situation.estimate["rate"]
        if rate > 0.0131:
            os._exit(7)
        if rate > 0.012:
            raise KeyError("=oops")
        if rate < 0.009:
            sys.exit(3)
        return hac.Plan()


def candle(**changes):
    scenario = hac.Scenario(
        duration=140,
        dt=DT,
        plant={"model": Candle},
        controller={"kind": "none", "reference": 1.0},
        estimator=hac.EKF(),
        predictor={"samples": 1},
        planner=Dimmer(target_life=100, every=100),
    )
    return changed(scenario, **changes)


@pytest.fixture(scope="module")
def study():
    return hac.study(candle(), RUNS, sweep={"duration": [140, 90], "planner.by": [0.1, 0.3]}, workers=1)


def rates(study):
    return study.columns["plant.parameters.rate"].reshape(len(study.settings), -1)


def test_every_setting_has_the_same_draws_and_the_exact_lives(study):
    assert (rates(study) == rates(study)[0]).all()
    assert stats.kstest(rates(study)[0], stats.uniform(0.008, 0.006).cdf).pvalue > 0.01
    runs = study.to_pandas()
    exact = 1 / (runs["plant.parameters.rate"] * (1 - runs["planner.by"]))
    ended = exact < runs["duration"]
    assert np.allclose(runs["end_of_life"][ended], exact[ended], atol=DT, rtol=0)
    assert runs["end_of_life"][~ended].isna().all() and runs["failure"][~ended].isna().all()


def test_a_row_can_be_run_again_by_its_seed(study):
    row = study.to_pandas().iloc[RUNS + 3]
    result = hac.run(study.scenarios[1], seed=row["seed"])
    assert (result.time, result.totals["tracking_cost"]) == (row["time"], row["tracking_cost"])


def test_the_risk_has_the_exact_interval(study):
    risk, early = study.settings[0]["risk"], int(np.sum(1 / (0.9 * rates(study)[0]) < 100 - DT))
    exact = stats.binomtest(early, RUNS).proportion_ci()
    assert (risk["early"], risk["realised"], risk["verdict"]) == (early, early / RUNS, "exceeded")
    assert (risk["low"], risk["high"]) == pytest.approx(exact)
    assert study.settings[1]["risk"]["verdict"] == "consistent"  # 0 of 30 does not show 5 %


def test_failing_early_does_not_look_cheap(study):
    cost = study.settings[0]["totals"]["tracking_cost"]
    assert cost["to_target"]["mean"] == pytest.approx(0.1**2 * 100)
    assert cost["to_target"]["lives"] == study.settings[0]["risk"]["reached"] < RUNS
    assert cost["per_time"]["mean"] == pytest.approx(0.1**2)
    work = study.settings[1]["totals"]["work"]
    assert work["against_first"]["mean"] == pytest.approx(-0.2 * 100)


def test_a_life_cut_short_is_neither_success_nor_failure(study):
    setting, early = study.settings[2], int(np.sum(1 / (0.9 * rates(study)[0]) < 90))
    risk = setting["risk"]
    assert (risk["early"], risk["reached"], risk["undecided"]) == (early, 0, RUNS - early)
    assert (risk["realised"], risk["high"], setting["life"]["p95"], setting["life"]["mean"]) == (
        None,
        1,
        None,
        None,
    )
    assert study.settings[3]["risk"]["verdict"] == "unknown"
    assert "Raise the duration" in repr(study)


def test_crashed_lives_stay_in_the_count(tmp_path, capfd):
    scenario = candle(planner={"kind": Brittle, "target_life": 70, "start": 60, "every": 100})
    study = hac.study(scenario, 14, workers=1)
    hac.save(study, tmp_path)
    runs, setting = pd.read_csv(tmp_path / "runs.csv"), study.settings[0]
    rate, crashed = runs["plant.parameters.rate"], runs["failure"] == "crashed"
    assert crashed.tolist() == ((rate > 0.012) | (rate < 0.009)).tolist()
    assert set(runs["error"][rate > 0.0131]) == {"its process died (exit status 7)"}
    assert runs["error"].str.contains("KeyError").any() and runs["error"].str.contains("SystemExit").any()
    assert runs["end_of_life"].isna().tolist() == crashed.tolist()
    assert (setting["crashed"], setting["risk"]["realised"]) == (crashed.sum(), crashed.mean())
    assert setting["risk"]["low"] == 0 and "crashed" in study.warnings[0]
    assert capfd.readouterr().out == ""


def test_the_files(study, tmp_path):
    hac.save(study, tmp_path)
    runs = pd.read_csv(tmp_path / "runs.csv")
    head = [
        "run",
        "duration",
        "planner.by",
        "plant.parameters.rate",
        "end_of_life",
        "failure",
        "tracking_cost",
    ]
    assert list(runs)[:7] == head
    assert np.allclose(runs["work"], study.columns["work"], rtol=1e-14)
    assert json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail) == study.summary()
    assert "Performance against life" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_full_disk_leaves_earlier_results_whole(study, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("hac.report.study.report", lambda study: "first")
    hac.save(study, tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr("hac.report.study.report", lambda study: "second")
    for room in range(5):
        steps = iter([os.fsync] * room + [full])
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(os, "fsync", lambda file, steps=steps: next(steps)(file))
            hac.save(study, tmp_path)
        assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_plots_show_the_lives(study):
    ends = 1 / (0.9 * rates(study)[0])
    times, shares = hac.plot(study, "survival", ax=Figure().subplots()).lines[0].get_data()
    assert shares == pytest.approx([np.mean(ends > time) for time in times], abs=1.1 / RUNS)
    front = hac.plot(study, "work", ax=Figure().subplots())
    points = np.vstack([line.get_xydata() for line in front.lines])
    assert np.isclose(points, [np.sort(ends)[RUNS // 2 - 1], 0.9], atol=DT).all(1).any()
    with pytest.raises(hac.InputError, match="work"):
        hac.plot(study, "wrok")


def test_intervals_cover():
    rng = np.random.default_rng(0)
    hits = rng.binomial(60, 0.05, 2000)
    low, high = binomial_interval(hits, hits, 60)
    assert np.mean((low <= 0.05) & (high >= 0.05)) >= 0.95
    times = rng.uniform(1, 3, (1000, 40))
    found = [mean_interval(t**2, t) for t in times]  # E[t²] / E[t] = 13/6
    assert np.mean([f["low"] < 13 / 6 < f["high"] for f in found]) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"runs": 0}, "runs must be"),
        ({"runs": 2.5}, "runs must be"),
        ({"runs": 10**9}, "at most"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 10**6}, "too many"),
        ({"workers": 1, "scheduler": "unused"}, "not both"),
        ({"sweep": {"planner.by": []}}, "no values"),
        ({"sweep": {"planner.by": [1, 1.0]}}, "twice"),
        ({"sweep": {"planner.kind": "none"}}, "list of values"),
        ({"sweep": {"planner.risk": [0.1, 2]}}, "with planner.risk = 2"),
        ({"sweep": {"planner.rsk": [0.1]}}, "Did you mean 'risk'"),
        ({"sweep": {"seed": [1, 2]}}, "cannot be swept"),
        ({"sweep": {"planner.by": range(10**12)}}, "at most"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(hac.InputError, match=words):
        hac.study(candle(), **{"runs": 2} | options)


def test_swept_objects_get_distinct_names():
    systems = [signal.lti([gain], [1, 0]) for gain in (1, 2)]
    assert list(_axis("key", [*systems, Dimmer, hac.Uniform(0, 1)], {})) == [
        "TransferFunctionContinuous 1",
        "TransferFunctionContinuous 2",
        "Dimmer",
        '{"uniform": [0.0, 1.0]}',
    ]
