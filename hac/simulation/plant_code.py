"""The generated functions of the true plant and its controller.

All take (z, signals, constants, setpoint, ...). z holds the plant's states, the controller's, and the
running totals. `signals` holds the inputs, the readings and the reference. `setpoint` holds a time, a
weight, and then, for the planned reference and for the mission's, each channel's value then and its slope.
Only the planned one has the channels of the decisions.
"""

import functools
import math
from typing import Any

from hac.controllers.base import Law, constant_names, reading, state_names
from hac.controllers.closed_loop import limited_commands, references
from hac.model.equations import Equations, symbol
from hac.model.integrate import failure_mode, step
from hac.native.code import LANES, Code, total
from hac.native.link import Native
from hac.native.lower import Scope

NOT_FINITE = -1
"""What `advancing` returns for a state that is no longer a number; for a failure, its position plus 1."""


def total_names(plant: Equations) -> tuple[str, ...]:
    return ("tracking_cost", *plant.totals)


class Frame:
    """A function under construction that has the common arguments, and a scope in which they are bound."""

    def __init__(self, plant: Equations, law: Law) -> None:
        self.code = code = Code()
        self.z, self.signals, constants, self.setpoint = (
            code.array(),
            code.array(),
            code.array(True),
            code.array(True),
        )
        self.time, self.channels = code.number(True), (len(references(law)), len(law.follows))
        states, names = (*plant.states, *state_names(law)), (*plant.constants, *constant_names(law))
        signals = (*plant.inputs, *(reading(name).name for name in plant.sensors))
        scope = Scope(code, {"time": self.time}).bind(names, constants.load(len(names)))
        self.scope = scope.bind(states, self.z.load(len(states))).bind(
            signals, self.signals.load(len(signals))
        )

    def ramp(self, which: int) -> Any:
        """The planned reference (0) or the mission's (1), now."""
        start, count = 2 + 2 * which * self.channels[0], self.channels[which]
        values, slopes = (self.setpoint.load(count, start + k * count) for k in range(2))
        return values + slopes * (self.time - self.setpoint[0])


@functools.cache
def controlling(plant: Equations, law: Law) -> Native:
    """f(..., time) runs the controller. While one of its sensors is silent, it holds its output and state."""
    frame = Frame(plant, law)
    code, wanted = frame.code, frame.ramp(0)
    scope = frame.scope.bind(references(law), wanted)
    heard = code.finite(*(scope(reading(name)) for name in law.sensors))
    for name, command in limited_commands(plant, law).items():
        new = code.select(heard, scope(command), scope.values[name]) if name in law.driven else scope(command)
        frame.signals[plant.inputs.index(name)] = new
    for i, (name, update) in enumerate(zip(state_names(law), law.updates.values(), strict=True)):
        frame.z[len(plant.states) + i] = code.select(heard, scope(update), scope.values[name])
    frame.signals.store(wanted[: len(law.follows)], len(plant.inputs) + len(plant.sensors))
    return code.compile()


@functools.cache
def advancing(plant: Equations, law: Law, method: str | None) -> Native:
    """f(..., time, h, noise, modes) steps the plant, reads the sensors, and returns 0 if the plant works.

    `noise` is one lane of a block. With no method, it only reads and judges the plant as it is.
    """
    frame = Frame(plant, law)
    code = frame.code
    h, noise, modes = code.number(True), code.array(True, stride=LANES), code.array(True)
    noises = (*plant.process_noises, *plant.sensor_noises)
    scope = frame.scope.bind(noises, noise.load(len(noises)))
    if method is not None:
        followed = scope.all(
            plant.clean_sensors[n] if n in plant.sensors and not law.open_loop else symbol(n)
            for n in law.follows
        )
        errors = followed - frame.ramp(1)
        for i, name in enumerate(() if law.open_loop else law.follows):
            if period := plant.sensor_periods.get(name):
                errors[i] = code.wrap(errors[i], -period / 2, period)
        rates = [frame.setpoint[1] * total(errors * errors), *scope.all(plant.totals.values())]
        first = len(plant.states) + len(law.updates)
        frame.z.store(
            [old + h * rate for old, rate in zip(frame.z.load(len(rates), first), rates, strict=True)], first
        )
        x = step(scope, plant, method, h)[0]
        frame.z.store(x)
        scope = scope.bind([*plant.states, "time"], [*x, frame.time + h])
    readings = scope.all(plant.sensors.values())
    for j, name in enumerate(plant.sensors):
        faulty = code.select(modes[j] > 1.5, scope(reading(name)), math.nan)
        frame.signals[len(plant.inputs) + j] = code.select(modes[j] > 0.5, faulty, readings[j])
    finite = code.finite(*(scope.values[name] for name in plant.states), *readings)
    return code.compile(code.select(finite, failure_mode(scope, plant.failures)[1] + 1.0, float(NOT_FINITE)))
