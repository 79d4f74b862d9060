"""Turning shocks, fatigue, hazards and spare parts into plain states, noises and failures."""

import contextlib
import warnings
from collections.abc import Mapping

import sympy

from hac.errors import InputError
from hac.model.assembly import Assembly, groups_of, parts_of
from hac.model.declare import Declaration, Fatigue, Model, Shocks, members
from hac.model.distributions import Distribution, Uncertain, Uniform
from hac.model.equations import REACH, Equations, hazard_states, shock_noises, symbol
from hac.model.fatigue import UNSTARTED, with_fatigue
from hac.model.hazards import THRESHOLD, with_hazards
from hac.model.redundancy import with_couplings, with_redundancy
from hac.model.shocks import with_shocks

Formulas = Mapping[str, sympy.Expr]


def with_additions(
    model: type, eq: Equations, paces: Formulas, hazards: Formulas, couplings: Formulas
) -> Equations:
    """`paces` are the rates of shocks that the model has returned."""
    declared, rates = members(model), {}
    for name, item in declared.items():
        if isinstance(item, Fatigue):
            eq = with_fatigue(eq, name, item.curve)
        elif isinstance(item, Shocks):
            if (item.rate is None) != (name in paces):
                raise InputError(
                    f"{model.__name__} must give the rate of the Shocks {name!r} once: as rate=, or as a "
                    "formula that it returns under that name"
                )
            rates[name] = paces.get(name, symbol(f"{name}_rate"))
    eq = with_hazards(eq, tuple(hazards.items())) if hazards else eq
    eq = with_shocks(eq, tuple(rates.items())) if rates else eq
    eq = with_couplings(eq, tuple(couplings.items())) if couplings else eq
    for group in groups_of(model):
        eq = with_redundancy(eq, group)
    return eq


def warn_of_slips(model: type[Model], instance: Model) -> None:
    """Warn of what looks meant for hac, and is ignored. It is no error, since a model may use these names itself."""
    assembled, name = bool(parts_of(model)), model.__name__
    ignored = {} if assembled else {"couplings": "only an Assembly has couplings"}
    for meant, base in (("hazards", Assembly if assembled else Model), ("couplings", Assembly)):
        if getattr(model, meant, None) is getattr(base, meant):
            ignored[meant[:-1]] = f"the name that it looks for is {meant}"
    for slip, why in ignored.items():
        formulas = None
        with contextlib.suppress(Exception):
            formulas = getattr(instance, slip)()
        if isinstance(formulas, dict):
            warnings.warn(f"hac ignores {name}.{slip}(): {why}.", stacklevel=2)
    if assembled and isinstance(getattr(model, "needed", None), Declaration):
        warnings.warn(f"{name} needs all of its parts, since `needed` is not a plain number.", stacklevel=2)


def hidden_values(eq: Equations) -> dict[str, Uncertain]:
    """The first values of the states that have been added."""
    values: dict[str, Uncertain] = {name: 0.0 for name in eq.states if name in eq.hidden}
    values |= {hazard_states(mode)[1]: THRESHOLD for mode in eq.hazards}
    return values | {counter.memory[REACH]: UNSTARTED for counter in eq.fatigues.values()}


def shock_laws(eq: Equations) -> dict[str, Distribution]:
    """Laws with the means at which the noises of shocks rest. `System.laws` says how they are drawn."""
    laws = Uniform(0, 1), Uniform(-1, 1)
    return {noise: law for name in eq.shocks for noise, law in zip(shock_noises(name), laws, strict=True)}
