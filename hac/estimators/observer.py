"""A filter with all that surrounds it at each reading: routing, screening, checks and the supervisor."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.errors import unknown
from hac.estimators import consistency
from hac.estimators.base import Data, Estimator, Filter, Update, chebyshev_factor
from hac.estimators.bookkeeping.doubts import missed_shocks
from hac.estimators.consistency import tally_innovation
from hac.estimators.gaussian import GaussianFilter
from hac.estimators.gaussian_audit import audit
from hac.estimators.structure import hears_gaussian_noise
from hac.estimators.supervisor import Cusum, Supervisor, close_block, count_innovation
from hac.model.equations import names_in
from hac.model.units import format_time
from hac.native.kernel import kernel
from hac.native.lower import evaluator

RESTART = 4
"""The flag by which the supervisor calls for a restart."""

_PATIENCE = 3  # wild readings in a row, after which it is the estimate that must be wrong
_SCREEN = ("previous", "repeats", "streak", "wild", "frozen", "frozen_at", "doubted", "all_repeats")
_PREVIOUS, _REPEATS, _STREAK, _WILD, _FROZEN, _FROZEN_AT, _DOUBTED, _ALL_REPEATS = range(len(_SCREEN))
_TALLY = ("count", "sum", "squares", "products", "last", "fourths")
_DUE, _NOTES, _FIRST, _INTERVAL, _NOW = range(5)
_MOST_NOTES = 32
_UNLIKELY = 1e-4
_LIVELY, _FEW_REPEATS = (
    1000.0,
    5.0,
)  # readings for each repeat, and the repeats in a row that then show a freeze


class Watch(NamedTuple):
    input_at: Ints
    """Where each input of the filter is among the signals, or -1. It keeps its value while it has no other."""
    sensor_at: Ints
    u: Floats
    y: Floats
    gate: Floats
    innovation: Floats
    outliers: float
    frozen: Floats
    screen: Floats
    tally: Floats
    cusum: Cusum
    past: Floats
    """The filter's inputs at even times, for the audit."""
    noted: Floats
    """When the next of them is due, how many there are, the time of the first, the interval, and the time now."""


Observe = Callable[[Data, Watch, Floats, float, float], int]


@functools.cache
def observing(update: Update[Data]) -> Observe[Data]:
    """The kernel that gives one row of signals to the filter with this `update`, and returns flags."""

    @kernel
    def observe(data: Data, watch: Watch, signals: Floats, time: float, elapsed: float) -> int:
        for i in range(len(watch.u)):
            if watch.input_at[i] >= 0 and not math.isnan(signals[watch.input_at[i]]):
                watch.u[i] = signals[watch.input_at[i]]
        for j in range(len(watch.y)):
            watch.y[j] = _unless_frozen(watch, j, signals[watch.sensor_at[j]], time)
        flags: int = update(data, watch.u, watch.y, time, elapsed, watch.gate, watch.innovation)
        for j in range(len(watch.y)):
            _judge(watch, j, watch.innovation[j])
        watch.noted[_NOW] = time
        if time >= watch.noted[_DUE]:
            _note_inputs(watch.past, watch.noted, watch.u, time)
        if time >= watch.cusum.block_end[0] and close_block(watch.cusum, time):
            flags |= RESTART
        return flags

    return observe


@kernel(inline=False)
def _note_inputs(past: Floats, noted: Floats, u: Floats, time: float) -> None:
    """When the table is full, keep every other row and note half as often."""
    count = int(noted[_NOTES])
    if count == 0:
        noted[_FIRST] = time
    elif count == len(past):
        count, noted[_INTERVAL] = count // 2, 2 * noted[_INTERVAL]
        for row in range(count):
            for i in range(len(u)):
                past[row, i] = past[2 * row + 1, i]
    for i in range(len(u)):
        past[count, i] = u[i]
    noted[_NOTES], noted[_DUE] = count + 1, time + noted[_INTERVAL]


@kernel
def _unless_frozen(watch: Watch, j: int, reading: float, time: float) -> float:
    screen = watch.screen
    if reading == screen[j, _PREVIOUS]:
        screen[j, _REPEATS] += 1.0
        screen[j, _ALL_REPEATS] += 1.0
        if screen[j, _REPEATS] >= _frozen_after(watch, j):
            if screen[j, _FROZEN] == 0:
                screen[j, _FROZEN_AT] = time
            screen[j, _FROZEN] += 1.0
            return math.nan
        if screen[j, _STREAK] > 0 and watch.frozen[j] < math.inf:
            screen[j, _WILD] += 1.0  # a logger's code for an error, such as -9999, gains nothing by repeating
            return math.nan
    elif not math.isnan(reading):
        screen[j, _PREVIOUS], screen[j, _REPEATS] = reading, 0.0
    return reading


@kernel
def _frozen_after(watch: Watch, j: int) -> float:
    """How many repeats show a freeze. Few do for a sensor that has hardly ever repeated, and each misleads."""
    earlier = watch.screen[j, _ALL_REPEATS] - watch.screen[j, _REPEATS]
    lively = watch.tally[j, consistency.COUNT] > _LIVELY * (earlier + 1.0)
    return float(
        min(watch.frozen[j], _FEW_REPEATS) if lively and watch.frozen[j] < math.inf else watch.frozen[j]
    )


@kernel
def _judge(watch: Watch, j: int, innovation: float) -> None:
    """Count an innovation. Wild ones that persist open the gate, or a real change would be locked out."""
    screen = watch.screen
    if abs(innovation) <= watch.outliers:
        tally_innovation(watch.tally, j, innovation)
        count_innovation(watch.cusum, j, innovation)
        if screen[j, _STREAK] > 0:
            screen[j, _STREAK], watch.gate[j] = 0.0, watch.outliers
    elif not math.isnan(innovation):
        count_innovation(watch.cusum, j, innovation)
        screen[j, _WILD if screen[j, _STREAK] < _PATIENCE else _DOUBTED] += 1.0
        screen[j, _STREAK] += 1.0
        if screen[j, _STREAK] >= _PATIENCE:
            watch.gate[j] = math.inf


class Observer:
    """A filter fed from a row of signals: the inputs, then the sensors, then the references."""

    def __init__(
        self,
        estimate: Filter,
        settings: Estimator,
        supervisor: Supervisor,
        signals: tuple[Sequence[str], Sequence[str], Sequence[str]],
        duration: float,
    ) -> None:
        self.filter, self._supervisor = estimate, supervisor
        system, m = estimate.system, len(estimate.sensors)
        self.factor = chebyshev_factor(len(system.equations.shown), settings.confidence)
        inputs, sensors, references = signals
        names = [*inputs, *sensors, *references]
        as_input = {name: names.index(name) for name in names}
        as_sensor = {name: len(inputs) + j for j, name in enumerate(sensors)}
        for name in estimate.sensors:
            if name not in as_sensor:
                raise unknown("sensor in the estimator's model, which the plant lacks:", name, sensors)
        self.watch = Watch(
            input_at=np.array([as_input.get(name, -1) for name in estimate.inputs], np.int64),
            sensor_at=np.array([as_sensor[name] for name in estimate.sensors], np.int64),
            u=np.array(
                [system.means([name])[0] if name in system.values else 0.0 for name in estimate.inputs]
            ),
            y=np.zeros(m),
            gate=np.full(m, settings.outliers),
            innovation=np.zeros(m),
            outliers=settings.outliers,
            frozen=np.array(
                [self._noisy(name) * settings.frozen or math.inf for name in estimate.sensors], float
            ),
            screen=np.zeros((m, len(_SCREEN))),
            tally=np.zeros((m, len(_TALLY))),
            cusum=supervisor.start_tests(system, m, duration),
            past=np.zeros((_MOST_NOTES, len(estimate.inputs))),
            noted=np.array([system.dt / 2, 0.0, 0.0, system.dt * (1 - 1e-9), 0.0]),
        )
        self._audited: tuple[tuple[float, float], list[str]] = ((0.0, 0.0), [])
        self.watch.screen[:, _PREVIOUS] = math.nan
        self.observe = observing(estimate.update)

    def _noisy(self, sensor: str) -> bool:
        """Whether a working sensor seldom repeats itself: it has noise, of half a step if it is rounded."""
        system = self.filter.system
        if sensor not in system.equations.sensors:
            return False
        eq = system.equations
        noises = tuple(sorted(names_in([eq.sensors[sensor]]) & system.noises.keys()))
        std = np.array([system.noises[name].std for name in noises])
        rounding = np.array([name.startswith("rounding.") for name in noises], bool)
        if not rounding.any():
            return bool(std.any())
        names = (*eq.states, *eq.inputs, *eq.constants, *noises, "time")
        values = (*system.means((*eq.states, *eq.inputs)), *system.constants(), *0 * std, 0.0)
        variance = (
            evaluator((eq.sensors[sensor],), noises)(dict(zip(names, values, strict=True)))[0] * std
        ) ** 2
        return bool(variance[~rounding].sum() >= 3 * variance[rounding].sum() > 0)

    def snapshot(self) -> dict[str, Any]:
        """Views of all that changes besides the filter, by name."""
        watch = self.watch
        return {
            "u": watch.u,
            "gate": watch.gate,
            "screen": dict(zip(_SCREEN, watch.screen.T, strict=True)),
            "tally": dict(zip(_TALLY, watch.tally.T, strict=True)),
            "supervisor": watch.cusum,
            "past": watch.past,
            "noted": watch.noted,
        }

    def _seems_stuck(self, j: int) -> bool:
        """Whether a sensor's last readings repeat more than its own past makes likely.

        A log of a few dozen inspections never reaches the count at which a sensor is ignored.
        """
        row = self.watch.screen[j]
        earlier = max(
            self.watch.tally[j, consistency.COUNT] + row[_WILD] + row[_DOUBTED] - row[_REPEATS], 0.0
        )
        chance = min((row[_ALL_REPEATS] - row[_REPEATS] + 1) / (earlier + 2), 1.0)
        return bool(
            self.watch.frozen[j] < math.inf and row[_REPEATS] >= 3 and chance ** row[_REPEATS] < _UNLIKELY
        )

    def restart(self) -> None:
        self._supervisor.reopen_filter(self.filter, self.factor)

    def checks(self) -> dict[str, consistency.InnovationCheck]:
        """The innovation checks of each sensor that has been read."""
        rows = zip(self.filter.sensors, self.watch.tally, strict=True)
        return {name: consistency.check(row) for name, row in rows if row[consistency.COUNT]}

    def _audit(self) -> list[str]:
        """The audit's findings. It is repeated only when more inputs have been noted."""
        estimate, (due, count, first, _, now) = self.filter.gaussian(), self.watch.noted
        if isinstance(estimate, GaussianFilter) and count and self._audited[0] != (due, count):
            start = first - estimate.system.dt
            self._audited = (due, count), audit(estimate, self.watch.past[: int(count)], start, now)
        return self._audited[1]

    def warnings(self) -> list[str]:
        found, watch = self.filter.warnings() + self._audit(), self.watch
        if self.filter.system.equations.shocks and self.filter.ready and not self.filter.gaussian():
            heeded = np.where(
                np.isnan(watch.innovation), watch.y, math.nan
            )  # only a wild one keeps its innovation
            found += missed_shocks(self.filter, watch.u, heeded, watch.noted[_NOW])
        for j, (name, row) in enumerate(zip(self.filter.sensors, self.watch.screen, strict=True)):
            beyond = f"more than {self.watch.outliers:g} standard deviations from the filter's prediction"
            if row[_DOUBTED]:
                found.append(
                    f"Sensor {name} stayed {beyond} for {row[_DOUBTED]:.0f} readings. The model, its noise levels "
                    "or the sensor is wrong, and the predicted life may be too."
                )
            elif row[_WILD]:
                found.append(f"Ignored {row[_WILD]:.0f} wild reading(s) of sensor {name}, {beyond}.")
            if row[_FROZEN]:
                since = format_time(row[_FROZEN_AT], self.filter.system.time_unit)
                found.append(
                    f"Sensor {name} froze by {since}: {row[_FROZEN]:.0f} repeated readings were ignored, so the "
                    "estimate and the predicted life went on without it."
                )
            elif self._seems_stuck(j):
                found.append(
                    f"The last {row[_REPEATS] + 1:.0f} readings of sensor {name} are the same, though it is noisy. If "
                    "it has frozen, the estimate and the predicted life are wrong."
                )
        for name, check in self.checks().items():
            row = self.watch.tally[self.filter.sensors.index(name)]
            if consistency.is_too_large(row, hears_gaussian_noise(self.filter.system, name)):
                found.append(
                    f"The innovations of sensor {name} have {check.size:.1f} times their predicted variance, so "
                    "the bounds are too narrow. Raise its noise or estimator.process_variance."
                )
        return found
