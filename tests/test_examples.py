import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example_runs_and_leaves_its_output(example, tmp_path):
    printed = subprocess.check_output([sys.executable, example], cwd=tmp_path, text=True)
    assert "target" in printed and any(tmp_path.iterdir())
