import numpy as np
import pytest

import hac
from tests.estimators.filtering import assert_same, feed, started


def vane(rest, period):
    """A vane that is blown about its place of rest, and drifts at a rate to be learnt."""

    class Vane(hac.Model):
        angle = hac.State(hac.Normal(rest, 0.1), wrap=period)
        drift = hac.State(hac.Normal(0, 0.01))
        gust, error = hac.Noise(std=0.02), hac.Noise(std=0.05)

        def step(self):
            return {"angle": self.angle + self.drift + self.gust}

        def sensors(self):
            return {"angle": hac.wrap(self.angle + self.error, period) if period else self.angle + self.error}

    return Vane


AT_THE_SEAM, ON_A_LINE = vane(3.14, 2 * np.pi), vane(3.14, None)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        *(({"kind": kind}, 1e-8) for kind in ("kf", "ekf", "ukf", "daum")),
        *(({"kind": "pf", "particles": 4000, "marginalise": flag}, 0.25) for flag in (False, True)),
    ],
)
def test_an_angle_at_the_seam_is_estimated_as_on_a_line(settings, tolerance):
    ours, exact = started(AT_THE_SEAM, 1, **settings), started(ON_A_LINE, 1, kind="kf")
    readings = np.pi + 0.05 * np.sin(np.arange(60) / 5) + np.random.default_rng(0).normal(0, 0.05, 60)
    for time, reading in enumerate(readings, 1):
        feed(ours, [hac.wrap(reading, 2 * np.pi)], time, 1, gate=10.0)
        feed(exact, [reading], time, 1)
        (mean, covariance), summary = exact.moments(), np.zeros(5)
        angle = ours.moments()[0][0]
        assert abs(angle) <= np.pi
        assert_same(ours, [angle + hac.wrap(mean[0] - angle, 2 * np.pi), mean[1]], covariance, tolerance)
        ours.summarise(ours.data, summary)
        assert summary[[0, 2]] == pytest.approx([angle, ours.moments()[1][0, 0]])
    assert abs(ours.sample(200, np.random.default_rng(0))[0]).max() <= np.pi


class Beacon(hac.Model):
    """Due west of the observer, where a bearing jumps."""

    east, north = hac.State(-10.0), hac.State(hac.Normal(0, 0.5))
    error = hac.Noise(std=0.05)

    def step(self):
        return {}

    def sensors(self):
        return {"bearing": np.arctan2(self.north, self.east) + self.error}


@pytest.mark.parametrize("kind", ["ekf", "ukf", "pf"])
def test_a_bearing_is_compared_the_short_way_round(kind):
    estimate = started(Beacon, 1, kind=kind)
    feed(estimate, [0.04 - np.pi], 1, 1, gate=10.0)
    assert_same(estimate, [-10, -0.2], np.diag([0, 0.125]), 0.1)
