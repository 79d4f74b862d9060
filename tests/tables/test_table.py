import contextlib
import io
import os
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hac.errors import InputError
from hac.tables import table as reader
from hac.tables import workbook
from hac.tables.table import read_table, stream_table

NAMES = ["unit", "time", "wear µm"]
CSV = "unit,time,wear µm\nA,0,1.5\nA,1000,2.25\nBé,0,\nBé,2000,-0.125\n"
SEMI = CSV.replace(",", ";").replace(".", ",")
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


class Trickle:
    """A pipe that gives a few bytes at a time."""

    def __init__(self, content, size):
        self.stream, self.size = io.BytesIO(content), size

    def read(self, _):
        return self.stream.read(self.size)


def read(text, names=NAMES, **options):
    return read_table(io.BytesIO(text if isinstance(text, bytes) else text.encode()), names, **options)


def check(table):
    assert table.labels("unit") == ["A", "A", "Bé", "Bé"]
    assert table.times("time").tolist() == [0, 1000, 0, 2000]
    np.testing.assert_array_equal(table.numbers("wear µm"), [1.5, 2.25, np.nan, -0.125])


FORMS = {
    **{code: CSV.encode(code) for code in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "windows": CSV.replace("\n", "\r\n"),
    "mac": CSV.replace("\n", "\r"),
    "unended": CSV.strip(),
    "tabs": CSV.replace(",", "\t"),
    "semicolons": SEMI,
    "sep line": "sep=;\n" + SEMI,
    "grouped": SEMI.replace("000", "\u00a0000"),
    "spaces": 'unit  time "wear µm"\n A 0 1.5\nA\t1000  2.25 \nBé 0 NA\nBé 2e3 -.125\n',
    "titles": "Rig 4, March\n\noperator,unit\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,\n  \n"),
    "header": CSV.replace("unit,time,wear µm", " UNIT , Time,Wear_µm"),
    "numpy": "# " + CSV,
    "units row": CSV.replace("µm\n", "µm\n,h,µm\n"),
    "no units": CSV.replace("µm\n", "µm\n-,-,-\n"),
    "trailing separator": CSV.replace("\n", ",\n"),
    "quoted": 'unit,time,wear µm,note\n"A",0,"1,5","a\nb"\nA,1000,"2,25",\nBé,0,,\nBé,2000,"-0,125",5"\n',
    "two files": CSV.replace("Bé,0", "unit,time,wear µm\nBé,0"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_every_way_of_saving_reads_the_same(form, size):
    content = FORMS[form]
    check(read_table(Trickle(content if isinstance(content, bytes) else content.encode(), size), NAMES))


def test_frames_and_workbooks(tmp_path):
    frame = pd.read_csv(io.StringIO(CSV))
    check(read_table(frame, NAMES))
    check(read_table(frame.set_index(["unit", "time"]), NAMES))
    check(read_table(frame.to_dict("list"), NAMES))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"about": ["rig 4"]}).to_excel(writer, sheet_name="cover")
        frame.to_excel(writer, sheet_name="data", startrow=2, startcol=1)
        frame.to_excel(writer, sheet_name="copy")
    table = read_table(tmp_path / "a.xlsx", NAMES)
    check(table)
    assert list(table.rows) == [4, 5, 6, 7]
    assert "'copy'" in table.notes[0]


def test_the_names_asked_for_choose_the_code_page():
    table = read("узел;износ\nвал;1,5\n".encode("cp1251"), ["узел", "износ"])
    assert table.labels("узел") == ["вал"]


def test_rows_left_out_are_named():
    table = read("Title\nunit,time,wear µm\n,h,µm\nA,0,1\n# paused\nunit,time,wear µm\nA,1,2\n")
    assert list(table.rows) == [4, 7]
    assert [f"row {row}" in note for row, note in zip([2, 3, 5, 6], table.notes, strict=True)] == [True] * 4


def test_columns_without_a_header_and_optional_ones():
    assert read("1 2 3.5\n1 3 4.5\n", ["V3"]).numbers("V3").tolist() == [3.5, 4.5]
    assert read("t,V\n1,2\n", ["t"], optional=["v", "V", "x"]).columns == ("t", "V")
    assert read("Title\na,b\n1,2\n", []).columns == ("a", "b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,bb\n1,2\n", "unknown column 'b'. Did you mean 'bb'"),
        ("1,2\n3,4\n", "no header.*V1, V2"),
        ("a,b,b\n1,2,3\n", "columns 2 and 3"),
        ("a,b\n1,2\n1,2,5\n", "row 3: 3 cells.*Decimal commas"),
        ("a,b\n1,2\n1\n", "row 3: 1 cells"),
        ('a,b\n1,2\n1,"2\n3,4\n', "row 3: a quote"),
        ("a,b\n1,2\n1,about 3\n", "row 3, column 'b': 'about 3'"),
        ("a,b\n1,inf\n", "row 2, column 'b'"),
        ("a,b\n1,1_0\n", "row 2, column 'b'"),
        ("a,b\n1,#DIV/0!\n", "row 2, column 'b'"),
        ("a\tb\n1\t1,234\n", "row 2, column 'b'.*1.234 or 1234"),
        ("a;b\n0,5;1.234\n", "row 2, column 'b'.*1.234 or 1234"),
        ("a;b\n1;1,5\n2;2.5\n", "row 3, column 'b'.*decimal mark"),
        ("a,b\n1,01/02/2024\n", "row 2, column 'b'.*day or the month"),
        ("a,b\n1,13/02/2024\n2,02/13/2024\n", "row 3, column 'b'"),
        ("a,b\n1,2024-01-01 10:00Z\n2,2024-01-01 11:00\n", "row 3, column 'b'.*zone"),
        ("\x00\x00\x00\x01", "not a text table"),
        ("PK\x03\x04 and no more", "damaged workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text, ["a", "b"]).times("b")


@pytest.mark.parametrize(
    ("column", "decimal", "values"),
    [
        ("1,234", ",", [1.234]),
        ("1,234", ".", [1234]),
        ("1,234\n0,5", None, [1.234, 0.5]),
        ("1,234\n1,000,000", None, [1234, 1e6]),
        ("1.234\n1.234,5", None, [1234, 1234.5]),
        ("１２．５\n−3", None, [12.5, -3]),
    ],
)
def test_decimal_marks(column, decimal, values):
    assert read("a\n" + column, ["a"], decimal=decimal).numbers("a").tolist() == values


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S+00:00",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M UTC",
    ],
)
@pytest.mark.filterwarnings("ignore:.*read day first")
def test_timestamps(form):
    moments = [datetime(2024, 2, 1, 0, 30, tzinfo=UTC), datetime(2024, 2, 13, 12, 5, tzinfo=UTC)]
    table = read("a;t\n" + "".join(f"1;{moment:{form}}\n" for moment in moments), ["t"])
    assert table.is_dated("t")
    assert table.times("t").tolist() == [moment.timestamp() for moment in moments]


def test_dates_and_durations_in_frames_and_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["at", "run"])
    book.active.append([datetime(1970, 1, 2, 1), timedelta(hours=30, seconds=1.5)])
    book.save(tmp_path / "a.xlsx")
    frame = pd.DataFrame({"at": pd.to_datetime(["1970-01-02 02:00+01:00"]), "run": [timedelta(0, 108_001.5)]})
    for table in (read_table(tmp_path / "a.xlsx"), read_table(frame)):
        assert (table.times("at")[0], table.times("run")[0]) == (90_000, 108_001.5)


def test_a_live_pipe_gives_each_row_as_it_comes():
    out, into = os.pipe()
    os.set_blocking(out, False)  # a reader that waited for more would see the end instead of hanging
    with os.fdopen(out, "rb") as source, os.fdopen(into, "wb", buffering=0) as sink:
        chunks = stream_table(source, ["t"], optional=["y"])
        sink.write(b"t,y\n")
        for step in range(3):
            sink.write(f"{step},\n".encode())
            chunk = next(chunks)
            assert (list(chunk.rows), chunk.numbers("t").tolist()) == ([step + 2], [step])
            assert np.isnan(chunk.numbers("y")).all()


def test_a_stream_takes_constant_memory(monkeypatch):
    monkeypatch.setattr(reader, "_READ", 4096)
    peaks = []
    for rows in (4_000, 40_000):
        source = io.BytesIO(b"t,y\n" + b"1.5,2.25\n" * rows)
        tracemalloc.start()
        assert sum(chunk.numbers("y").sum() for chunk in stream_table(source, ["y"])) == 2.25 * rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_limits(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as stream:
        stream.truncate(reader.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 200 MB"):
        read_table(tmp_path / "big.csv", ["a"])
    with pytest.raises(InputError, match="a line of more than"):
        read("a" * 2_000_000)
    with pytest.raises(InputError, match="cannot read"):
        read_table(tmp_path, ["a"])
    monkeypatch.setattr(reader, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="more than 10 cells"):
        read(CSV)
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 1000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", "0" * 2000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_table(tmp_path / "a.xlsx", ["a"])


@quick
@given(
    st.lists(st.floats(allow_infinity=False), min_size=1, max_size=20),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(1, 200),
)
def test_what_pandas_writes_comes_back_exactly(values, marks, encoding, size):
    frame = pd.DataFrame({"n": range(len(values)), "y": values})
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=False, na_rep="NA" * (marks[0] == " "))
    chunks = stream_table(Trickle(text.encode(encoding), size), ["n", "y"])
    np.testing.assert_array_equal(np.concatenate([chunk.numbers("y") for chunk in chunks]), values)


PIECES = [
    *'ab019,,;\t "\n\n\r.-:/e#T\x00é',
    "a,b\n",
    "2024-01-",
    "1/2/",
    "Jan ",
    "nan",
    "\ufeff",
    "PK\x03\x04",
]


@quick
@given(
    st.sampled_from([b"", b"a,b\n", b"a;b\n1;2\n", b"a b\n", b"\xff\xfe"]),
    st.binary(max_size=40) | st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode),
    st.integers(1, 50),
)
def test_any_bytes_give_the_same_table_in_any_pieces_or_a_clear_error(head, body, size):
    results = []
    for step in (size, 10_000):
        results.append(None)
        with contextlib.suppress(InputError):
            table = read_table(Trickle(head + body, step), ["a", "b"])
            assert len(table.labels("a")) == len(table)
            assert not np.isinf(table.times("b")).any()
            results[-1] = (list(table.rows), table.times("b").tobytes())
    assert results[0] == results[1]
