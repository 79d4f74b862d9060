"""How the stability margins of a controller change as its plant wears."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.controllers.base import Law, own, reference
from hac.controllers.retuning import steady
from hac.errors import InputError, unknown
from hac.files import plain
from hac.linear_analysis.loop_gain import Margin, is_stable, loop_gain, margins_of
from hac.linear_analysis.rest import values_of
from hac.model.units import format_time
from hac.scenarios.events import Draws, changed_controller, draw_plant, timeline
from hac.scenarios.setup import Setup
from hac.simulation.result import FORMAT, Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Margins:
    """Stability margins over one life. Each is an array with a row for each time and a column for each input.

    A margin that no frequency limits is infinite, and one that could not be found is NaN.

    Attributes
    ----------
    time, time_unit, inputs
        The times, and the inputs at which the loop was broken, one at a time.
    stable
        For each time, whether the whole loop is stable. Where it is not, margins say how far it is from the edge.
    gain_margin, phase_margin, delay_margin
        The smallest change of gain (dB, negative for a fall), of phase (degrees) and of delay (in the unit
        of time) that brings the loop to the edge of stability.
    modulus_margin
        The least distance of the Nyquist curve from -1, which is 1 over the peak of the sensitivity.
    crossover
        The frequency of the phase margin, in radians per unit of time.
    warnings
        Why margins are missing at some times.
    """

    time: Any
    time_unit: str
    inputs: tuple[str, ...]
    stable: Any
    gain_margin: Any
    phase_margin: Any
    delay_margin: Any
    modulus_margin: Any
    crossover: Any
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        return plain({"format": FORMAT, **vars(self)})

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each time and input."""
        import pandas as pd

        count = len(self.inputs)
        keys = {
            "time": self.time.repeat(count),
            "input": self.inputs * len(self.time),
            "stable": self.stable.repeat(count),
        }
        return pd.DataFrame(keys | {name: getattr(self, name).ravel() for name in Margin._fields})

    def __repr__(self) -> str:
        lines, known = [], ~np.isnan(self.modulus_margin[:, 0])
        if len(unstable := self.time[known & ~self.stable]):
            first = format_time(unstable[0], self.time_unit)
            lines.append(
                f"The loop is unstable at {len(unstable)} of {len(self.time)} times, first at {first}."
            )
        for name, what, unit in (("phase", self.phase_margin, "°"), ("gain", self.gain_margin, " dB")):
            if not self.stable.any():
                break
            sizes = np.where(self.stable[:, None], np.abs(what), np.inf)
            row, column = np.unravel_index(np.argmin(sizes), sizes.shape)
            where = f"at {format_time(self.time[row], self.time_unit)}, at the input {self.inputs[column]}"
            least = f"{what[row, column]:.3g}{unit}, {where}" if np.isfinite(sizes.min()) else "unlimited"
            lines.append(f"The least {name} margin{' while stable' * bool(len(unstable))} is {least}.")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def margins(result: Result, *, health: str | Sequence[str] = (), points: int = 50) -> Margins:
    """The margins of the sampled loop at evenly spaced moments of a simulated life.

    At each, the true plant is held at its health of that moment and linearised where the loop rests under
    the reference then in force. `health` names further states to hold, as in `linearise`.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"margins are found along a life: give the result of hac.run, not a {type(result).__name__}"
        )
    if not isinstance(points, int | np.integer) or points < 2:
        raise InputError(f"points must be a whole number of at least 2, not {points!r}")
    setup, health = Setup(result.scenario), [health] if isinstance(health, str) else health
    eq, law = setup.plant.equations, setup.control.law.stand_in or steady(setup.control.law)
    for name in health:
        if name not in eq.states:
            raise unknown("state in health:", name, eq.states)
    if not law.pure:
        raise InputError("a Python object cannot be linearised: give the controller a stand_in")
    law = replace(law, commands={name: law.commands[name] for name in law.driven})
    if not law.sensors or not law.commands:
        raise InputError("the controller uses no feedback, so there is no loop to have margins")
    times = result.trajectory["time"]
    rows = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], min(points, len(times)))))
    table = np.full((len(rows), len(law.commands), len(Margin._fields)), math.nan)
    stable, problems = np.zeros(len(rows), bool), []
    for k, values in enumerate(_moments(result, setup, law, rows)):
        try:
            loop = loop_gain(eq, law, values, health)
        except InputError as error:
            problems.append(f"at {format_time(values['time'], setup.unit)}, {str(error).rstrip('.')}.")
        else:
            table[k], stable[k] = margins_of(loop, setup.control.period), is_stable(loop)
    if len(problems) == len(rows):
        raise InputError(f"no margins could be found: {problems[0]}")
    notes = [f"No margins at {len(problems)} of {len(rows)} times. First {problems[0]}"] if problems else []
    notes += ["These are the margins of the controller's stand-in."] * (not setup.control.law.pure)
    columns = dict(zip(Margin._fields, np.moveaxis(table, 2, 0), strict=True))
    return Margins(times[rows], setup.unit, tuple(law.commands), stable, **columns, warnings=tuple(notes))


def _moments(result: Result, setup: Setup, law: Law, rows: Iterable[int]) -> Iterator[dict[str, float]]:
    """The value of every symbol at rows of the trajectory. Draws and events are made again from the seed."""
    draws, controller, eq = Draws(result.scenario.seed), result.scenario.controller, setup.plant.equations
    events, values, control = timeline(setup, draws), values_of(draw_plant(setup.plant, draws)), setup.control
    for row in rows:
        now = {name: float(column[row]) for name, column in result.trajectory.items()}
        while events and events[0].time <= now["time"]:
            event = events.pop(0)
            if event.section == "plant":
                values[event.name] = event.value
            elif event.section == "controller":
                controller = changed_controller(controller, event.name, event.value)
                control = setup.control_from(controller)
        acting = getattr(control, "stand_in", None) or control
        known = acting.known([acting.values[name] for name in acting.law.updates], {})
        wanted = {reference(i).name: now[name] for i, name in enumerate((*setup.signals[2], *law.decided))}
        known |= {own(x).name: now[f"{name}_hat"] for x, name in acting.law.estimates.items()}
        yield values | known | wanted | {name: now[name] for name in ("time", *eq.states, *eq.inputs)}
