"""The members of a bank of Kalman filters: how they are kept, weighed, dropped and mixed."""

import math
from typing import NamedTuple

from hac.aliases import Floats
from hac.estimators.gaussian import short_way
from hac.native.kernel import call, kernel

COUNT, SIDE = range(2)
"""The entries of `Members.status`."""

_UNLIKELY = math.log(1e-9)


class Members(NamedTuple):
    x: Floats
    P: Floats
    memory: Floats
    """These three are the inner filter's. Between updates, x and P are the moments of the whole bank."""
    rows: Floats
    """Two sets, of which one is in use. A row is a member's x, P and memory."""
    log_weight: Floats
    status: Floats
    mixed: Floats
    """x as the bank left it. If x has been given another value, that Gaussian replaces the members."""
    split: Floats
    """1 for each state whose prior was cut up."""
    periods: Floats
    refresh: int
    failed: int
    runaway: Floats
    """By failure, the margin below which a member has failed, however wide it has grown."""
    innovations: Floats
    y: Floats
    open_gate: Floats
    fit: Floats
    weight: Floats


@kernel(inline=False)
def live_count(f: Members) -> int:
    if f.status[COUNT] > 1:
        for i in range(len(f.x)):
            if f.x[i] != f.mixed[i]:
                _merge(f)
    return int(f.status[COUNT])


@kernel
def _merge(f: Members) -> None:
    f.status[COUNT] = 1
    if f.refresh:
        call(f.refresh, f.P, f.memory)


@kernel
def load(f: Members, row: Floats) -> None:
    n = len(f.x)
    for i in range(n):
        f.x[i] = row[i]
        for j in range(i + 1):
            f.P[i, j] = row[n + i * n + j]
    for i in range(len(f.memory)):
        f.memory[i] = row[n + n * n + i]


@kernel
def store(f: Members, row: Floats) -> None:
    n = len(f.x)
    for i in range(n):
        row[i] = f.x[i]
        for j in range(i + 1):
            row[n + i * n + j] = f.P[i, j]
    for i in range(len(f.memory)):
        row[n + n * n + i] = f.memory[i]


@kernel(inline=False)
def screen(f: Members, count: int, gate: Floats, innovation: Floats) -> bool:
    """Store the whole bank's innovations, drop the wild readings, and say whether there were any."""
    m, dropped = len(innovation), False
    for j in range(m):
        mass = mean = square = own = 0.0
        for k in range(count if not math.isnan(f.y[j]) else 0):
            z, variance = f.innovations[k, j], f.innovations[k, m + j]
            if f.fit[k] == 0.0 and not math.isnan(z):
                weight, error = math.exp(f.log_weight[k]), z * math.sqrt(variance) if variance > 0.0 else z
                mass, mean = mass + weight, mean + weight * error
                square, own = square + weight * error * error, own + weight * variance
        innovation[j] = mean / math.sqrt(max(square * mass - mean * mean, 0.0) + own * mass)
        if abs(innovation[j]) > gate[j] or math.isinf(mean):
            f.y[j], innovation[j], dropped = math.nan, mean if math.isinf(mean) else innovation[j], True
    return dropped


@kernel(inline=False)
def weigh(f: Members, count: int) -> bool:
    """Weigh the members and drop those that are ruled out. `weight` marks the failed. False if none is left."""
    m, members, best, best_alive = len(f.y), f.rows[int(f.status[SIDE])], -math.inf, -math.inf
    for k in range(count):
        for j in range(m):
            if math.isfinite(f.innovations[k, j]):
                f.fit[k] -= 0.5 * (f.innovations[k, j] ** 2 + math.log(f.innovations[k, m + j]))
        f.log_weight[k] += f.fit[k]
        best = max(best, f.log_weight[k])
        best_alive = best_alive if f.weight[k] else max(best_alive, f.log_weight[k])
    if not math.isfinite(best):
        return False
    alive, kept = best_alive > best + _UNLIKELY / 2, 0
    best = best_alive if alive else best
    for k in range(count):
        if f.log_weight[k] > best + _UNLIKELY and not (alive and f.weight[k]):
            f.log_weight[kept] = f.log_weight[k] - best
            for i in range(members.shape[1] if kept < k else 0):
                members[kept, i] = members[k, i]
            kept += 1
    f.status[COUNT] = kept
    if mix(f):
        _merge(f)
    return True


@kernel(inline=False)
def mix(f: Members) -> bool:
    """Set `weight`, x and P from the members, and say whether they differ by less than their own spread."""
    n, count, members = len(f.x), int(f.status[COUNT]), f.rows[int(f.status[SIDE])]
    mass, heaviest, alike = 0.0, 0, True
    for k in range(count):
        f.weight[k] = math.exp(f.log_weight[k])
        mass, heaviest = mass + f.weight[k], k if f.weight[k] > f.weight[heaviest] else heaviest
    for k in range(count):
        f.weight[k] /= mass
    load(f, members[heaviest])
    for i in range(n):
        shift = 0.0
        for k in range(count):
            shift += f.weight[k] * short_way(members[k, i] - f.x[i], f.periods[i])
        f.mixed[i] = f.x[i] = f.x[i] + shift
        for j in range(i + 1):
            within = between = 0.0
            for k in range(count):
                a, b = (
                    short_way(members[k, i] - f.x[i], f.periods[i]),
                    short_way(members[k, j] - f.x[j], f.periods[j]),
                )
                within += f.weight[k] * members[k, n + i * n + j]
                between += f.weight[k] * a * b
            f.P[i, j] = within + between
            alike &= not (i == j and f.split[i] and between > within)
    return alike
