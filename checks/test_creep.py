"""The creep and crack scenarios as they are built in, over many lives."""

import hac
from hac.cases.creep import BLADES, COSTS, CRACKS, blade_scores


def test_blades():
    error, coverage = blade_scores(hac.load("creep"), BLADES)
    print(f"{BLADES} blades: relative error {error:.3f}, coverage of the 68 % interval {coverage:.3f}")
    assert error <= 0.15
    assert 0.62 <= coverage <= 0.74


def test_replacing_on_condition_beats_the_best_fixed_age():
    policies = hac.compare_replacement(hac.load("fatigue-crack"), CRACKS, **COSTS)
    print(policies)
    assert policies.saving_interval[0] > 0
