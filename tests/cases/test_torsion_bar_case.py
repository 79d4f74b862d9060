import math

import hac
from hac.cases import torsion_bar


def test_the_comparison_shows_what_agrees_and_what_does_not(monkeypatch):
    monkeypatch.setattr(torsion_bar, "_SEEDS", 2)
    rows = {row.quantity: row for row in hac.reproduce("torsion-bar")}
    assert all(math.isfinite(row.ours) for row in rows.values())
    for quantity in ("Degradation detected at (s)", "RMSE of M (%)", "Load that saturates the PI loop (kg)"):
        assert rows[quantity].agrees
    assert not rows["Relative accuracy, with a residual noise of 5e-3 N m (%)"].agrees
