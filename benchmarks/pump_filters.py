"""The pump's filters, per update, on the same readings. The estimates must agree within their spread."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter
from progpy.state_estimators import ParticleFilter

import hac
from benchmarks import pump_peers as peers
from benchmarks.timing import Ratio, race
from hac.estimators.gaussian import added_variance
from hac.simulation.life import Life

FEW, MANY, PARTICLES = 200, 20_000, 500


def started(estimator: dict[str, Any], **options: Any) -> Life:
    settings = estimator | {"variance_control": False, "initial": {"Qi": {"normal": [0, 1e-5]}}}
    return Life(hac.load("pump", {"estimator": settings, "duration": MANY}), detail=False, **options)


def with_filterpy(x: Any, P: Any, Q: Any, readings: Any) -> Any:
    points = JulierSigmaPoints(11, kappa=1)
    ukf = UnscentedKalmanFilter(11, 5, 1.0, peers.sense, lambda x, dt: np.array(peers.step(x)), points)
    ukf.x, ukf.P, ukf.Q, ukf.R = x, P, Q, np.diag(peers.SENSOR_NOISE**2)
    for y in readings:
        ukf.predict()
        ukf.update(y)
    return ukf.x


def with_progpy(states: Any, readings: Any) -> Any:
    model = peers.progpy_pump(noisy=True)
    noise = dict(zip(peers.SENSORS, peers.SENSOR_NOISE, strict=True))
    particles = ParticleFilter(
        model, peers.progpy_samples(model, states), num_particles=None, measurement_noise=noise, t0=0
    )
    for time, y in enumerate(readings, 1):
        particles.estimate(
            time,
            model.InputContainer(peers.LOAD),
            model.OutputContainer(dict(zip(peers.SENSORS, y, strict=True))),
        )
    return np.array([np.mean(particles.particles[name]) for name in peers.STATES])


def ratios() -> Iterator[Ratio]:
    rows: list[Any] = []
    life = started({"kind": "ukf"}, log=lambda chunk: rows.extend(chunk.copy()))
    estimate = life.advisor.observer.filter
    x, P = estimate.moments()
    Q = np.diag(
        added_variance(estimate.system) + [peers.PROCESS_NOISE.get(name, 0) ** 2 for name in peers.STATES]
    )
    states = estimate.sample(PARTICLES, np.random.default_rng(0))
    life.advance(FEW)
    readings = np.array(rows)[1:, -5:]
    for work, name, settings, peer, agreement in (
        (
            "Pump particle filter, 500 particles, per update",
            "ProgPy",
            {"kind": "pf", "particles": PARTICLES},
            lambda: with_progpy(states, readings),
            0.3,
        ),
        (
            "Pump UKF, per update",
            "FilterPy",
            {"kind": "ukf"},
            lambda: with_filterpy(x, P + 1e-9 * Q, Q, readings),
            0.03,
        ),
    ):
        life = started(settings)
        life.advance(FEW)
        gap = (life.advisor.observer.filter.moments()[0] - peer())[:5] / peers.SENSOR_NOISE
        np.testing.assert_array_less(abs(gap), agreement, err_msg=name)
        own, theirs = race(lambda settings=settings: started(settings).advance(), peer)
        yield Ratio(work, name, own / MANY, theirs / FEW)
