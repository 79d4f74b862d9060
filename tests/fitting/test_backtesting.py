import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hac
from hac.cli import app
from tests.fitting.fleets import COLUMNS, THRESHOLD, fleet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BATTERY = Path(__file__).parents[3] / "shared" / "data" / "nasa_battery.csv"


def test_the_truth_and_the_baseline_by_hand():
    lives = {"a": 80, "b": 100, "c": 125, "never": 400}
    rows = [(unit, t, 10 * t / life) for unit, life in lives.items() for t in range(0, 140, 9)]
    data = pd.DataFrame(rows, columns=["unit", "t", "x"])
    result = hac.backtest(data, **COLUMNS, threshold=10, law="linear")
    table = result.to_pandas().query("unit == 'a'")
    assert result.unscored == ("never",)
    assert table.time.tolist() == [18, 36, 54, 63]
    assert table.true_rul.tolist() == pytest.approx([62, 44, 26, 17])
    assert table.baseline_rul.tolist() == pytest.approx([94.5, 76.5, 58.5, 49.5])
    assert table.baseline_accuracy.iloc[0] == pytest.approx(1 - 32.5 / 62)
    assert result.accuracy > 0.999
    summary, early = result.summary(), result.to_pandas().query("fraction < 0.9")
    assert [row["fraction"] for row in summary["by_fraction"]] == [0.3, 0.5, 0.7, 0.9]
    assert summary["baseline"]["accuracy"] == pytest.approx(early.baseline_accuracy.mean())


def test_a_units_later_readings_have_no_part_in_its_prediction():
    data = fleet("linear", np.random.default_rng(0), units=4)[0]
    mine = data.index[data.unit == 0]
    changed = data.copy()
    changed.loc[mine[-3], "x"] -= 3
    first, second = (hac.backtest(d, **COLUMNS, threshold=THRESHOLD).trials for d in (data, changed))
    assert first[:2] == second[:2]
    assert first[4:] != second[4:]


def test_too_few_failures_are_refused():
    with pytest.raises(hac.InputError, match="0 of 4 do"):
        hac.backtest(fleet("linear", np.random.default_rng(0), units=4, stop=40)[0], **COLUMNS, threshold=10)


@pytest.mark.skipif(not BATTERY.exists(), reason="the NASA battery data are not beside the repository")
def test_batteries_are_predicted_better_than_by_their_mean_life():
    summary = hac.backtest(BATTERY, unit="cell", time="cycle", signal="capacity_Ah", threshold=1.45).summary()
    assert summary["accuracy"] > summary["baseline"]["accuracy"]
    assert summary["crps"] < summary["baseline"]["crps"]


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = fleet("linear", np.random.default_rng(0), units=4)[0].rename(columns={"x": "<b>$x$"})
    data["unit"] = "=" + data.unit.astype(str)
    data.to_csv("all.csv")
    data[data.t <= 40].to_csv("now.csv")

    def run(line):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    common = "all.csv --unit unit --time t --signal <b>$x$ --threshold 10 --law linear"
    assert "linear law" in run(f"fit {common} --out law.toml")
    assert "median" in run("predict law.toml now.csv")
    first = json.loads(run("predict law.toml now.csv --json"))["units"][0]
    assert (first["unit"], first["time"], first["rul"]) == (
        "=0",
        40,
        hac.predict("law.toml", "now.csv")["=0"].rul,
    )
    assert json.loads(run(f"backtest {common} --out out --json")) == json.loads(
        Path("out/summary.json").read_text()
    )
    assert "<b>" not in Path("out/report.html").read_text()
    assert Path("out/predictions.csv").read_text().splitlines()[1].startswith("'=0,linear,0.3,")
