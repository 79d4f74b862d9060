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
print(outer(code.compile(code.array()[0] * 2.0).address, np.ones(1)), len(outer.from_python.stats.cache_hits))
"""
HELPER = "from hac.native.kernel import kernel\n@kernel\ndef inner(x):\n    return x + {}\n"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "helper.py").write_text(HELPER.format(1))

    def start(cache=tmp_path / "cache", stderr=None, **variables):
        environment = os.environ | {"HAC_CACHE": str(cache)} | variables
        line = [sys.executable, "-B", "program.py"]
        return subprocess.Popen(
            line, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=stderr, text=True
        )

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


def test_code_for_another_processor_or_with_other_settings_is_not_reused(start):
    assert output(start(NUMBA_CPU_NAME="generic")) == ["3.0", "0"]
    assert output(start()) == ["3.0", "0"]
    assert output(start(NUMBA_OPT="1")) == ["3.0", "0"]
    assert output(start(NUMBA_CPU_NAME="generic", NUMBA_NUM_THREADS="7")) == ["3.0", "1"]


@pytest.mark.parametrize(
    ("change", "loss"),
    [
        ("del compiler.CompileResult._rebuild, compiler.CompileResult._reduce", "anew in each process"),
        ("cpu.CPUTargetOptions = object", "more slowly"),
    ],
)
def test_a_numba_without_the_private_names_still_computes(start, tmp_path, change, loss):
    start_numba = "from numba.core import compiler, cpu, registry\nregistry.cpu_target.target_context"
    (tmp_path / "program.py").write_text(f"{start_numba}\n{change}\n{PROGRAM}")
    printed, warned = start(stderr=subprocess.PIPE).communicate()
    assert printed.split() == ["3.0", "0"]
    assert loss in warned and warned.count("UserWarning") == 1
