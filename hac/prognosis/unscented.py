"""The unscented-transform predictor (Daigle and Goebel 2010, as Daigle, Saha and Goebel 2012 use it).

The 2n + 1 sigma points of the estimate's mean and covariance run to failure without noise, and their lives
give the mean and the variance of the RUL. It is taken to be lognormal, as a RUL is positive and goes as one
over a wear rate.

Future noise and a random mission have too many dimensions for sigma points. So the mean state also runs
under random futures, and the ratio of each such life to its noise-free one multiplies the RUL.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from hac.errors import InputError
from hac.estimators import sigma_points
from hac.estimators.gaussian import latin_normals, square_root
from hac.estimators.sigma_points import SigmaPoints
from hac.missions.schedule import Schedule
from hac.prognosis.belief import Belief
from hac.prognosis.forecast import Forecast
from hac.prognosis.prediction import Prediction
from hac.prognosis.predictor import MOST_SAMPLES, Predictor
from hac.settings import Whole


class UnscentedPredictor(Predictor, SigmaPoints):
    """Predicts from a few sigma points, whether the estimate is a Gaussian or a set of particles.

    The transform needs a life for every point. If one has failed already or outlives the horizon, or if
    trajectories or totals are asked for, the prediction is the Monte Carlo one. So it is for a model with hazards,
    shocks, fatigue or spare parts, whose lives are far from lognormal. A planner always uses Monte Carlo.

    Attributes
    ----------
    samples
        How many equally likely values stand for the distribution. They are not simulated.
    futures
        How many random futures to run from the mean state, if the model or the mission is random.
    """

    points: Literal["scaled", "symmetric"] = "symmetric"
    futures: Whole = Field(64, ge=2, le=MOST_SAMPLES)

    def predict_from(
        self,
        estimate: Belief,
        forecast: Callable[[Any], Forecast],
        reference: Schedule,
        horizon: float,
        at: Any,
        rng: np.random.Generator,
    ) -> Prediction:
        eq = estimate.system.equations
        found = (
            None
            if len(at) or eq.hidden or eq.spared or eq.shocks
            else self._transform(estimate, forecast, reference, horizon, rng)
        )
        return found or super().predict_from(estimate, forecast, reference, horizon, at, rng)

    def _transform(
        self,
        estimate: Belief,
        forecast: Callable[[Any], Forecast],
        reference: Schedule,
        horizon: float,
        rng: np.random.Generator,
    ) -> Prediction | None:
        mean, covariance = estimate.moments()
        spread, weight = self._weights(len(mean))
        if spread < 0.5:
            raise InputError(
                "predictor: alpha and kappa must keep the sigma points at least 0.5 standard deviations from "
                "the mean, or the error of each computed life swamps their differences"
            )
        points = forecast(
            mean[:, None] + spread * square_root(covariance) @ sigma_points.directions(len(mean))
        )
        if points.cloud.counted:
            return None
        expected = replace(
            reference, values=reference.values.mean(0)[None], slopes=reference.slopes.mean(0)[None]
        )
        lives = points.quiet().run(expected, horizon)
        if not np.all((lives.rul > 0) & (lives.rul < math.inf)):
            return None
        d, s = sigma_points.differences(lives.rul[None], spread)
        life, variance = (
            moment.item() for moment in sigma_points.moments(lives.rul[:1], d, s, spread, weight)
        )
        if variance < 0:
            variance = sigma_points.moments(lives.rul[:1], d, s, spread, 0.0)[1].item()
        if life <= 0:
            return None
        sigma = math.sqrt(math.log1p(variance / life**2))
        rul = life * np.exp(sigma * latin_normals(1, self.samples, rng)[0] - sigma**2 / 2)
        mode = lives.mode[np.argmin([abs(rul - point) for point in lives.rul], axis=0)]

        if points.noisy or len(reference.values) > 1:
            noisy = forecast(np.repeat(mean[:, None], self.futures, axis=1))
            futures = noisy.run(reference, horizon, lives.rul[0])
            if futures.censored:
                return None
            each = np.arange(self.samples) % self.futures
            rul *= futures.rul[each] / lives.rul[0]
            mode = np.where(mode == lives.mode[0], futures.mode[each], mode)
        end = lives.time + rul
        within = end <= horizon
        return replace(
            lives,
            end_of_life=np.where(within, end, math.inf),
            mode=np.where(within, mode, -1),
            trajectories={},
        )
