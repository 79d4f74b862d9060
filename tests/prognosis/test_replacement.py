import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import hac

COSTS = {"preventive": 1.0, "failure": 5.0}


def cost(lives, wait, age):
    return np.where(lives <= wait, 5.0, 1.0).mean() / (age + np.minimum(lives, wait).mean())


@pytest.mark.parametrize(
    ("law", "tolerance"),
    [(hac.Uniform(0, 1), 1e-3), (stats.uniform(), 1e-3), ((np.arange(20_000) + 0.5) / 20_000, 1e-3)],
)
def test_a_uniform_life_has_its_closed_form(law, tolerance):
    # C = (1 + 4 l) / (l - l² / 2) is least where 2 l² + l - 1 = 0.
    plan = hac.plan_replacement(law, **COSTS)
    found = (plan.wait, plan.cost_rate, plan.risk, plan.run_to_failure)
    assert found == pytest.approx((0.5, 8.0, 0.5, 10.0), rel=tolerance)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (hac.Weibull(2.5, 1000), stats.weibull_min(2.5, scale=1000)),
        (hac.Gamma(9, 50), stats.gamma(9, scale=50)),
        (hac.LogNormal(6, 0.3), stats.lognorm(0.3, scale=math.exp(6))),
        (hac.Normal(500, 60), stats.norm(500, 60)),
    ],
)
def test_at_the_optimum_the_cost_is_the_hazard_times_the_extra_cost_of_failing(law, twin):
    assert (twin.mean(), twin.std()) == pytest.approx((law.mean, law.std))
    plan = hac.plan_replacement(law, age=100, **COSTS)
    assert plan.cost_rate == pytest.approx(4 * twin.pdf(plan.wait) / twin.sf(plan.wait), rel=5e-3)
    assert plan.time == 100 + plan.wait


@given(st.lists(st.floats(0.01, 1e4), min_size=1, max_size=30), st.floats(0, 1e3))
def test_no_wait_is_cheaper(lives, age):
    lives, plan = np.array(lives), hac.plan_replacement(lives, age=age, **COSTS)
    assert plan.cost_rate == pytest.approx(cost(lives, plan.wait, age))
    tried = np.r_[np.linspace(1e-3, 1.1, 40) * lives.max(), lives * (1 - 1e-6)]
    assert plan.cost_rate <= min(cost(lives, wait, age) for wait in tried) * 1.0011


def test_weights_count_as_repeats_and_a_discrete_law_as_its_weights():
    counts = np.arange(1, 200)
    weighted = hac.plan_replacement(counts, weights=stats.poisson(50).pmf(counts), **COSTS)
    law = hac.plan_replacement(stats.poisson(50), **COSTS)
    assert (law.wait, law.cost_rate) == pytest.approx((weighted.wait, weighted.cost_rate), rel=1e-3)
    repeated = hac.plan_replacement([2, 9, 9, 9, 9, 9, 9, 9], **COSTS)
    assert hac.plan_replacement([9, 2], weights=[7, 1], **COSTS).cost_rate == repeated.cost_rate


def test_run_to_failure_where_replacing_cannot_pay():
    memoryless = hac.plan_replacement(stats.expon(scale=10), **COSTS)
    assert (memoryless.wait, memoryless.cost_rate) == (math.inf, pytest.approx(0.5, rel=1e-4))
    assert memoryless.summary()["time"] is None and "Run to failure" in repr(memoryless)
    assert hac.plan_replacement([9, 10, 11], preventive=2, failure=2).wait == math.inf


def test_censored_samples_stay_in_the_count():
    ends = np.r_[150.0, np.full(99, np.inf)]
    plan = hac.plan_replacement(hac.Prediction(100.0, 400.0, ends, None, ("worn",)), **COSTS)
    assert (plan.age, plan.time, plan.risk) == (100, 400, pytest.approx(0.01))
    assert plan.cost_rate == pytest.approx(cost(ends - 100, 300, 100))
    assert math.isnan(plan.run_to_failure) and "may be later" in plan.warnings[0]


def test_the_part_is_known_to_work_now():
    assert hac.plan_replacement([0, -1, 10], **COSTS).cost_rate == pytest.approx(0.1)
    spent = hac.plan_replacement([0, 0], age=10, **COSTS)
    assert (spent.wait, spent.cost_rate) == (0, 0.1) and spent.warnings


@pytest.mark.parametrize(
    "changes",
    [
        {"rul": []},
        {"rul": [1, math.nan]},
        {"rul": [[1, 2], [3, 4]]},
        {"rul": "soon"},
        {"rul": [math.inf]},
        {"rul": stats.norm(-1e3, 1)},
        {"weights": [1]},
        {"weights": [0, 0]},
        {"preventive": 0},
        {"failure": math.inf},
        {"age": -1},
    ],
)
def test_bad_input(changes):
    with pytest.raises(hac.InputError):
        hac.plan_replacement(**{"rul": [1, 2]} | COSTS | changes)


def test_the_plot_shows_the_curve_and_its_least_point():
    lives = np.random.default_rng(0).normal(300, 30, 500)
    plan = hac.plan_replacement(lives, age=200, **COSTS)
    curve, _, best = hac.plot(plan, ax=Figure().subplots()).lines
    ages, rates = curve.get_data()
    assert rates[::7] == pytest.approx([cost(lives, age - 200, 200) for age in ages[::7]], rel=0.01)
    assert best.get_xydata()[0] == pytest.approx([plan.time, rates.min()])
