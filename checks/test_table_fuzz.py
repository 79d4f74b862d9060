"""Damaged tables give values or a clear error, and nothing else."""

import collections
import io
import random

import pandas as pd
import pytest

from hac.errors import InputError
from hac.fitting.histories import Columns, read_histories
from tests.tables.test_table import FORMS, NAMES, PIECES


def workbook():
    content = io.BytesIO()
    pd.DataFrame([("A", 0, 1.5), ("A", 1, 2.5)], columns=NAMES).to_excel(content)
    return content.getvalue()


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_mutated_tables():
    rng, outcomes = random.Random(0), collections.Counter()
    dates = ["2024-01-31 10:00+01:00", "13/02/2024 1:05 pm", "5-Jan-24", "100:10:05,5"]
    seeds = [*FORMS.values(), workbook(), *(f"unit;time;wear µm\nA;{d};1\nB;{d};2e300\n" for d in dates)]
    seeds += [f"unit;time;wear µm\nA;{d};1\nB;{d};2\n" for d in dates]
    for _ in range(20_000):
        seed = rng.choice(seeds)
        content = bytearray(seed if isinstance(seed, bytes) else seed.encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 1, 4])] = rng.choice(
                [b"", rng.randbytes(1), rng.choice(PIECES).encode()]
            )
        try:
            units, _ = read_histories(io.BytesIO(content), Columns(*NAMES))
            assert all((unit.time[1:] >= unit.time[:-1]).all() for unit in units)
            outcomes["read"] += 1
        except InputError:
            outcomes["refused"] += 1
    print(f"\n{dict(outcomes)}")
    assert min(outcomes["read"], outcomes["refused"]) > 1000
