"""`hac check` on the manual's own plants, and the error rates of its tests."""

import re

import numpy as np
import pytest

import hac
from hac.checking.findings import LEVEL, chance_of
from tests.checking.test_check import judged
from tests.support import ROOT


def readme_brake(folder):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    exec(re.search(r"```python\n(.*?)result = ", text, re.DOTALL)[1], names)
    return names["scenario"]


def tutorial_mixer(folder):
    text = (ROOT / "docs/designing-a-controller.md").read_text(encoding="utf-8")
    for name, body in re.findall(r"# file: (\S+)\n(.*?)```", text, re.DOTALL):
        (folder / name).write_text(body, encoding="utf-8")
    return hac.load(folder / "mixer.toml")


@pytest.mark.parametrize(("scenario", "runs"), [(tutorial_mixer, 100), (readme_brake, 20)])
def test_a_sound_scenario_holds_on_19_of_20_seeds(scenario, runs, tmp_path):
    found = [hac.check(scenario(tmp_path), runs, seed=seed) for seed in range(20)]
    others = [check for check in found if check.verdict != "holds"]
    print(f"{scenario.__name__} holds on {20 - len(others)} of 20 seeds", *others, sep="\n")
    assert len(others) <= 1


def test_the_brake_holds_with_the_default_runs(tmp_path):
    print(found := hac.check(readme_brake(tmp_path), seed=20))
    assert found.verdict == "holds"


def test_false_alarms_keep_to_their_level_at_the_edge_of_the_tolerance():
    rng, trials = np.random.default_rng(0), 2000
    alarms = np.sum([[holds is False for holds in judged(rng, 1)] for _ in range(trials)], axis=0)
    print(f"False alarms in {trials} trials: {alarms}")
    assert min(chance_of(int(count), trials, LEVEL) for count in alarms) > 1e-3


def test_the_faults_that_the_manual_names_are_mostly_found():
    rng = np.random.default_rng(0)
    spread, risk = (
        np.mean([judged(rng, fault)[k] is False for _ in range(200)]) for k, fault in ((1, 2.5), (3, 3))
    )
    assert min(spread, risk) > 0.5
