"""Miner's sum over rainflow cycles, without a stack (Brokate, Dressler and Krejčí 1996).

A play operator of width h follows the stress s by p ← clip(p, s - h/2, s + h/2). In a half cycle of range S it
travels max(S - h, 0). So a weighted sum of the travels of several counts any broken line d(S) for each cycle,
and the corners of that line are put on the S-N curve, d = 1 / N(S). No operator is wider than the range of all
stress so far, which counts the cycles that never close as halves, as ASTM E1049 does.

This memory moves once after each step, however long. Its dynamics say where to: see `Equations.after_step`.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hac.aliases import Floats
from hac.errors import InputError
from hac.model.equations import REACH, Counter, Equations, names_in, symbol
from hac.native.functions import Where, clip, less, maximum, minimum
from hac.native.special import power

UNSTARTED = -1.0
"""The range of the stress before its first value. With n times this, counting starts after n steps."""

_LIVES = (1e12, 1.0)  # in cycles, at the two ends of the ranges that are counted by default
_SPACING = 0.43  # between two corners, in the logarithm of the life
_CLEAR = 4.0  # times the smallest range: what a random stress must span, to lose under 2 % below that
_MOST_CORNERS, _EDGE = 200, 1e-3


@dataclass(frozen=True)
class Curve:
    """An S-N curve in stress ranges. It has the slope `slope` above the knee, and `second_slope` below."""

    strength: float
    cycles: float
    slope: float
    knee: float
    second_slope: float
    endurance: float
    ranges: tuple[float, float] | None

    def damage(self, ranges: Floats) -> Floats:
        """1 / N, whatever the endurance limit."""
        bend = (ranges / np.maximum(ranges, self.knee)) ** (self.second_slope - self.slope)
        return np.asarray((ranges / self.strength) ** self.slope * bend / self.cycles)

    def range_for(self, life: float) -> float:
        upper = self.strength * (self.cycles / life) ** (1 / self.slope)
        return float(
            upper
            if upper >= self.knee
            else self.knee * (upper / self.knee) ** (self.slope / self.second_slope)
        )

    def operators(self) -> tuple[Floats, Floats, float]:
        """The width and the weight of each, and the largest range that they count rightly."""
        low, high = self.ranges or map(self.range_for, _LIVES)
        low = max(low, self.endurance)
        if not 0 < low < high < math.inf:
            raise InputError(
                f"a Fatigue would count the ranges from {low:g} to {high:g}. Check its endurance and ranges."
            )
        ends = [low, *([self.knee] if low < self.knee < high else []), high]
        corners, lifts = [low], []
        for a, b in itertools.pairwise(ends):
            m = self.slope if a >= self.knee else self.second_slope
            count = math.ceil(m * math.log(b / a) / _SPACING)
            corners += np.geomspace(a, b, min(count, _MOST_CORNERS) + 1)[1:].tolist()
            # Between its corners a broken line lies above the curve, by this share on average.
            lifts += [m * (m - 1) * (math.log(b / a) / count) ** 2 / 12] * count
        if len(corners) > _MOST_CORNERS:
            raise InputError("the ranges of a Fatigue span too many decades of life. Narrow them.")
        heights = self.damage(np.array(corners)) / (1 + np.array([lifts[0], *lifts]))
        if low == self.endurance:
            corners, heights = [low * (1 - _EDGE), *corners], np.append(0.0, heights)
        heights[0] = 0.0
        return np.array(corners[:-1]), np.diff(np.diff(heights) / np.diff(corners), prepend=0.0) / 2, high


def curve_parameters(name: str) -> tuple[str, str]:
    """The names of the strength, and of the cycles that it stands."""
    return f"{name}_strength", f"{name}_cycles"


def range_warnings(eq: Equations, values: Mapping[str, float], names: Iterable[str]) -> list[str]:
    """For each of these fatigues whose stress, by its memory in `values`, has cycles that are not counted in full."""
    found = []
    for name in names:
        largest, (low, high) = values[eq.fatigues[name].memory[REACH]], eq.fatigues[name].ranges
        if largest > high or 0 < largest < _CLEAR * low:
            found.append(
                f"The stress of {name} has spanned {largest:.4g}, but only ranges from {low:.4g} to "
                f"{high:.4g} are counted in full. Check its units, or give the Fatigue other ranges."
            )
    return found


def counting_after(eq: Equations, steps: int) -> dict[str, float]:
    """The states with which each fatigue forgets its past, and starts again after so many steps."""
    return {counter.memory[REACH]: UNSTARTED * max(steps, 1) for counter in eq.fatigues.values()}


@functools.lru_cache(maxsize=64)
def with_fatigue(eq: Equations, name: str, curve: Curve) -> Equations:
    """The equations in which this state is Miner's sum. So far they have the stress as its dynamics."""
    stress = eq.dynamics[name]
    if noisy := names_in([stress]) & set(eq.noises):
        raise InputError(
            f"the stress of the Fatigue {name!r} uses the noise {min(noisy)!r}, so its cycles would depend on "
            "dt. Let the noise drive a State, and use that."
        )
    widths, weights, largest = curve.operators()
    s, reach, before, centre, last = (
        symbol(f"{name}.{part}") for part in ("stress", "range", "before", "centre", "last")
    )
    half = maximum(reach, 0) / 2
    plays, travels = {}, []
    for j, (h, weight) in enumerate(zip(widths.tolist(), weights.tolist(), strict=True)):
        p, gap = symbol(f"{name}.play_{j}"), minimum(half, h / 2)
        plays[p] = clip(p, s - gap, s + gap)
        travel = maximum(abs(s - p) - h / 2, 0) - maximum(h - before, 0) / 2
        travels.append(weight * Where(less(h, reach), travel, 0))
    targets = {
        s: stress,
        reach: Where(
            less(reach, UNSTARTED / 2), reach - UNSTARTED, maximum(reach, abs(s - centre) + reach / 2)
        ),
        last: sympy.Add(*travels),
        centre: clip(centre, s - half, s + half),
        **plays,
        before: reach,
    }
    memory = {x.name: e if eq.discrete else (e - x) / symbol("dt") for x, e in targets.items()}
    strength, cycles = map(symbol, curve_parameters(name))
    factor = power(curve.strength / strength, sympy.Float(curve.slope)) * curve.cycles / cycles
    straight, ranges = not (curve.knee or curve.endurance), (0.0 if curve.endurance else widths[0], largest)
    counter = Counter(tuple(memory), curve.slope, straight, tuple(widths), tuple(weights), ranges)
    return replace(
        eq,
        dynamics=eq.dynamics | {name: eq.moving(name, factor * last / symbol("dt"))} | memory,
        slow=eq.slow if name in eq.slow else {},
        fatigues=eq.fatigues | {name: counter},
    )
