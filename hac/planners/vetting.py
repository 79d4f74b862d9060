"""What becomes of a plan before it acts: its decisions are kept within their bounds, and the loop stable."""

from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.planners.base import Plan
from hac.planners.outlook import Outlook
from hac.planners.stability import loop_growth

_CUT = "The limits cut back what a plan asked for, so it is reported as it was applied"
KEPT = "A plan's settings would have made the loop unstable, so the former ones were kept"
_UNSTABLE = "The loop seemed unstable under both a plan's settings and the former ones, so the less unstable were used"


def vetted(plan: Plan, previous: Plan, outlook: Outlook) -> Plan:
    """The plan with no decision out of its bounds, and the former settings in place of any that are unstable."""
    planner, now = outlook.planner, outlook.time
    settings = planner.settings_under(plan, plan.times)
    if not planner.decisions:
        return plan
    names = [decision.name for decision in planner.decisions]
    within = {name: settings[:, names.index(name)] for name in plan.decisions}
    if not all(np.allclose(plan.decisions[name], x, rtol=1e-9, atol=0) for name, x in within.items()):
        plan = _noted(plan, _CUT)
    plan = replace(plan, decisions=within)

    first = max(int(np.searchsorted(plan.times, now, side="right")) - 1, 0)
    rows = np.vstack([planner.settings_under(previous, [now]), settings[first:]])
    times = np.maximum(np.append(now, plan.times[first:]), now)
    references = outlook.apply(plan, outlook.expected, outlook.horizon).at(times)[:, : -len(names)]
    cloud = outlook.origin.filled(outlook.estimate.moments()[0][:, None], outlook.stream("stability"))
    growth = loop_growth(cloud, np.hstack([references, rows]))
    if not growth[1:].any():
        return plan
    for k in range(1, len(rows)):
        if growth[k] > growth[k - 1]:
            rows[k], growth[k] = rows[k - 1], growth[k - 1]
    settings[first:] = rows[1:]
    kept = replace(plan, decisions=dict(zip(names, settings.T, strict=True)))
    return _noted(kept, _UNSTABLE if growth[1:].any() else KEPT)


def as_applied(plan: Plan, outlook: Outlook) -> Plan:
    """The plan with the offsets that the limits let through.

    Where that depends on the demand of the moment, an offset is only cut to the most that any demand leaves room for.
    """
    planner, demand = outlook.planner, outlook.ranges
    if not demand.size:
        return _noted(replace(plan, offsets=0 * plan.offsets), _CUT) if plan.offsets.any() else plan
    low, high = (limit - demand for limit in planner.limits_for_demand(demand))
    least, most = planner.limited_for_demand(demand[:, None], plan.offsets) - demand[:, None]
    grain = 1e-9 * abs(demand).max(axis=0)
    applied = np.where(
        abs(most - least) <= grain, least, np.clip(plan.offsets, low.min(axis=0), high.max(axis=0))
    )
    changed = abs(applied - plan.offsets) > grain + 1e-9 * abs(plan.offsets)
    if not changed.any():
        return plan
    reported = replace(plan, offsets=np.where(changed, applied, plan.offsets))
    # One offset for all channels, or a search within the reach, leaves it to the limits to stop each channel.
    beyond = _beyond(plan.offsets, outlook.reach, grain.max())
    by_channel = plan.offsets.shape[1] > 1 and not planner.offsets_only
    cut = (changed & (plan.offsets != 0)).any() if by_channel else beyond
    return _noted(reported, _CUT) if cut else reported


def _beyond(offsets: Floats, reach: tuple[float, float], grain: float) -> bool:
    return bool(offsets.min() < reach[0] - grain or offsets.max() > reach[1] + grain)


def _noted(plan: Plan, note: str) -> Plan:
    return plan if note in plan.note else replace(plan, note=f"{plan.note.rstrip('.')}. {note}".lstrip(". "))
