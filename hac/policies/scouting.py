"""First looks at a plant: a setting to measure life by, the states that lives pass through, and which of them last."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Bools, Floats
from hac.controllers.closed_loop import driving, references
from hac.missions.schedule import Schedule
from hac.model.equations import symbol
from hac.policies.brief import Brief
from hac.policies.indexing import Lessons
from hac.prognosis.couplings import sources
from hac.prognosis.method import Cloud

_STOPS, _NUDGED = 12, 64
_BEYOND = 2.0  # how far the first lives are followed, in spans
_LONGEST = 4.0  # and those that the index is fitted to, in typical lives
_LASTING, _LINGERING = 0.5, 0.3  # what is left of a nudge after a tenth of the life, and at the next plan
_EVEN, _FUTURES, _ALTERED = (
    60,
    256,
    2.0,
)  # of a mission that is sped up: pieces in a life, futures, and the most effect
_FADING = 0.9  # what is left of a nudge to an outside state that has no trend, for it to be a condition
_ASTRAY = 0.3  # the weight of states that no life has passed through


@dataclass(frozen=True, eq=False)
class Scouted:
    anchor: Floats
    """The setting by which the index measures life, as one row."""
    life: float
    """The typical life under it."""
    clouds: list[Cloud]
    """Machines at several ages, which have been run in many ways."""


def scout(brief: Brief, settings: Floats) -> Scouted:
    """The anchor is a setting that no other beats on both counts, and whose life is nearest the one wanted."""
    rng, start, span = brief.stream("scouts"), brief.origin.time, brief.span
    count = brief.affordable(2e8 / len(settings), _BEYOND * span, 1, 8, 64)
    end, own = start + brief.on_grid(_BEYOND * span), np.tile(np.arange(count), len(settings))
    cloud, mission = brief.cloud(count, rng).take(own), brief.mission(end, count, rng)
    run = brief.hold(cloud, settings.repeat(count, axis=0), mission, own, end)
    if np.isnan(run.ends).all():
        raise brief.broken()
    lived = np.maximum(np.minimum(np.nan_to_num(run.ends, nan=start), end) - start, cloud.dt).reshape(
        -1, count
    )
    lives, totals = lived.mean(axis=1), np.nan_to_num(run.rewards).reshape(-1, count).mean(axis=1)
    if brief.planner.target_life is None:
        best = int(np.argmax(totals / np.maximum(lives / span, 1.0)))
    else:
        rates = totals / lives
        beaten = ((lives > 1.05 * lives[:, None]) & (rates > rates[:, None])).any(axis=1)
        best = int(np.lexsort((-rates, abs(np.log(lives / span)).round(2), beaten))[0])
    near = settings[np.argsort(abs(np.log(lives / lives[best])), kind="stable")[: max(len(settings) // 2, 1)]]
    life = float(lives[best])
    return Scouted(settings[best : best + 1], life, _aged(brief, near, life))


def _aged(brief: Brief, settings: Floats, life: float) -> list[Cloud]:
    rng, step = brief.stream("ages"), brief.on_grid(1.2 * life / _STOPS)
    count = brief.affordable(1e8, life, _STOPS, 128, 2048)
    cloud, mission = brief.cloud(count, rng), brief.mission(brief.origin.time + _STOPS * step, count, rng)
    clouds, alive = [], np.arange(count)
    for stop in brief.origin.time + step * np.append(0.2, np.arange(1, _STOPS + 1)):
        end = brief.origin.time + brief.on_grid(stop - brief.origin.time)
        if end > cloud.time:
            run = brief.hold(cloud, rng.choice(settings, len(cloud)), mission, alive, end)
            alive, cloud = alive[run.ends == math.inf], run.survivors
            if not len(alive):
                break
            clouds.append(cloud)
    return clouds or [brief.cloud(count, rng)]


def sort_states(brief: Brief, found: Scouted) -> tuple[list[str], list[str]]:
    """The states that last, as wear does; and the outside conditions, which pass but linger from plan to plan.

    Each state is given the values of other machines, and is followed on the same random numbers as before.
    """
    eq, rng = brief.origin.system.equations, brief.stream("nudges")
    law, early = driving(eq, brief.origin.control.law), found.clouds[len(found.clouds) // 4]
    roots = [*eq.failures.values(), eq.totals.get(brief.planner.total), *map(eq.sensors.get, law.follows)]
    bearing = sources(eq, law, [root for root in roots if root is not None])
    names = [name for name in eq.shown if name in bearing and name not in eq.wraps]
    own = np.tile(rng.integers(len(early), size=_NUDGED), len(names) + 1)
    cloud, others = early.take(own), found.clouds[len(found.clouds) // 2]
    before = cloud.rows(names).reshape(len(names), len(names) + 1, _NUDGED)
    for i, values in enumerate(others.rows(names)):
        before[i, i + 1] = rng.choice(values, _NUDGED)
    cloud = cloud.at(cloud.time, dict(zip(names, before.reshape(len(names), len(cloud)), strict=True)))

    def left_after(length: float) -> Floats:
        end = cloud.time + brief.on_grid(length)
        run = brief.hold(cloud, found.anchor, brief.mission(end, _NUDGED, rng), own, end)
        after = np.full((len(names), len(cloud)), math.nan)
        after[:, run.ends == math.inf] = run.survivors.rows(names)
        nudged = np.arange(len(names)), np.arange(1, len(names) + 1)
        old, new = (x[nudged] - x[:, 0] for x in (before, after.reshape(before.shape)))
        size = np.nansum(old * old + 0 * new, axis=1)
        return np.where(size > 0, np.nansum(old * new, axis=1) / (size + 1e-300), old.any(axis=1))

    every = float(np.median(np.diff(brief.times)))
    outside = np.array([sources(eq, law, [symbol(name)]).isdisjoint(references(law)) for name in names], bool)
    young, old = early.rows(names), others.rows(names)
    trendless = abs(old.mean(axis=1) - young.mean(axis=1)) < old.std(axis=1) / 2
    lasting = left_after(found.life / 10) > np.where(outside & trendless, _FADING, _LASTING)
    lasting |= np.isin(names, eq.flags)
    lingering = ~lasting & (left_after(min(every, found.life / 10)) > _LINGERING)
    return _picked(names, lasting), _picked(names, lingering & outside)


def _picked(names: list[str], which: Bools) -> list[str]:
    return [name for name, picked in zip(names, which, strict=True) if picked]


def _evened(brief: Brief, found: Scouted, end: float, rng: np.random.Generator) -> Schedule | None:
    """A mission with few changes, sped up and repeated, so that the index does not step at each idle spell.

    None if it has many or none, or if that alters the life, as when the changes themselves wear the machine.
    """
    start, span, period = brief.origin.time, brief.span, brief.origin.dt * brief.origin.period
    real = brief.mission(start + span, _FUTURES, rng).between(start, start + span)
    pieces = len(real.times) + 4 * real.slopes.any()
    repeats = min(_EVEN * span / found.life / pieces, span / pieces / period)
    if pieces == 1 or repeats < 2:
        return None
    turns = np.arange(math.ceil((end - start) / span * repeats))
    values, slopes = (
        np.hstack([np.roll(x, turn, axis=0) for turn in turns]) for x in (real.values, real.slopes)
    )
    times = start + (real.times - start + span * turns[:, None]).ravel() / repeats
    quick = Schedule(times, values, slopes * repeats, np.tile(real.weights, len(turns)))
    ends = brief.hold(brief.cloud(_NUDGED, rng), found.anchor, quick, np.arange(_NUDGED), end).ends
    life = np.minimum(np.nan_to_num(ends, nan=start) - start, _BEYOND * span).mean()
    return quick if 1 / _ALTERED < life / found.life < _ALTERED else None


def lessons(brief: Brief, found: Scouted, lasting: list[str]) -> Lessons:
    """Lives under the anchor from the states that were seen, and from others that a restart may bring.

    For half of the samples each lasting state is drawn by itself, so that the index cannot lean on a likeness
    between two states that a real machine need not share.
    """
    rng, origin, system = brief.stream("lessons"), brief.origin, brief.origin.system
    names, count = list(found.clouds[0].states), brief.affordable(4e8, found.life, 1, 512, 16384)
    pool = np.hstack([cloud.rows(names) for cloud in (brief.cloud(len(found.clouds[0]), rng), *found.clouds)])
    states = dict(zip(names, pool[:, rng.integers(pool.shape[1], size=count)], strict=True))
    astray = np.arange(count) % 2 == 1
    for name in lasting:
        values, reach = (
            rng.permutation(states[name][astray]),
            brief.reopened[system.equations.states.index(name)],
        )
        rate = (
            system.equations.is_constant(name) and values.mean() > 0
        )  # a rate that has jumped may jump again
        moved = values + reach * rng.uniform(*((-1.5, 6.0) if rate else (-3.0, 3.0)), len(values))
        states[name][astray] = np.clip(
            np.maximum(moved, values / 4) if rate else moved, *system.limits([name])
        )
    cloud = replace(found.clouds[0].take(np.zeros(count, int), rng), time=origin.time, states=states)
    end = origin.time + brief.on_grid(_LONGEST * found.life)
    mission = _evened(brief, found, end, rng) or brief.mission(end, count, rng)
    ends = brief.hold(cloud, found.anchor, mission, np.arange(count), end).ends
    kept = ends > origin.time
    if not kept.any():
        raise brief.broken()
    lives, weights = np.minimum(ends, end) - origin.time, np.where(astray, _ASTRAY, 1.0)
    return Lessons(
        cloud.rows(lasting).T[kept], lives[kept], ends[kept] == math.inf, weights[kept], found.life
    )
