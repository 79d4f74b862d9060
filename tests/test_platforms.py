"""Windows and macOS, imitated. Files that Windows keeps locked are tested beside the code that writes them."""

import ast
import os
import subprocess
import sys

import pytest

import tasks
from hac.errors import is_library
from hac.studies import worker
from tests.support import ROOT

HOMEBREW = """
import json, statistics, sys, sysconfig

real, get_path = sys.base_prefix, sysconfig.get_path
sysconfig.get_path = lambda *names: get_path(*names).replace(real, sys.argv[1])
sys.base_prefix = sys.argv[1]

from hac.errors import InputError, from_users_code
from hac.studies.parcel import is_users

print(is_users("json"), is_users("statistics"))
try:
    with from_users_code("in the plant"):
        statistics.mean([])
except InputError as error:
    print(error)
"""
POSIX_ONLY = {"fcntl", "resource", "pwd", "grp", "termios", "pty"}
POSIX_ONLY |= {"fork", "setsid", "killpg", "getuid", "mkfifo", "SIGKILL", "SIGALRM", "SIGHUP", "preexec_fn"}


@pytest.mark.skipif(sys.platform == "win32", reason="makes a symbolic link")
def test_homebrews_standard_library_is_not_the_users_code(tmp_path):
    (tmp_path / "opt").symlink_to(sys.base_prefix)
    (tmp_path / "mine.py").write_text(HOMEBREW)
    line = [sys.executable, tmp_path / "mine.py", tmp_path / "opt"]
    known, message = subprocess.check_output(line, text=True).splitlines()
    assert known == "False False"
    assert message.startswith("in the plant, mine.py line 14: StatisticsError")


def test_a_folder_whose_name_only_begins_like_a_librarys_is_the_users():
    assert is_library(str(ROOT / "hac" / "plant.py"))
    assert not is_library(str(ROOT / "hac-plants" / "plant.py"))


def test_on_windows_a_worker_gets_a_process_group_that_ctrl_c_does_not_reach(monkeypatch):
    def start(line, **options):
        raise ChildProcessError(options.get("creationflags"), options.get("start_new_session"))

    monkeypatch.setattr(subprocess, "Popen", start)
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    with monkeypatch.context() as patch, pytest.raises(ChildProcessError) as caught:
        patch.setattr(sys, "platform", "win32")
        worker.Worker(b"").live((0, 0, 0))
    assert caught.value.args == (0x200, None)


@pytest.mark.parametrize(("system", "python"), [("win32", "Scripts/python.exe"), ("darwin", "bin/python")])
def test_the_tasks_find_each_systems_environment_and_install_once(system, python, tmp_path, monkeypatch):
    ran, python = [], tmp_path / "my env" / python

    def run(*line):
        ran.append(line)
        python.parent.mkdir(parents=True, exist_ok=True)
        python.touch()

    monkeypatch.setattr(tasks, "run", run)
    monkeypatch.setenv("VENV", str(tmp_path / "my env"))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        tasks.main(["demo", "demo"])
        os.utime(tmp_path / "my env" / ".installed", (0, 0))
        tasks.main(["demo"])
    assert [line[2] for line in ran] == ["venv", "pip", "hac", "hac", "pip", "hac"]
    assert ran[-1] == (python, "-m", "hac", "run", "friction-drive")


def test_the_package_needs_neither_posix_nor_a_utf8_locale():
    faults = []
    for path in (ROOT / "hac").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        # What is opened and not given a name is no file.
        unnamed = {n.context_expr for n in nodes if isinstance(n, ast.withitem) and not n.optional_vars}
        for node in set(nodes) - unnamed:
            names = {getattr(node, field, None) for field in ("attr", "module")}
            names |= {node.name} if isinstance(node, ast.alias) else set()
            names |= {node.arg} if isinstance(node, ast.keyword) else set()
            if names & POSIX_ONLY or (isinstance(node, ast.Call) and uses_the_locale(node)):
                faults.append(f"{path.name}:{node.lineno}")
    assert not faults


def uses_the_locale(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    modes = [a.value for a in call.args if isinstance(a, ast.Constant) and isinstance(a.value, str)]
    keywords = {keyword.arg for keyword in call.keywords}
    text = name == "open" and (not call.args or set(modes) & {"r", "w", "a", "x"})
    return (text or name in ("read_text", "write_text")) and not keywords & {"encoding", "force_zip64"}


def test_no_two_files_differ_only_in_case_or_have_a_name_that_windows_reserves():
    files = [p.relative_to(ROOT) for top in ("hac", "tests", "docs") for p in (ROOT / top).rglob("*")]
    assert len({str(file).casefold() for file in files}) == len(files)
    assert not {file.stem.lower() for file in files} & {"aux", "con", "nul", "prn"}
