"""The same readings, laid out as users lay them out, give the same histories."""

import io

import numpy as np
import pandas as pd
import pytest

import hac
from hac.fitting.histories import read_histories
from hac.fitting.reading import Columns, named
from tests.tables.books import of_rows, saved

pytestmark = pytest.mark.filterwarnings("ignore")

RATES = {"A": 0.1, "B": 0.12, "C": 0.09}
LONG = pd.DataFrame(
    [(name, t, round(rate * t, 3)) for name, rate in RATES.items() for t in range(12)],
    columns=["unit", "t", "x"],
)
WIDE = LONG.pivot(index="t", columns="unit", values="x")
COLUMNS = Columns("unit", "t", "x")


def found(data, columns=COLUMNS, **options):
    units, _ = read_histories(io.StringIO(data) if isinstance(data, str) else data, columns, **options)
    return {unit.name: ((unit.time - unit.time[0]).round(6).tolist(), unit.signal.tolist()) for unit in units}


RIGHT = {name: (rows.t.tolist(), rows.x.tolist()) for name, rows in LONG.groupby("unit")}


@pytest.mark.parametrize("columns", [COLUMNS, named(None, "t", None)])
@pytest.mark.parametrize(
    "data",
    [
        WIDE,
        WIDE.to_csv(),
        "Rig 4\n" + WIDE.to_csv(sep=";", decimal=","),
        WIDE.reset_index().to_csv(),
        WIDE.assign(Mean=WIDE.mean(axis=1), remark="fine").to_csv() + "Total,6.6,7.92,5.94,6.82,\n",
        WIDE.T,
        WIDE.T.to_csv(),
    ],
)
def test_wide_tables(data, columns):
    assert found(data, columns) == RIGHT


def test_a_wide_workbook_with_short_histories_and_a_load():
    rows = [["t", "A", "load", 7], [0, 0.5, 1, 0.25], [1, 0.75, 2, 1.125], [2, None, 3, 1.5]]
    (first, second), _ = read_histories(io.BytesIO(saved(of_rows(*rows))), Columns("unit", "t", "x", "load"))
    assert (first.name, first.signal.tolist(), first.load.tolist()) == ("7", [0.25, 1.125, 1.5], [1, 2, 3])
    assert (second.name, second.signal.tolist()) == ("A", [0.5, 0.75])


def test_a_wide_tables_load_holds_in_rows_with_no_reading():
    (unit, _), _ = read_histories(
        io.StringIO("t,A,B,load\n0,1,1,1\n1,,2,5\n2,3,3,1\n"), Columns("unit", "t", "x", "load")
    )
    assert unit.load.tolist() == [1, 5, 1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            LONG.rename(columns={"unit": "id", "x": "y"}).replace({"A": 1, "B": 2, "C": 3}),
            "unknown column 'unit'",
        ),
        (WIDE.rename(columns={"A": "x"}), "unknown column 'unit'"),
        (WIDE.rename(columns={"A": "unit"}), "unknown column 'x'"),
        (WIDE.to_csv().replace("0.24", "0.2.4"), "row 4, column 'B'"),
    ],
)
def test_a_mistake_is_not_taken_for_a_wide_table(data, message):
    with pytest.raises(hac.InputError, match=message):
        found(data)


def test_a_law_fitted_to_a_wide_table_predicts_from_one(tmp_path):
    hac.fit(WIDE, unit=None, time="t", signal=None, threshold=1, law="linear").save(tmp_path / "law.toml")
    assert hac.predict(tmp_path / "law.toml", WIDE[["A"]][:6])["A"].rul["p50"] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("name", ["", "Unnamed: 0"])
def test_the_unnamed_column_that_pandas_writes(name):
    frame = LONG.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(LONG.t, "h")).set_index("t")
    frame.index.name = None
    for data in (frame, frame.to_csv()):
        assert found(data, Columns("unit", name, "x")) == RIGHT
        with pytest.raises(hac.InputError, match="Choose from: Unnamed: 0, unit, x"):
            found(data)


def test_numbers_that_stand_for_dates():
    serial = LONG.assign(t=45_320 + LONG.t)
    digits = LONG.assign(t=(pd.Timestamp("2024-01-25") + pd.to_timedelta(LONG.t, "D")).dt.strftime("%Y%m%d"))
    with pytest.warns(UserWarning, match="read as dates, from 2024-01-29"):
        assert found(serial.rename(columns={"t": "Date"}), Columns("unit", "date", "x")) == RIGHT
    assert found(digits.to_csv()) == RIGHT
    fitted_to_dates = Columns("unit", "t", "x", time_unit="h", dated=True)
    assert found(serial, fitted_to_dates)["A"][0] == list(range(0, 288, 24))
    for name, options in (("t", {}), ("hours to date", {}), ("date", {"origin": 45_000})):
        _, columns = read_histories(serial.rename(columns={"t": name}), Columns("unit", name, "x"), **options)
        assert not columns.dated


def test_a_law_remembers_the_order_of_its_dates(tmp_path):
    data = LONG.assign(t=[f"24/03/{10 + t}" for t in LONG.t])
    given = {"unit": "unit", "time": "t", "signal": "x", "threshold": 1, "law": "linear", "time_unit": "d"}
    hac.fit(data, **given, date_order="ymd").save(tmp_path / "law.toml")
    assert hac.predict(tmp_path / "law.toml", data[:6])["A"].rul["p50"] == pytest.approx(5, rel=0.05)


def subtotals(label):
    parts = (
        rows.to_csv(header=False, index=False) + f"{label(name)},66,{rows.x.sum()}\n"
        for name, rows in LONG.groupby("unit")
    )
    return "unit,t,x\n" + "".join(parts)


@pytest.mark.parametrize(
    "data",
    [
        *(
            LONG.to_csv(index=False) + row
            for row in ["Total,198,20.46", "TOTAL:,,20.46", "Max,11,1.32", "Итого,0,9"]
        ),
        LONG.to_csv() + "Total,,198,20.46",
        LONG[["t", "x", "unit"]].to_csv(index=False) + "Grand Total,20.46",
        subtotals(lambda name: "Subtotal"),
        subtotals(lambda name: f"{name} Total"),
        pd.concat([LONG, WIDE.mean(axis=1).reset_index(name="x").assign(unit="mean")]),
    ],
)
def test_totals_stay_out_of_a_fit(data):
    with pytest.warns(UserWarning, match="totals of other rows|sums up"):
        assert found(data) == RIGHT


@pytest.mark.parametrize("name", ["Total", "Max", "Mean"])
def test_a_unit_that_only_has_such_a_name_stays_in(name):
    data = LONG.assign(x=LONG.x + 0.5 * (LONG.unit == "B") * np.cos(LONG.t)).replace({"B": name})
    data = pd.concat([data, LONG[LONG.unit == "A"].assign(unit="D", x=lambda rows: 2 * rows.x)])
    assert len(found(data.to_csv(index=False))[name][0]) == 12
    assert len(found(LONG.replace({"B": name}).to_csv(index=False))[name][0]) == 12


def test_a_wide_tables_statistics_and_threshold_are_no_units():
    extras = {
        "SD": WIDE.std(axis=1),
        "Min": WIDE.min(axis=1),
        "Median": WIDE.median(axis=1),
        "Threshold": 1.0,
    }
    assert found(WIDE.assign(**extras).to_csv()) == RIGHT


def test_the_last_of_many_columns_is_named_since_a_stray_one_stands_there():
    with pytest.warns(UserWarning, match="and 4 more, the last being ambient"):
        found(pd.DataFrame({**{f"U{i}": WIDE.A + i for i in range(12)}, "ambient": 20 + WIDE.B}))


def test_a_column_of_times_for_each_unit_is_refused():
    pairs = "t,A,t,B\n0,1,0,2\n5,2,7,3\n"
    for data, message in ((pairs, "both called 't'"), (pd.read_csv(io.StringIO(pairs)), "'t' again")):
        with pytest.raises(hac.InputError, match=message):
            found(data)


@pytest.mark.parametrize("data", ["unit;t;x\nA;0;1\nA;500;2\nA;1.000;3\n", "unit;0;500;1.000\nA;1;2;3\n"])
def test_a_dot_that_may_group_thousands_is_asked_about(data):
    with pytest.raises(hac.InputError, match=r"could be 1\.000 or 1000"):
        found(data)
    assert found(data, decimal=",") == {"A": ([0, 500, 1000], [1, 2, 3])}


def test_seconds_of_the_day_under_timestamp_stay_numbers():
    seconds = LONG.assign(timestamp=28_800 + 4000 * LONG.t)
    units, columns = read_histories(seconds, Columns("unit", "timestamp", "x"))
    assert not columns.dated and units[0].time[0] == 28_800


@pytest.mark.parametrize("form", ["%y%m%d", "%Y%m"])
def test_dates_of_six_digits_get_a_warning(form):
    days = pd.Timestamp("2024-06-15") + pd.to_timedelta(31 * LONG.t, "D")
    with pytest.warns(UserWarning, match="read as plain numbers"):
        found(LONG.assign(date=days.dt.strftime(form)), Columns("unit", "date", "x"))
