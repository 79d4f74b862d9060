"""The unscented transform (Julier and Uhlmann 2004).

The sigma points are the mean x and x ± c Lₖ, for each column of an L with L Lᵀ = P, and c² = α² (n + κ).
With Y₀ and Yₖ± their images under a function, the weighted sums of the textbook can be written

    dₖ = (Yₖ₊ - Yₖ₋) / 2c          sₖ = (Yₖ₊ + Yₖ₋ - 2 Y₀) / 2c
    mean = Y₀ + δ, δ = Σ sₖ / c     covariance = Σ dₖ dₖᵀ + Σ sₖ sₖᵀ + (β - α²) δ δᵀ

No large weights cancel in this form, and only its last term can be negative. Without that term it is the
modified form of Julier, Uhlmann and Durrant-Whyte (2000), which is never indefinite.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.native.code import Values
from hac.settings import NonNegative, Number, Positive, Settings

NORMAL_SPREAD = math.sqrt(3.0)
"""The c that matches the fourth moment of a normal law."""


class SigmaPoints(Settings):
    """The choice of sigma points.

    Attributes
    ----------
    points
        "scaled" (Julier 2002), or "symmetric", which is the same with alpha = 1 and beta = 0.
    kappa
        By default 3 - n, for n states, which puts the points √3 standard deviations from the mean.
    alpha, beta
        For scaled points: a factor on that distance, by default 1, and the extra weight of the centre in
        the covariance, by default 2.
    """

    points: Literal["scaled", "symmetric"] = "scaled"
    kappa: Number | None = None
    alpha: Positive | None = None
    beta: NonNegative | None = None

    def _weights(self, n: int) -> tuple[float, float]:
        """The distance c, and the weight β - α² of the shift of the mean."""
        if self.points == "symmetric" and (self.alpha, self.beta) != (None, None):
            raise InputError('alpha and beta belong to points = "scaled"')
        if self.kappa is not None and self.kappa <= -n:
            raise InputError(f"kappa must be above {-n} for {n} state(s), but is {self.kappa:g}")
        alpha = self.alpha or 1.0
        beta = 0.0 if self.points == "symmetric" else 2.0 if self.beta is None else self.beta
        spread = alpha * (NORMAL_SPREAD if self.kappa is None else math.sqrt(n + self.kappa))
        if not 1e-4 <= spread <= 1e2:
            raise InputError(
                f"alpha and kappa put the sigma points {spread:.3g} standard deviations from the mean; "
                "keep that between 0.0001 and 100"
            )
        return spread, beta - alpha**2


def directions(n: int) -> Any:
    """The sigma points of a unit covariance with c = 1, one to a column: the centre, then each pair."""
    return np.hstack([np.zeros((n, 1)), np.kron(np.eye(n), [1.0, -1.0])])


def differences(Y: Floats | Values, spread: Number) -> tuple[Any, Any]:
    """The dₖ and sₖ, as columns, from images that are in the order of `directions`."""
    plus, minus, half = Y[:, 1::2] - Y[:, :1], Y[:, 2::2] - Y[:, :1], 0.5 / spread
    return (plus - minus) * half, (plus + minus) * half


def moments(
    centre: Floats | Values,
    d: Floats | Values,
    s: Floats | Values,
    spread: Number,
    weight: Number,
    product: Callable[..., Any] = np.matmul,
) -> tuple[Any, Any]:
    """The mean and the covariance of the images. The arrays may hold numbers, or values of generated code."""
    shift, both = s.sum(axis=1) * (1.0 / spread), np.hstack([d, s])
    return centre + shift, product(both, both.T) + np.outer(shift * weight, shift)
