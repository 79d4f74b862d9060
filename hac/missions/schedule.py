"""A reference as a function of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hac.aliases import Floats, Ints


@dataclass(frozen=True)
class Schedule:
    """A piecewise linear reference, for one future or for many.

    Piece k starts at `times[k]`, at `values[future, k, channel]`, and changes by `slopes[future, k, channel]`
    per unit of time. It has the weight `weights[k]` in the tracking cost. The last piece has no end.
    """

    times: Any
    values: Any
    slopes: Any
    weights: Any

    @classmethod
    def constant(cls, value: ArrayLike, start: float = 0.0) -> "Schedule":
        values = np.array(value, float).reshape(1, 1, -1)
        return cls(np.array([start]), values, np.zeros_like(values), np.ones(1))

    def futures(self, which: Ints) -> "Schedule":
        """The futures of these samples. With fewer futures than samples, they are dealt round."""
        if len(self.values) == 1:
            return self
        which = which % len(self.values)
        return Schedule(self.times, self.values[which], self.slopes[which], self.weights)

    def branched(self, which: Ints, time: float, rng: np.random.Generator) -> "Schedule":
        """The futures of these samples, with what chance decides after this time drawn anew for each."""
        return self.futures(which)

    def piece(self, time: ArrayLike) -> Any:
        """The position of the piece in force at each time."""
        return np.maximum(self.times.searchsorted(time, side="right") - 1, 0)

    def at(self, time: ArrayLike) -> Floats:
        """The value of each channel at a time, or at each of several, in the first future."""
        return self.on(np.ravel(time)).values[0].reshape(*np.shape(time), -1)

    def lengths(self, end: float) -> Any:
        """How long each piece lasts, if the last ends at `end`."""
        return np.append(self.times[1:], end) - self.times

    def ends(self, end: float) -> Any:
        """The values at the end of each piece."""
        return self.values + self.slopes * self.lengths(end)[:, None]

    def amount(self, end: float) -> float:
        """The integral up to `end` of the first future's channels, each taken by its size."""
        part = self.between(self.times[0], end)
        return float(part.lengths(end) @ abs(part.values[0] + part.ends(end)[0]).sum(axis=1) / 2)

    def levels(self, start: float, end: float, futures: int) -> Floats:
        """The values, one to a row, with which the pieces of this stretch begin and end in the first few futures."""
        ahead = self.futures(np.arange(futures)).between(start, end)
        return np.concatenate([*ahead.values, *ahead.ends(end)])

    def on(self, times: ArrayLike) -> "Schedule":
        """The pieces that start at `times`. It is the same reference if they include this one's own."""
        times = np.asarray(times, float)
        k = self.piece(times)
        values = self.values[:, k] + self.slopes[:, k] * (times - self.times[k])[:, None]
        return Schedule(times, values, self.slopes[:, k], self.weights[k])

    def between(self, start: float, end: float, also: Floats | Sequence[float] = ()) -> "Schedule":
        """The stretch from `start` to `end`, with further cuts at the times in `also`."""
        first, last = self.times.searchsorted((start, end))
        cuts = np.concatenate([self.times[first:last], also])
        cuts = cuts[(cuts > start) & (cuts < end)]
        return self.on(np.union1d([start], cuts) if len(cuts) else [start])
