import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run on every core
gc.set_threshold(100_000)  # compiling makes millions of objects

# A shell starts background jobs with Ctrl-C ignored, and the commands that tests interrupt would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

# Property tests repeat exactly. `--hypothesis-profile fuzz` tries new inputs, and many more.
settings.register_profile("quick", derandomize=True, max_examples=50, deadline=None, database=None)
settings.register_profile("fuzz", max_examples=3000, deadline=None, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests in slow.txt take too long to run or to compile, and are left to `make checks`."""
    slow = Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines()
    for item in items:
        if item.nodeid in slow:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def quick_policies(monkeypatch):
    """Policies are worked out on fewer lives here. The checks use the full number."""
    monkeypatch.setattr("hac.advice.briefing._EFFORT", 0.15)
