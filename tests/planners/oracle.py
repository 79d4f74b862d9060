"""The friction drive's best possible reference, from its closed form, and the cost of what was planned."""

import numpy as np
from scipy.optimize import brentq

FORCE_PER_SPEED = 0.625 / 0.35


def allowance(alpha=10.0, m=1e-6):
    """The ∫ speed² dt that wears a drive out, from alpha² = alpha(0)² - 2 m ∫ F² dt."""
    return (alpha**2 - 0.5**2) / (2 * m * FORCE_PER_SPEED**2)


def sampled(scenario, target, count=43_200):
    """The times, demands and weights of a scenario's mission on a fine grid."""
    times = (np.arange(count) + 0.5) * target / count
    mission = scenario.controller.reference.realise(target, "s", None).on(times)
    return times, mission.values[0, :, 0], mission.weights


def best_speeds(demand, weights, price, low):
    """By Lagrange, the best reference is demand × w / (w + λ), or the lower limit."""
    return np.maximum(demand * weights / (weights + price), np.minimum(demand, low))


def price(scenario, target, low=0.0):
    """The λ at which the drive just lasts."""
    _, demand, weights = sampled(scenario, target)
    return brentq(
        lambda x: target * np.mean(best_speeds(demand, weights, x, low) ** 2) - allowance(), 1e-9, 1e6
    )


def least_cost(scenario, target, low=0.0):
    _, demand, weights = sampled(scenario, target)
    speeds = best_speeds(demand, weights, price(scenario, target, low), low)
    return target * np.mean(weights * (speeds - demand) ** 2)


def planned_cost(result):
    """∫ weight × (reference - demand)² dt to the target, without the inner loop's own errors."""
    times, demand, weights = sampled(result.scenario, result.target_life)
    made = np.searchsorted([time for time, _ in result.plans], times, side="right") - 1
    offsets = np.zeros(len(times))
    for k, (_, plan) in enumerate(result.plans):
        offsets[made == k] = plan.at(times[made == k])[:, 0]
    low, high = result.scenario.planner.limits_for_demand(demand)
    return (times[1] - times[0]) * np.sum(weights * (np.clip(demand + offsets, low, high) - demand) ** 2)
