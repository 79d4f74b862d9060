"""The plots of a policy, and its part of a report."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError, unknown
from hac.model.units import display_unit, format_time
from hac.policies.lookup import ranks
from hac.policies.policy import Policy
from hac.report.page import Chart, Section
from hac.report.style import PLANNED, TRUTH, finish, label, text, time_axis
from hac.simulation.result import Outcome, amount

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VIEWS = ("policy", "objective")
_ROWS, _MOST_MAPS = 120, 6


def plot_policy(result: Outcome, what: str, ax: "Axes") -> "Axes":
    """Draw "objective", "policy" for the first decision, or "policy.NAME" for another."""
    if result.policy is None:
        raise InputError(
            f'there is no {what!r} to plot, as no policy was worked out: set planner.kind = "policy"'
        )
    if what == "objective":
        return _plot_objective(result, result.policy, ax)
    views = [f"policy.{name}" for name in result.policy.channels]
    if what not in ("policy", *views):
        raise unknown("plot", what, views)
    channel = _moved(result.policy)[0] if what == "policy" else views.index(what)
    return _plot_map(result, result.policy, channel, ax)


def policy_section(result: Outcome) -> Section:
    if (policy := result.policy) is None:
        return Section("Policy")
    charts = [
        Chart(f"The policy for {policy.channels[i]}", partial(_plot_map, result, policy, i))
        for i in _moved(policy)[:_MOST_MAPS]
    ]
    if len(policy.conditions.tasks) > 1:
        charts += [
            Chart(
                f"{policy.channels[i]} by operating condition", partial(_plot_conditions, result, policy, i)
            )
            for i in _moved(policy)[:_MOST_MAPS]
        ]
    if policy.promised.total in result.total_units:
        charts.append(Chart("The objective", partial(_plot_objective, result, policy)))
    unit, (size, shown) = result.total_units.get(policy.promised.total, ""), _life_unit(result, policy)
    rows = [
        (
            format_time(p.time, result.time_unit),
            None if p.risk is None else 100 * p.risk,
            f"{p.failures:,} of {p.lives:,}",
            f"{p.simulated_failures:,} of {p.simulated_lives:,}" if p.simulated_lives else None,
            amount(p.expected, unit),
            None if p.price_of_life is None else amount(p.price_of_life * size, unit),
        )
        for p in result.promises
    ]
    header = (
        "From",
        "Risk allowed (%)",
        "Early in tuning",
        "Early in fresh lives",
        f"Expected {policy.promised.total}",
    )
    words = (
        "The maps are averaged over the operating conditions. Health is the life that would be "
        "left at one fixed, middling setting. The lines enclose 90 % of the predicted lives. The table has a row "
        "for each time that a policy was worked out."
    )
    return Section("Policy", words, charts, [(*header, f"Price of one more {shown} of life"), *rows])


def _life_unit(result: Outcome, policy: Policy) -> tuple[float, str]:
    return display_unit(policy.prices.edges[-1], result.time_unit)


def _values(policy: Policy, channel: int) -> Floats:
    """A channel's value by price, level and cell."""
    return policy.values[policy.menu.choices, np.arange(policy.values.shape[1]), channel]


def _decided(policy: Policy, channel: int, time: float, health: Floats) -> Floats:
    """A channel's value by cell and health."""
    values, shape = _values(policy, channel), (len(policy.menu.shares), len(health))
    where = np.repeat(np.arange(shape[0]), shape[1])
    prices, levels = ranks(policy.prices, policy.menu.levels, time, where, np.tile(health, shape[0]))
    return values[prices, levels, where].reshape(shape)


def _moved(policy: Policy) -> list[int]:
    """The channels that the policy moves, or else the first."""
    return np.flatnonzero(np.ptp(policy.menu.settings, axis=0)).tolist() or [0]


def _plot_map(result: Outcome, policy: Policy, channel: int, ax: "Axes") -> "Axes":
    edges, (size, shown) = policy.prices.edges, _life_unit(result, policy)
    course, name = policy.course[:-1, 2:], policy.channels[channel]
    health = np.linspace(0, 1.3 * max(course.max(), 1e-6 * edges[-1]), _ROWS + 1)
    middles = (health[1:] + health[:-1]) / 2
    grid = np.array([policy.menu.shares @ _decided(policy, channel, time, middles) for time in edges[:-1]])
    time_axis(ax, edges[-1], result.time_unit)
    mesh = ax.pcolormesh(edges / size, health / size, grid.T, cmap="cividis", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02).set_label(label(name, result.units.get(name, "")))
    reached = course.any(axis=1)
    for line, style in zip(course[reached].T, (":", "-", ":"), strict=True):
        ax.plot(edges[:-1][reached] / size, line / size, color="white", linestyle=style, linewidth=1.2)
    ax.set_ylabel(label("estimated health", shown))
    ax.set_ylim(0, health[-1] / size)
    return ax


def _plot_conditions(result: Outcome, policy: Policy, channel: int, ax: "Axes") -> "Axes":
    """The decision for a typical machine, early and late, against the condition that moves it most."""
    edges, name = policy.prices.edges, policy.channels[channel]
    stages = [k for k in np.unique([0, (len(edges) - 1) * 3 // 4]) if policy.course[k, 2:].any()]
    rows = [_decided(policy, channel, edges[k], policy.course[k, 3:4])[:, 0] for k in stages]

    def roughness(condition: str) -> float:
        return float(abs(np.diff(np.array(rows)[:, np.argsort(policy.centres[condition])])).sum())

    condition = min(policy.centres, key=roughness)
    for k, row, colour, marker in zip(stages, rows, (PLANNED, TRUTH), "ox", strict=False):
        when = text(f"at {format_time(edges[k], result.time_unit)}")
        ax.plot(policy.centres[condition], row, marker, color=colour, markersize=5, label=when)
    ax.set_xlabel(label(condition, result.units.get(condition) or result.units.get(f"{condition}_hat", "")))
    ax.set_ylabel(label(name, result.units.get(name, "")))
    return finish(ax)


def _plot_objective(result: Outcome, policy: Policy, ax: "Axes") -> "Axes":
    edges, promise = policy.prices.edges, policy.promised
    size = time_axis(ax, edges[-1], result.time_unit)
    sign = np.sign(promise.expected * policy.course[-1, 1])
    ax.plot(edges / size, sign * policy.course[:, 1], color=PLANNED, linewidth=1.8, label="expected")
    if (reached := result.trajectory.get(f"total.{promise.total}")) is not None:
        within = result.trajectory["time"] <= edges[-1]
        ax.plot(
            result.trajectory["time"][within] / size,
            reached[within],
            color=TRUTH,
            linewidth=1,
            label="this life",
        )
    ax.set_ylabel(label(promise.total, result.total_units.get(promise.total, "")))
    return finish(ax)
