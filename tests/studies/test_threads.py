"""What one thread does with a user's code never shows in what another loads or sends to its workers."""

import pickletools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

import hac
from hac.locate import find
from hac.model.stand_ins import with_arrays
from hac.studies import parcel
from hac.studies.design import design
from tests.studies.project import write_project


class Pause:
    """Holds the first thread that calls it, while a second is given its chance to get in the way."""

    def __init__(self):
        self.reached, self.over = threading.Event(), threading.Event()

    def __call__(self):
        if not self.reached.is_set():
            self.reached.set()
            assert self.over.wait(60)

    def overlap(self, first, second):
        with ThreadPoolExecutor(2) as threads:
            one = threads.submit(first)
            assert self.reached.wait(60)
            two = threads.submit(second)
            wait([two], timeout=0.3)  # it is right for the second to be kept waiting
            self.over.set()
            return one.result(), two.result()


def imports_of(packed):
    """The user's modules that a worker would need, since their code did not travel."""
    words = {word for _, word, _ in pickletools.genops(packed.partition(b"\n")[2]) if isinstance(word, str)}
    return set() if "rates" in words else {word for word in words if word.startswith("hac_user_")}


@pytest.fixture
def scenario(tmp_path):
    return hac.load(write_project(tmp_path))


def test_a_study_that_ends_its_packing_leaves_anothers_code_in_the_parcel(scenario, monkeypatch):
    pause, first_done, sealed = Pause(), threading.Event(), parcel._sealed

    def seal(tables):
        if pause.reached.is_set():
            assert first_done.wait(60)
        pause()
        return sealed(tables)

    def first():
        try:
            return parcel.pack([scenario])
        finally:
            first_done.set()

    monkeypatch.setattr(parcel, "_sealed", seal)
    assert [imports_of(p) for p in pause.overlap(first, lambda: parcel.pack([scenario]))] == [set(), set()]


def test_a_file_that_is_loaded_by_the_packing_itself_travels(scenario, tmp_path):
    with (tmp_path / "tool.py").open("a") as file:
        file.write("# edited\n")
    assert not imports_of(parcel.pack([scenario]))


def test_a_file_is_not_seen_half_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "pause", pause := Pause(), raising=False)
    (tmp_path / "slow.py").write_text("import sys\nsys.pause()\nclass Late: pass\n")

    def load():
        return find(f"{tmp_path / 'slow.py'}:Late", {}, "model")

    one, two = pause.overlap(load, load)
    assert one is two


def test_files_loaded_at_once_each_get_the_helper_beside_them(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "pause", pause := Pause(), raising=False)
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "beside.py").write_text(f"OWNER = {name!r}\n")
        (tmp_path / name / "plant.py").write_text("import sys\nsys.pause()\nfrom beside import OWNER\n")
    loads = [lambda name=name: find(f"{tmp_path / name / 'plant.py'}:OWNER", {}, "model") for name in "ab"]
    assert pause.overlap(*loads) == ("a", "b")


@pytest.mark.parametrize("look", ["pack", "identity"])
def test_numpys_stand_ins_are_no_part_of_a_study(look, tmp_path):
    path, pause = write_project(tmp_path), Pause()
    with (tmp_path / "tool.py").open("a") as file:
        file.write("def probe(pause):\n    assert not isinstance(np, type(hac))\n    pause()\n")
        file.write("Tool.helper = staticmethod(lambda: np.zeros(1))\n")
    probe = find(f"{tmp_path / 'tool.py'}:probe", {}, "function")
    plan, twin = design(path, 2, {}, {}), design(path, 2, {}, {})
    second = {"pack": lambda: parcel.pack(plan.scenarios), "identity": lambda: plan.identity}[look]
    _, seen = pause.overlap(lambda: with_arrays(lambda: probe(pause)), second)
    assert b"_StandIn" not in seen and not imports_of(seen) if look == "pack" else seen == twin.identity


WAITS_FOR_A_THREAD = """
import threading

from hac.studies.design import design

FOUND = []
thread = threading.Thread(
    target=lambda: FOUND.append(design(Path(__file__).with_name("tool.toml"), 1, {}, {}).identity), daemon=True
)
thread.start()
thread.join(20)
assert not thread.is_alive(), "a deadlock"
del thread
"""


@pytest.mark.parametrize("loader", ["load", "pack", "identity"])
def test_a_file_may_wait_for_its_own_threads_as_it_loads(loader, tmp_path):
    plan = design(path := write_project(tmp_path), 1, {}, {})
    with (tmp_path / "tool.py").open("a") as file:
        file.write(WAITS_FOR_A_THREAD)
    loaders = {
        "load": lambda: hac.load(path),
        "pack": lambda: parcel.pack(plan.scenarios),
        "identity": lambda: plan.identity,
    }
    loaders[loader]()
    assert len(find(f"{tmp_path / 'tool.py'}:FOUND", {}, "list")) == 1


def test_workers_are_not_sent_to_load_a_file_that_starts_the_study(tmp_path):
    path = write_project(tmp_path)
    with (tmp_path / "tool.py").open("a") as file:
        file.write("import threading\nTool.lock = threading.Lock()  # which cannot be sent\n")
        file.write("from hac.studies.parcel import pack\n")
        file.write("pack([hac.load(Path(__file__).with_name('tool.toml'))])\n")
    with pytest.raises(hac.InputError, match="each worker would start the study again"):
        hac.load(path)
