"""A law that was learnt from a fleet's paths, as a plant.

    progress     state: 0 when new, and 1 at failure
    deviation    state: this unit's life is exp(-deviation) / rate
    shape_1 ...  states: how this unit's path differs from the fleet's, in standard deviations
    wear         sensor: the fitted signal

The load and the temperature are as in `plant`. All the states wander a little, so that a filter
can always move them to where the readings are.
"""

import functools
import math
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.fitting.families import Family
from hac.fitting.laws import RATE, SPREAD, Form
from hac.fitting.paths import Paths
from hac.fitting.plant import pace_of, stress_members
from hac.model.declare import Model, Noise, Parameter, State
from hac.model.distributions import Normal

_MOST_SHAPES = 6
_LEAST_DRIFT = 0.03
_FORGETTING = 0.3  # how much of a shape's variance is drawn afresh over a life


def model_of(form: Form, p: Floats, draws: Floats, drift: float, paths: Paths, time_unit: str) -> type[Model]:
    from scipy.special import ndtri, stdtrit

    if paths.indices is None:
        raise InputError("the mean life takes no readings, so it cannot be a plant. Fit with --law paths.")
    family = paths.ways[0].family
    # A normal with the same 90 % interval as the life of a new unit.
    freedom = max(paths.failures - 1 - len(form.effects), 2)
    error = np.subtract(*np.quantile(np.log(draws[:, RATE]), [0.75, 0.25])) / 1.349
    spread = float(math.hypot(p[SPREAD], error) * stdtrit(freedom, 0.95) / ndtri(0.95))
    shapes = [f"shape_{k + 1}" for k in range(min(family.factors.shape[2], _MOST_SHAPES))]
    scale, centre = float(1 / paths.indices.weights[0, 0]), float(paths.indices.centre[0])
    members: dict[str, Any] = {
        "time_unit": time_unit,
        "progress": State(0.0, low=0),
        "deviation": State(Normal(0.0, spread)),
        **{name: State(Normal(0.0, 1.0)) for name in shapes},
        **{f"{name}_change": Noise(std=1.0) for name in shapes},
        "rate": Parameter(p[RATE], low=0),
        "shock": Noise(std=1.0),
        "change": Noise(std=1.0),
        "error": Noise(std=1.0),
        "step": functools.partialmethod(_step, form, family, shapes, max(drift, _LEAST_DRIFT)),
        "sensors": functools.partialmethod(
            _sensors, family, shapes, centre, scale, math.sqrt(math.prod(paths.trust))
        ),
        "failures": lambda self: {"worn": self.progress >= 1},
        **stress_members(form, draws),
    }
    return type("FittedLaw", (Model,), members)


def _step(self: Any, form: Form, family: Family, shapes: list[str], drift: float) -> dict[str, Any]:
    """Progress is even within each of the two stages of a life."""
    stretch, life = family.stretch, np.exp(-self.deviation) / self.rate
    last, turn = stretch.last_stage(life), 1 - stretch.share
    before, after = turn / (life - last), stretch.share / last
    age = np.where(self.progress < turn, self.progress / before, life - last + (self.progress - turn) / after)
    move = stretch.progress(age + pace_of(self, form) * self.dt, life) - self.progress
    aged = pace_of(self, form) * self.dt * self.rate  # in typical lives
    root = np.sqrt(np.maximum(move, 1e-30))
    return {
        "progress": self.progress + move + drift / 3 * root * self.shock,
        "deviation": self.deviation + drift * root * self.change,
        **{
            name: getattr(self, name) * np.exp(-_FORGETTING * aged / 2)
            + np.sqrt(_FORGETTING * aged + 1e-30) * getattr(self, f"{name}_change")
            for name in shapes
        },
    }


def _sensors(
    self: Any, family: Family, shapes: list[str], centre: float, scale: float, trust: float
) -> dict[str, Any]:
    """Less trust in the readings is a larger variance of all that they differ by."""
    # The last piece goes on past failure, so that a filter still sees a slope there.
    knots = np.append(family.knots, 2.0)

    def at(values: Floats, rising: bool = False) -> Any:
        beyond = (values[-1] - values[-2]) / (knots[-2] - knots[-3]) * rising
        return np.interp(self.progress, knots, np.append(values, values[-1] + beyond))

    longer = np.clip(-self.deviation - np.log(self.rate * family.stretch.typical), *family.lives)
    index = at(family.mean[:, 0], rising=True) + longer * at(family.slope[:, 0])
    for k, name in enumerate(shapes):
        index = index + getattr(self, name) * at(family.factors[:, 0, k] / math.sqrt(trust))
    rest = family.noise[0] + family.rough[:, 0] + np.sum(family.factors[:, 0, len(shapes) :] ** 2, axis=1)
    return {"wear": centre + scale * index + at(abs(scale) * np.sqrt(rest / trust)) * self.error}
