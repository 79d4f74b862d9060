"""What samples show of a risk, once the error of sampling is allowed for.

Independent samples of equal weight take the binomial test. Others come in independent families, and if family f
has the weight W_f among the early failures, then

    p = Σ W_f,    var p ≤ Σ W_f²,    k = p² / var p.

The estimate p is as good as a count of k failures, and the bound is Poisson's for such a count (Fay and Feuer 1997).

A particle cloud that is worth n samples adds an error that no sampling from it removes. It depends on how unusual
the first states of the failures are. If those have the mean m and the second moment S, in units in which the cloud
has 0 and I, an error in the cloud's mean and spread gives ln p the variance v / n, where v = |m|² + |S - I|² / 2.
For a shift by d that is d² + d⁴ / 2, the start of the series for the error of any shape, exp(d²) - 1.
"""

import functools
import math
from dataclasses import dataclass, field, fields

import numpy as np

from hac.aliases import Bools, Floats, Ints
from hac.errors import InputError
from hac.prognosis.prediction import Prediction
from hac.prognosis.predictor import MOST_SAMPLES

CONFIDENCE = 0.95
"""How sure a planner is that sampling error has not hidden a risk above the allowed one."""
SMALL_RISK, SMALL_RISK_CONFIDENCE = 0.01, 0.999
"""Below this risk the variance is itself estimated, and samples are plentiful, so the confidence is higher."""
_TYPICAL = 20  # the fewest of the shortest lives from which to tell what the failures' states are like


@dataclass(frozen=True, eq=False)
class Basis:
    """What a set of samples is worth."""

    weights: Floats
    families: Ints
    confidence: float
    worth: float = math.inf
    """In independent samples, of the estimate that they were drawn from."""
    starts: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """If that is finite: the first states, in units in which the estimate has the mean 0 and the covariance I."""
    smooth: bool = False
    """Whether a smooth law stood in for the estimate's tails."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Weighted(Prediction):
    """A prediction whose samples are not independent, or not equally likely."""

    basis: Basis

    @classmethod
    def of(cls, prediction: Prediction, basis: Basis) -> "Weighted":
        return cls(**{f.name: getattr(prediction, f.name) for f in fields(Prediction)}, basis=basis)

    @property
    def weights(self) -> Floats:
        """The probability that each sample stands for."""
        return self.basis.weights

    def quantile(self, probability: float | Floats) -> Floats:
        super().quantile(probability)  # refuses what is no probability
        order = np.argsort(self.end_of_life, kind="stable")
        rank = self.weights[order].cumsum().searchsorted(np.multiply(probability, 1 - 1e-9))
        return self.end_of_life[order[np.minimum(rank, len(order) - 1)]]  # type: ignore[no-any-return]

    def _share(self, which: Bools) -> float:
        return min(float(self.weights @ which), 1.0)

    @functools.cached_property
    def order(self) -> Ints:
        """The samples that fail before the horizon, the earliest first."""
        ended = np.flatnonzero(self.end_of_life < math.inf)
        return ended[np.argsort(self.end_of_life[ended], kind="stable")]

    def counts(self, failures: int) -> tuple[Floats, Floats]:
        """p and k, for the first failure, the first two, and so on."""
        first = self.order[:failures]
        weights, by_family = self.weights[first], np.argsort(self.basis.families[first], kind="stable")
        before = weights[by_family].cumsum() - weights[by_family]
        eldest = np.diff(self.basis.families[first][by_family], prepend=-1) != 0
        kin = np.empty(len(first))
        kin[by_family] = before - np.maximum.accumulate(np.where(eldest, before, 0.0))
        shares = weights.cumsum()
        return shares, shares**2 / (weights * (weights + 2 * kin)).cumsum()

    def count_within(self, risk: float) -> float:
        """How many independent failures the first ones are worth, up to this probability."""
        failures = self._within(risk)
        return float(self.counts(failures)[1][-1]) if failures else 0.0

    def cloud_errors(self, risk: float) -> tuple[float, float]:
        """The relative variances that the cloud gives a risk: from its mean and spread, and from its whole shape."""
        if self.basis.worth == math.inf or not len(self.order):
            return 0.0, 0.0
        worst = self.order[: max(self._within(risk), _TYPICAL)]
        x, weights = self.basis.starts[:, worst], self.weights[worst] / self.weights[worst].sum()
        v = float(np.square(x @ weights).sum() + np.square((x * weights) @ x.T - np.eye(len(x))).sum() / 2)
        shape = min(math.expm1(min(math.sqrt(1 + 2 * v) - 1, 50.0)), (1 - risk) / risk)
        return min(v, shape) / self.basis.worth, shape / self.basis.worth

    def allowed(self, risk: float, confidence: float) -> int:
        """How many of the first failures may be early, for the risk still to be shown."""
        from scipy.special import ndtri

        (p, k), (spread, shape) = self.counts(self._within(risk)), self.cloud_errors(risk)
        z, z_cloud = ndtri(confidence), ndtri(CONFIDENCE)
        if not self.basis.smooth:
            k = 1 / (1 / k + shape * risk / p * (z_cloud / z) ** 2)
        # Wilson and Hilferty's quantile of the gamma law.
        factor = np.log((k + 1) / k * (1 - 1 / (9 * (k + 1)) + z / (3 * np.sqrt(k + 1))) ** 3)
        factor = np.hypot(factor, z_cloud * math.sqrt(spread) * self.basis.smooth)
        shown = np.flatnonzero(np.log(p / risk) + factor <= 0)
        return int(shown[-1]) + 1 if len(shown) else 0

    def _within(self, risk: float) -> int:
        return int(self.weights[self.order].cumsum().searchsorted(risk, side="right"))


def whitened(states: Floats, typical: Floats) -> Floats:
    """The states in units in which the `typical` ones have the mean 0 and the covariance I."""
    varying = np.ptp(typical, axis=1) > 0
    mean, std = typical[varying].mean(axis=1, keepdims=True), typical[varying].std(axis=1, keepdims=True)
    z = (typical[varying] - mean) / std
    variances, axes = np.linalg.eigh(z @ z.T / z.shape[1])
    kept = variances > 1e-2  # across a thin cloud, a slight bend would look like a great distance
    return np.asarray((axes[:, kept] / np.sqrt(variances[kept])).T @ ((states[varying] - mean) / std))


@functools.lru_cache(maxsize=256)
def allowed_failures(samples: int, risk: float, confidence: float = CONFIDENCE) -> int:
    """The most early failures among the samples that still show the risk to be within `risk`.

    This is the one-sided binomial test. It gives -1 if there are too few samples to show it at all.
    """
    from scipy.special import bdtr

    counts = np.arange(int(samples * risk) + 1)
    return int(np.count_nonzero(bdtr(counts, samples, risk) <= 1 - confidence)) - 1


def least_samples(risk: float) -> int:
    """The fewest samples that can show this risk, if none of them fails."""
    return math.ceil(math.log(1 - CONFIDENCE) / math.log1p(-risk))


def require_samples(samples: int, risk: float) -> None:
    """Refuse a risk that this predictor cannot show. A small one sets its own number of samples."""
    if least_samples(risk) > MOST_SAMPLES:
        raise InputError(f"a risk of {risk:g} is too small to show by samples: the least is 3e-07")
    if risk >= SMALL_RISK and allowed_failures(samples, risk) < 0:
        raise InputError(
            f"a risk of {risk:g} needs predictor.samples of at least {least_samples(risk)}, not {samples}"
        )


def critical_rank(prediction: Prediction, risk: float, confidence: float | None = None) -> int:
    """The place, among the lives in rising order, of the first that must reach the target."""
    if isinstance(prediction, Weighted):
        allowed = prediction.allowed(risk, confidence or prediction.basis.confidence)
        return min(allowed, len(prediction.end_of_life) - 1)
    return max(allowed_failures(len(prediction.end_of_life), risk, confidence or CONFIDENCE), 0)


def assured_life(prediction: Prediction, risk: float, confidence: float | None = None) -> float:
    """The end of life that is reached at this risk, with the margin for sampling error."""
    k = critical_rank(prediction, risk, confidence)
    return float(np.partition(prediction.end_of_life, k)[k])
