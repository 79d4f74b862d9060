"""The pump over many lives: the paper's experiments on other wear rates, and the planner's risk."""

import numpy as np
import pytest

import hac
from hac.cases.pump import FILTERS, PUBLISHED, score
from hac.simulation.life import Life

HOUR, LIVES = 3600.0, 200


@pytest.mark.parametrize("noise", [1, 10, 100, 1000])
@pytest.mark.parametrize("name", FILTERS)
def test_accuracy_and_spread_on_other_lives_than_those_of_the_case(name, noise):
    ours = score(noise, FILTERS[name], range(1000, 1015))
    print(f"\n{name}, noise × {noise}: accuracy {ours.accuracy:.2f} %, spreads {ours.spread.round(1)} %")
    assert ours.accuracy >= PUBLISHED[name][noise][6]
    assert ours.spread == pytest.approx([10] * 3, rel=0.3)


def test_the_planner_keeps_its_risk():
    scenario, lives = hac.load("pump-life"), []
    for seed in range(LIVES):
        life = Life(scenario, seed, detail=False)
        life.advance()
        lives.append(life.rig.time / HOUR)
    short = np.count_nonzero(np.array(lives) < 48)
    print(f"\n{short} of {LIVES} fell short of 48 h; the median life was {np.median(lives):.2f} h")
    assert short <= 0.05 * LIVES
