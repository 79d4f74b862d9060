"""A seeded generator of plants and missions that are hard on shortcuts, and the test of a prediction on one.

Time is counted in samples. Each ingredient adds states, and a share of a wear rate that is about 1 / `life`.
"""

from dataclasses import dataclass, field

import numpy as np

import hac

LEVELS = np.array([0.05, 0.5, 0.95])


@dataclass
class Recipe:
    rng: np.random.Generator
    life: float
    discrete: bool
    members: dict = field(default_factory=dict)
    rates: list = field(default_factory=list)
    """Functions of the model that give rates by name. A model in steps takes them by Euler's method."""
    steps: list = field(default_factory=list)
    damage: list = field(default_factory=list)
    failures: dict = field(default_factory=dict)
    controller: dict = field(default_factory=lambda: {"kind": "none"})
    events: list = field(default_factory=list)
    names: list = field(default_factory=list)

    def between(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def maybe(self, chance=0.5):
        return self.rng.random() < chance


def resonance(r):
    w, damping, softening = r.between(0.05, 0.5), r.between(0.02, 0.3), r.maybe(0.4) * r.rng.uniform(0.1, 0.5)
    fading, forced, drive = r.maybe(0.3) * r.rng.uniform(0.3, 0.9), r.maybe(0.3), w * r.rng.uniform(0.75, 1.0)
    r.members |= {
        "x": hac.State(0.0),
        "v": hac.State(0.0),
        "gust": hac.Noise(std=(4 * damping * w**3) ** 0.5),
    }
    power = r.rng.choice([2, 4])

    def rates(s):
        force = 2 * damping * w**2 * np.sin(drive * s.time) if forced else s.gust
        worn = np.minimum(s.wear, 1.2)
        push = (
            s.load * force
            - w**2 * (1 - softening * worn) * s.x
            - 2 * damping * w * (1 - fading * worn / 1.2) * s.v
        )
        return {"x": s.v + push * r.discrete, "v": push}

    r.rates.append(rates)
    r.damage.append(lambda s: s.x**power / (power - 1))


def coloured_noise(r):
    tau, shape = r.between(3, r.life / 3), r.rng.integers(3)
    r.members |= {"weather": hac.State(0.0), "change": hac.Noise(std=(2 / tau) ** 0.5)}
    r.rates.append(lambda s: {"weather": s.change - s.weather / tau})
    r.damage.append(
        lambda s: (
            s.load
            * [(1 + 0.4 * s.weather) ** 4 / 2, np.exp(0.7 * s.weather), 2.5 * np.maximum(s.weather, 0)][shape]
        )
    )


def relay(r):
    lag = r.between(20, 400)
    r.members |= {"heat": hac.State(20.0), "on": hac.State(1.0)}

    def switched(s):
        return np.where(s.heat > 22, 0, np.where(s.heat < 18, 1, s.on))

    r.steps.append(
        lambda s: {"on": switched(s), "heat": s.heat + s.load * (20 * switched(s) + 10 - s.heat) / lag}
    )
    r.damage.append(lambda s: 0.8 * lag * np.maximum(switched(s) - s.on, 0))


def shocks(r):
    gap = r.life / r.between(10, 3000)
    if r.discrete:
        r.members["chance"] = hac.Noise(hac.Uniform(0, 1))
        r.damage.append(lambda s: np.where(s.chance < 1 / max(gap, 2), max(gap, 2) * s.load, 0))
    else:
        r.members["pits"] = hac.Noise(hac.Gamma(1 / gap, gap))
        r.damage.append(lambda s: s.load * s.pits)


def angle(r):
    speed = r.between(0.003, 0.5)
    r.members["angle"] = hac.State(0.0, wrap=2 * np.pi) if r.maybe() else hac.State(0.0)
    r.rates.append(lambda s: {"angle": speed * s.load})
    r.damage.append(lambda s: 3 * s.load * np.maximum(np.sin(s.angle), 0))


def pulses(r):
    when, width, period = (
        r.life * r.rng.uniform(0.2, 0.6),
        r.between(3, r.life / 50),
        r.between(30, r.life / 5),
    )
    share = r.between(0.03, 0.5)
    if r.maybe():
        r.damage.append(lambda s: 0.5 + 0.15 * r.life / width * np.exp(-(((s.time - when) / width) ** 2) / 2))
    else:
        r.damage.append(lambda s: np.where(s.time % period > (1 - share) * period, 1 / share, 0))


def noisy_limit(r):
    tau, rise = r.between(3, 300), r.maybe(0.7) * r.rng.uniform(1, 8)
    limit = np.sqrt(2 * np.log(r.life / tau)) + 2 + rise * r.rng.uniform(0.4, 0.9) + r.rng.uniform(-0.3, 0.5)
    r.members |= {"strain": hac.State(0.0), "knock": hac.Noise(std=(2 / tau) ** 0.5)}
    r.rates.append(lambda s: {"strain": (2 * s.load - s.strain) / tau + s.knock})
    r.failures["trip"] = lambda s: s.strain + rise * s.wear >= limit
    r.damage.append(lambda s: s.load)


def sampled_controller(r):
    lag, every = r.between(8, 60), int(r.rng.integers(1, 5))
    kp = r.rng.uniform(0.1, 0.5) * lag / every
    r.members |= {
        "flow": hac.State(0.0),
        "ripple": hac.Noise(std=r.maybe(0.7) * r.between(0.05, 0.5) / max(kp, 1)),
    }
    r.rates.append(lambda s: {"flow": (s.load - s.flow) / lag})
    r.damage.append(lambda s: s.load**2)
    r.controller = {
        "kind": "pi",
        "sensor": "flow",
        "kp": kp,
        "ki": kp / lag * r.between(0.5, 3),
        "every": every,
    }
    if r.maybe(0.4):
        r.names.append("retuning")
        r.events.append({"at": round(0.05 * r.life), "set": {"controller.kp": 2 * kp}})


def steady_wear(r):
    power = r.rng.uniform(1, 3)
    r.members["scatter"] = hac.Noise(std=r.maybe() * r.between(0.02, 0.2) * r.life**0.5)
    r.damage.append(lambda s: (s.load**2) ** (power / 2) + s.scatter)


INGREDIENTS = (
    resonance,
    coloured_noise,
    relay,
    shocks,
    angle,
    pulses,
    noisy_limit,
    sampled_controller,
    steady_wear,
)


def mission(r):
    kind, low = r.rng.integers(5), 0.0 if r.maybe() else r.rng.uniform(0.3, 0.8)
    r.names.append(
        ["steady", "cycle", "late start", "random load", "ramp"][kind]
        + " with idle spells" * bool(kind and not low)
    )
    period = r.between(max(20, r.life / 3000), r.life / 3)
    return [
        1.0,
        {
            "kind": "periodic",
            "period": period,
            "times": [0, period * r.rng.uniform(0.3, 0.8)],
            "values": [1.1, low],
        },
        {"kind": "piecewise", "times": [0, r.life * r.rng.uniform(0.05, 0.4)], "values": [low, 1.0]},
        {"kind": "random", "every": r.between(r.life / 150, r.life / 5), "levels": [low, 0.9, 1.2]},
        {"kind": "piecewise", "times": [0, r.life], "values": [low, 1.2], "ramps": True},
    ][kind]


def generate(seed, shortest=5e3, longest=2e5):
    """A scenario with the default predictor, the time at which to predict, and what went into it."""
    rng = np.random.default_rng([seed, 2718])
    chosen = [INGREDIENTS[i] for i in rng.choice(len(INGREDIENTS), rng.integers(1, 4), replace=False)]
    r = Recipe(
        rng,
        float(np.exp(rng.uniform(np.log(shortest), np.log(longest)))),
        relay in chosen or rng.random() < 0.2,
    )
    for ingredient in chosen:
        r.names.append(ingredient.__name__)
        ingredient(r)
    growth, pace = (
        r.maybe(0.4) * rng.uniform(1, 8),
        hac.LogNormal(0, rng.uniform(0.05, 0.3)) if r.maybe(0.4) else 1.0,
    )
    scale = (np.log1p(growth) / growth if growth else 1.0) / r.life / len(r.damage)

    def rates(s):
        wear = s.pace * scale * (1 + growth * s.wear) * sum(part(s) for part in r.damage)
        return {"wear": wear} | {name: rate for part in r.rates for name, rate in part(s).items()}

    def step(s):
        stepped = {name: getattr(s, name) + rate for name, rate in rates(s).items()}
        return stepped | {name: value for part in r.steps for name, value in part(s).items()}

    members = {"wear": hac.State(0.0), "load": hac.Input(), "pace": hac.Parameter(pace), **r.members}
    members["step" if r.discrete else "rates"] = step if r.discrete else rates
    members["failures"] = lambda s: (
        {"worn": s.wear >= 1} | {name: test(s) for name, test in r.failures.items()}
    )
    if "flow" in members:
        members["sensors"] = lambda s: {"flow": s.flow + s.ripple}
    scenario = hac.Scenario(
        duration=round(1.5 * r.life),
        dt=1,
        seed=seed,
        plant={"model": type("Generated", (hac.Model,), members)},
        controller=r.controller | {"reference": mission(r)},
        estimator=hac.EKF(),
        predictor={"start": 1e12},
        events=r.events,
    )
    return scenario, round(0.06 * r.life) * bool(r.events), ", ".join([*r.names, *["in steps"] * r.discrete])


def predicted(scenario, at):
    simulation = hac.Simulation(scenario)
    simulation.advance(at)
    return simulation.predict(), simulation.result()


def bounds(prediction):
    """For each level, where the quantile lies but for 2.3 standard errors. Two such make 3.3 of a difference."""
    error = 2.3 * np.sqrt(LEVELS * (1 - LEVELS) / len(prediction.end_of_life))
    return [np.minimum(prediction.quantile(LEVELS + side * error), prediction.horizon) for side in (-1, 1)]


def tried(seed, **lives):
    """The default method, whether it warned, and by what share it is off beyond sampling error."""
    scenario, at, _ = generate(seed, **lives)
    quick, result = predicted(scenario, at)
    warned = any("predictor's method" in warning for warning in result.warnings)
    if result.predictor["method"] == "full":
        return "full", warned, 0.0
    (low, high), (least, most) = (
        bounds(quick),
        bounds(predicted(hac.load(scenario, {"predictor.method": "full"}), at)[0]),
    )
    return (
        result.predictor["method"],
        warned,
        float(max(np.max(low / most - 1), np.max(1 - high / least), 0.0)),
    )
