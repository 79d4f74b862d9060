"""The compile cache under real use. Each case needs processes of its own."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import numpy as np
from hac.native.code import Code
from hac.native.kernel import call, kernel
from helper import inner

@kernel
def outer(address, x):
    return inner(call(address, x))

code = Code()
print(outer(code.compile(code.array()[0] * 2.0).address, np.ones(1)), len(outer.stats.cache_hits))
"""
HELPER = "from hac.native.kernel import kernel\n@kernel\ndef inner(x):\n    return x + {}\n"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "helper.py").write_text(HELPER.format(1))

    def start(cache=tmp_path / "cache"):
        environment = os.environ | {"HAC_CACHE": str(cache)}
        line = [sys.executable, "-B", "program.py"]
        return subprocess.Popen(line, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True)

    return start


def output(process):
    return process.communicate()[0].split()


def test_racing_damaged_and_outdated_entries(start, tmp_path):
    racers = [start(), start()]
    assert [output(racer)[0] for racer in racers] == ["3.0", "3.0"]
    assert output(start()) == ["3.0", "1"]

    for number, entry in enumerate(sorted((tmp_path / "cache").iterdir())):
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 0xFF
        entry.write_bytes(content[: 40 if number == 0 else None])
    assert output(start()) == ["3.0", "0"]

    (tmp_path / "helper.py").write_text(HELPER.format(5))
    assert output(start()) == ["7.0", "0"]


def test_a_cache_that_cannot_be_written_is_done_without(start, tmp_path):
    assert output(start(tmp_path / "program.py" / "cache")) == ["3.0", "0"]
