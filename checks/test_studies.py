"""Studies at full size, and how they stop."""

import contextlib
import json
import resource
import signal
import subprocess
import time

import psutil
import pytest

from tests.studies.project import cluster, lives_kept, started, wait_for, write_project
from tests.support import command

STUDY = ("-m", "hac", "study")


def measured(*arguments):
    """The wall time, and the CPU time and the peak memory in MB summed over the study's processes."""
    peaks, cpu, start = {}, {}, time.monotonic()
    with started(*STUDY, *arguments, "--json", stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                main = psutil.Process(process.pid)
                for member in (main, *main.children()):
                    peaks[member.pid] = max(peaks.get(member.pid, 0), member.memory_info().rss / 1e6)
                    cpu[member.pid] = sum(member.cpu_times()[:2])
            time.sleep(0.02)
        assert json.load(process.stdout)["settings"][0]["crashed"] == 0
    return time.monotonic() - start, sum(cpu.values()), sum(peaks.values())


def test_200_lives_of_the_friction_drive(tmp_path):
    wall, cpu, memory = measured("friction-drive", "--runs", 200, "--workers", 2, "--out", tmp_path)
    print(f"200 lives on two workers: {wall:.0f} s, {cpu:.0f} s of CPU, {memory:.0f} MB")
    assert cpu < 2 * 180


def test_ten_times_the_lives_take_no_more_memory(tmp_path):
    short = ("dt=0.1", "duration=20 min", "planner.target_life=15 min")
    coarse = ("friction-drive", *(f"--set={change}" for change in short), "--workers", 2)
    _, few, many = (measured(*coarse, "--runs", n, "--out", tmp_path / str(n))[2] for n in (2, 200, 2000))
    print(f"peak memory: {few:.0f} MB for 200 lives, {many:.0f} MB for 2,000")
    assert many < 1.02 * few


@pytest.mark.parametrize("place", ["local", "dask"])
def test_ctrl_c(tmp_path, place):
    with contextlib.ExitStack() as stack:
        where = ("--workers", 2)
        if place == "dask":
            where = ("--scheduler", stack.enter_context(cluster(tmp_path / "cluster"))[0])
        line = (*STUDY, "friction-drive", "--runs", 1000, "--out", tmp_path, *where)
        process = stack.enter_context(started(*line, stderr=subprocess.PIPE))
        wait_for(lambda: lives_kept(tmp_path) >= 2)
        start = time.monotonic()
        process.send_signal(signal.SIGINT)
        words = process.communicate(timeout=60)[1]
        print(f"Ctrl-C, {place}: {time.monotonic() - start:.2f} s")
    assert process.returncode == 1 and words.endswith("interrupted\n") and "Traceback" not in words


def test_losing_the_scheduler(tmp_path):
    with cluster(tmp_path / "cluster", workers=1) as (address, scheduler, _):
        line = (*STUDY, write_project(tmp_path), "--runs", 10_000, "--out", tmp_path, "--scheduler", address)
        with started(*line, stderr=subprocess.PIPE) as process:
            wait_for(lambda: lives_kept(tmp_path) >= 2)
            scheduler.kill()
            words = process.communicate(timeout=120)[1]
    print(words)
    assert process.returncode == 1 and "scheduler was lost" in words and "Traceback" not in words


def test_running_out_of_space_while_extending_a_study(tmp_path):
    out = tmp_path / "out"
    line = ("study", write_project(tmp_path), "--workers", 1, "--runs")
    command(*line, 3, "--out", out)
    before, room = (out / "runs.csv").read_bytes(), (out / "lives.jsonl").stat().st_size + 1000
    full = command(
        *line, 9, "--out", out, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    assert full.returncode == 1 and "lives.jsonl" in full.stderr and "Traceback" not in full.stderr
    assert (out / "runs.csv").read_bytes() == before
    for folder in (out, tmp_path / "fresh"):
        command(*line, 9, "--out", folder)
    assert (out / "runs.csv").read_bytes() == (tmp_path / "fresh" / "runs.csv").read_bytes()
