import json

import pytest

import hac
from tests.support import command, wiener

SOURCE = """
import hac

class Gears(hac.Planner):
    gears: tuple[float, ...] = (0.0,)

    def plan(self, situation):
        plans = sorted(map(hac.Plan, self.gears), key=situation.cost)
        return next(filter(situation.is_safe, plans), hac.Plan(plans[-1].offsets, feasible=False))
"""


def test_a_planner_in_a_file_runs_from_the_command_line_and_again_from_its_output(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "s.toml").write_text(
        'format = 1\nbase = "friction-drive"\ndt = 0.05\n'
        '[planner]\nkind = "mine.py:Gears"\ngears = [0, -3, -6]\ntarget_life = "9 h"\nevery = "20 min"\n'
    )
    done = command("run", tmp_path / "s.toml", "--json", "--out", tmp_path / "out")
    summary = json.loads(done.stdout)
    assert summary["target_met"]
    assert hac.run(hac.load(tmp_path / "out" / "scenario.toml")).end_of_life == summary["end_of_life"]


def with_plan(function):
    class Own(hac.Planner):
        def plan(self, situation):
            return function(situation)

    return hac.run(wiener(duration=40, planner=Own(target_life=40, every=40, low=0.2)))


def test_a_profile_is_followed_within_the_limits_at_the_cost_that_was_quoted():
    plan, quoted = hac.Plan([-0.1, -5.0], times=[0, 10]), []
    result = with_plan(lambda situation: quoted.append(situation.cost(plan)) or plan)
    assert quoted == pytest.approx([10 * 0.1**2 + 30 * 0.8**2])
    assert result.totals["tracking_cost"] == pytest.approx(quoted[0])


def test_a_note_becomes_a_warning():
    assert "Mind the gap" in with_plan(lambda situation: hac.Plan(note="Mind the gap")).warnings[0]


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (lambda situation: -1.0, "must return a hac.Plan"),
        (lambda situation: 1 / 0, "test_own.py line .*ZeroDivisionError"),
        (lambda situation: hac.Plan(float("nan")), "finite offsets"),
        (lambda situation: hac.Plan([1, 2]), "1 channel"),
        (lambda situation: hac.Plan([1, 2, 3, 4], times=[0, 1]), "one row for each"),
        (lambda situation: situation.predict(hac.Plan(), samples=0), "from 1 to"),
    ],
)
def test_a_faulty_planner_is_named(function, problem):
    with pytest.raises(hac.InputError, match=problem):
        with_plan(function)


def test_a_planners_own_settings_may_have_plain_names():
    class Careful(hac.Planner):
        apply: float = -0.25
        check: bool = True
        limits: tuple[float, float] = (0.0, 1.0)
        limited: bool = False
        refuges: int = 1
        outlook: str = "fair"

        def plan(self, situation):
            return hac.Plan(self.apply)

    result = hac.run(wiener(duration=2, planner=Careful(target_life=100)))
    assert result.trajectory["reference"][0] == pytest.approx(0.75)
