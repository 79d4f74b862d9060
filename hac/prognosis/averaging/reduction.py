"""A closed loop as slow equations, and the loop with those states held still that measures their terms.

The rate of a slow state is split into a sum of a(slow) × b(fast). Only the b need bursts, so a wear rate or a
crack's length that merely multiplies them stays exact, and takes no axis in the table.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import sympy
from sympy import Expr

from hac.controllers.base import Law, own
from hac.controllers.closed_loop import limited_commands
from hac.model.equations import Equations, blows, names_in, symbol
from hac.native.functions import Floor, Shock, Where, less, maximum
from hac.prognosis.couplings import formulas, margins, rewritten, sources, with_constant_states
from hac.prognosis.signals import as_number
from hac.prognosis.totals import TOTAL, channels

_MOST_TERMS = 8
Terms = list[tuple[Expr, Expr]]


@dataclass(frozen=True, eq=False)
class Reduction:
    slow: Equations
    """Rates in the slow states, the reference, the time, the `terms` and the noises that act on them directly."""
    gaps: tuple[Expr, ...]
    """The slow part of the distance to each way of failing. Those that have a fast part come first."""
    modes: tuple[int, ...]
    axes: dict[str, Expr]
    """What the bursts depend on: its name in `frozen`, and its formula in the slow equations."""
    frozen: Equations
    law: Law
    terms: tuple[str, ...]
    """The states of the frozen loop that add up each term."""
    swings: tuple[Expr, ...]
    """The fast parts of the distances."""
    swing_sums: tuple[str, ...]
    cycling: dict[str, Expr]
    """For each fatigue whose stress moves with an axis, its damage for one count. See `slow_cycles`."""
    rough: bool
    """Whether noise drives a slow state that such a stress moves with."""


def direct_noises(model: Equations, law: Law, slow: tuple[str, ...]) -> tuple[str, ...]:
    """The noises that act on slow states alone, linearly, and with a factor that is slow too."""
    return reduce(model, law, slow, (), (), frozenset(), frozenset()).slow.process_noises


@functools.lru_cache(maxsize=64)
def reduce(
    model: Equations,
    law: Law,
    slow: tuple[str, ...],
    signals: tuple[Expr, ...],
    cycles: tuple[Expr, ...],
    zeros: frozenset[str],
    still: frozenset[str],
) -> Reduction:
    """`signals` and `cycles` are the slow and the fast functions of time. `zeros` and `still` name the
    constants that are zero and the noises that do not vary, so that what they switch off costs nothing."""
    named = {f"signal.{i}": e for i, e in enumerate(signals)} | {"signal.time": symbol("time")}
    table = {e: symbol(k) if isinstance(e, Expr) else less(0.5, symbol(k)) for k, e in named.items()}
    table |= {e: e for e in cycles} | {symbol(name): sympy.S.Zero for name in zeros}
    table |= {symbol(name): symbol(f"mean.{name}") for name in still}
    commands = {name: e.xreplace(table) for name, e in limited_commands(model, law).items()}
    moving = {*formulas(model, law), "time"}
    passed = {symbol(name): e for name, e in commands.items() if not names_in([e]) & moving}

    def change(e: Expr) -> Expr:
        return e.xreplace(table).xreplace(passed)

    ways = [(mode, change(e)) for mode, e in margins(model)]
    law = replace(law, commands={k: e for k, e in law.commands.items() if symbol(k) not in passed})
    model, law = rewritten(replace(model, failures={}, slow={}), law, change)
    given = formulas(model, law)
    wanted = [*(e for _, e in ways), *(symbol(name) for name in slow if name.startswith(TOTAL))]
    slow = tuple(name for name in slow if name in sources(model, law, wanted))
    rates = {name: _rate(model, name, given[name]) for name in slow}
    held = {*slow, *channels(model, law), *named}
    fast = {*given, *model.noises, "time"} - held
    direct = _direct(model, law, rates, wanted, fast, held)
    split = functools.partial(_split, slow=held | direct, fast=fast - direct)

    sums: dict[str, Expr] = {}
    rates = {
        name: _with_mean_shocks(
            rate, lambda e: _averaged(split(e), fast - direct, sums, "term"), direct, fast
        )
        for name, rate in rates.items()
    }
    # A total's terms are totals of the frozen loop, so that bursts add them up as the simulator would.
    dynamics = {
        name: _averaged(split(rate), fast - direct, sums, TOTAL * name.startswith(TOTAL) + "term")
        for name, rate in rates.items()
    }
    parts = [(mode, *_gap_and_swing(split(e), fast)) for mode, e in ways]
    parts.sort(key=lambda part: part[2] == 0)
    swings = tuple(swing for _, _, swing in parts if swing != 0)
    swing_sums = {f"swing.{i}": e for i, e in enumerate(swings)}
    axes = sorted(held & sources(model, law, [*sums.values(), *swings], held))

    causes = {k: held & sources(model, law, [model.stress(k)], held) for k in model.fatigues if k in slow}
    cycling = {name: model.damage_per_count(name) for name, found in causes.items() if found}
    driven = names_in(rates[k] for found in causes.values() for k in found if k in rates)

    back = {symbol(name): as_number(e) for name, e in named.items()}
    frozen, frozen_law = _frozen(model, law, sorted(held), sums | swing_sums)
    dynamics = {name: e.xreplace(back) for name, e in dynamics.items()}
    return Reduction(
        slow=replace(model, dynamics=dynamics, discrete=False, sensors={}, delays={}),
        gaps=tuple(gap.xreplace(back) for _, gap, _ in parts),
        modes=tuple(mode for mode, _, _ in parts),
        axes={name: symbol(name).xreplace(back) for name in axes},
        frozen=frozen,
        law=frozen_law,
        terms=tuple(sums),
        swings=swings,
        swing_sums=tuple(swing_sums),
        cycling=cycling,
        rough=bool(driven & direct),
    )


def _rate(model: Equations, name: str, formula: Expr) -> Expr:
    if name not in model.dynamics:
        return (formula - symbol(name)) / own("dt")
    return (formula - symbol(name)) / symbol("dt") if model.discrete else formula


def _direct(
    model: Equations, law: Law, rates: Mapping[str, Expr], ways: list[Expr], fast: set[str], held: set[str]
) -> set[str]:
    given, bearing = formulas(model, law), sources(model, law, ways)
    elsewhere = names_in(e for name, e in given.items() if name in bearing and name not in held)
    elsewhere |= names_in(part for e in rates.values() for part in e.atoms(sympy.Rel, Floor))
    candidates = (names_in(rates.values()) & set(model.process_noises)) - elsewhere
    return {w for w in candidates if not names_in(e.diff(symbol(w)) for e in rates.values()) & fast}


def _with_mean_shocks(rate: Expr, mean: Callable[[Expr], Expr], direct: set[str], fast: set[str]) -> Expr:
    """The rate with shocks that depend on nothing fast, and have the same mean and variance. Bursts would see few."""
    rest, factors = blows(rate)
    for shock, gain in factors.items():
        pace, chance, *law, growth = shock.args
        if chance.name in direct and names_in([pace, gain]) & fast:
            size, squares = (mean(pace * x) for x in (abs(gain), gain**2))
            often = size**2 / maximum(squares, 1e-300) + 1e-300
            rest += mean(pace * gain) / often * Shock(often, chance, *law, mean(pace * growth) / often)
        else:
            rest += gain * shock
    return rest if factors else rate


def _averaged(terms: Terms, fast: set[str], sums: dict[str, Expr], prefix: str) -> Expr:
    """The rate with a symbol for each fast term. `sums` gains the term under that name."""
    groups: dict[Expr, Expr] = {}
    for a, b in terms:
        groups[a] = groups.get(a, 0) + b
    rate = sympy.S.Zero
    for a, b in groups.items():
        if names_in([b]) & fast:
            name = next((key for key, e in sums.items() if e == b), f"{prefix}.{len(sums)}")
            sums[name], b = b, symbol(name)
        rate += a * b
    return rate


def _gap_and_swing(terms: Terms, fast: set[str]) -> tuple[Expr, Expr]:
    swing = [a * b for a, b in terms if names_in([b]) & fast]
    return sympy.Add(*(a * b for a, b in terms if not names_in([b]) & fast)), sympy.Add(*swing)


def _split(e: Expr, slow: set[str], fast: set[str]) -> Terms:
    """Pairs (a, b) whose products add up to e, where no a is fast. Slow names stay in b only where they must."""
    names, one = names_in([e]), sympy.S.One
    if not names & slow:
        return [(one, e)]
    split = functools.partial(_split, slow=slow, fast=fast)
    if not names & fast and not (e.is_Add or e.is_Mul):
        return [(e, one)]
    found: Terms = []
    if e.is_Add:
        found = [term for part in e.args for term in split(part)]
        return found if len(found) <= _MOST_TERMS else _gathered(found, fast)
    if e.is_Mul:
        factors = [split(part) for part in e.args]
        if sympy.prod(map(len, factors)) > _MOST_TERMS:
            factors = [[(one, x) if names_in([x]) & fast else (x, one)] for x in e.args]
        found = [tuple(map(sympy.prod, zip(*pairs, strict=True))) for pairs in itertools.product(*factors)]
    elif e.is_Pow and not names_in([e.exp]) & (slow | fast) and len(base := split(e.base)) == 1:
        a, b = base[0] if e.exp.is_Integer else (maximum(x, -x) for x in base[0])
        found = [(a**e.exp, b**e.exp)]
    elif isinstance(e, sympy.Abs) and len(inside := split(e.args[0])) == 1:
        found = [(abs(a), abs(b)) for a, b in inside]
    elif isinstance(e, sympy.exp):
        apart, rest = sympy.sift(
            sympy.Add.make_args(e.args[0]), lambda x: not names_in([x]) & fast, binary=True
        )
        found = [(sympy.exp(sympy.Add(*apart)), sympy.exp(sympy.Add(*rest)))]
    elif isinstance(e, Where):
        condition, yes, no = e.args
        if not names_in([condition]) & fast:
            found = [(Where(condition, a, 0), b) for a, b in split(yes)]
            found += [(Where(condition, 0, a), b) for a, b in split(no)]
        elif (names - names_in([condition])) & slow:  # else all are axes anyway, and the whole is smoother
            found = [(a, Where(condition, b, 0)) for a, b in split(yes)]
            found += [(a, Where(condition, 0, b)) for a, b in split(no)]
    return [(a, b) for a, b in found if b != 0] if found else [(one, e)]


def _gathered(terms: Terms, fast: set[str]) -> Terms:
    """The same sum with all that is not fast as one term."""
    gap, _ = _gap_and_swing(terms, fast)
    return [(gap, sympy.S.One), *((a, b) for a, b in terms if names_in([b]) & fast)]


def _frozen(model: Equations, law: Law, held: list[str], sums: Mapping[str, Expr]) -> tuple[Equations, Law]:
    """The loop with the `held` quantities as constant states, and a state that adds up each of `sums`."""
    mine = {own(name).name: name for name in law.updates}
    law = replace(law, updates=law.updates | {mine[name]: symbol(name) for name in held if name in mine})
    model = with_constant_states(model, (name for name in held if name not in mine))
    adding = {name: symbol(name) + e * symbol("dt") if model.discrete else e for name, e in sums.items()}
    delays = {name: cells for name, cells in model.delays.items() if name not in held}
    return replace(model, dynamics=model.dynamics | adding, delays=delays), law
