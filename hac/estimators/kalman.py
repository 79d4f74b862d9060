"""The form that a Kalman filter takes for a model: plain, with quadrature, or as a bank of either."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy

from hac.errors import InputError
from hac.estimators.bank import MOST_SPLIT, BankFilter
from hac.estimators.base import Estimator
from hac.estimators.gaussian import GaussianFilter
from hac.estimators.quadrature.filter import QuadratureFilter
from hac.estimators.quadrature.groups import rough_groups
from hac.estimators.sensing import misread_doubts
from hac.estimators.shape import fixed_doubts
from hac.estimators.structure import bends, downstream, failing_states, is_affine, seen_states, upstream
from hac.model.distributions import as_law
from hac.model.equations import names_in, symbol
from hac.model.system import System
from hac.native.lower import evaluator

_UNSEEN, _SEEN = 0.03, 0.2
"""By what share one standard deviation must change a curve, for a prior to be cut up."""


def kalman_filter(
    system: System, settings: Estimator, plain: Callable[[bool], GaussianFilter], every_bend: bool
) -> GaussianFilter:
    """`plain(variances)` makes the filter that serves if no noise is rough; `every_bend` is for the UKF."""
    doubts = () if settings.variance_control else (*_bent_doubts(system), *misread_doubts(system))
    split = tuple(dict.fromkeys(doubts))[:MOST_SPLIT]
    groups = rough_groups(system, every_bend)
    inner = plain(bool(split)) if groups is None else QuadratureFilter(system, groups)
    return BankFilter(inner, split) if split else inner


def _bent_doubts(system: System) -> tuple[str, ...]:
    """The uncertain constants and first values on which a failure depends nonlinearly, the strongest first.

    Readings soon narrow what they see, so for that only a wide prior in the wear's own law counts.
    """
    eq = system.equations
    failing, seen = failing_states(eq), seen_states(eq)
    causes = upstream(eq, failing)
    doubts = [name for name in fixed_doubts(system) if name in causes]
    doubts += [name for name in sorted(failing - seen - set(doubts)) if as_law(system.values[name]).std]
    without_wear = replace(eq, dynamics={x: e for x, e in eq.dynamics.items() if x not in failing})
    unseen, direct, effects = downstream(eq, set(doubts) - seen), seen_states(without_wear), {}
    for name in doubts:
        moved = downstream(eq, [name])
        if name not in seen:
            rows, variables, between = moved & causes, unseen, moved
        else:  # a constant that shows only in the wear is learnt slowly, through whatever lies between
            between = set() if name in direct else moved - downstream(eq, failing) - {name}
            rows, variables = moved & failing, {name, *between}
        parts = [part for row in sorted(rows) for part in bends(eq.dynamics[row], {row, *variables})]
        own = tuple(part for part in parts if name in names_in([part]))
        indirect = any(not is_affine(part, between) for part in parts if part not in own)
        effect, least = _effect(system, name, own), _SEEN if name in seen else _UNSEEN
        if effect > least or indirect:
            effects[name] = max(effect / least, 2.0 * indirect)
    return tuple(sorted(effects, key=effects.__getitem__, reverse=True))


def _effect(system: System, name: str, parts: tuple[sympy.Basic, ...]) -> float:
    """The greatest share by which one standard deviation changes these formulas, where nothing else is at 0."""
    eq, law = system.equations, as_law(system.values[name])
    if all(is_affine(part, [name]) and part.is_Mul and symbol(name) in part.args for part in parts):
        return 0.0 if not parts else law.std / abs(law.mean) if law.mean else math.inf
    others = (*eq.states, *eq.inputs)
    values = dict(zip(eq.constants, system.constants(), strict=True)) | {"time": system.dt}
    values |= {key: value or 1.0 for key, value in zip(others, system.means(others), strict=True)}
    values |= {key: noise.mean or noise.std for key, noise in system.noises.items()}
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        low, middle, high = (evaluator(parts)(values | {name: law.mean + k * law.std}) for k in (-1, 0, 1))
        shares = np.maximum(abs(high - middle), abs(low - middle)) / abs(middle)
        if not np.isnan(shares).any():
            return float(shares.max())
    return law.std / abs(law.mean) if law.mean else math.inf
