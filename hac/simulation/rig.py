"""The true plant under its controller, with the memory that the compiled loop works in."""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.controllers.base import Control, constant_names, state_names
from hac.controllers.closed_loop import references
from hac.estimators.observer import Observer
from hac.missions.schedule import Schedule
from hac.model.equations import names_in
from hac.model.system import System
from hac.native import callbacks
from hac.native.code import LANES, aligned_zeros
from hac.native.random import draw, new_keys, stream
from hac.scenarios.events import SENSOR_MODES
from hac.scenarios.setup import Setup
from hac.simulation import loop as kernels
from hac.simulation.informing import Informed, informed, informing
from hac.simulation.loop import HEARD_AT, LOGGED, NOW, ROWS, SAMPLE, Loop
from hac.simulation.plant_code import advancing, controlling, total_names
from hac.simulation.short_steps import ShortSteps
from hac.simulation.snapshots import Snapshots, new_snapshots

Log = Callable[[Any], None]
"""Takes rows of what the estimator was given: the time, then the signals of `Setup.signals`. Inputs and
references are those that acted up to that time. The array is reused after the call."""

_UPDATES = 1000  # the fewest updates of the filter in a run
_RECORD_ROWS, _LOG_ROWS = 4096, 16384


class Turn(NamedTuple):
    """The settings from a time on, and the states and inputs that were then given new values."""

    time: float
    setpoint: Floats
    constants: Floats
    modes: Floats
    changes: dict[str, float]


class Rig:
    """One plant on its way through life. It notes what is done to it, for a `Replay`."""

    def __init__(
        self,
        setup: Setup,
        plant: System,
        seed: int,
        observer: Observer | None,
        log: Log | None,
        detail: bool,
        control: Control | None = None,
    ) -> None:
        self.origin = setup, plant, seed
        self.turns: list[Turn] = []
        self._changes: dict[str, float] = {}
        self._short: ShortSteps | Ints | int = 0
        self.status = 0
        """What the plant's last step returned."""
        self.plant, self.observer, self._log = plant, observer, log
        self.control = control = control or setup.control_from(setup.scenario.controller)
        eq, law = plant.equations, control.law
        signals = np.zeros(sum(map(len, setup.signals)))
        signals[: len(eq.inputs)] = plant.means(eq.inputs)
        memory = [control.values[name] for name in law.updates]
        z = np.array([*plant.means(eq.states), *memory, *(0.0 for _ in total_names(eq))])
        noises = (*eq.process_noises, *eq.sensor_noises)
        noise = aligned_zeros(len(noises), LANES)
        self._estimated = (
            2 * len(observer.filter.system.equations.states) + len(observer.filter.extras) if observer else 0
        )
        self._loop = Loop(
            control=controlling(eq, law).address,
            advance=advancing(eq, law, plant.method).address,
            z=z,
            signals=signals,
            constants=self._constants(),
            setpoint=np.zeros(2 + 4 * len(law.follows) + 2 * len(law.decided)),
            modes=np.zeros(len(eq.sensors)),
            laws=plant.laws(noises),
            keys=new_keys(stream(seed, "plant")),
            noise=noise,
            lanes=noise.reshape(-1),
            dt=setup.dt,
            control_period=0 if law.open_loop and setup.control_period == 1 else setup.control_period,
            reading_period=setup.reading_period,
            update_period=update_period(setup),
            inputs=len(eq.inputs),
            sensors=len(eq.sensors),
            counters=np.array([0, 0, 1, 0, 0]),
            times=np.zeros(2),
            heard=signals.copy(),
            integrals=np.zeros(len(signals)),
            record=np.zeros((_RECORD_ROWS if detail else 2, 1 + len(signals) + len(z) + self._estimated)),
            log=np.zeros((_LOG_ROWS if log else 0, 1 + len(signals))),
            snapshots=new_snapshots(len(eq.states), len(z) + len(signals), setup.duration / setup.dt),
            commands=np.zeros((0 if law.pure else 1, len(eq.inputs))),
            replays=False,
        )
        self._observe = observer.observe if observer else kernels.no_update
        self._summarise = observer.filter.summarise if observer else kernels.no_summary
        self._informed: Informed | None = None
        if observer and law.estimates:
            self._inform_from(observer.filter.data, self._estimated, observer.filter.system)
        self._run = kernels.looping(self._observe, self._summarise, kernels.whole_step)

    @property
    def time(self) -> float:
        return float(self._loop.times[NOW])

    @property
    def sample(self) -> int:
        return int(self._loop.counters[SAMPLE])

    @property
    def is_caught_up(self) -> bool:
        """Whether the estimate is that of the present time."""
        return bool(self._loop.times[HEARD_AT] == self.time)

    @property
    def memory(self) -> Any:
        """The controller's state."""
        first = len(self.plant.equations.states)
        return self._loop.z[first : first + len(self.control.law.updates)].copy()

    @property
    def inputs(self) -> dict[str, float]:
        return dict(zip(self.plant.equations.inputs, self._loop.signals.tolist(), strict=False))

    @property
    def totals(self) -> dict[str, float]:
        names = total_names(self.plant.equations)
        return dict(zip(names, self._loop.z[-len(names) :].tolist(), strict=True))

    @property
    def snapshots(self) -> Snapshots:
        return self._loop.snapshots

    @property
    def commands(self) -> Floats:
        """The inputs after each call of a controller that is a Python object."""
        return self._loop.commands[: max(self.sample - 1, 0) // max(self._loop.control_period, 1) + 1]

    @property
    def sizes(self) -> tuple[int, int]:
        """The lengths of z and of the signals."""
        return len(self._loop.z), len(self._loop.signals)

    def values(self) -> dict[str, float]:
        """The true value of every symbol in the plant's equations and the controller's law."""
        loop = self._loop
        return self.named(self.time, loop.z, loop.signals, loop.constants, loop.setpoint)

    def named(
        self, time: float, z: Floats, signals: Floats, constants: Floats, setpoint: Floats
    ) -> dict[str, float]:
        """The values in the arguments of the plant's functions, by symbol, with each noise at its mean."""
        eq, law = self.plant.equations, self.control.law
        values = {
            "time": time,
            **dict(zip(eq.inputs, signals.tolist(), strict=False)),
            **{name: self.plant.noises[name].mean for name in eq.noises},
        }
        values |= dict(zip((*eq.states, *state_names(law)), z, strict=False))
        values |= dict(zip((*eq.constants, *constant_names(law)), constants, strict=True))
        return values | dict(zip(references(law), setpoint[2:], strict=False))

    def settings_at(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """The setpoint, the constants and the sensors' modes that were in force, one row for each time."""
        starts = [turn.time for turn in self.turns]
        turns = (self.turns[bisect.bisect_right(starts, time) - 1] for time in times.tolist())
        _, setpoints, constants, modes, _ = zip(*turns, strict=True)
        return np.array(setpoints), np.array(constants), np.array(modes)

    def decided_at(self, times: Floats) -> Floats:
        """The value of each decision (columns) from each time on."""
        return self.channels_at(times)[:, len(self.control.law.follows) :]

    def channels_at(self, times: Floats) -> Floats:
        """The same for the planned reference and the decisions."""
        law, setpoints = self.control.law, self.settings_at(times)[0]
        values, slopes = np.hsplit(setpoints[:, 2 : 2 + 2 * len(references(law))], 2)
        return values + slopes * (times - setpoints[:, 0])[:, None]

    def without_ito(self, constants: Floats) -> Floats:
        """The constants for a plant whose noise stays at its mean."""
        names = (*self.plant.equations.constants, *constant_names(self.control.law))
        return constants * np.array([not name.startswith("ito.") for name in names])

    def first_reading(self) -> tuple[int, int]:
        """Read the sensors at time 0, and start the controller. Returns what `run` does."""
        loop, eq = self._loop, self.plant.equations
        if self.control.law.open_loop:
            controlling(eq, self.control.law)(loop.z, loop.signals, loop.constants, loop.setpoint, 0.0)
        status = self.sense()
        memory = self.control.first_memory(
            dict(zip(eq.sensors, loop.signals[len(eq.inputs) :], strict=False))
        )
        loop.z[len(eq.states) : len(eq.states) + len(memory)] = memory
        return status, self._hear(True) if status >= 0 else 0

    def sense(self) -> int:
        """Read the sensors, and judge the plant as it is."""
        loop, sense = self._loop, advancing(self.plant.equations, self.control.law, None)
        draw(loop.laws, loop.keys, loop.noise, loop.dt)
        given = loop.z, loop.signals, loop.constants, loop.setpoint, self.time, 0.0, loop.lanes, loop.modes
        self.status = int(sense(*given))
        return self.status

    def run(self, until: float, most: int) -> tuple[int, int]:
        """Go on to `until`, for at most `most` steps. Returns the plant's status and the estimator's flags."""
        self._make_room(most)
        if self._informed:  # a restart or an event may have moved the estimate
            self._inform(self._informed)
        outcome: tuple[int, int] = self._run(self._loop, *self._filter(), self._short, until, most)
        callbacks.raise_pending()
        self.status = outcome[0]
        if self._loop.counters[LOGGED] == _LOG_ROWS:
            self.flush_log()
        return outcome

    def watch(self, flags: list[str]) -> None:
        """Have `run` return PART_LOST if one of these states falls that is up now."""
        places = [self.plant.equations.states.index(name) for name in flags]
        self._short = np.array([places, self._loop.z[places] >= 0.5], np.int64).T.copy()
        self._run = kernels.looping(self._observe, self._summarise, kernels.watched_step)

    def read_again(self) -> int:
        """Give the estimator readings of the plant as it is now. Returns its flags."""
        return self._hear(True) if self.sense() >= 0 else 0

    def catch_up(self) -> int:
        """Bring the estimator to the present without a reading, so that no change of input is averaged away."""
        return self._hear(False) if not self.is_caught_up else 0

    def flush_log(self) -> None:
        if self._log and self._loop.counters[LOGGED]:
            self._log(self._loop.log[: self._loop.counters[LOGGED]])
            self._loop.counters[LOGGED] = 0

    def aim(self, planned: Schedule, mission: Schedule, time: float) -> None:
        """Follow the pieces of the two references that are in force at `time`."""
        planned, mission = planned.on([time]), mission.on([time])
        ramps = (
            part.ravel() for schedule in (planned, mission) for part in (schedule.values, schedule.slopes)
        )
        self._loop.setpoint[:] = np.concatenate([[time], mission.weights, *ramps])
        self._note_turn()

    def set_plant(self, name: str, value: float) -> None:
        eq = self.plant.equations
        self._changes[name] = value
        if name in eq.states:
            self._loop.z[eq.states.index(name)] = value
        elif name in eq.inputs:
            self._loop.signals[eq.inputs.index(name)] = value
        else:
            self.plant = replace(self.plant, values=self.plant.values | {name: value})
            self._loop.constants[:] = self._constants()

    def set_sensor(self, name: str, mode: str) -> None:
        self._loop.modes[list(self.plant.equations.sensors).index(name)] = SENSOR_MODES[mode]

    def set_control(self, control: Control) -> None:
        self.control = control
        self._loop.constants[:] = self._constants()

    def record(self) -> tuple[Any, Any, Any, Any]:
        """The thinned record, ending with the present: times, signals, z, and the estimator's summary."""
        loop, summary = self._loop, np.zeros(self._estimated)
        self._summarise(self._filter()[0], summary)
        rows = np.vstack([loop.record[: loop.counters[ROWS]], [self.time, *loop.signals, *loop.z, *summary]])
        times, signals, z, estimates = np.split(rows, np.cumsum([1, len(loop.signals), len(loop.z)]), axis=1)
        return times[:, 0], signals, z, estimates

    def _note_turn(self) -> None:
        """Every change is followed by `aim`, before the plant goes on."""
        loop = self._loop
        settings = loop.constants.copy(), loop.modes.copy()
        for last in self.turns[-1:]:  # a mission can have a million pieces, which mostly share these
            if all(map(np.array_equal, settings, (last.constants, last.modes))):
                settings = last.constants, last.modes
        self.turns.append(Turn(self.time, loop.setpoint.copy(), *settings, self._changes))
        self._changes = {}

    def _make_room(self, steps: int) -> None:
        """Lengthen the record of commands, if one is kept, to hold so many more steps."""
        loop = self._loop
        if len(loop.commands) and not loop.replays:
            rows = (self.sample + steps) // loop.control_period + 1
            if rows > len(loop.commands):
                self._loop = loop._replace(commands=np.pad(loop.commands, ((0, rows), (0, 0))))

    def _constants(self) -> Any:
        return np.array([*self.plant.constants(), *self.control.constants()])

    def _filter(self) -> tuple[Any, Any]:
        data, watch = (self.observer.filter.data, self.observer.watch) if self.observer else (0, 0)
        return self._informed or data, watch

    def _inform_from(self, data: object, size: int, model: System) -> None:
        """Have each update of the filter hand its means to the controller, which has the prior's until then."""
        law, prior = self.control.law, self.origin[0].model
        assert prior
        first = dict(zip(law.estimates, prior.means(law.estimates.values()).tolist(), strict=True))
        self.control = replace(self.control, values=self.control.values | first)
        self._informed = informed(data, size, model, law, self._loop.z[len(self.plant.equations.states) :])
        self._observe, self._summarise, self._inform = informing(self._observe, self._summarise)

    def _hear(self, read: bool) -> int:
        elapsed = kernels.gather(self._loop, self.time, read)
        flags = int(self._observe(*self._filter(), self._loop.heard, self.time, elapsed))
        callbacks.raise_pending()
        if self._log and kernels.write_log(self._loop, self._loop.heard, self.time):
            self.flush_log()
        return flags


def update_period(setup: Setup) -> int:
    """Samples between updates of the filter, which in between knows only the mean of each input.

    That will not do for a sensor that reads an input, for stress cycles, nor for wear under a controller that keeps
    moving an input.
    """
    eq = setup.plant.equations
    if names_in(eq.sensors.values()) & setup.control.law.commands.keys():
        return 1
    longest = min(setup.reading_period, math.ceil(setup.duration / setup.dt / _UPDATES))
    if setup.model and setup.model.equations.fatigues:
        return min(longest, max(round(setup.model.dt / setup.dt), 1))
    if setup.model and setup.model.model is setup.plant.model and not setup.control.law.open_loop:
        return min(longest, max(round(setup.model.dt / setup.dt), setup.control_period))
    return longest
