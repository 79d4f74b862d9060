"""A model under its controller, ready to be run ahead from any set of states."""

import copy
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from hac.controllers.base import Control
from hac.controllers.closed_loop import driving, slow_loop, smooth_loop
from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.model.system import System
from hac.native.code import LANES
from hac.native.random import new_keys
from hac.prognosis.march import march
from hac.prognosis.prediction import Prediction
from hac.prognosis.steppers import adaptive_stepper, sample_stepper

Method = Literal["auto", "slow", "implicit", "full"]
MOST_RECORDED = 50_000_000
MOST_STEPS = 10**12
_REFILLS = 64


class Forecaster:
    """The choice of how to run ahead.

    `slow` runs the model's own slow equations, `implicit` the closed loop in long linearly implicit steps,
    and `full` every sample as the simulator does.
    """

    def __init__(self, system: System, control: Control, method: Method, horizon: float) -> None:
        eq, self.control = system.equations, control
        self.period = max(round(control.period / system.dt), 1)
        self.method, law = method, control.law
        if self.method == "slow":
            if len(eq.tracked) != len(law.follows) or not eq.slow:
                raise InputError(
                    f"{system.name} has no slow() that takes the {len(law.follows)} reference(s)"
                )
            self.stepper = adaptive_stepper(slow_loop(eq, law))
            return
        law = driving(eq, control.law)
        if self.method == "full":
            if not keeps_time(system, control):
                raise InputError("to run every sample, estimator.dt must divide the controller's period")
            if horizon / system.dt > MOST_STEPS:
                raise InputError(
                    f"the horizon is over {MOST_STEPS:.0e} samples away, too far to run them all"
                )
            self.stepper = sample_stepper(eq, law, system.method, self.period == 1 or law.open_loop)
        elif eq.discrete and system.noisy:
            raise InputError(
                'long steps cannot stand for the noise of a model written with step(): use "full"'
            )
        else:
            self.stepper = adaptive_stepper(smooth_loop(eq, law))

    def known(self, system: System, memory: Any, inputs: dict[str, float]) -> dict[str, float]:
        """The values that are certain: constants, the controller's state, and the present inputs."""
        known = (
            dict(zip(system.equations.inputs, system.means(system.equations.inputs), strict=True)) | inputs
        )
        known |= dict(zip(system.equations.constants, system.constants(), strict=True))
        return known | self.control.known(memory, inputs)


def keeps_time(system: System, control: Control) -> bool:
    """Whether a whole number of the model's steps makes one period of the controller."""
    ratio = control.period / system.dt
    return control.law.open_loop or math.isclose(ratio, round(ratio), rel_tol=1e-6)


class Forecast:
    """A set of states at one time, each with its own future noise, to run under one reference or many."""

    def __init__(
        self,
        forecaster: Forecaster,
        system: System,
        time: float,
        states: Any,
        known: dict[str, float],
        rng: np.random.Generator,
        steps: int,
    ) -> None:
        self._stepper, self._period = forecaster.stepper, forecaster.period
        self._system, self.time, self._steps = system, time, steps
        eq, count = system.equations, states.shape[1]
        low, high = system.limits(eq.states)
        rows = known | dict(zip(eq.states, np.clip(states, low[:, None], high[:, None]), strict=True))
        self._x = np.empty((len(self._stepper.states), count))
        for row, name in zip(self._x, self._stepper.states, strict=True):
            row[:] = rows[name]
        self._constants = np.array([known[name] for name in self._stepper.constants], float)
        self._laws = system.laws(self._stepper.noises)
        if self._stepper.adaptive:
            self._laws[:, 5] = 1.0  # the noise of a slow model is white, though the plant's own is by steps
        self.noisy = any(system.noises[name].std for name in self._stepper.noises) and (
            self._laws[:, 4].any()
        )
        self._keys = new_keys(rng, count)

    def quiet(self) -> "Forecast":
        """The same states, with every noise at its mean."""
        other = copy.copy(self)
        other._laws, other.noisy = self._laws.copy(), False
        other._laws[:, 4] = 0.0
        other._constants = self._constants * [not name.startswith("ito.") for name in self._stepper.constants]
        return other

    def run(
        self, reference: Schedule, horizon: float, scale: float | None = None, at: Any = ()
    ) -> Prediction:
        """The prediction under a reference, with states recorded at the times `at`.

        Long steps hold process noise for `scale / steps` at a time, where `scale` is the remaining life
        that matters most. If it is not given, a few samples run ahead to find it.
        """
        at = np.unique(np.asarray(at, float))
        at = at[(at >= self.time) & (at <= horizon)]
        if self._x.size * len(at) > MOST_RECORDED:
            raise InputError(f"trajectories would hold over {MOST_RECORDED:,} numbers: record fewer times")
        if scale is None:
            scale = self._typical_life(lambda s: self._march(reference, horizon, s, (), LANES), horizon)
        lives = self._march(reference, horizon, scale, at, None)
        if np.isnan(lives.end).any():
            raise InputError(
                f"in the prediction at time {self.time:g}, the state of {np.isnan(lives.end).sum()} of "
                f"{len(lives.end)} samples stopped being a number. Look for a division by zero in "
                f"{self._system.name}, give its states limits (low=, high=) that keep its equations defined, or "
                "use a shorter dt."
            )
        eq = self._system.equations
        paths = {
            name: path
            for name, path in zip(self._stepper.states, lives.paths, strict=True)
            if name in eq.states
        }
        return Prediction(
            self.time,
            horizon,
            lives.end,
            lives.mode,
            tuple(eq.failures),
            at,
            paths,
            self._system.time_unit,
            self._system.units,
        )

    def _typical_life(self, trial: Callable[[float], Any], horizon: float) -> float:
        scale = horizon - self.time
        for _ in range(6 if self.noisy and self._stepper.adaptive else 0):
            lives = trial(scale).end - self.time
            lives = np.sort(lives[lives > 0])
            if not len(lives) or lives[len(lives) // 10] > scale / 2:
                break
            scale = lives[len(lives) // 10]
        return float(scale)

    def _march(self, reference: Schedule, horizon: float, scale: float, at: Any, count: int | None) -> Any:
        span, dt = horizon - self.time, self._system.dt
        holds = self._holds(horizon, scale)
        cells = reference.between(self.time, horizon, np.append(holds, at))
        renew, record = np.zeros(len(cells.times)), np.full(len(cells.times) + 1, -1)
        starts = holds[:-1][holds[:-1] < horizon]
        renew[np.searchsorted(cells.times, starts)] = np.diff(holds)[: len(starts)]
        record[np.searchsorted(cells.times, at)] = np.arange(len(at))
        # No step may be so short that it fails to move the clock.
        shortest = max(min(dt, span * 1e-5), horizon * 1e-13)
        return march(
            self._stepper,
            self._x[:, :count],
            self._keys[:count],
            cells,
            horizon,
            record,
            constants=self._constants,
            laws=self._laws,
            noisy=bool(self.noisy),
            dt=shortest if self._stepper.adaptive else dt,
            period=self._period,
            renew=renew,
        )

    def _holds(self, horizon: float, scale: float) -> Any:
        """The times at which failed samples are retired and, for long steps, noise is drawn anew."""
        span, dt = horizon - self.time, self._system.dt
        if not self._stepper.adaptive:
            even = np.linspace(self.time, horizon, min(_REFILLS, math.ceil(span / dt / 8)) + 1)
            # Lives may be far shorter than the horizon, so the first cell is cut further.
            first = even[1] - self.time
            cuts = first / 1.5 ** np.arange(1, math.log(max(first / (64 * dt), 1), 1.5))
            return np.union1d(even, self.time + cuts)
        if not self.noisy:
            return np.array([self.time, horizon])
        # Past `scale` the holds lengthen, so that each stays the same share of the life so far.
        later = np.geomspace(scale, span, max(math.ceil(math.log(span / scale) * self._steps), 0) + 1)
        return self.time + np.append(np.linspace(0, scale, self._steps + 1), later[1:])
