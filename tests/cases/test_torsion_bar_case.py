import math

import pytest

import hac
from hac.cases import torsion_bar


def test_the_comparison_shows_what_agrees_and_what_does_not(monkeypatch):
    monkeypatch.setattr(torsion_bar, "PAPERS_FILTER", {})  # slow to compile, so left to checks/
    compare(monkeypatch)


def compare(monkeypatch):
    monkeypatch.setattr(torsion_bar, "_SEEDS", 2)
    rows = {row.quantity: row for row in hac.reproduce("torsion-bar")}
    assert all(math.isfinite(row.ours) for row in rows.values())
    assert rows["RMSE of M (%)"].agrees
    fitted = [row for row in rows.values() if row.fitted]
    assert [row.published for row in fitted] == [22, 1.6]
    assert [row.ours for row in fitted] == pytest.approx([22, 1.6], rel=0.04)
    assert all(not row.agrees and "chosen" in row.note for row in fitted)
    assert not rows["Relative accuracy, with a residual noise of 5e-3 N m (%)"].agrees
