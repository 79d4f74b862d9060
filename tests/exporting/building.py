"""Building exported C, and comparing it with a run."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import hac

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler, cc")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def build(folder, *options, main="replay.c"):
    sources = [path for path in folder.glob("*.c") if path.name not in ("replay.c", main)]
    program = folder / main.removesuffix(".c")
    line = ["cc", *STRICT, *options, *sources, folder / main, "-lm", "-o", program]
    built = subprocess.run(line, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr[:3000]
    return program


def table(line, log=None):
    """What a program prints."""
    with open(log or __file__, "rb") as stream:  # noqa: PTH123
        done = subprocess.run(line, stdin=stream, capture_output=True, check=False)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]
    return pd.read_csv(io.BytesIO(done.stdout), dtype=str).astype(float)  # which keeps every digit


def discrepancy(found, result):
    """By column, the greatest difference from the run's trajectory, as a share of the column's size.

    The last row is left out: nothing is decided at the end of a run.
    """
    wanted = pd.DataFrame(result.trajectory).iloc[:-1].set_index("time")
    found = found.drop_duplicates("time", keep="last").set_index("time")
    times, columns = wanted.index.intersection(found.index), wanted.columns.intersection(found.columns)
    assert len(times) >= min(len(found) - 1, 50)
    found, wanted = found.loc[times, columns], wanted.loc[times, columns]
    assert np.isfinite(found).all(axis=None)
    return (found - wanted).abs().max() / (wanted.abs().max() + 1e-300)


def replayed(scenario, folder, *options, every=1):
    """The run, what the C makes of its log, and their discrepancy."""
    result = hac.run(scenario, log=folder / "log.csv")
    hac.export(scenario, folder / "c")
    found = table([build(folder / "c", *options), "-e", str(every)], folder / "log.csv")
    return result, found, discrepancy(found, result)
