import numpy as np
import pytest

import hac
from hac.model.trace import trace

TURN = 2 * np.pi


class Cam(hac.Model):
    """Its wear follows the angle within the turn, so it shows whether each stage sees a wrapped one."""

    angle, wear = hac.State(370.0, wrap=(0, 360)), hac.State(0.0)

    def rates(self):
        return {"angle": 50.0, "wear": self.angle}


@pytest.mark.parametrize("method", ["euler", "rk4", "implicit"])
def test_a_state_stays_within_its_period(method):
    rows = hac.run(hac.Scenario(duration=72, dt=0.0625, plant={"model": Cam, "method": method})).trajectory
    assert rows["angle"] == pytest.approx((10 + 50 * rows["time"]) % 360, abs=1e-9)
    assert rows["wear"][-1] == pytest.approx(180 * 72, rel=3e-3)


@pytest.mark.parametrize(
    ("sensor", "period"),
    [
        (lambda s: s.angle + s.v, TURN),
        (lambda s: s.angle + s.x + s.v, TURN),
        (lambda s: hac.quantise(np.degrees(s.angle) + s.offset, 0.1), 360),
        (lambda s: hac.wrap(s.x + s.v, 360), 360),
        (lambda s: hac.wrap(s.offset * s.angle + s.x, (0, 24)), 24),
        (lambda s: (s.x + np.pi) % TURN - np.pi + s.v, TURN),
        (lambda s: np.arctan2(s.x, 2) - s.angle + s.v, TURN),
        (lambda s: np.sin(s.angle) + s.v, None),
        (lambda s: abs(s.angle), None),
        (lambda s: s.x + 0.01 * s.angle, None),
        (lambda s: s.x + s.time % 24, None),
        (lambda s: s.angle - s.angle % (TURN / 64) + s.v, None),
        (lambda s: s.x % 10 - s.x % 1 + s.v, None),
        (lambda s: s.offset - s.offset % 0.1 + s.v, None),
    ],
)
def test_which_sensors_wrap(sensor, period):
    class Probe(hac.Model):
        angle, x, offset, v = hac.State(wrap=TURN), hac.State(), hac.Parameter(1.0), hac.Noise(std=1)

        def rates(self):
            return {"angle": 1, "x": 1}

        def sensors(self):
            return {"y": sensor(self)}

    for system in (trace(Probe), trace(Probe).for_estimation(["offset"])):
        assert system.equations.sensor_periods.get("y") == pytest.approx(period)


def test_wrap_on_numbers():
    assert hac.wrap(np.array([190.0, -190, 1e-20]), 360).tolist() == [-170, 170, 1e-20]


@pytest.mark.parametrize("options", [{"wrap": 0}, {"wrap": (1, 1)}, {"wrap": True}, {"wrap": 1, "low": 0}])
def test_a_bad_period_is_refused(options):
    with pytest.raises(hac.InputError):
        hac.State(0.0, **options)
