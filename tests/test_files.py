"""Result files: writers that meet, Windows' refusals, and what a spreadsheet makes of a CSV file."""

import codecs
import csv
import errno
import io
import json
import os
import threading
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hac import files
from hac.tables.table import read_table

OLD = {"summary.json": "old", "trajectory.csv": "old", "report.html": "old"}
NEW = dict.fromkeys(["first", *OLD], "new")


def contents(folder):
    return {
        path.name: path.read_text() for path in folder.iterdir() if not path.name.startswith(".hac-files")
    }


class Windows:
    """Refuses to move or replace a file that is open, and names the source first, as Windows does."""

    def __init__(self, monkeypatch):
        self.is_open, self.slept, self._replace = lambda name: False, 0.0, os.replace
        monkeypatch.setattr("os.replace", self.replace)
        monkeypatch.setattr("time.sleep", self.sleep)

    def replace(self, source, target):
        if self.is_open(Path(source).name) or self.is_open(Path(target).name):
            raise PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
        self._replace(source, target)

    def sleep(self, seconds):
        self.slept += seconds


@pytest.fixture
def windows(tmp_path, monkeypatch):
    files.write_folder(tmp_path, OLD)
    return Windows(monkeypatch)


def test_a_file_that_is_open_for_a_moment_is_waited_for(tmp_path, windows):
    windows.is_open = lambda name: name == "trajectory.csv" and windows.slept < 0.3
    files.write_folder(tmp_path, NEW)
    assert contents(tmp_path) == NEW
    windows.slept = 0.0
    files.write_atomic(tmp_path / "trajectory.csv", "newer")
    assert (tmp_path / "trajectory.csv").read_text() == "newer"


@pytest.mark.parametrize("held", OLD)
@pytest.mark.parametrize("when", ["before", "meanwhile", "meanwhile, with no hard links"])
def test_a_file_that_stays_open_is_named_and_the_earlier_run_stays_whole(
    tmp_path, windows, monkeypatch, held, when
):
    def no_links(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if "links" in when:
        monkeypatch.setattr("os.link", no_links)
    windows.is_open = lambda name: name == held and (when == "before" or (tmp_path / "first").exists())
    with pytest.raises(PermissionError, match="open in another program") as caught:
        files.write_folder(tmp_path, NEW)
    assert caught.value.filename == str(tmp_path / held)
    assert contents(tmp_path) == OLD and windows.slept < 2
    windows.is_open = lambda name: False
    files.write_folder(tmp_path, NEW)
    assert contents(tmp_path) == NEW


def test_an_error_names_the_file_and_not_its_scratch_copy(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        files.write_atomic(tmp_path / "absent/state", "")
    assert caught.value.filename == str(tmp_path / "absent/state")


def test_writers_to_one_folder_keep_each_others_entries(tmp_path, monkeypatch):
    """The second writer starts just as the first, which has read the manifest, is about to replace it."""
    second = threading.Thread(target=files.write_folder, args=(tmp_path, {"b": "2"}))
    replace = os.replace

    def interrupted(source, target):
        if Path(target).name == files.MANIFEST and second.ident is None:
            second.start()
            second.join(0.3)
        replace(source, target)

    monkeypatch.setattr("os.replace", interrupted)
    files.write_folder(tmp_path, {"a": "1"})
    second.join()
    assert json.loads((tmp_path / files.MANIFEST).read_text())["files"].keys() == {"a", "b"}
    files.write_folder(tmp_path, {"a": "3", "b": "4"})


@pytest.mark.parametrize("name", ["pump", "Kühler", "насос"])
@pytest.mark.parametrize("finished", [False, True])
def test_excel_and_programs_read_the_same_names(tmp_path, name, finished):
    content, path = files.to_csv(["run", "unit"], [[1, name]]), tmp_path / "runs.csv"
    (tmp_path / "part").write_text(content, encoding="utf-8")
    for _ in range(2):
        files.write_folder(
            tmp_path, {path.name: tmp_path / "part" if finished and not path.exists() else content}
        )
    raw = path.read_bytes()
    in_excel = raw.decode("utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else "cp1252")
    assert in_excel == f"run,unit\n1,{name}\n"
    assert raw.isascii() == name.isascii()
    assert pd.read_csv(path).to_dict("list") == {"run": [1], "unit": [name]}
    assert read_table(path, ["run", "unit"]).labels("unit") == [name]
    with path.open(encoding="utf-8", newline="") as stream:
        assert [row["unit"] for row in csv.DictReader(stream)] == [name]


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.text('a=+-@;,"\t\r\n ', min_size=1, max_size=6) | st.just("a;=1+1"))
def test_no_name_becomes_a_formula_whatever_separates_the_cells(name):
    text = files.to_csv([name, "n", name], [[name, 0.1, None]])
    for separator in ",;\t":
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
        assert not [cell for row in rows for cell in row if cell.lstrip(" ").startswith(tuple("=+-@"))]
    rows = [[cell.replace("'", "") for cell in row] for row in csv.reader(io.StringIO(text, newline=""))]
    assert rows == [[name, "n", name], [name, "0.1", ""]]


def test_a_guarded_heading_is_found_again():
    text = files.to_csv(["time", "a;=1+1"], [[0, -1.5]])
    assert read_table(io.StringIO(text), ["time", "a;=1+1"]).numbers("a;=1+1").tolist() == [-1.5]
