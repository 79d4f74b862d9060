import math

import numpy as np
import pytest
from scipy.stats import binom

import hac
from hac.planners.randomised import samples_needed
from hac.simulation.life import Life
from tests.support import changed, wiener


class Resonant(hac.Model):
    """It wears quickly at every load but those near 0.6."""

    wear = hac.State(0.0)
    load = hac.Input()
    error = hac.Noise(std=0.01)

    def rates(self):
        return {"wear": 0.005 + np.abs(self.load - 0.6) / 10}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


def chosen(model=None, **settings):
    scenario = wiener(planner={"kind": "randomised", "target_life": 100, **settings})
    return Life(changed(scenario, plant__model=model) if model else scenario, detail=False).advisor.plan


@pytest.mark.parametrize(("count", "risk", "confidence"), [(1, 0.05, 0.95), (41, 0.01, 0.999)])
def test_the_number_of_samples_is_the_least_that_gives_the_confidence(count, risk, confidence):
    assert samples_needed(count, 0, risk, confidence) == math.ceil(
        math.log((1 - confidence) / count, 1 - risk)
    )
    n = samples_needed(count, 7, risk, confidence)
    assert binom.cdf(7, n, risk) <= (1 - confidence) / count < binom.cdf(7, n - 1, risk)


def test_it_takes_the_smallest_safe_candidate():
    # The wear at the target has a standard deviation of 0.1: these risks are about 0, 50, 0.1 and 16 %.
    assert chosen(candidates=[-0.6, 0.0, -0.3, -0.1]).offsets.item() == -0.3


def test_life_need_not_grow_with_the_offset():
    assert chosen(Resonant, count=10).offsets.item() == pytest.approx(-0.4)


def test_without_a_safe_candidate_it_takes_the_safest():
    plan = chosen(candidates=[0.0, -0.05])
    assert (plan.offsets.item(), plan.feasible) == (-0.05, False)


@pytest.mark.parametrize(
    ("settings", "problem"), [({"candidates": [[1, 2]]}, "channel"), ({"risk": 1e-9}, "samples")]
)
def test_bad_settings_are_refused(settings, problem):
    with pytest.raises(hac.InputError, match=problem):
        chosen(**settings)
