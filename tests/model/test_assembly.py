import pytest

import hac
from hac.model.trace import trace
from hac.plants.friction_drive import FrictionDrive
from tests.support import HOUR, Brake, Wiener


class Axle(hac.Assembly):
    left = Brake
    right = Brake


class Counter(hac.Model):
    count = hac.State(0.0)

    def step(self):
        return {"count": self.count + self.dt}


def loop(side, **settings):
    return {
        "kind": "pi",
        "sensor": f"{side}_speed",
        "input": f"{side}_torque",
        "kp": 1.0,
        "ki": 0.5,
        **settings,
    }


def axle(*loops):
    return hac.Scenario(
        duration="12 h",
        dt=0.2,
        plant=hac.Plant(model=Axle, parameters={"right_wear": 4e-6}),
        controller={"kind": "loops", "reference": [30.0, 20.0], "loops": loops},
    )


def test_each_part_follows_its_own_loop_and_the_first_failure_ends_the_life():
    result = hac.run(axle(loop("left"), loop("right", kp=2.0)))
    assert result.failure == "right_worn"
    assert result.end_of_life == pytest.approx(8 / (4e-6 * 0.3 * 20**2), rel=0.005)
    assert result.trajectory["left_pad"][-1] == pytest.approx(
        10 - 1e-6 * 0.3 * 30**2 * result.time, rel=0.005
    )
    assert result.time < 5 * HOUR


@pytest.mark.parametrize(
    ("second", "problem"),
    [
        (loop("left"), "another loop has"),
        (loop("right", reference=1), "as a whole"),
        (loop("middle"), "loops.1"),
    ],
)
def test_loops_that_do_not_fit_are_refused(second, problem):
    with pytest.raises(hac.InputError, match=problem):
        hac.run(axle(loop("left"), second))


def test_slow_models_are_carried_over_unless_the_parts_are_coupled():
    class Twins(hac.Assembly):
        a = FrictionDrive
        b = FrictionDrive

    class Coupled(Twins):
        def rates(self):
            rates = super().rates()
            return rates | {"a_alpha": rates["a_alpha"] + rates["b_alpha"]}

    class Nested(hac.Assembly):
        front = Twins
        rear = FrictionDrive

    assert trace(Twins).equations.tracked == ("a_w2", "b_w2")
    assert trace(Nested).equations.tracked == ("front_a_w2", "front_b_w2", "rear_w2")
    assert not trace(Coupled).equations.slow
    assert not trace(Axle).equations.slow


def test_parts_may_move_in_steps():
    class Counters(hac.Assembly):
        a = Counter
        b = Counter
        b_count = hac.State(5.0)

    ends = hac.run(hac.Scenario(duration=10, dt=2, plant=hac.Plant(model=Counters))).trajectory
    assert (ends["a_count"][-1], ends["b_count"][-1]) == (10, 15)


@pytest.mark.parametrize(("part", "problem"), [(Counter, "all use rates"), (Wiener(), "without brackets")])
def test_parts_that_do_not_fit_are_refused(part, problem):
    with pytest.raises(hac.InputError, match=problem):
        type("Mixed", (hac.Assembly,), {"a": Wiener, "b": part})
