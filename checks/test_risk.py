"""Each planner that promises a risk keeps it with the default planning, and each check fails for a broken one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hac
from hac.advice import advisor
from hac.planners.base import Planner
from hac.planners.budget import make_plan
from tests.planners.exact import drive, gusts, open_loop, unseen
from tests.planners.plants import WanderInGusts, lives
from tests.planners.rare import PLANTS, first_plan

LEVEL = 0.01
EXACT = [
    *((plant, "offset", risk) for plant in (unseen, drive, gusts) for risk in (0.01, 0.05, 0.2)),
    (unseen, "share", 0.05),
    (gusts, "randomised", 0.05),
    (drive, "mpc", 0.05),
]


def keeps_exactly(plant, kind, risk, count):
    """A one-sided t test on the risks that the closed form gives for each life."""
    risks = np.array([plant(kind, risk, seed) for seed in range(count)])
    error = stats.sem(risks)
    print(f"\n{plant.__name__}, {kind}, risk {risk:.0%}: {risks.mean():.2%} ± {error:.2%} in {count} lives")
    return risks.mean() - stats.t.isf(LEVEL, count - 1) * error <= risk


def keeps_by_count(count, risk=0.2):
    """A one-sided binomial test on the lives that fail early."""
    scenario = open_loop(WanderInGusts, "offset", risk, controller__reference=1.5, planner__low=0.4)
    early, spent = lives(scenario, count)
    print(f"\nwander, offset, risk {risk:.0%}: {early.sum():.0f} of {count} early; spent {spent.mean():.2%}")
    return stats.binomtest(int(early.sum()), count, risk, alternative="greater").pvalue > LEVEL


@pytest.fixture
def no_account(monkeypatch):
    """Every plan takes the whole risk anew."""
    monkeypatch.setattr(advisor, "make_plan", lambda outlook, previous, _: make_plan(outlook, previous, 0.0))


def plan_for_the_95th_percentile(monkeypatch, kind):
    module, name = Planner.kinds[kind].split(":")
    planner = getattr(pytest.importorskip(module), name)
    sound = planner.plan
    monkeypatch.setattr(planner, "plan", lambda self, situation: sound(self, replace(situation, risk=0.95)))


@pytest.mark.parametrize(("plant", "kind", "risk"), EXACT)
def test_the_risk_is_kept(plant, kind, risk):
    assert keeps_exactly(plant, kind, risk, 6 if kind == "offset" else 4)


@pytest.mark.parametrize(("plant", "kind", "risk"), EXACT)
def test_the_check_fails_for_a_planner_that_trusts_the_95th_percentile(plant, kind, risk, monkeypatch):
    plan_for_the_95th_percentile(monkeypatch, kind)
    assert not keeps_exactly(plant, kind, risk, 3)


@pytest.mark.parametrize(("plant", "kind", "risk"), [row for row in EXACT if row[0] is gusts])
def test_the_check_fails_without_the_account(plant, kind, risk, no_account):
    assert not keeps_exactly(plant, kind, risk, 3)


def test_the_risk_is_kept_on_wandering_wear():
    assert keeps_by_count(100)


def test_the_check_on_wandering_wear_fails_without_the_account(no_account):
    assert not keeps_by_count(100)


def test_the_check_on_wandering_wear_fails_for_the_95th_percentile(monkeypatch):
    plan_for_the_95th_percentile(monkeypatch, "offset")
    assert not keeps_by_count(12)


SMALL = [
    *((name, "ekf") for name in (*PLANTS, "mission")),
    *((name, "pf") for name in ("normal rate", "lognormal rate", "noise and rate")),
]


@pytest.mark.parametrize("risk", [1e-3, 1e-4])
@pytest.mark.parametrize(("name", "kind"), SMALL)
def test_a_small_risk_is_kept_and_not_wasted(name, kind, risk):
    estimator, seeds = hac.PF() if kind == "pf" else hac.EKF(), range(1 if "gusts" in name else 3)
    shares = [first_plan(name, risk, seed, estimator=estimator)[0] for seed in seeds]
    print(f"\n{name}, {kind}, risk {risk:g}: {min(shares):.2f} to {max(shares):.2f} of it")
    assert 0.3 < min(shares) <= max(shares) < 1
