"""Working out a policy."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from hac.aliases import Floats, Ints
from hac.policies.brief import Brief
from hac.policies.conditions import leanings, sort_conditions
from hac.policies.constants import or_constant
from hac.policies.emulation import Sharpness
from hac.policies.indexing import fit_index
from hac.policies.lattice import Lattice
from hac.policies.lookup import cells
from hac.policies.menu import Menu, draw_up
from hac.policies.policy import Policy, Promise
from hac.policies.scouting import lessons, scout, sort_states
from hac.policies.stages import measured_stages, plain_stages
from hac.policies.survey import Responses, Survey
from hac.policies.tables import Conditions, Prices
from hac.policies.trials import (
    Ground,
    Outcome,
    Rehearsals,
    first_doubt,
    sharpness_under,
)
from hac.policies.tuning import Tuned, Tuner, lives_for

_KNOWN = 0.6  # a state whose error is within this share of its spread can serve as a condition
_REHEARSING, _MOST_REHEARSED = 6e8, 20_000
_REFUTED = 0.01  # rehearsals this unlikely, were the risk within its bound, show that it is not
_NO_PRICES = Prices(
    np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 0, 0), np.int64)
)


@dataclass(frozen=True)
class Goal:
    risk: float | None = None
    """The risk to keep."""
    reward: float | None = None
    """Or else the mean reward to gather, at the least risk."""


def design(
    brief: Brief, lattice: Lattice, goal: Goal, rehearsals: Rehearsals | None, before: Policy | None
) -> Policy:
    """A policy from now on. One from `before` lends its index and its menu, which must still hold."""
    if before is None:
        draft, sharpness = _from_nothing(brief, lattice, goal, rehearsals)
    else:
        draft = _drafted(brief, before, goal)
        sharpness = sharpness_under(brief, draft, rehearsals)
    ground = Ground(brief, sharpness, rehearsals)
    few, count = lives_for(ground, goal.risk or 0.05)
    if not (rehearsals and rehearsals.counts and count >= 2 * few):
        ground = Ground(brief, sharpness)
    tuner = Tuner(ground, draft, measured_stages(ground, draft))
    if brief.planner.target_life is None:
        return _promised(brief, None, tuner.for_life())
    if goal.risk is None:
        return _promised(brief, None, tuner.for_reward(goal.reward))
    return _verified(Ground(brief, sharpness, rehearsals), tuner, goal.risk)


def _from_nothing(
    brief: Brief, lattice: Lattice, goal: Goal, rehearsals: Rehearsals | None
) -> tuple[Policy, Sharpness]:
    """A draft with its final menu. What it may depend on is known only when the filter has been seen at work."""
    rng = brief.stream("design")
    found = scout(brief, lattice.first_stable([brief.cloud(64, rng)]))
    lasting, passing = sort_states(brief, found)
    columns, index = fit_index(lessons(brief, found, lasting), rng)
    names = list(dict.fromkeys([*(lasting[i] for i in columns), *lasting, *passing]))
    survey = Survey(brief, found, index, names, bool(passing), lattice.most)
    responses, states = (
        survey.measure(lattice.first_stable(found.clouds[1::4] or found.clouds)),
        survey.states,
    )

    def policy(conditions: Conditions, responses: Responses) -> Policy:
        where = cells(conditions, states, survey.tasks[:, None])[:, 0]
        used, where = np.unique(where, return_inverse=True)
        conditions = conditions._replace(sights=conditions.sights[used], tasks=conditions.tasks[used])
        menu = draw_up(responses, where, found.life / brief.span)
        shown = brief.channels, *_legend(brief, survey, names, conditions, menu, where)
        return Policy(tuple(names), index, conditions, survey.demands, menu, _NO_PRICES, np.zeros(0), *shown)

    draft = policy(sort_conditions(np.zeros((0, len(names))), states, survey.tasks, rng), responses)
    sharpness = sharpness_under(brief, _drafted(brief, draft, goal), rehearsals)
    known = sharpness.errors < _KNOWN * states.std(axis=0)
    outside, unit = np.isin(names, passing), np.eye(len(names))
    mixes = leanings(responses, states[:, known & ~outside]) @ unit[known & ~outside]
    conditions = sort_conditions(np.vstack([unit[known & outside], mixes]), states, survey.tasks, rng)
    draft = policy(conditions, responses)
    while len(more := lattice.stable(lattice.nearer(draft.menu), found.clouds[1::4] or found.clouds)):
        responses = responses.joined(survey.measure(more))
        draft = policy(conditions, responses)
    read = np.flatnonzero((np.arange(len(names)) < len(columns)) | conditions.projection.any(axis=0))
    conditions = draft.conditions._replace(projection=np.ascontiguousarray(conditions.projection[:, read]))
    draft = replace(draft, names=tuple(names[i] for i in read), conditions=conditions)
    covariances = sharpness.covariances[:, read][:, :, read]
    return _drafted(brief, draft, goal), replace(
        sharpness, covariances=covariances, errors=sharpness.errors[read]
    )


def _legend(
    brief: Brief, survey: Survey, names: list[str], conditions: Conditions, menu: Menu, where: Ints
) -> tuple[Floats, dict[str, Floats]]:
    """A policy's `values` and `centres`, from the cell of each sample of the survey."""
    follows, samples = survey.drawn.shape[1] - 1, np.hstack([survey.drawn, survey.states])
    means = np.array([samples[where == cell].mean(axis=0) for cell in range(len(conditions.tasks))])
    values, demands = menu.settings[:, None].repeat(len(means), axis=1), means[:, :follows]
    values[..., :follows] = demands + brief.planner.offsets_for(demands, values[..., :follows])
    tasks = *(name.replace("reference", "demand", 1) for name in brief.channels[:follows]), "weight"
    telling = np.append(conditions.scales, conditions.projection.any(axis=0))
    return values, {
        name: x for name, x, tells in zip((*tasks, *names), means.T, telling, strict=True) if tells
    }


def _drafted(brief: Brief, policy: Policy, goal: Goal) -> Policy:
    """The policy with rough prices, for lives from which to learn how the real ones go."""
    index, doubt = first_doubt(brief, policy)
    pace = max(index, math.sqrt(doubt), 1e-3 * policy.menu.levels[-1], brief.origin.dt) / brief.span
    policy = replace(policy, menu=replace(policy.menu, pace=pace))
    stages = plain_stages(brief, policy.menu, doubt / 4, index)
    tuner = Tuner(Ground(brief, sharpness_under(brief, policy, None)), policy, stages)
    return tuner.policy(
        None if brief.planner.target_life is None else tuner.level_for(goal.risk or 0.05, 5)[0]
    )


def _verified(ground: Ground, tuner: Tuner, risk: float) -> Policy:
    """The policy for a risk, tried on fresh lives in the simulator, and made more careful if they refute it."""
    aim, brief, rehearsals = risk, ground.brief, ground.real
    count = min(int(brief.effort * _REHEARSING / rehearsals.work), _MOST_REHEARSED) if rehearsals else 0
    for attempt in range(3):
        tuned = or_constant(tuner, tuner.for_risk(aim, f"risk {attempt}"), aim, f"risk {attempt}")
        if not (tuned.met or attempt) or not rehearsals or not count:
            return _promised(brief, risk, tuned)
        real = ground.outcome(tuned.policy, count, f"rehearsal {attempt}")
        if rehearsals.counts:
            tuned = replace(tuned, outcome=_corrected(tuned.outcome, real))
        if not real.failures or bdtrc(real.failures - 1, count, risk) > _REFUTED:
            return _promised(brief, risk, replace(tuned, met=True), real.failures, count)
        if not tuned.met:
            break
        aim *= max(0.8 * risk * count / real.failures, 0.1)
    note = (
        f"The policy's risk is not shown to hold: {real.failures:,} of {count:,} simulated lives failed early, though "
        "predicted ones kept it. The filter's errors are unlike those that it claims; hac check can tell why"
    )
    return _promised(brief, risk, replace(tuned, met=False), real.failures, count, note)


def _corrected(found: Outcome, real: Outcome) -> Outcome:
    """The simulator's rewards where they clearly differ, as by a start-up that a shortcut leaves out."""
    chance = max(real.error, found.error * math.sqrt(found.lives / real.lives)) + found.error
    if abs(real.reward - found.reward) <= 4 * chance:
        return found
    course = found.course.copy()
    course[:, 1] = real.course[:, 1]
    return replace(found, reward=real.reward, error=real.error, course=course)


def _promised(
    brief: Brief, risk: float | None, tuned: Tuned, failures: int = 0, lives: int = 0, note: str = ""
) -> Policy:
    planner, found = brief.planner, tuned.outcome
    share, expected = 100 * found.failures / found.lives, planner.sign * found.reward
    if not tuned.met and planner.demand:
        note = f"No allowed decisions deliver the demand: {planner.total} can be expected to reach only {expected:,.4g}"
    elif not tuned.met and not note:
        note = (
            f"No allowed decisions reach the target life at the stated risk: with the safest found, {share:.3g} % of "
            "lives fail before it. Shorten target_life, allow more risk, or widen the bounds of the decisions"
        )
    elif planner.target_life is None and share < 50:
        note = (
            "The best life is longer than the duration, so the policy makes the most of the duration instead"
        )
    priced = tuned.met and planner.target_life is not None and (risk is not None or bool(planner.demand))
    price = tuned.solution.price_of_life * tuned.policy.menu.pace
    slight = 1e-6 * np.ptp(tuned.policy.menu.rewards)
    promise = Promise(
        brief.origin.time,
        risk,
        planner.total,
        expected,
        float(price * (abs(price) > slight)) if priced and not tuned.constant else None,
        found.failures,
        found.lives,
        failures,
        lives,
        tuned.met,
        note,
        planner.target_life is not None,
    )
    usual = found.failures / found.lives
    ramps = brief.mission(brief.times[-1], 1, brief.stream("pieces")).slopes.any()
    risks = np.minimum(
        tuned.solution.risks * (found.failures + 0.5) / (tuned.solution.risk * found.lives + 0.5), 1.0
    )
    return replace(
        tuned.policy,
        promise=promise,
        cuts=brief.times[: None if ramps else 0],
        risks=np.full_like(risks, usual) if tuned.constant else risks,
        course=found.course,
    )
