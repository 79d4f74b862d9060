"""Another library's function as formulas: traced where the trace checks out, and else called back.

Code that was not written for tracing can take another path on symbols than on numbers, by testing a type or
swallowing an error. So a trace counts only if it matches the function at points far and near.
"""

import functools
import itertools
import math
import threading
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from hac.errors import InputError, from_users_code
from hac.model.equations import names_in, symbol
from hac.model.quantities import Traced, decide, to_expression
from hac.native.functions import Where, external
from hac.native.lower import evaluator

MOST_PATHS = 64
POINTS = 240
_lock = threading.RLock()  # the originals keep their parameters in themselves, and predictions use threads


@dataclass(frozen=True)
class Function:
    """A foreign function from the named quantities' values to a list of results."""

    label: str
    names: tuple[str, ...]
    size: int
    make: Callable[[], Callable[[Sequence[Any]], Sequence[Any]]]
    """Gives the function on a copy of the original, so that no symbol is left behind in another."""


@dataclass(frozen=True)
class Translation:
    """A function with its formulas, or with the reason why it has none."""

    function: Function
    traced: tuple[Any, ...] | None
    reason: str = ""
    repeatable: bool = True
    """Whether an earlier answer may stand in for a call."""

    @property
    def uses(self) -> set[str]:
        return set(self.function.names) if self.traced is None else names_in(self.traced)

    def formulas(self) -> list[Any]:
        if self.traced is not None:
            return list(self.traced)
        f = self.function
        # Stages, padded samples and one-sided slopes ask for the same point again and again.
        call = functools.lru_cache(maxsize=256 * self.repeatable)(_on_numbers(f))
        return external(call, f.label, [symbol(name) for name in f.names], f.size)


def translate(function: Function, centre: dict[str, float], limits: dict[str, Any]) -> Translation:
    """Try to trace the function, and check the trace around the values in `centre`."""
    if not function.size:
        return Translation(function, ())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        samples = _samples(function, centre, limits)
        try:
            traced = _every_path(function)
            reason = _disagreement(function, traced, samples)
        except Exception as error:
            reason = "it cannot be traced: " + _brief(error)
    return Translation(function, None if reason else traced, reason)


def _brief(error: BaseException) -> str:
    """Where the trace stopped. The tracer's own words are advice on writing a `Model`, and would mislead."""
    places = [
        (str(frame.f_globals.get("__name__")), frame.f_code.co_name)
        for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    packages = [module.partition(".")[0] for module, _ in places]
    if places[-1][0] == __name__:
        return str(error)
    foreign = [(place, package) for place, package in zip(places, packages, strict=True) if package != "hac"]
    for (module, function), package in foreign:
        if package in ("numpy", "scipy", "pandas"):
            public = ".".join(itertools.takewhile(lambda part: not part.startswith("_"), module.split(".")))
            return f"it calls {public}.{function}, which needs plain numbers"
    if not foreign:
        return str(error).split(". ")[0][:200]
    where = f"{foreign[-1][0][1]}()"
    if "has no fixed value" in str(error.__cause__ or error):
        return f"{where} needs plain numbers, as the math module and arrays of floats do"
    return f"{where} does something that works only on plain numbers or arrays of them"


def _on_numbers(function: Function, strict: bool = False) -> Callable[..., list[float]]:
    original = function.make()

    def call(*values: float) -> list[float]:
        try:
            with _lock, np.errstate(all="ignore"):
                results = [np.asarray(result, float).item() for result in original(list(np.array(values)))]
        except (ValueError, ArithmeticError) as error:
            # As in compiled code: samples that have failed are still stepped, and may leave the domain.
            if strict or isinstance(error, InputError):
                raise
            return [math.nan] * function.size
        if len(results) != function.size:
            raise InputError(f"{function.label} gave {len(results)} values in place of {function.size}")
        return results

    return call


def _every_path(function: Function) -> tuple[Any, ...]:
    """Trace once for each way through the function's `if`s, and join the ways."""
    runs = 0

    def follow(answers: dict[Any, bool]) -> list[Any]:
        nonlocal runs
        if (runs := runs + 1) > MOST_PATHS:
            raise InputError(f"it has more than {MOST_PATHS} branches")
        opened: list[Any] = []

        def answer(e: Any) -> bool:
            is_condition = isinstance(e, sympy.logic.boolalg.Boolean) and not e.is_Symbol
            condition = e if is_condition else sympy.Ne(e, 0, evaluate=False)
            if condition not in answers and condition not in opened:
                opened.append(condition)
            if len(opened) > MOST_PATHS:
                raise InputError("it loops on a value that changes")
            return answers.get(condition, False)

        token = decide.set(answer)
        try:
            results = list(map(to_expression, function.make()([Traced(symbol(n)) for n in function.names])))
        finally:
            decide.reset(token)
        for i in reversed(range(len(opened))):
            other = follow(answers | dict.fromkeys(opened[:i], False) | {opened[i]: True})
            results = [Where(opened[i], a, b) for a, b in zip(other, results, strict=True)]
        return results

    return tuple(follow({}))


def _samples(function: Function, centre: dict[str, float], limits: dict[str, Any]) -> list[Any]:
    """Points, the function's results there, and how far rounding could move those."""
    rng, names = np.random.default_rng(0), function.names
    middle = np.array([centre[name] for name in names], float)
    low, high = np.array([limits.get(name, (-np.inf, np.inf)) for name in names], float).reshape(-1, 2).T
    call, samples = _on_numbers(function), []
    for k in range(POINTS):
        # In turn: all values a little off, and a few of them off by orders of magnitude or in sign.
        far = rng.random(len(names)) < (0.0, 0.1, 0.25, 0.6)[k % 4]
        wide = 10 ** rng.normal(0, rng.choice([0.3, 1, 2]), len(names)) * rng.choice(
            [1, 1, 1, -1], len(names)
        )
        factor = np.where(far, wide, 1 + rng.normal(0, 10 ** rng.uniform(-3, -0.5), len(names)))
        point = np.where(middle != 0, middle * factor, np.where(far, wide, factor - 1)) if k else middle
        point = np.clip(point, low, high)
        try:
            results = np.array(call(*point))
            nudged = [call(*point * (1 + 1e-12 * rng.normal(size=len(names)))) for _ in range(2)]
            again = call(*point)
        except Exception:
            continue
        if not np.array_equal(results, again, equal_nan=True):
            raise InputError(
                f"{function.label} gives different results for the same arguments. It must keep no state and "
                "draw no random numbers, since filters and predictors call it many times a step."
            )
        if np.isfinite(np.vstack([results, nudged])).all():
            samples.append(
                (point, results, 1e-11 * abs(results) + 20 * abs(np.array(nudged) - results).max(axis=0))
            )
    if not samples:
        with from_users_code(function.label):
            _on_numbers(function, strict=True)(*middle)
        raise InputError(
            f"{function.label} gives no finite result near the initial state. Set initial and inputs."
        )
    return samples


def _disagreement(function: Function, traced: tuple[Any, ...], samples: list[Any]) -> str:
    if len(samples) < POINTS // 8:
        return "it is defined at too few points to check its trace"
    compiled = evaluator(traced)
    for point, results, slack in samples:
        found = compiled(dict(zip(function.names, point, strict=True)))
        if len(wrong := np.flatnonzero(~(abs(found - results) <= slack))):
            return f"its trace gives {found[wrong[0]]:.12g} where it gives {results[wrong[0]]:.12g}"
    return ""
