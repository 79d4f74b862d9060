"""The part of a model that a filter follows.

It has no memory of stress cycles and no thresholds of hazards. Whether a part works is an input, and so is the
count of a fatigue that acts on something else. The integral of each hazard stays, since survival makes the states
with a small one more likely.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import sympy

from hac.estimators.structure import seen_states
from hac.model.distributions import Normal
from hac.model.equations import LAST, Equations, hazard_states, names_in, shock_noises, substitute, symbol
from hac.model.shocks import with_normal_shocks
from hac.model.system import System
from hac.native.special import Whole

_CERTAIN = 30.0  # the integral of a hazard that nothing survives


class Tally(NamedTuple):
    """A fatigue as a count, times a weight that holds all the uncertain constants which only scale it."""

    count: sympy.Expr
    """What the last step added."""
    weight: sympy.Expr
    input: str | None
    """Under this name the filter is given the count's rate, if the damage acts on something."""


def needs_bookkeeping(eq: Equations) -> bool:
    return bool(eq.hidden or eq.spared or eq.shocks)


@functools.lru_cache(maxsize=64)
def tallies(eq: Equations) -> dict[str, Tally]:
    fixed, found = [symbol(name) for name in eq.states if eq.rate(name) == 0], {}
    for name, counter in eq.fatigues.items():
        stress, last = eq.stress(name), symbol(counter.memory[LAST])
        known, weight = eq.damage_per_count(name).as_independent(*fixed, as_Add=False)
        factors = [x for x in sympy.Mul.make_args(stress) if x.free_symbols and x.free_symbols <= set(fixed)]
        gain = Whole(abs(sympy.Mul(*factors))) ** counter.slope if factors and counter.straight else 1
        others = (e for key, e in eq.dynamics.items() if key != name)
        acts = name in names_in(others) | seen_states(eq)
        found[name] = Tally(last * known / gain, weight * gain, last.name if acts else None)
    return found


def followed(system: System, normal: bool) -> System:
    """With `normal`, shocks are white noise."""
    eq = system.equations
    if not needs_bookkeeping(eq):
        return system
    noises = {shock_noises(name)[0]: Normal(0.0, 1.0) for name in eq.shocks if normal}
    return replace(system, equations=_followed(eq, normal), noises=system.noises | noises)


@functools.lru_cache(maxsize=64)
def _followed(eq: Equations, normal: bool) -> Equations:
    thresholds = dict.fromkeys((hazard_states(mode)[1] for mode in eq.hazards), _CERTAIN)
    dynamics = {
        name: e for name, e in eq.dynamics.items() if name not in {*eq.memory, *eq.flags, *thresholds}
    }
    for name, tally in tallies(eq).items():
        dynamics[name] = eq.moving(name, tally.weight * symbol(tally.input) if tally.input else sympy.S.Zero)
    plain = replace(
        eq,
        dynamics=dynamics,
        inputs=(*eq.inputs, *eq.flags, *(tally.input for tally in tallies(eq).values() if tally.input)),
        sensors={name: e for name, e in eq.sensors.items() if name not in eq.flags},
        failures=substitute(eq.failures, thresholds),
        slow={},
        hazards=(),
        spared=(),
        fatigues={},
    )
    return with_normal_shocks(plain) if normal and eq.shocks else plain
