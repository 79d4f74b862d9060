import numpy as np
import pytest

import hac


def tank(outflow, start=0.0, low=0):
    class Tank(hac.Model):
        level, inflow = hac.State(start, low=low), hac.Input(1.0)

        def rates(self):
            return {"level": self.inflow - 0.5 * outflow(self.level)}

        def sensors(self):
            return {"gauge": self.level}

    return Tank


ROOTS = {
    "square root": (np.sqrt, 2),
    "guarded": (lambda h: np.sqrt(np.maximum(h, 0)), 2),
    "by where": (lambda h: np.where(h > 0, np.sqrt(h), 0), 2),
    "signed": (lambda h: np.sign(h) * np.sqrt(abs(h)), 2),
    "fourth root": (lambda h: h**0.25, 4),
}


@pytest.mark.parametrize("root", ROOTS)
@pytest.mark.parametrize(("start", "low"), [(0.0, 0), (7.0, None)])
def test_trim_near_a_root(root, start, low):
    outflow, power = ROOTS[root]
    model = tank(outflow, start, low)
    for inflow in (3.0, 0.01, 1e-4, 1e-7):
        level = hac.trim(model, at={"inflow": inflow})["level"]
        assert level == pytest.approx((2 * inflow) ** power, rel=1e-6, abs=0)
        slope = hac.linearise(model, at={"inflow": inflow}).A[0, 0]
        assert slope == pytest.approx(-0.5 / power * level ** (1 / power - 1), rel=1e-6)


class Cascade(hac.Model):
    lower, upper, inflow = hac.State(0.0), hac.State(0.0), hac.Input(1.0)

    def rates(self):
        between = np.sqrt(self.upper - self.lower)
        return {"upper": self.inflow - between, "lower": between - 0.5 * np.sqrt(self.lower)}

    def sensors(self):
        return {"gauge": self.lower}


@pytest.mark.parametrize("inflow", [2.0, 0.01, 1e-5])
def test_trim_with_the_root_of_a_difference(inflow):
    found = hac.trim(Cascade, at={"inflow": inflow})
    assert [found["lower"], found["upper"]] == pytest.approx([4 * inflow**2, 5 * inflow**2], rel=1e-6, abs=0)
    assert hac.trim(Cascade, at={"gauge": 4 * inflow**2})["inflow"] == pytest.approx(inflow, rel=1e-6)


@pytest.mark.parametrize("root", ROOTS)
def test_an_infinite_slope_is_refused(root):
    model = tank(ROOTS[root][0])
    assert hac.trim(model, at={"inflow": 0})["level"] == 0
    with pytest.raises(hac.InputError, match="rate of level has an infinite slope at level = 0"):
        hac.linearise(model, at={"inflow": 0})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("outflow", [lambda h: h**1.5, lambda h: h * np.sqrt(abs(h)), lambda h: h * abs(h)])
def test_a_slope_that_is_truly_zero_stays_so(outflow):
    assert hac.linearise(tank(outflow), at={"inflow": 0}).A[0, 0] == 0


def test_a_jump_is_pointed_out():
    with pytest.warns(UserWarning, match="jump in the rate of level at level = 0"):
        assert hac.linearise(tank(lambda h: h + np.sign(h)), at={"inflow": 0}).A[0, 0] == -0.5


@pytest.mark.parametrize(
    ("outflow", "start", "inflow", "level"),
    [
        (lambda h: np.sqrt(np.maximum(h - 3, 0)), 1.0, 0.01, 3.0004),
        (lambda h: np.maximum(h - 2500, 0) ** 1.5, 0.0, 4.0, 2504),
        (lambda h: h - np.clip(h, -5, 5), 0.0, -1.0, -7),
        (lambda h: np.interp(h, [0.01, 0.03], [0, 4]), 0.0, 1.0, 0.02),
    ],
    ids=["orifice", "weir", "dead band", "table"],
)
def test_trim_from_a_start_where_nothing_flows(outflow, start, inflow, level):
    assert hac.trim(tank(outflow, start, None), at={"inflow": inflow})["level"] == pytest.approx(
        level, rel=1e-8
    )
