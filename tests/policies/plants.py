"""Plants whose best policy is known from `checks/optima.py`, each with its task as a scenario's settings.

All but the servo take Euler steps, so that the optima are those of exactly the chain that is simulated.
"""

import hac


class Reference(hac.Model):
    """Wear that grows with the square of the load, with white noise."""

    time_unit, method = "h", "euler"
    wear = hac.State(0.0)
    load = hac.Input(1.0)
    shock = hac.Noise(std=0.012)
    error = hac.Noise(std=0.002)

    def rates(self):
        return {"wear": 0.0125 * self.load**2 + self.shock}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


class HiddenRate(Reference):
    """Wear that grows with the cube of the load, at a rate that takes much of the life to learn."""

    rate = hac.Parameter(hac.Normal(0.016, 0.004))
    shock = hac.Noise(std=0.012)

    def rates(self):
        return {"wear": self.rate * self.load**3 + self.shock}


class Crack(hac.Model):
    """A crack that grows ever faster, by Paris's law, with a scatter in proportion to its length."""

    time_unit, method = "h", "euler"
    length = hac.State(0.1)
    load = hac.Input(1.0)
    scatter = hac.Noise(std=0.025)
    error = hac.Noise(std=0.001)

    def rates(self):
        return {"length": 0.08 * self.load**3 * abs(self.length) ** 1.5 + self.length * self.scatter}

    def sensors(self):
        return {"length": self.length + self.error}

    def failures(self):
        return {"broken": self.length >= 1}

    def totals(self):
        return {"delay": 1 / self.load - 1}


class Mill(Reference):
    """Strong wind makes damage dear. Derating and damping both spare the mill, and both cost energy."""

    load = hac.Input(1.0)  # the wind
    derating = hac.Input(1.0, low=0, high=1)
    damping = hac.Input(0.0, low=0, high=1)
    shock = hac.Noise(std=0.008)

    def rates(self):
        return {"wear": 0.03 * self.load**4 * self.derating**2 / (1 + 2 * self.damping) + self.shock}

    def totals(self):
        return {"energy": self.load * self.derating * (1 - 0.4 * self.damping**2)}


def task(model, reference=1.0, **planner):
    return {
        "duration": 100,
        "dt": 0.5,
        "plant": {"model": model},
        "controller": {"kind": "none", "input": "load", "reference": reference},
        "estimator": {"kind": "ekf"},
        "planner": {"kind": "policy", "target_life": 100, "risk": 0.05, "every": 5} | planner,
    }


WIND = {
    "kind": "random",
    "every": 5,
    "levels": [0.6, 1.0, 1.4],
    "transitions": [[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.1, 0.3, 0.6]],
}

SCENARIOS = {
    "reference": task(Reference, low=0.5),
    "reference-1%": task(Reference, low=0.5, risk=0.01),
    "hidden-rate": task(HiddenRate, low=0.5),
    "crack": task(Crack, low=0.4, minimise="delay"),
    "mill": task(Mill, WIND, maximise="energy", decide={"plant.derating": [0.2, 1], "plant.damping": [0, 1]}),
    "servo": {
        "duration": "3 h",
        "dt": 0.2,
        "plant": {"model": "servo"},
        "controller": {"kind": "pi", "sensor": "output", "reference": 0.0, "kp": 3.0, "ki": 1.5},
        "estimator": {"kind": "ekf"},
        "planner": {
            "kind": "policy",
            "target_life": "3 h",
            "risk": 0.05,
            "decide": {"controller.kp": [1.5, 6.0], "controller.ki": [0.5, 3.0]},
        },
    },
}
