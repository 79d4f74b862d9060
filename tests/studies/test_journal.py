"""Which folders a study resumes from, and which it refuses."""

import pytest

import hac
from hac.studies.design import design
from hac.studies.fingerprint import fingerprint
from hac.studies.journal import Journal
from tests.studies.project import write_project


def identity(scenario, runs=2, sweep=None, **changes):
    return design(scenario, runs, sweep or {}, changes).identity


@pytest.mark.parametrize(
    ("name", "old", "new", "same"),
    [
        ("tool.py", "import hac", "import hac  # a comment\n\n", True),
        ("tool.toml", "format = 1", 'format = 1\ntitle = "New"', True),
        ("tool.py", "wear >= 1", "wear >= 2", False),
        ("tool.py", "std=0.003", "std=0.004", False),
        ("wear_law.py", "rate * load", "rate * load**2", False),
        ("gain.txt", "1.1", "1.2", False),
        ("mission.csv", "0.8", "0.7", False),
        ("tool.toml", "every = 25", "every = 20", False),
    ],
)
def test_a_study_is_known_by_all_that_decides_its_lives(tmp_path, name, old, new, same):
    first = identity(write_project(tmp_path / "here"))
    moved = write_project(tmp_path / "there")
    (moved.parent / name).write_text((moved.parent / name).read_text().replace(old, new))
    assert (identity(moved) == first) is same


def test_the_seed_and_the_sweep_count_but_not_the_runs():
    first = identity("friction-drive")
    assert identity("friction-drive", runs=50) == first
    assert identity("friction-drive", seed=1) != first
    assert identity("friction-drive", sweep={"planner.risk": [0.05, 0.1]}) != first


def test_damaged_lines_are_passed_over(tmp_path):
    journal = Journal(tmp_path, "a")
    for run in range(3):
        journal.add({"run": run, "time": 1.25})
    path = tmp_path / "lives.jsonl"
    path.write_bytes(path.read_bytes().replace(b"1.25", b"1.75", 1)[:-9] + b"\0\xff")
    journal.add({"run": 3, "time": 1.25})
    assert [record["run"] for record in Journal(tmp_path, "a")] == [1, 3]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("lives.jsonl", '{"format": 1, "study": "another"}\n[0, {}]\n', "a different study"),
        ("lives.jsonl", "my notes", "not written by hac"),
        ("runs.csv", "my,table", "not written by hac"),
    ],
)
def test_another_folder_is_refused_and_left_alone(tmp_path, name, content, words):
    (tmp_path / name).write_text(content)
    with pytest.raises(hac.InputError, match=words):
        hac.study("friction-drive", 1, checkpoint=tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: content}


def test_a_study_that_never_began_does_not_hold_its_folder(tmp_path):
    Journal(tmp_path, "a")
    Journal(tmp_path, "b").add({})
    with pytest.raises(hac.InputError, match="a different study"):
        Journal(tmp_path, "a")


def test_a_class_that_a_library_made_is_known_by_its_content():
    def made(limit):
        members = {"__module__": "hac.plants", "failures": lambda self: {"worn": self.x > limit}}
        return fingerprint(type("Made", (hac.Model,), members))

    assert made(1) == made(1) != made(2)
