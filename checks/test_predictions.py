"""The default predictor on hundreds of generated plants, on very long lives, and under a planner."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import binomtest

import hac
from tests.prognosis import generated
from tests.prognosis.long_lives import LEVELS, LONG
from tests.prognosis.test_trials import predicted
from tests.prognosis.trials import TRIALS
from tests.support import changed

TARGETS = {"slow_weather": 160_000, "noisy_trip": 100, "relay": 30_000, "crank": 115}


def test_generated_plants():
    outcomes = {seed: generated.tried(seed) for seed in range(2000, 2300)}
    warned = [seed for seed, (_, warning, _) in outcomes.items() if warning]
    wrong = {seed: off for seed, (_, warning, off) in outcomes.items() if off > 0.05 and not warning}
    print(
        f"\n{dict(Counter(method for method, _, _ in outcomes.values()))}; warned: {warned}; wrong: {wrong}"
    )
    assert not wrong and len(warned) <= 0.03 * len(outcomes)


@pytest.mark.parametrize("name", LONG)
def test_a_long_life_has_its_closed_form(name):
    source, right = LONG[name]()
    prediction, result = predicted(source)
    print(f"\n{name}: {result.predictor}, off by {np.round(prediction.quantile(LEVELS) / right - 1, 3)}")
    np.testing.assert_allclose(prediction.quantile(LEVELS), right, rtol=0.03)
    assert not prediction.warning


@pytest.mark.parametrize("plans", [1, 20])
@pytest.mark.parametrize("name", TARGETS)
def test_the_risk_holds(name, plans):
    target = TARGETS[name]
    planner = {"kind": "offset", "target_life": target, "every": target / plans}
    table = hac.study(changed(TRIALS[name][0](), planner=planner, duration=target), 200).to_pandas()
    early = int((table["target_met"] != True).sum())  # noqa: E712
    print(f"\n{name}, {plans} plan(s): {early} of 200 early")
    assert binomtest(early, 200, 0.05, alternative="greater").pvalue > 0.01
