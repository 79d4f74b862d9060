"""The proportional-integral controller."""

from dataclasses import replace

from hac.controllers.base import Bounds, Control, Controller, Knob, Law, choose, own, reading, reference
from hac.errors import InputError
from hac.model.equations import Equations, substitute
from hac.native.functions import Where, clip, less, maximum
from hac.settings import Number


class PI(Controller):
    """u = clip(kp e + ki ∫e dt, low, high), with e the reference less the reading.

    Against windup, what the limits cut off is fed back into the integral, with the integral time kp / ki
    as its time constant (Åström and Hägglund's back-calculation).

    Attributes
    ----------
    kp, ki
        The gains; ki is per unit of the plant's time.
    sensor, input
        What is read and what is driven. Each may be left out if the plant has only one.
    low, high
        Limits on the output, besides those that the plant's input declares.
    initial
        The output at the start, before any error.
    """

    kp: Number
    ki: Number = 0.0
    sensor: str | None = None
    input: str | None = None
    low: Number | None = None
    high: Number | None = None
    initial: Number = 0.0

    def control_for(self, plant: Equations, period: float) -> Control:
        sensor, driven = (
            choose("sensor", self.sensor, list(plant.sensors)),
            choose("input", self.input, plant.inputs),
        )
        lows, highs = (
            [x for x in pair if x is not None]
            for pair in zip((self.low, self.high), plant.limit(driven), strict=True)
        )
        if lows and highs and max(lows) > min(highs):
            raise InputError(f"low ({max(lows):g}) is above high ({min(highs):g})")
        error = reference(0) - reading(sensor)
        wanted = own("kp") * error + own("integral")
        command = clip(wanted, own("low") if lows else None, own("high") if highs else None)
        integral = own("integral") + own("dt") * own("ki") * error + own("unwind") * (command - wanted)
        values = {
            "kp": self.kp,
            "ki": self.ki,
            "low": max(lows, default=0.0),
            "high": min(highs, default=0.0),
        }
        values["unwind"] = min(1.0, period * abs(self.ki / self.kp)) if self.kp else 1.0
        exact = self.ki != 0 and not lows and not highs
        law = Law({driven: command}, {"integral": integral}, tuple(values), (sensor,), exact)
        return Control(law, values | {"integral": self.initial}, period)

    def knobs(self, plant: Equations, period: float) -> dict[str, Knob]:
        limits = plant.limit(choose("input", self.input, plant.inputs))
        return {
            "kp": Knob("kp"),
            "ki": Knob("ki"),
            "low": Knob("low", *limits),
            "high": Knob("high", *limits),
        }

    def tunable_for(self, plant: Equations, period: float, bounds: Bounds) -> Control:
        ends = {
            name: bounds[name][:: 1 if name == "low" else -1] for name in ("low", "high") if name in bounds
        }
        widest, narrowest = ({name: pair[k] for name, pair in ends.items()} for k in range(2))
        self.with_changes(**narrowest).control_for(plant, period)  # refuses limits that could cross
        control = self.with_changes(**widest).control_for(plant, period)
        stated = {name: getattr(self, name) for name in ends if getattr(self, name) is not None}
        kp, ki = (maximum(own(name), -own(name)) for name in ("kp", "ki"))
        unwind = Where(less(own("dt") * ki, kp), own("dt") * ki / kp, 1)
        updates = substitute(control.law.updates, {own("unwind").name: unwind})
        return replace(control, law=replace(control.law, updates=updates), values=control.values | stated)
