"""The loop's record as named columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.controllers.base import Law
from hac.estimators.gaussian import within_ranges
from hac.estimators.observer import Observer
from hac.logs.writer import demand_names
from hac.missions.schedule import Schedule
from hac.policies.planner import PolicyPlanner
from hac.prognosis.totals import TOTAL
from hac.scenarios.setup import Setup
from hac.simulation.plant_code import total_names
from hac.simulation.rig import Rig

_ENOUGH_ROWS, _FAR = 2000, 0.1

Columns = tuple[dict[str, Any], dict[str, str]]
"""Arrays by name, and their units."""


def columns(setup: Setup, rig: Rig, missions: Sequence[tuple[float, Schedule]]) -> Columns:
    """The trajectory. `missions` are the references that were asked for, each from its time on."""
    times, signals, z, summaries = rig.record()
    (inputs, sensors, channels), plant = setup.signals, rig.plant
    demand = demand_at(missions, times)
    followed = [plant.units.get(name, "") for name in rig.control.law.follows]

    data, units = {"time": times}, {"time": setup.unit}
    for names, values, labels in (
        (channels, signals[:, len(inputs) + len(sensors) :], followed),
        (inputs, signals, [plant.units[name] for name in inputs]),
        (plant.equations.states, z, [plant.units[name] for name in plant.equations.states]),
        (demand_names(setup), demand, followed),
        (
            [f"{name}_measured" for name in sensors],
            signals[:, len(inputs) :],
            [plant.units.get(n, "") for n in sensors],
        ),
    ):
        data |= dict(zip(names, values.T, strict=False))
        units |= dict(zip(names, labels, strict=True))
    if setup.decisions:
        data |= zip(rig.control.law.decided, rig.decided_at(times).T, strict=True)
        units |= setup.decision_units
    if isinstance(setup.planner, PolicyPlanner) and (total := setup.planner.total) in setup.total_units:
        names = total_names(plant.equations)
        data[TOTAL + total], units[TOTAL + total] = (
            z[:, names.index(total) - len(names)],
            setup.total_units[total],
        )
    if not channels:
        data.setdefault("reference", np.full(len(times), np.nan))
    estimates, their_units = estimate_columns(rig.observer, summaries) if rig.observer else ({}, {})
    for name in plant.equations.hidden:
        del data[name], units[name]
    return data | estimates, units | their_units


def demand_at(missions: Sequence[tuple[float, Schedule]], times: Floats) -> Floats:
    """What was asked for at each time, by channel."""
    demand = np.zeros((len(times), missions[0][1].values.shape[2]))
    for start, mission in missions:
        demand[times >= start] = mission.on(times[times >= start]).values[0]
    return demand


def estimate_columns(observer: Observer, summaries: Floats) -> Columns:
    """Each estimate with its Chebyshev bounds, from rows that the filter's `summarise` has filled."""
    system = observer.filter.system
    states = system.equations.states
    mean, variance, extras = np.split(summaries, [len(states), 2 * len(states)], axis=1)
    (low, high), half = system.limits(states), observer.factor * np.sqrt(np.maximum(variance, 0.0))
    mean = within_ranges(system, mean.T.copy()).T
    parts = {"hat": mean, "low": np.maximum(mean - half, low), "high": np.minimum(mean + half, high)}
    shown = system.equations.shown
    data = {
        f"{name}_{part}": values[:, states.index(name)] for name in shown for part, values in parts.items()
    }
    units = {f"{name}_{part}": system.units[name] for name in shown for part in parts}
    units |= {name: system.units.get(name, "") for name in observer.filter.extras}
    return data | dict(zip(observer.filter.extras, extras.T, strict=True)), units


def tracking_warnings(setup: Setup, law: Law, trajectory: dict[str, Any]) -> list[str]:
    """A warning for each sensor that mostly stays far to one side of its reference.

    Such a plant may well reach its target life, by not doing its job.
    """
    found = []
    for channel, name in zip(setup.signals[2], () if law.open_loop else law.follows, strict=False):
        wanted = trajectory[channel]
        gaps = trajectory.get(f"{name}_measured", wanted) - wanted
        gaps, size = gaps[np.isfinite(gaps)], np.median(abs(wanted))
        if len(gaps) >= _ENOUGH_ROWS and abs(np.median(gaps)) > _FAR * size > 0:
            found.append(
                f"For most of the run, {name} stayed {np.median(gaps):+.3g} or more from its reference of about "
                f"{np.median(wanted):.3g}. Check the controller's gains, their signs and units, and the input's limits."
            )
    return found
