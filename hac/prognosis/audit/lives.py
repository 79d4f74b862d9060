"""The audit by whole lives: the same samples run to failure both ways, and their quantiles are compared."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hac.aliases import Floats, Ints
from hac.prognosis.audit.counts import Count, noted, rate_and_spread
from hac.prognosis.audit.finding import Finding, judged, tolerance
from hac.prognosis.method import Cloud, Lives, Method, Trip

_REPEATS = 3  # of each sample by the shortcut, which is cheap
_RESAMPLES = 40
_STRAYS = 3  # true lives that end well before all of the shortcut's, which chance cannot explain


def compare(
    method: Method,
    cloud: Cloud,
    trip: Trip,
    truth: Callable[[int], Lives],
    counts: list[int],
    risk: float,
    slight: Mapping[str, float],
) -> Finding | None:
    """`truth` gives the true lives of the first so many samples. Each of `counts` is tried until it is clear.

    With all of the cloud, a shortcut that cannot be told from the truth agrees: it is then as good as the same
    prediction with every sample run. With fewer that is not shown, and the answer is None. `slight` has a
    negligible rate for each total that is to be compared too.
    """
    rng = np.random.default_rng(cloud.keys[0])
    for count in counts:
        which = np.tile(np.arange(count), _REPEATS if method.noises(cloud) else 1)
        quick = method.run(
            cloud.take(which, rng), replace(trip, reference=trip.reference.futures(which[:count]))
        )
        real = truth(count)
        true, quick_ends = real.end, quick.end.reshape(-1, count)
        if np.isnan(true).any() or np.isnan(quick_ends).any():
            both = np.isnan(true).any() and np.isnan(quick_ends).any()  # the prediction will say so
            return Finding(bool(both), reason="a state stops being a number in only one of the two")
        true, quick_ends = np.minimum(true, trip.end), np.minimum(quick_ends, trip.end)
        # A quantile with few lives below it is so uncertain that allowing for it would waste most of a small risk.
        levels = np.array([min(max(risk, (5 if risk >= 0.01 else 200) / count), 0.5), 0.05, 0.5, 0.95])
        # If few lives end within the trip, it is those few that must be compared.
        ended = 0.7 * max(np.mean(true < trip.end), np.mean(quick_ends < trip.end))
        levels = np.append(levels, [ended] * bool(_STRAYS / count < ended < 0.05))
        ends, draws = _quantiles(true[None], levels)[0], rng.integers(count, size=(_RESAMPLES, count))
        late = _quantiles(quick_ends.reshape(1, -1), levels)[0] - ends
        again = _quantiles(np.hstack(list(quick_ends[:, draws])), levels) - _quantiles(true[draws], levels)
        error, allowed = again.std(axis=0), tolerance(cloud, ends)
        first = quick_ends.min(keepdims=True)[0]
        strays = np.count_nonzero(true < first - tolerance(cloud, first))
        shown = abs(late) + 2 * error <= allowed
        shifted = (~shown & (abs(late) - 3 * error > allowed / 3)).any()
        refuted = shifted or strays >= max(_STRAYS, risk * count / 5)
        lived = true - cloud.time, quick_ends - cloud.time
        tallies = [_count(k, real.last[k], quick.last[k], *lived, draws, x) for k, x in slight.items()]
        wrong = {c.name: not (c.within(2) or c.within(-3, 1 / 3)) for c in tallies}
        clear = shown.all() and not strays and all(c.within(2) for c in tallies)
        if refuted or any(wrong.values()) or clear or count == len(cloud):
            found = judged(cloud, not refuted, ends, late, error, 0, float(ends[2]))
            found = replace(found, reason="it misses some early failures") if refuted > shifted else found
            return noted(found, tallies, wrong)
    return None


def _count(
    name: str,
    true: Floats,
    quick: Floats,
    true_lives: Floats,
    quick_lives: Floats,
    draws: Ints,
    slight: float,
) -> Count:
    quick = quick.reshape(quick_lives.shape)
    real = rate_and_spread(true, true_lives)
    again = rate_and_spread(np.hstack(list(quick[:, draws])), np.hstack(list(quick_lives[:, draws])))
    error = (again - rate_and_spread(true[draws], true_lives[draws])).std(axis=0)
    off = rate_and_spread(quick.ravel(), quick_lives.ravel()) - real
    return Count(
        name, np.maximum(abs(real), abs(true).mean() / (true_lives.mean() or 1.0)), off, error, slight
    )


def _quantiles(rows: Floats, levels: Floats) -> Floats:
    return np.sort(rows, axis=1)[:, np.maximum(np.ceil(levels * rows.shape[1] - 1e-9).astype(int) - 1, 0)]
