"""The true plant by itself, as the kernels of an FMU: its steps, its noise, and what events do to it.

They draw the random numbers that a run with the same seed does. They are translated, and never run in Python.
"""

import math
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Keys
from hac.controllers.base import Law
from hac.model.system import System
from hac.native.code import LANES
from hac.native.kernel import call, kernel
from hac.native.random import draw, new_keys, stream
from hac.scenarios.events import SENSOR_MODES, Draws, draw_plant, timeline
from hac.scenarios.setup import Setup
from hac.simulation.plant_code import advancing, total_names

FAILURE, STREAM, _SAMPLE, _EVENT = range(4)
_APART = np.uint64(0xD1B54A32D192ED03)  # between the keys of two streams


class Bench(NamedTuple):
    values: Floats
    """All that can be set or read from outside. The next five are its parts."""
    signals: Floats
    z: Floats
    constants: Floats
    modes: Floats
    status: Floats
    sense: int
    advance: int
    setpoint: Floats
    limits: Floats
    events: Floats
    """Rows of a sample, a place in `values`, and its new value."""
    laws: Floats
    keys: Keys
    noise: Floats
    lanes: Floats
    dt: float


def new_bench(setup: Setup) -> tuple[Bench, System]:
    """The bench, and the plant that the scenario's seed draws for it."""
    draws = Draws(setup.scenario.seed)
    plant = draw_plant(setup.plant, draws)
    eq, law = plant.equations, Law({})
    noises, sensors = (*eq.process_noises, *eq.sensor_noises), np.zeros(len(eq.sensors))
    parts = [
        np.append(plant.means(eq.inputs), sensors),
        np.append(plant.means(eq.states), np.zeros(len(total_names(eq)))),
        plant.constants(),
        sensors,
        np.zeros(_EVENT + 1),
    ]
    values, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
    places = {
        (section, name): starts[part] + k
        for section, part, names in (
            ("plant", 0, eq.inputs),
            ("plant", 1, eq.states),
            ("plant", 2, eq.constants),
            ("sensors", 3, eq.sensors),
        )
        for k, name in enumerate(names)
    }
    events = [
        (
            np.rint(setup.on_grid(change.time) / setup.dt),
            places[change.section, change.name],
            SENSOR_MODES[change.value] if change.section == "sensors" else change.value,
        )
        for change in timeline(setup, draws)
        if change.section in ("plant", "sensors")
    ]
    noise = np.zeros((len(noises), LANES))
    signals, z, constants, modes, status = np.split(values, starts[1:-1])
    bench = Bench(
        *(values, signals, z, constants, modes, status),
        sense=advancing(eq, law, None).address,
        advance=advancing(eq, law, plant.method).address,
        setpoint=np.zeros(2),
        limits=np.column_stack(plant.limits(eq.inputs)),
        events=np.array([*events, (math.inf, 0, 0)], float),
        laws=plant.laws(noises),
        keys=new_keys(stream(setup.scenario.seed, "plant")),
        noise=noise,
        lanes=noise.reshape(-1),
        dt=setup.dt,
    )
    return bench, plant


@kernel
def _carry_out_events(b: Bench) -> None:
    while b.events[int(b.status[_EVENT]), 0] <= b.status[_SAMPLE]:
        event = b.events[int(b.status[_EVENT])]
        b.values[int(event[1])] = event[2]
        b.status[_EVENT] += 1.0


@kernel
def _limit_inputs(b: Bench) -> None:
    for i in range(len(b.limits)):
        b.signals[i] = min(max(b.signals[i], b.limits[i, 0]), b.limits[i, 1])


@kernel
def begin(b: Bench) -> None:
    """Reads the sensors at time 0."""
    for lane in range(LANES):
        b.keys[lane] += np.uint64(abs(b.status[STREAM])) * _APART
    _carry_out_events(b)
    _limit_inputs(b)
    draw(b.laws, b.keys, b.noise, b.dt)
    b.status[FAILURE] = call(b.sense, b.z, b.signals, b.constants, b.setpoint, 0.0, 0.0, b.lanes, b.modes)


@kernel
def move(b: Bench) -> None:
    """Takes one step, unless the plant has failed. Noise is drawn for a block of steps at a time."""
    if b.status[FAILURE]:
        return
    _limit_inputs(b)
    time, lane = b.status[_SAMPLE] * b.dt, int(b.status[_SAMPLE] % LANES)
    if lane == 0:
        draw(b.laws, b.keys, b.noise, b.dt)
    noise = b.lanes[lane:]
    b.status[FAILURE] = call(b.advance, b.z, b.signals, b.constants, b.setpoint, time, b.dt, noise, b.modes)
    b.status[_SAMPLE] += 1.0
    if not b.status[FAILURE]:
        _carry_out_events(b)
