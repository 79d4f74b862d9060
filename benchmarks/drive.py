"""The friction drive with its PI loop and EKF. Every peer gets hac's noise, and must end at its estimate.

hac and C draw that noise inside the timed loop; FilterPy and JAX are handed it ready.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import hac
from benchmarks.timing import Ratio, c_function, race
from hac.native.code import LANES
from hac.native.random import normals
from hac.simulation.life import Life

r1, r2, B1, B2, J1, J2, dt = 0.0315, 0.35, 6.36e-3, 0.625, 9.9225e-4, 12.25, 0.01
Q, R, H = np.diag([0.1, 0.001, 0, 0, 0]), np.diag([33.33, 0.33]), np.eye(2, 5)
PLANT = np.array([0, 0, 10, 1e-6, 0])
WORK = "Friction drive, PI and EKF, per sample"


def step(x: Any, u: Any, xp: Any) -> Any:
    w1, w2, a, m, _ = x
    s = r1 * w1 - r2 * w2
    return x + dt * xp.array(
        [(u - a * s * r1 - B1 * w1) / J1, (a * s * r2 - B2 * w2) / J2, -m * a * s * s, 0, a * s * s]
    )


def jacobian(x: Any) -> Any:
    w1, w2, a, m, _ = x.tolist()
    s = r1 * w1 - r2 * w2
    return np.array(
        [
            [1 - dt * (a * r1**2 + B1) / J1, dt * a * r1 * r2 / J1, -dt * r1 * s / J1, 0, 0],
            [dt * a * r1 * r2 / J2, 1 - dt * (a * r2**2 + B2) / J2, dt * r2 * s / J2, 0, 0],
            [-2 * dt * a * m * r1 * s, 2 * dt * a * m * r2 * s, 1 - dt * m * s * s, -dt * a * s * s, 0],
            [0, 0, 0, 1, 0],
            [2 * dt * a * r1 * s, -2 * dt * a * r2 * s, dt * s * s, 0, 1],
        ]
    )


class DriveFilter(ExtendedKalmanFilter):
    def predict_x(self, u: Any = 0) -> None:
        self.x = step(self.x, u, np)


def with_filterpy(x: Any, P: Any, speed: float, noise: Any) -> Any:
    ekf, plant, integral = DriveFilter(5, 2), PLANT, 0.0
    ekf.x, ekf.P, ekf.Q, ekf.R = x, P, Q, R
    for v in noise:
        u, integral = 0.0048 * (20 - speed) + integral, integral + dt * 0.0048 * (20 - speed)
        plant = step(plant, u, np)
        y = plant[:2] + v
        ekf.F, speed = jacobian(ekf.x), y[1]
        ekf.predict(u)
        ekf.update(y, lambda x: H, lambda x: x[:2])
    return ekf.x


@jax.jit
def with_jax(x: Any, P: Any, speed: Any, noise: Any) -> Any:
    def sample(carry: Any, v: Any) -> Any:
        plant, integral, speed, x, P = carry
        u, integral = 0.0048 * (20 - speed) + integral, integral + dt * 0.0048 * (20 - speed)
        plant = step(plant, u, jnp)
        y, F = plant[:2] + v, jax.jacfwd(step)(x, u, jnp)
        x, P = step(x, u, jnp), F @ P @ F.T + Q
        (a, b), (c, d) = P[:2, :2] + R  # a call to LAPACK for this inverse would cost more than all the rest
        K = P[:, :2] @ jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
        return (plant, integral, y[1], x + K @ (y - x[:2]), P - K @ P[:2]), None

    return jax.lax.scan(sample, (PLANT, 0.0, speed, x, P), noise)[0][3]


def started(steps: int) -> Life:
    return Life(
        hac.load("friction-drive-estimation", {"duration": steps * dt, "events": [], "supervisor.block": 10}),
        detail=False,
    )


def ratios() -> Iterator[Ratio]:
    def ours(steps: int) -> Any:
        life = ready[steps].pop()
        life.advance()
        return life.advisor.observer.filter.moments()[0]

    life, many, few = started(1), 2_560_000, 20_000
    # As for the peers, setting up is not timed.
    ready = {few: [started(few)], many: [started(many) for _ in range(35)]}
    (x, P), keys, speed = (
        life.advisor.observer.filter.moments(),
        life.rig._loop.keys,
        life.rig._loop.signals[2],
    )
    blocks = np.zeros((4 * many // LANES, LANES))
    normals(keys.copy(), blocks)
    # Two pairs are drawn for a sample. The first normal is the random walk of m, which is off.
    noise = blocks.reshape(-1, 4, LANES)[:, 1:3].transpose(0, 2, 1).reshape(-1, 2) * np.sqrt(np.diag(R))
    c, out, on_device = c_function("drive"), np.zeros(21), jnp.asarray(noise)

    def with_c() -> Any:
        c(many, keys.copy(), np.array([*x, *P.flat, speed]), out)
        return out[:5]

    peers = {
        "NumPy + FilterPy": (few, lambda: with_filterpy(x, P, speed, noise[:few])),
        "JAX scan": (many, lambda: np.asarray(with_jax(x, P, speed, on_device))),
        "C": (many, with_c),
    }
    for name, (steps, peer) in peers.items():
        np.testing.assert_allclose(peer(), ours(steps), rtol=1e-7, err_msg=name)
        own, theirs = race(lambda: ours(many), peer, rounds=10)
        yield Ratio(WORK, name, own / many, theirs / steps)
