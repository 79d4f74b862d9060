"""Health indices: the few weighted sums of the signals in which wear stands out most from the noise.

A signal counts if units change alike in it, if its changes last, or if they grow towards failure. One that is
constant, or noise, or that only wanders, does none of these. The indices are the principal components of the
counting signals' changes since new, after their noise has been made white. So each has a noise of about 1, and
units that fail in different ways get an index for each way.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hac.aliases import Bools, Floats
from hac.fitting.histories import History, levels

MOST_INDICES = 4
_STAGES = 8
_CHANCE = 0.005


@dataclass(frozen=True, eq=False)
class Indices:
    """indices = (signals - centre) @ weights. `shares` says how much of them each signal gives."""

    centre: Floats
    weights: Floats
    shares: Floats

    def of(self, unit: History) -> Floats:
        """A row for each of a unit's rows that has a reading."""
        return (np.nan_to_num(_filled(unit) - self.centre)) @ self.weights


def learn_indices(failed: Sequence[History]) -> Indices:
    from scipy.linalg import eigh

    tables = [_filled(unit) for unit in failed]
    stages = np.array(
        [_stages(unit.time[unit.read], table) for unit, table in zip(failed, tables, strict=True)]
    )
    centre, changes = np.median(stages[:, 0], axis=0), stages - stages[:, :1]
    residuals = np.concatenate([_residuals(u.time[u.read], t) for u, t in zip(failed, tables, strict=True)])
    reach = np.sqrt(np.mean(changes[:, -1] ** 2, axis=0))
    typical = np.quantile(np.abs(residuals), 0.98, axis=0) if len(residuals) else reach / 10
    # A knee must not pass for noise, but the rare flicker of a coarse sensor is noise.
    steps = np.abs(np.concatenate([np.diff(table, axis=0) for table in tables]))
    typical = np.maximum(
        typical, np.where(steps > 0, steps, steps.max(initial=0)).min(axis=0, initial=np.inf)
    )
    residuals = residuals.clip(-2 * typical, 2 * typical)
    noise = np.sqrt(np.sum(residuals**2, axis=0) / max(len(residuals), 1))
    noise = np.maximum(noise, np.maximum(1e-3 * reach, 1e-9 * np.abs(centre) + 1e-100))
    bridged = noise.copy()
    for k in np.flatnonzero(
        np.any([np.isnan(unit.signals[unit.read]).any(axis=0) for unit in failed], axis=0)
    ):
        noise[k] = max(noise[k], _sparse_noise(failed, int(k)))
    counts = _counting(stages / noise) if len(centre) > 1 else np.ones(1, bool)
    counts |= not counts.any()

    scaled = residuals[:, counts] / bridged[counts]
    correlation = 0.95 * scaled.T @ scaled / max(len(scaled), 1)  # a little less, since signals may be copies
    np.fill_diagonal(correlation, 1)
    moves = (changes / noise)[:, 1:, counts].reshape(-1, counts.sum())
    moments = moves.T @ moves / len(moves)
    strengths, directions = (part[..., ::-1] for part in eigh(moments, correlation))
    # The noise of a stage's mean alone gives a strength of 2 / readings, and more by chance.
    by_noise = 2 * np.mean([min(_STAGES / len(table), 1) for table in tables])
    by_noise *= 1.5 * (1 + np.sqrt(counts.sum() / len(failed) / 2)) ** 2
    count = int(np.clip(np.sum(strengths > by_noise), 1, MOST_INDICES))
    directions = directions[:, :count] * np.where(moves.mean(axis=0) @ directions[:, :count] < 0, -1, 1)
    weights, shares = np.zeros((len(centre), count)), np.zeros(len(centre))
    weights[counts] = directions / noise[counts, None]
    shares[counts] = np.abs(np.sum(directions * (moments @ directions), axis=1)) + 1e-300
    return Indices(centre, weights, (shares / shares.sum()).round(4))


def _sparse_noise(units: Sequence[History], k: int) -> float:
    """The noise at every row that would tell as little as a signal with gaps does. A bridge itself has none."""
    series = [levels(unit.time, unit.signals[:, k]) for unit in units]
    residuals = np.concatenate([_residuals(time, values[:, None])[:, 0] for time, values in series])
    share = sum(len(time) for time, _ in series) / sum(len(unit.read) for unit in units)
    return float(np.quantile(np.abs(residuals), 0.68) / np.sqrt(share)) if len(residuals) else 0.0


def _filled(unit: History) -> Floats:
    """The signals at the rows with a reading, with the gaps in each bridged."""
    time, table = unit.time[unit.read], unit.signals[unit.read]
    for column in table.T:
        if (gap := np.isnan(column)).any() and not gap.all():
            column[gap] = np.interp(time[gap], *levels(time, column))
    return table


def _stages(time: Floats, table: Floats) -> Floats:
    """The mean of each signal over each of some equal parts of a unit's record."""
    part = np.minimum((time - time[0]) / (np.ptp(time) or 1) * _STAGES, _STAGES - 1).astype(int)
    parts, first, counts = np.unique(part, return_index=True, return_counts=True)
    means = np.add.reduceat(table, first) / counts[:, None]
    return np.column_stack([np.interp(np.arange(_STAGES), parts, column) for column in means.T])


def _residuals(time: Floats, table: Floats) -> Floats:
    """Each reading less the line through its neighbours, scaled to the noise (Gasser et al. 1986)."""
    span = time[2:] - time[:-2]
    a = np.divide(time[2:] - time[1:-1], span, out=np.full(len(span), 0.5), where=span > 0)[:, None]
    return (a * table[:-2] + (1 - a) * table[2:] - table[1:-1]) / np.sqrt(1 + a**2 + (1 - a) ** 2)


def _counting(stages: Floats) -> Bools:
    """Which signals show wear, from their means by unit and stage, in units of their noise."""
    from scipy.special import fdtrc, stdtr

    n, middle = len(stages), _STAGES // 2
    early, late = stages[:, middle - 1] - stages[:, 0], stages[:, -1] - stages[:, middle]
    whole = stages[:, -1] - stages[:, 0]
    squares = [np.sum(part**2, axis=0) + 1e-6 for part in (early, late)]
    alike = np.abs(whole.mean(axis=0)) * np.sqrt(n) / (whole.std(axis=0) + 1e-3)
    cosine = np.sum(early * late, axis=0) / np.sqrt(squares[0] * squares[1])
    lasting = cosine * np.sqrt(max(n - 1, 1) / (1 - cosine**2 + 1e-12))
    freedom = max(n - 1, 1)
    chances = [2 * stdtr(freedom, -alike), stdtr(freedom, -lasting), fdtrc(n, n, squares[1] / squares[0])]
    return np.min(chances, axis=0) < max(_CHANCE, 0.5 / n**2)
