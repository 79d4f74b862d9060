"""Accuracy and cost of the estimators and predictors, side by side: `python -m benchmarks.estimators`."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import hac
from hac.cases.pump import score
from hac.simulation.life import Life

PUMP_LIVES, SHORT_LIVES = 5, 40


class Linear(hac.Model):
    """A damped spring, of which only the position is read."""

    method = "euler"
    x, v = hac.State(hac.Normal(0, 1)), hac.State(hac.Normal(0, 1))
    push, error = hac.Noise(std=1.0), hac.Noise(std=1.0)

    def rates(self) -> dict[str, Any]:
        return {"x": self.v, "v": self.push - 2 * self.x - 0.5 * self.v}

    def sensors(self) -> dict[str, Any]:
        return {"y": self.x + self.error}


class Benes(hac.Model):
    """A state that runs away from 0, to either side. A poor sensor leaves its posterior with two peaks."""

    method = "euler"
    x, push, error = hac.State(0.0), hac.Noise(std=1.0), hac.Noise(std=10.0)

    def rates(self) -> dict[str, Any]:
        return {"x": np.tanh(self.x) + self.push}

    def sensors(self) -> dict[str, Any]:
        return {"y": self.x + self.error}

    def psi(self) -> Any:
        return np.cosh(self.x) ** 2


def cpu(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def cost(scenario: hac.Scenario, samples: int = 30_000) -> float:
    """Microseconds of CPU time a sample, with the plant's own step, once the filter has settled."""
    life = Life(hac.load(scenario, {"duration": 4 * samples * scenario.dt}), detail=False)
    times = [cpu(lambda k=k: life.advance(k * samples * scenario.dt)) for k in range(1, 5)]
    return min(times[1:]) / samples * 1e6


def means(scenario: hac.Scenario) -> tuple[Any, Any]:
    """The mean and the standard deviation of x at the end of each life."""
    found = []
    for seed in range(SHORT_LIVES):
        life = Life(scenario, seed, detail=False)
        life.advance()
        mean, covariance = life.advisor.observer.filter.moments()
        found.append((mean[0], covariance[0, 0] ** 0.5))
    return tuple(np.transpose(found))


def against_exact(model: type, kinds: list[str]) -> None:
    """The first kind is the exact filter for this model."""
    exact = None
    for kind in kinds:
        scenario = hac.Scenario(duration=3, dt=0.02, plant={"model": model}, estimator={"kind": kind})
        mean, std = means(scenario)
        exact = exact or (mean, std)
        errors = [
            np.sqrt(np.mean(((ours - best) / exact[1]) ** 2))
            for ours, best in zip((mean, std), exact, strict=True)
        ]
        print(f"| {model.__name__} | `{kind}` | {errors[0]:.1g} | {errors[1]:.1g} | {cost(scenario):.2g} |")


def main() -> None:
    os.environ["HAC_THREADS"] = "1"
    print("| Model | Kind | Error of the mean | Error of the spread | µs a sample |")
    against_exact(Linear, ["kf", "daum", "ekf", "ukf", "pf"])
    against_exact(Benes, ["daum", "ekf", "ukf", "pf"])

    print("\n| Kind | Relative accuracy (%) | Spread of the RUL (%) | µs a sample |")
    for kind in ("ekf", "ukf", "pf"):
        ours = score(1, {"estimator.kind": kind}, range(PUMP_LIVES))
        each = cost(hac.load("pump", {"estimator.kind": kind}))
        print(f"| `{kind}` | {ours.accuracy:.1f} | {ours.rul_spread:.1f} | {each:.2g} |")

    print("\n| Predictor | RUL at 5, 50 and 95 % (h) | ms |")
    for settings in ({"samples": 20_000}, {"samples": 1000}, {"kind": "unscented"}):
        simulation = hac.Simulation(hac.load("pump", {"predictor": settings | {"start": "100 h"}}))
        simulation.advance("10 h")
        levels = ", ".join(
            f"{rul / 3600:.1f}" for rul in np.quantile(simulation.predict().rul, [0.05, 0.5, 0.95])
        )
        print(f"| {settings} | {levels} | {cpu(simulation.predict) * 1e3:.0f} |")


if __name__ == "__main__":
    main()
