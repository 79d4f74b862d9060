"""Plants that no cache has seen, for timing compilation."""

import numpy as np

import hac


def chain(states: int) -> type[hac.Model]:
    """Heated bodies in a row. Each exchanges heat with its neighbours, and all age one insulation."""
    names = [f"T{i}" for i in range(states - 1)]

    def rates(self: hac.Model) -> dict[str, object]:
        T = [self.heat, *(getattr(self, name) for name in names), 0]
        flows = {
            name: self.k * (T[i] - 2 * T[i + 1] + T[i + 2]) - 0.01 * np.tanh(T[i + 1]) * (1 + self.age)
            for i, name in enumerate(names)
        }
        return flows | {"age": 1e-4 * sum(t**2 for t in T[1:-1]) / len(names)}

    members = {name: hac.State(hac.Normal(0, 0.1)) for name in names} | {
        "age": hac.State(0.0),
        "heat": hac.Input(),
        "k": hac.Parameter(1.0),
        **{f"v{name}": hac.Noise(std=0.01) for name in names[::3]},
        "rates": rates,
        "sensors": lambda self: {
            name: getattr(self, name) + getattr(self, f"v{name}") for name in names[::3]
        },
        "failures": lambda self: {"aged": self.age >= 1},
    }
    return type("Chain", (hac.Model,), members)


def first_run(states: int) -> None:
    """Trace and compile a chain's plant, filter and predictor, and take a few steps."""
    controller = hac.PI(sensor="T0", kp=1, ki=0.1, reference=1)
    predictor = hac.Predictor(every=10, horizon=1e5, samples=64)
    plant = hac.Plant(model=chain(states))
    hac.run(
        hac.Scenario(
            duration=1, dt=0.1, plant=plant, controller=controller, estimator=hac.EKF(), predictor=predictor
        )
    )
