"""Files stored with a release open whole in every later one. Never edit tests/formats: add a new folder.

The monitor's states there are opened in tests/monitoring/test_state.py.
"""

import json
import tomllib

import pandas as pd
import pytest

import hac
from hac.scenarios.loading import dumps
from tests.support import ROOT

STORED = ROOT / "tests" / "formats" / "1"
COLUMNS = {"unit": "part", "time": "hours", "signal": "wear", "threshold": 1, "law": "linear"}


def leaves(value, path=()):
    """Each value in nested tables and lists, by its path."""
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {place: leaf for key, item in items for place, leaf in leaves(item, (*path, key)).items()}


def keys(summary):
    return {tuple(step for step in path if isinstance(step, str)) for path in leaves(summary)}


def monitored():
    monitor = hac.Monitor(hac.load(STORED / "scenario.toml"))
    monitor.read(STORED / "log.csv")
    return monitor.result()


RESULTS = {
    "run": lambda: hac.run(hac.load(STORED / "scenario.toml")),
    "study": lambda: hac.study(
        hac.load(STORED / "scenario.toml"), 2, sweep={"planner.kind": ["offset", "none"]}, workers=1
    ),
    "backtest": lambda: hac.backtest(STORED / "readings.csv", **COLUMNS),
    "monitor": monitored,
}


@pytest.mark.parametrize("kind", RESULTS)
def test_results_keep_every_stored_key_and_column(kind, tmp_path):
    hac.save(RESULTS[kind](), tmp_path)
    old, new = (json.loads((folder / "summary.json").read_text()) for folder in (STORED / kind, tmp_path))
    assert old["format"] == new["format"] and keys(old) <= keys(new)
    for table in (STORED / kind).glob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(tmp_path / table.name))


def test_a_stored_scenario_opens_whole_and_gives_its_result():
    path = STORED / "run" / "scenario.toml"
    scenario = hac.load(path)
    assert leaves(tomllib.loads(path.read_text())).items() <= leaves(tomllib.loads(dumps(scenario))).items()
    old, new = json.loads((STORED / "run" / "summary.json").read_text()), hac.run(scenario).summary()
    assert new["drawn"] == pytest.approx(old["drawn"])
    assert new["totals"]["distance"] == pytest.approx(old["totals"]["distance"], rel=0.01)


def test_a_stored_law_opens_whole_and_gives_its_prediction(tmp_path):
    law = hac.FittedLaw.load(STORED / "law.toml")
    law.save(tmp_path / "law.toml")
    old, new = (leaves(tomllib.loads((folder / "law.toml").read_text())) for folder in (STORED, tmp_path))
    assert old.items() <= new.items()
    stored, found = (
        json.loads((STORED / "predict.json").read_text()),
        hac.predict(law, STORED / "new.csv").summary(),
    )
    assert keys(stored) <= keys(found)
    assert found["units"][0]["rul"] == pytest.approx(stored["units"][0]["rul"], rel=0.02)


def test_a_stored_law_of_paths_opens_whole_and_gives_its_prediction(tmp_path):
    folder = STORED.with_name("2") / "paths"
    law = hac.FittedLaw.load(folder / "law.toml")
    law.save(tmp_path / "law.toml")
    old, new = (leaves(tomllib.loads((place / "law.toml").read_text())) for place in (folder, tmp_path))
    assert old.items() <= new.items()
    stored = json.loads((folder / "predict.json").read_text())["units"][0]["rul"]
    assert hac.predict(law, folder / "new.csv")["0"].rul == pytest.approx(stored, rel=0.02)
