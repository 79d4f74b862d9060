"""Each planner that claims a chance constraint fails early no more often than its risk allows."""

import pytest
from scipy.stats import binomtest

from tests.planners.plants import lives, quick_drive, wander
from tests.support import changed

CASES = {
    "wander": wander,
    # The wear rate wanders by a fifth of its value over the life.
    "noisy-drive": lambda kind, risk: quick_drive(kind, risk, plant__noise={"epsilon": 3e-8}),
    "drive": quick_drive,
}
RUNS = [
    ("wander", "offset"),
    ("wander", "mpc"),
    ("wander", "randomised"),
    ("wander", "share"),
    ("noisy-drive", "offset"),
    ("noisy-drive", "mpc"),
    ("drive", "offset"),
]


@pytest.mark.parametrize("risk", [0.2, 0.05, 0.01])
@pytest.mark.parametrize(("case", "kind"), RUNS)
def test_early_failures_stay_within_the_risk(case, kind, risk):
    count = 300 if kind == "mpc" else 1000
    scenario = CASES[case](kind, risk)
    early, spent = lives(changed(scenario, planner__count=12) if kind == "randomised" else scenario, count)
    print(f"\n{case}, {kind}, risk {risk:.0%}: {early.sum():.0f} of {count} early; spent {spent.mean():.2%}")
    assert binomtest(int(early.sum()), count, risk, alternative="greater").pvalue > 0.01
