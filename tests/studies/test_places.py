"""Wherever its lives run, and whatever befalls it, a study gives the same runs.csv."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import hac
from tests.studies.project import cluster, lives_kept, started, wait_for, write_project

RUNS, SWEEP = 20, {"planner.kind": ["offset", "none"]}
LINE = (
    "-m",
    "hac",
    "study",
    "tool.toml",
    "--runs",
    RUNS,
    "--sweep",
    "planner.kind=offset,none",
    "--out",
    "out",
)


def table(study, folder):
    hac.save(study, folder)
    return (folder / "runs.csv").read_text()


def workers_of(pid=None):
    return [child for child in psutil.Process(pid).children() if "hac.studies.worker" in child.cmdline()]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    study = hac.study(write_project(folder), RUNS, sweep=SWEEP, workers=1, checkpoint=folder / "out")
    assert not study.columns["error"].any()
    assert len(set(study.columns["end_of_life"])) > RUNS
    assert '"files": {}' in (folder / "out" / "lives.jsonl").read_text().splitlines()[-1]
    return table(study, folder / "out")


def test_two_workers_of_which_one_is_killed(expected, tmp_path):
    def kill_one(share):
        if share == 0.25:
            workers_of()[0].kill()

    study = hac.study(write_project(tmp_path), RUNS, sweep=SWEEP, workers=2, progress=kill_one)
    assert table(study, tmp_path / "out") == expected
    assert not workers_of()


def test_ctrl_c_ends_the_workers_and_keeps_the_lives(tmp_path):
    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hac.study(write_project(tmp_path), RUNS, workers=1, checkpoint=tmp_path / "out", progress=interrupt)
    assert (workers_of(), lives_kept(tmp_path / "out")) == ([], 1)


def test_killed_and_resumed(expected, tmp_path):
    scenario, out = write_project(tmp_path), tmp_path / "out"
    with started(*LINE, "--workers", 1, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        wait_for(lambda: lives_kept(out) >= 3)
        assert len(workers_of(process.pid)) == 1
        process.kill()
        # The worker shares the pipe, so this returns only once that has ended too.
        assert process.communicate(timeout=60)[1] == ""
    kept = lives_kept(out)
    assert kept < 2 * RUNS
    with (out / "lives.jsonl").open("a") as journal:
        journal.write('[123, {"setting": 0, "ru')
    shares = []
    study = hac.study(scenario, RUNS, sweep=SWEEP, workers=1, checkpoint=out, progress=shares.append)
    assert len(shares) == 2 * RUNS - kept
    assert table(study, out) == expected


@pytest.mark.filterwarnings("ignore:the scheduler has no workers")
def test_dask_without_the_users_files_and_with_a_worker_lost(expected, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    from hac.studies import run

    def pack_and_hide(scenarios, pack=run.pack):
        packed = pack(scenarios)
        shutil.rmtree(tmp_path / "project")
        return packed

    monkeypatch.setattr(run, "pack", pack_and_hide)
    scenario = write_project(tmp_path / "project")
    with cluster(tmp_path / "cluster") as (address, _, workers):

        def lose_one(share):
            if workers[0].poll() is None and all(workers_of(worker.pid) for worker in workers):
                workers[0].kill()

        study = hac.study(
            scenario, RUNS, sweep=SWEEP, scheduler=address, checkpoint=tmp_path / "out", progress=lose_one
        )
        assert workers[0].poll() is not None
        wait_for(lambda: not workers_of(workers[1].pid))
    assert table(study, tmp_path / "out") == expected


@pytest.mark.filterwarnings("ignore:the scheduler has no workers")
def test_two_studies_on_one_cluster_keep_their_processes(expected, tmp_path):
    pytest.importorskip("distributed")
    scenario, processes, order = hac.load(write_project(tmp_path / "project")), set(), []
    with cluster(tmp_path / "cluster", workers=1) as (address, _, workers), ThreadPoolExecutor(2) as threads:

        def study(name):
            def note(share):
                order.append(name)
                processes.update(child.pid for child in workers_of(workers[0].pid))

            return hac.study(scenario, RUNS, sweep=SWEEP, scheduler=address, progress=note)

        studies = list(threads.map(study, "ab"))
        wait_for(lambda: not workers_of(workers[0].pid))
    assert "ab" in "".join(order) and "ba" in "".join(order)
    assert len(processes) == 2
    assert [table(study, tmp_path / f"out{i}") for i, study in enumerate(studies)] == [expected] * 2


def test_the_process_of_a_study_that_was_killed_is_ended_by_a_later_one(monkeypatch):
    from hac.studies import cluster as dask

    closed = []
    monkeypatch.setattr(dask.Worker, "live", lambda self, task: self)
    monkeypatch.setattr(dask.Worker, "close", lambda self: closed.append(self))
    first, second = (dask._live(study, b"", (0, 0, 0)) for study in "ab")
    assert dask._live("a", b"", (0, 1, 0)) is first and not closed
    monkeypatch.setattr(dask, "_PATIENCE", -1)
    assert dask._live("b", b"", (0, 1, 0)) is second and closed == [first]
    dask._release("b")
    assert closed == [first, second]
