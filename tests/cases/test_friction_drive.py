import pytest

import hac


def test_the_papers_scenarios_are_computed_and_disagreements_are_marked():
    life, delay, first, second, third, _ = rows = hac.reproduce("friction-drive")
    assert [row.ours for row in (life, second, third)] == pytest.approx([7.48, 7.44, 8.82], rel=0.01)
    assert first.ours > 9.09 and delay.ours < 18
    assert [row.agrees for row in rows] == [True, False, False, True, True, True]
    assert all(row.note for row in rows if not row.agrees)
