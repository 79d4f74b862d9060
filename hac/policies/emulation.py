"""Predicted lives with a stand-in for the filter, for when the real one is too slow to run on thousands.

Each life has an estimate of the states that the policy reads. Between plans the estimate moves as lives like it do
on average, so its error grows by the luck of that life. At a plan, the errors are shrunk as a Kalman filter would
shrink them, until their covariance is the one that the real filter reached in a few simulated lives.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from hac.aliases import Floats
from hac.missions.schedule import Schedule
from hac.policies.brief import Brief
from hac.policies.lookup import indices
from hac.policies.policy import Policy

_FITTED = 2000  # lives from which the mean motion is learnt


@dataclass(frozen=True, eq=False)
class Sharpness:
    """How well the real filter knows a machine, at each plan and at the end; NaN where no simulated life reached."""

    doubts: Floats
    """The typical variance of the index's error."""
    critical: Floats
    """The same for the less healthy half of the lives."""
    covariances: Floats
    """Of the errors of the states, in that half."""
    errors: Floats
    """The typical error of each state over the whole life."""


class Predicted:
    """Lives by the predictor's method."""

    def __init__(
        self, brief: Brief, policy: Policy, sharpness: Sharpness, count: int, rng: np.random.Generator
    ) -> None:
        self._brief, self._names, self._sharpness, self._rng = brief, policy.names, sharpness, rng
        self._cloud, self._stage = brief.cloud(count, rng), -1
        self._states = self._cloud.rows(policy.names).T
        rows = [brief.origin.system.equations.states.index(name) for name in policy.names]
        self._errors = brief.belief.moments()[0][rows] - self._states
        """Those of the lives that have ended come last. The filter's covariance counts them too."""

    def __len__(self) -> int:
        return len(self._cloud)

    def look(self, policy: Policy, stage: int) -> tuple[Floats, Floats]:
        if (
            stage != self._stage
            and self._names
            and np.isfinite(wanted := self._sharpness.covariances[stage]).all()
        ):
            self._errors, self._stage = _shrunk(self._errors, wanted, self._rng), stage
        estimates = self._states + self._errors[: len(self)]
        return estimates, indices(policy.index, estimates)

    def true_index(self, policy: Policy) -> Floats:
        return indices(policy.index, self._states)

    def advance(
        self, reference: Schedule, demand: Schedule, end: float, falls: Floats
    ) -> tuple[Floats, Floats]:
        ends, rewards, self._cloud = self._brief.hastened(self._cloud, reference, demand, end)
        alive, states = ends == math.inf, self._cloud.rows(self._names).T
        self._errors = self._errors[
            np.argsort(np.pad(~alive, (0, len(self._errors) - len(alive)), constant_values=True), stable=True)
        ]
        before, errors = self._states[alive], self._errors[: len(self)]
        if len(self):
            errors += _mean_motion(before, states - before, falls[alive], before + errors) - (states - before)
        self._states = states
        return ends, rewards


def _mean_motion(states: Floats, changes: Floats, falls: Floats, estimates: Floats) -> Floats:
    """The change that is expected from each estimate. It is linear in the state, and in how hard the life was run."""
    mean, size = states.mean(axis=0), np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), np.inf)
    effort = ((falls - falls.mean()) / (abs(falls).mean() or 1.0))[:, None]

    def terms(x: Floats) -> Floats:
        plain = np.column_stack([np.ones(len(x)), (x - mean) / size])
        return np.hstack([plain, plain * effort[: len(x)]])

    known = terms(states[:_FITTED])
    ridge = np.diag(
        np.append(
            0.0, np.full(known.shape[1] - 1, 1e-6 * len(known) if len(known) > 10 * known.shape[1] else 1e9)
        )
    )
    return terms(estimates) @ np.linalg.solve(known.T @ known + ridge, known.T @ changes[:_FITTED])


def _shrunk(errors: Floats, wanted: Floats, rng: np.random.Generator) -> Floats:
    """The errors after readings that leave this covariance. Where it is the larger, noise is added."""
    present = errors.T @ errors / len(errors)
    size = np.sqrt(present.diagonal() + wanted.diagonal()) + 1e-150
    present, wanted = (x / np.outer(size, size) for x in (present, wanted))
    present += 1e-12 * np.eye(len(size))
    ratios, axes = eigh(wanted, present)
    kept = np.clip(ratios, 0.0, 1.0)
    fresh = np.sqrt(np.maximum(ratios - kept**2, 0.0)) * rng.standard_normal(errors.shape)
    return (errors / size @ axes * kept + fresh) @ (axes.T @ present * size)
