"""Shocks: a compound Poisson process whose rate may be a formula.

A noise is held over a span, which is a sample or a long step. Each process has two noises, that span and a
uniform number, from which `native.compound` makes the sum of all the shocks in the span, for the rate at hand.
Where the noise is switched off the span is 0, and the shocks flow at their mean.
"""

import functools
from dataclasses import replace

import sympy

from hac.errors import InputError
from hac.model.equations import Equations, Named, names_in, shock_noises, symbol
from hac.native.functions import Floor, Shock, positive


@functools.lru_cache(maxsize=64)
def with_shocks(eq: Equations, rates: Named) -> Equations:
    """The equations with the flow of each kind of shock written out. So far it is a noise of that name."""
    for name, rate in rates:
        if noisy := names_in([rate]) & set(eq.noises):
            raise InputError(f"the rate of the Shocks {name!r} uses the noise {min(noisy)!r}. Use a State.")
        if name in names_in([*eq.sensors.values(), *eq.failures.values(), *eq.totals.values()]):
            raise InputError(
                f"the Shocks {name!r} can only act on states. Add them up in a State, and use that."
            )
    dynamics, slow = (
        {state: _written_out(eq, state, e, rates, discrete) for state, e in group.items()}
        for group, discrete in ((eq.dynamics, eq.discrete), (eq.slow, False))
    )
    names = tuple(dict(rates))
    noises = (*eq.noises, *(noise for name in names for noise in shock_noises(name)))
    return replace(eq, dynamics=dynamics, slow=slow, noises=noises, shocks=names)


def _written_out(eq: Equations, state: str, e: sympy.Expr, rates: Named, discrete: bool) -> sympy.Expr:
    flows = {}
    for name, rate in rates:
        gain = e.diff(symbol(name))
        curved = names_in([gain]) & set(eq.noises) or name in names_in(e.atoms(sympy.Rel, Floor))
        if curved and not discrete:
            raise InputError(
                f"the rate of {state!r} is not linear in the Shocks {name!r}. Multiply them by a formula that "
                "has no noise, and give their size the law that you want."
            )
        growth = sympy.S.Zero if curved else gain.diff(symbol(state))
        law = (symbol(f"{part}.{name}") for part in ("mean", "scale", "kind", "first", "second"))
        flow = Shock(positive(rate), *map(symbol, shock_noises(name)), *law, growth)
        flows[symbol(name)] = flow * symbol("dt") if discrete else flow
    return e.xreplace(flows)


def with_normal_shocks(eq: Equations) -> Equations:
    """The equations with white noise of the same mean and variance for the shocks, as a Gaussian filter has it.

    The first noise of each process stands for a standard normal one.
    """

    def white(
        rate: sympy.Expr, noise: sympy.Symbol, span: sympy.Expr, mean: sympy.Expr, *law: sympy.Expr
    ) -> sympy.Expr:
        name = next(name for name in eq.shocks if noise.name in shock_noises(name))
        power = rate * ((law[0] * mean) ** 2 + symbol(f"variance.{name}"))
        return rate * mean + sympy.sqrt(power / (symbol("dt") if eq.discrete else 1) + 1e-300) * noise

    dynamics = {name: e.replace(Shock, white) for name, e in eq.dynamics.items()}
    return replace(eq, dynamics=dynamics, slow={})
