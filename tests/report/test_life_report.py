import base64
import errno
import re
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure

import hac
from hac import files
from tests.support import Wiener, wiener

MARKUP = "<script>alert(1)</script>"


class Oddly(Wiener):
    wear = hac.State(0.0, unit="<b>$\\oops$</b>")

    def sensors(self):
        return {"=1+1": self.wear + self.error}

    def failures(self):
        return {MARKUP: self.wear >= self.limit}


@pytest.fixture(scope="module")
def result():
    planner = {"kind": "offset", "target_life": 120, "every": 30}
    return hac.run(wiener(plant__model=Oddly, title=MARKUP, planner=planner, predictor__every=20))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".hac")}


def test_the_page_is_offline_and_users_text_stays_text(result, tmp_path):
    hac.save(result, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)"', page))
    images = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]*)', page)]
    assert any("<b>$\\oops$</b>" in "".join(image.itertext()) for image in images)
    assert ",'=1+1_measured" in (tmp_path / "trajectory.csv").read_text()


@pytest.mark.parametrize("what", ["life", "distribution", "reference", "wear", "load"])
def test_plots_take_axes_and_give_units(result, what):
    ax = Figure().subplots()
    assert hac.plot(result, what, ax=ax) is ax
    assert ax.has_data() and "(s)" in ax.get_xlabel()


def test_only_its_own_unedited_files_are_replaced(result, tmp_path):
    (tmp_path / "scenario.toml").write_text("mine")
    with pytest.raises(hac.InputError, match="not written by hac"):
        hac.save(result, tmp_path)
    assert contents(tmp_path) == {"scenario.toml": b"mine"}
    files.write_folder(tmp_path, {"a": "1"})
    files.write_folder(tmp_path, {"a": "2"})
    (tmp_path / "a").write_text("edited")
    with pytest.raises(hac.InputError, match="edited"):
        files.write_folder(tmp_path, {"a": "3"})


def test_a_full_disk_leaves_earlier_results_whole(tmp_path, monkeypatch):
    files.write_folder(tmp_path, {"a": "old", "b": "old"})
    room = iter([True, False])

    def sync(descriptor):
        if not next(room):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", sync)
    with pytest.raises(OSError, match="No space"):
        files.write_folder(tmp_path, {"a": "new", "b": "new"})
    assert contents(tmp_path) == {"a": b"old", "b": b"old"}
