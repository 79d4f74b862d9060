"""The methods that step through the loop's own equations: every sample of them, or in long implicit steps."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr

from hac.aliases import Floats
from hac.controllers.base import Law
from hac.errors import InputError
from hac.model.equations import Equations
from hac.native.code import LANES
from hac.native.random import CHANCE, GAMMA, LOGNORMAL, NORMAL, SPAN, UNIFORM, WEIBULL
from hac.prognosis.cells import cut, holds, on_grid
from hac.prognosis.couplings import formula_cost, lagged, step_cost
from hac.prognosis.march import march
from hac.prognosis.method import LAG, NO_TIMES, Cloud, Lives, Method, Trip, Unaffordable
from hac.prognosis.steppers import UNSEEN, Stepper, adaptive_stepper, sample_stepper
from hac.prognosis.totals import sums

MOST_STEPS = 10**12
_REFILLS, _FEWEST_REFILLS = 64, 8
_DRAWS = {
    UNIFORM: 1.0,
    LOGNORMAL: 3.0,
    WEIBULL: 8.0,
    GAMMA: 15.0,
}  # plain steps for a draw that is not normal
_ATTEMPT = 6  # evaluations of the rates that one attempt at a long step is worth


@dataclass(frozen=True)
class EverySample(Method):
    """The loop as the simulator runs it. It is the truth that the other methods are held against."""

    model: Equations
    law: Law
    watched: tuple[Expr, ...] = ()
    """The paths gain `least.0` and so on: the least of each of these since the time recorded before."""
    mortal: bool = True
    """If not, samples run on past a failure."""
    name = "full"

    @property
    def summed(self) -> Collection[str]:
        return sums(self.model)

    def cost(self, cloud: Cloud) -> float:
        """The work of one step of one sample."""
        noises = [cloud.system.noises[name] for name in self.model.process_noises]
        drawing = sum(_DRAWS.get(law.code, 0.0) for law in noises)
        return step_cost(self.model, self.law, cloud.system.method) + drawing

    def noises(self, cloud: Cloud) -> set[str]:
        return cloud.varying(self._stepper(cloud).noises)

    def march(self, cloud: Cloud, trip: Trip) -> Lives:
        stepper, span, dt = self._stepper(cloud), trip.end - cloud.time, cloud.dt
        if span / dt > MOST_STEPS:
            raise InputError(f"the horizon is over {MOST_STEPS:.0e} samples away, too far to run them all")
        at, columns = np.unique(np.minimum(on_grid(trip.at, dt), trip.end), return_inverse=True)
        if self.watched:
            cloud = cloud.at(cloud.time, dict.fromkeys(stepper.states[-len(self.watched) :], UNSEEN))
        share = trip.share(cloud.time)
        refills = on_grid(_refills(cloud.time, span, dt, share), dt) if self.mortal else NO_TIMES
        cells = cut(cloud, replace(trip, at=at), stepper.states, NO_TIMES, refills)
        splits = self.law.open_loop and cloud.period == 1 and not self.model.discrete
        lives = march(
            stepper, cloud, cells, cloud.laws(stepper.noises), dt, splits, self.mortal, trip.most, share
        )
        return replace(lives, paths={name: path[:, columns] for name, path in lives.paths.items()})

    def _stepper(self, cloud: Cloud) -> Stepper:
        loop = self.model, self.law, self.watched
        model, law, watched = lagged(*loop) if LAG in cloud.states else loop
        return sample_stepper(model, law, cloud.system.method, cloud.period == 1, watched)


def _refills(start: float, span: float, dt: float, share: float) -> Floats:
    """When to retire the failed samples. Lives may be far shorter than the trip, so the first cell is cut further."""
    if share * _FEWEST_REFILLS <= 1:  # few fail within one short stage
        return NO_TIMES
    even = np.linspace(0, span, min(math.ceil(_REFILLS * share), max(math.ceil(span / dt / 8), 1)) + 1)
    return start + np.append(even, even[1] / 1.5 ** np.arange(1, math.log(max(even[1] / (64 * dt), 1), 1.5)))


@dataclass(frozen=True, eq=False)
class LongSteps(Method):
    """Differential equations for the loop, in linearly implicit steps that each sample sets for itself."""

    name: str
    loop: Equations
    knots: Floats
    """Times at which a step must end, so that it passes over no pulse."""

    @property
    def summed(self) -> Collection[str]:
        return sums(self.loop)

    def noises(self, cloud: Cloud) -> set[str]:
        return cloud.varying(self.loop.process_noises)

    def march(self, cloud: Cloud, trip: Trip) -> Lives:
        loop = lagged(self.loop, Law({}), ())[0] if LAG in cloud.states else self.loop
        stepper, span = adaptive_stepper(loop), trip.end - cloud.time
        laws = white_laws(cloud, stepper.noises)
        times = holds(cloud.time, trip, trip.steps) if laws[:, 4].any() else NO_TIMES
        cells = cut(cloud, trip, stepper.states, times, own_knots(self.knots, cloud, trip.end))
        attempts = trip.most / self._cost
        if attempts < len(cells.renew):
            raise Unaffordable("the mission and the signals of time leave no room for long steps")
        # No step may be so short that it fails to move the clock.
        shortest = max(min(cloud.dt, span * 1e-5), trip.end * 1e-13)
        return march(stepper, cloud, cells, laws, shortest, attempts=attempts, share=trip.share(cloud.time))

    @functools.cached_property
    def _cost(self) -> float:
        memory = self.loop.memory
        rates = (e for name, e in self.loop.dynamics.items() if name not in memory)
        return _ATTEMPT * (0.5 + formula_cost(rates)) + len(memory) / 2


def own_knots(knots: Floats, cloud: Cloud, end: float) -> Floats:
    """The times on the cloud's clock at which any sample's own clock shows one of the knots."""
    if LAG not in cloud.states or not len(knots):
        return knots
    lags = np.unique(cloud.states[LAG])
    bounds = zip(knots.searchsorted(cloud.time + lags), knots.searchsorted(end + lags), lags, strict=True)
    return np.concatenate([knots[first:last] - lag for first, last, lag in bounds])


def white_laws(cloud: Cloud, noises: tuple[str, ...]) -> Floats:
    """The laws of the noises' means over many samples. Gamma processes and shocks stay, and others are normal."""
    laws = cloud.laws(noises)
    for row, name in zip(laws, noises, strict=True):
        if row[0] not in (GAMMA, CHANCE, SPAN):
            row[:3] = NORMAL, row[3], cloud.system.noises[name].std
    laws[:, 5] = 1.0
    return laws


def typical_life(method: Method, cloud: Cloud, trip: Trip) -> float:
    """The scale for a trip: the remaining life of the first tenth to fail, as a few samples find it."""
    scale, first = trip.end - cloud.time, np.arange(min(LANES, len(cloud)))
    if method.name == "full" or not (method.noises(cloud) or method.name == "averaged"):
        return scale
    few, trip = cloud.take(first), replace(trip, reference=trip.reference.futures(first), at=NO_TIMES)
    for _ in range(6):
        lives = method.run(few, replace(trip, scale=scale)).end - cloud.time
        lives = np.sort(lives[lives > 0])
        if not len(lives) or lives[len(lives) // 10] > scale / 2:
            break
        scale = lives[len(lives) // 10]
    return float(scale)
