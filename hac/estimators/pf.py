"""The sampling-importance-resampling particle filter (Gordon, Salmond and Smith 1993).

    move       xⁱ ← f(xⁱ, u, wⁱ) + √(Q h) zⁱ
    weigh      ln Wⁱ ← ln Wⁱ + ln p(y | xⁱ)
    resample   when the effective sample size 1 / Σ (Wⁱ)² has fallen below a share of N

The kernels are in `hac.estimators.particles`. This module has the settings, and what runs between stretches.
"""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, StrictBool

from hac.aliases import Floats
from hac.estimators.base import Estimator, Filter
from hac.estimators.gaussian import latin_normals, square_root, within_ranges
from hac.estimators.particles import cloud, diversity, marginal
from hac.estimators.particles.layout import empty_cloud
from hac.estimators.particles.renewal import mean_direction
from hac.estimators.shape import at_scores
from hac.estimators.structure import downstream, seen_states
from hac.model.distributions import Distribution, as_law
from hac.model.system import System
from hac.model.units import format_time
from hac.model.vocabulary import wrap
from hac.native.code import LANES
from hac.native.random import new_keys
from hac.settings import NonNegative, Number, Whole

MOST_PARTICLES = 1_000_000


class PF(Estimator):
    """The SIR particle filter, for any noises and any shape of posterior.

    Attributes
    ----------
    particles
        How many, from 2 to 1,000,000.
    resampling, resample_below
        The scheme, and the effective sample size that calls for it, as a share of the particles. At 1 it
        comes after every reading, at 0 never.
    smoothing
        The bandwidth of the kernel that renews the states with no noise of their own, such as learnt
        parameters. By default Silverman's rule, widening in a long run; 0 turns it off. For a random walk,
        use `process_variance`.
    roughening
        Gordon's constant for the jitter after resampling; 0.2 is usual.
    marginalise
        Whether each particle carries the Gaussian noise of the moving states in a Kalman filter. By default
        the particles start to once resampling has begun to blur the slow states, if the model allows.
    """

    draws_noise: ClassVar[bool] = True

    particles: Whole = Field(500, ge=2, le=MOST_PARTICLES)
    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"
    resample_below: Number = Field(0.5, ge=0, le=1)
    smoothing: Number | None = Field(None, ge=0, le=1)
    roughening: NonNegative = 0.0
    marginalise: StrictBool | None = None

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        return ParticleFilter(system, self, rng)


class ParticleFilter(Filter):
    update = staticmethod(cloud.update)
    summarise = staticmethod(cloud.summarise)
    extras: tuple[str, ...] = ("effective_particles",)

    def __init__(self, system: System, settings: PF, rng: np.random.Generator) -> None:
        self.system = system
        self.cloud, self._carried = empty_cloud(system, settings, rng)
        self.data = self.cloud
        laws = [as_law(system.values[name]) for name in system.equations.states]
        self._place(np.array([self._draws(law) for law in laws]))

    @property
    def evaluations(self) -> float:
        return len(self.cloud.weight)

    def particles(self) -> tuple[Any, Any]:
        """The particles, one to a column, and their weights, which add up to 1."""
        return self._rows()[: len(self.cloud.Q)], self.cloud.weight[: self.cloud.count].copy()

    def moments(self) -> tuple[Any, Any]:
        x, weight = self._in_one_piece()
        mean = x[:, 0] + (x - x[:, :1]) @ weight
        centred = x - mean[:, None]
        return within_ranges(self.system, mean), (centred * weight) @ centred.T + self._carried_covariance()

    def sample(self, count: int, rng: np.random.Generator) -> Any:
        (x, weight), r = self._in_one_piece(), self.cloud.renewal
        reach = np.cumsum(weight)
        points = (np.arange(count) + rng.uniform(1e-9, 1 - 1e-9)) * (reach[-1] / count)
        chosen = rng.permutation(np.searchsorted(reach, points))
        samples, modes = x[:, chosen], x[r.mode] if r.mode >= 0 else np.zeros(len(weight))
        repeating = r.smoothing != 0 and len(np.unique(chosen)) < count
        for mode in np.unique(modes[chosen]) if repeating else ():
            own, drawn = (modes == mode) & (weight > 0), modes[chosen] == mode
            if (moved := diversity.continuous(x[:, own])).any():
                samples[:, drawn] = diversity.spread_out(
                    samples[:, drawn], x[:, own], weight[own], moved, rng
                )
        if self.cloud.status[cloud.CARRYING]:
            samples += square_root(self._carried_covariance()) @ latin_normals(len(x), count, rng)
        return self._confined(samples)

    def independent_samples(self) -> float:
        """Copies count once, and resamplings add their errors.

        A state that noise renews and a sensor corrects keeps the last of those, and any other keeps them all.
        """
        (x, weight), r, eq = self.particles(), self.cloud.renewal, self.system.equations
        noisy = set(eq.states) - set(marginal.quiet_states(self.system))
        uncertain = {eq.states[i] for i in np.flatnonzero(diversity.continuous(x))}
        forgets = uncertain <= seen_states(eq) & downstream(eq, noisy)
        added = r.blur[0] / (max(self.cloud.status[cloud.RESAMPLINGS], 1.0) if forgets else 1.0)
        return max(float(1 / (1 / diversity.distinct_size(x, weight, r.low, r.high) + added)), 1.0)

    def widen(self, variance: Floats) -> None:
        x = self.particles()[0]
        self._place(x + np.sqrt(variance)[:, None] * latin_normals(len(x), x.shape[1], self._generator()))

    def reset(self, state: int, law: Distribution) -> None:
        self._blend(state, law, 1.0)

    def restore(self, state: int, share: float) -> None:
        self._blend(state, as_law(self.system.values[self.system.equations.states[state]]), share)

    def _blend(self, state: int, law: Distribution, share: float) -> None:
        x, keep = self.particles()[0], 1 - share
        x[state] = share * self._draws(law) + (keep * x[state] if keep else 0.0)
        self._place(x)
        for row, pair in enumerate(marginal.triangle(len(self._carried)), len(x)):
            if times := [self._carried[i] for i in pair].count(state):
                self.cloud.x[:, :, row] = keep**times * self.cloud.x[:, :, row] if keep else 0.0

    def warnings(self) -> list[str]:
        status, count, found = self.cloud.status, self.cloud.count, []
        if status[cloud.COLLAPSES]:
            first = format_time(status[cloud.COLLAPSED_AT], self.system.time_unit)
            found.append(
                f"The particles collapsed onto a few at {status[cloud.COLLAPSES]:.0f} reading(s), first at "
                f"{first}, so the bounds and the predicted life may be too narrow. Use more particles, or "
                "check the model, its priors and its noise levels."
            )
        if status[cloud.LOST] > 0.01:
            found.append(
                "Some particles stopped being numbers and were dropped, which biases the estimate. Give the "
                f"states of {self.system.name} limits (low=, high=) that keep its equations defined."
            )
        x, eq = self.particles()[0], self.system.equations
        mode = self.cloud.renewal.mode
        quiet = [name for name in marginal.quiet_states(self.system) if eq.states.index(name) != mode]
        for row, name, walk in zip(x, eq.states, self.cloud.Q, strict=True):
            if (
                walk
                or name not in quiet
                or not eq.is_constant(name)
                or not as_law(self.system.values[name]).std
            ):
                continue
            if (values := len(np.unique(row))) < min(count / 10, 10) or values == 1:
                found.append(
                    f"The particles collapsed onto {values} value(s) of {name}, so its bounds are too narrow. "
                    "Turn on estimator.smoothing, or give it a process_variance."
                )
            elif self.cloud.renewal.blur[0] > 1:
                found.append(
                    f"After {status[cloud.RESAMPLINGS]:.0f} resamplings of {count} particles, the estimate of "
                    f"{name} rests on the latest readings only. Use more particles, or estimator.marginalise."
                )
        return found

    def findings(self) -> dict[str, Any]:
        status, states = self.cloud.status, self.system.equations.states
        return {
            "resamplings": int(status[cloud.RESAMPLINGS]),
            "collapses": int(status[cloud.COLLAPSES]),
            "marginalised": [states[i] for i in self._carried if status[cloud.CARRYING]],
        }

    def _in_one_piece(self) -> tuple[Floats, Floats]:
        """The particles and their weights, with each angle within half a period of its mean direction."""
        (x, weight), c = self.particles(), self.cloud
        for i in np.flatnonzero(c.renewal.period):
            centre = mean_direction(c.x[int(c.status[cloud.SIDE])], c.weight, i, c.renewal.period[i])
            x[i] = centre + wrap(x[i] - centre, c.renewal.period[i])
        return x, weight

    def _generator(self) -> np.random.Generator:
        """Seeded from the cloud's own streams, so that `data` is all that a saved filter needs."""
        rng = np.random.default_rng(self.cloud.keys[0, 0])
        self.cloud.keys[0, 0] = new_keys(rng, 1)[0]
        return rng

    def _draws(self, law: Distribution) -> Any:
        return at_scores(law, latin_normals(1, self.cloud.count, self._generator())[0])

    def _rows(self) -> Any:
        blocks = self.cloud.x[int(self.cloud.status[cloud.SIDE])]
        return np.hstack(blocks)[:, : self.cloud.count]

    def _place(self, x: Floats) -> None:
        c = self.cloud
        if c.renewal.mode >= 0:
            x[c.renewal.mode] = np.round(x[c.renewal.mode])
        padded = np.pad(self._confined(x), ((0, 0), (0, len(c.weight) - c.count)), "edge")
        c.x[int(c.status[cloud.SIDE]), :, : len(x)] = padded.reshape(len(x), -1, LANES).swapaxes(0, 1)

    def _confined(self, x: Floats) -> Floats:
        x = within_ranges(self.system, x)
        return np.clip(x, self.cloud.renewal.low[:, None], self.cloud.renewal.high[:, None])

    def _carried_covariance(self) -> Any:
        c, rows = self.cloud, self._carried
        P = np.zeros((len(c.Q), len(c.Q)))
        entries = self._rows()[len(P) :] @ c.weight[: c.count]
        for (i, j), entry in zip(marginal.triangle(len(rows)), entries, strict=True):
            P[rows[i], rows[j]] = P[rows[j], rows[i]] = entry
        return P
