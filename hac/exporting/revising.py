"""`revise` for a filter with bookkeeping, whose own `widen` and `reset` are Python, to serve any inner filter."""

import math
from typing import Any

from hac.aliases import Floats
from hac.estimators.base import Filter, Revise
from hac.estimators.bookkeeping.filter import Bookkeeper
from hac.estimators.bookkeeping.kernels import Books
from hac.estimators.bookkeeping.shadows import SHADOWS
from hac.native.kernel import kernel


def revising(estimate: Filter) -> Revise[Any]:
    if not isinstance(estimate, Bookkeeper):
        return estimate.revise
    inner = estimate.inner.revise

    @kernel
    def revise_books(f: Books, variance: Floats, means: Floats) -> None:
        n, s = len(f.places), f.shadows
        for i in range(n):
            f.after[i], f.after[n + i] = variance[f.places[i]], means[f.places[i]]
            for lane in range(SHADOWS if s.fatigues and not math.isnan(f.after[n + i]) else 0):
                s.block[i, lane] = f.after[n + i]
        inner(f.inner, f.after[:n], f.after[n : 2 * n])
        for i in range(len(f.flags)):
            if not math.isnan(means[f.flags[i]]):
                f.working[i] = means[f.flags[i]] >= 0.5
        for k in range(s.fatigues):
            if not math.isnan(means[f.damages[k]]):
                f.owed[k] = 0.0
                for lane in range(SHADOWS):
                    s.block[s.counts + k, lane] = 0.0

    return revise_books
