"""The pump's Monte Carlo prediction: 1,000 samples for 36,000 steps of 1 s, testing for failure at each.

No sample fails that soon, so no peer wastes work on finished ones. ProgPy's predictor takes one sample at a
time, and is timed on a few.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from progpy.predictors import MonteCarlo

import hac
from benchmarks import pump_peers as peers
from benchmarks.timing import Ratio, c_function, race, threads
from hac.missions.schedule import Schedule
from hac.native.code import LANES, aligned_zeros
from hac.prognosis.choice import exact_for
from hac.prognosis.forecast import Forecast
from hac.prognosis.method import Cloud
from hac.simulation.life import Life

SAMPLES, STEPS = 1000, 36_000
WORK = "Pump Monte Carlo, {}, per sample and step"


def prepared(noise: float, samples: int = SAMPLES) -> tuple[Any, Callable[[int], Any]]:
    """States drawn from the prior, and a function that gives them some steps later."""
    life = Life(hac.load("pump", {"plant.process_noise": noise, "predictor.method": "full"}), detail=False)
    rng = np.random.default_rng(0)
    states = life.advisor.observer.filter.sample(samples, rng)
    states[8:] = rng.uniform([1e-3, 1e-11, 1e-11], [4e-3, 5e-11, 5e-11], (samples, 3)).T
    states[1] = abs(states[1])
    now = life.present()
    cloud = Cloud.of(life.advisor.observer.filter.system, life.advisor.control, 0.0, [], now.inputs).filled(
        states, rng
    )
    forecast = Forecast(exact_for(cloud), cloud, 1, np.zeros(0))

    def run(steps: int) -> Any:
        prediction = forecast.run(Schedule.constant([]), steps, at=[steps])
        return np.array([path[:, 0] for path in prediction.trajectories.values()])

    return states, run


@functools.partial(jax.jit, static_argnames=("steps", "noisy"))
def with_jax(states: Any, steps: int, noisy: bool) -> Any:
    def advance(k: Any, carry: Any) -> Any:
        x, end = carry
        x = peers.step(x, jnp)
        if noisy:
            z = jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (3, len(end)))
            for row, std, draw in zip((0, 2, 3), peers.PROCESS_NOISE.values(), z, strict=True):
                x[row] += std * draw
        failed = (x[5] <= 9.5) | (x[2] >= 370) | (x[3] >= 370) | (x[4] >= 350)
        return x, jnp.where(failed & (end == jnp.inf), k + 1.0, end)

    x, end = jax.lax.fori_loop(0, steps, advance, (list(states), jnp.full(states.shape[1], jnp.inf)))
    return jnp.stack(x), end


def with_progpy(states: Any, steps: int) -> Any:
    model = peers.progpy_pump(noisy=False)
    load, start = model.InputContainer(peers.LOAD), peers.progpy_samples(model, states)
    result = MonteCarlo(model).predict(start, lambda t, x=None: load, dt=1, horizon=steps, save_freq=steps)
    return np.array([[path[-1][name] for path in result.states] for name in peers.STATES])


def ratios() -> Iterator[Ratio]:
    states, ours = prepared(0)
    c, work = c_function("pump"), WORK.format("no noise")

    def with_c() -> Any:
        blocks = aligned_zeros(-(-SAMPLES // LANES), 13, LANES)
        blocks[:, :11] = (
            states[:, np.arange(blocks[:, 0].size) % SAMPLES].reshape(11, -1, LANES).swapaxes(0, 1)
        )
        blocks[:, 11] = np.inf
        c(len(blocks), STEPS, blocks)
        return np.hstack(blocks)[:11, :SAMPLES]

    for name, samples, steps, peer in (
        ("ProgPy", 2, 5000, lambda: with_progpy(states[:, :2], 5000)),
        ("JAX", SAMPLES, STEPS, lambda: np.asarray(with_jax(states, STEPS, False)[0])),
        ("C", SAMPLES, STEPS, with_c),
    ):
        np.testing.assert_allclose(peer(), ours(steps)[:, :samples], rtol=1e-6, err_msg=name)
        own, theirs = race(lambda: ours(STEPS), peer)
        yield Ratio(work, name, own / SAMPLES / STEPS, theirs / samples / steps)

    steps, noisy = STEPS // 4, prepared(1)[1]
    clean = ours(steps)
    spreads = [
        np.std(x - clean, axis=1)[[0, 2, 3]]
        for x in (noisy(steps), np.asarray(with_jax(states, steps, True)[0]))
    ]
    np.testing.assert_allclose(*spreads, rtol=0.15)
    times = race(lambda: noisy(steps), lambda: np.asarray(with_jax(states, steps, True)[0]))
    yield Ratio(WORK.format("process noise"), "JAX", *(time / SAMPLES / steps for time in times))


def scaling() -> Iterator[Ratio]:
    run = prepared(1)[1]

    def on_two() -> Any:
        with threads(2):
            return run(STEPS)

    np.testing.assert_array_equal(on_two(), run(STEPS))
    yield Ratio("Predictor on two cores", "one core", *race(on_two, lambda: run(STEPS), rounds=15))
