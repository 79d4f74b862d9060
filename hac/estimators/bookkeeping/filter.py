"""Any filter, as the filter of a model with fatigue, shocks, hazards or spare parts.

The inner filter follows the `followed` model. Samples of the whole state are its samples, with the counted damage
added, and weighted by the likelihood of what has been seen to survive and to fail:

    exp(-Σ H), times the H of each part that has failed, unless it may have reached a limit instead

for the integrals H of the hazards. The last factor stands for the hazard at the failure, to which it is proportional
if what is uncertain only scales the hazard. An exponential threshold has no memory, so each sample then starts
with H = 0 and a new one. The summary and the moments are those of the readings alone.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hac.aliases import Floats, Ints
from hac.estimators.base import Estimator, Filter
from hac.estimators.bookkeeping.doubts import doubts, shock_leeway
from hac.estimators.bookkeeping.followed import followed, needs_bookkeeping, tallies
from hac.estimators.bookkeeping.kernels import Books, kernels
from hac.estimators.bookkeeping.shadows import SHADOWS, counted, new_shadows, roughness
from hac.estimators.gaussian import latin_normals, prior_moments
from hac.estimators.shape import reshaped
from hac.estimators.variance import controlled
from hac.model.distributions import Distribution
from hac.model.equations import LAST, flag_of, hazard_states, names_in
from hac.model.redundancy import owner
from hac.model.system import System
from hac.native.lower import evaluate_columns

_ROUNDS, _BATCH = 16, 4000
_WORTH = 3.0  # a weighted pool grows until it is worth so many times the samples wanted


def start_estimate(settings: Estimator, system: System, rng: np.random.Generator) -> Filter:
    """The filter that the settings describe, with all that the model needs around it."""
    inner = settings.start_filter(followed(system, not settings.draws_noise), rng)
    inner = controlled(inner, settings.variance_control)
    return Bookkeeper(inner, system, rng) if needs_bookkeeping(system.equations) else inner


class Bookkeeper(Filter):
    def __init__(self, inner: Filter, system: System, rng: np.random.Generator) -> None:
        self.inner, self.system, self.extras = inner, system, inner.extras
        self.update, self.summarise = kernels(inner.update, inner.summarise)
        eq, own, m = system.equations, inner.system.equations.states, len(inner.sensors)
        mean, covariance = prior_moments(system)
        fed = [inner.inputs.index(tally.input) if tally.input else -1 for tally in tallies(eq).values()]
        self.data = Books(
            inner=inner.data,
            dt=system.dt,
            discrete=eq.discrete,
            places=self._places(own),
            resting=np.append(mean, covariance.diagonal()),
            working=np.array(system.means(eq.flags) >= 0.5, float),
            flags=self._places(eq.flags),
            first_flag=len(eq.inputs),
            shadows=new_shadows(system, rng),
            damages=self._places(tuple(eq.fatigues)),
            fed=np.array(fed, np.int64),
            owed=np.zeros(len(fed)),
            leeway=shock_leeway(system, inner.sensors),
            gate=np.zeros(m),
            silence=np.full(m, math.nan),
            before=np.zeros(2 * len(own) + len(inner.extras)),
            after=np.zeros(2 * len(own) + len(inner.extras)),
            weights=np.zeros(2 * len(fed)),
            overruled=np.zeros(1),
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.inner.inputs

    @property
    def sensors(self) -> tuple[str, ...]:
        return (*self.inner.sensors, *self.system.equations.flags)

    @property
    def ready(self) -> bool:
        return self.inner.ready

    @property
    def evaluations(self) -> float:
        return self.inner.evaluations + SHADOWS * bool(self.system.equations.fatigues)

    def moments(self) -> tuple[Floats, Floats]:
        f, n = self.data, len(self.system.equations.states)
        summary, covariance = np.zeros(2 * n + len(self.extras)), np.zeros((n, n))
        self.summarise(f, summary)
        covariance[np.ix_(f.places, f.places)] = self.inner.moments()[1]
        covariance[np.diag_indices(n)] = summary[n : 2 * n]
        summary[self._places(self.system.equations.memory)] = self._memory()[:, 0]
        return summary[:n], covariance

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        from scipy.special import log_ndtr

        f, eq = self.data, self.system.equations
        states = np.zeros((len(eq.states), count))
        states[f.places], states[f.flags] = self._survivors(count, rng), f.working[:, None]
        states[self._places(eq.memory)] = self._memory()[:, np.arange(count) % SHADOWS]
        for mode, scores in zip(eq.hazards, latin_normals(len(eq.hazards), count, rng), strict=True):
            met, threshold = self._places(hazard_states(mode))
            states[met], states[threshold] = 0.0, -log_ndtr(scores)
        for k, (tally, counter) in enumerate(zip(tallies(eq).values(), eq.fatigues.values(), strict=True)):
            mean, luck, rough = counted(f.shadows, k)
            counts = mean * (f.fed[k] < 0) + math.sqrt(luck) * rng.standard_t(SHADOWS - 1, count)
            counts += math.sqrt(rough) * rng.normal(size=count)
            values = dict(zip((*eq.constants, *eq.states), (*f.shadows.constants, *states), strict=True))
            states[f.damages[k]] += counts * evaluate_columns((tally.weight,), values, count)[0]
            states[eq.states.index(counter.memory[LAST])] = 0.0  # it is in the count already
        return states

    def widen(self, variance: Floats) -> None:
        self.data.overruled[0] = 1.0
        self.inner.widen(variance[self.data.places])

    def reset(self, state: int, law: Distribution) -> None:
        f, eq = self.data, self.system.equations
        name, block = eq.states[state], f.shadows.block
        if name in eq.flags:
            f.working[eq.flags.index(name)] = law.mean >= 0.5
        elif name in eq.memory:
            self._memory()[eq.memory.index(name)] = law.mean
        elif state in f.places:
            place = f.places.tolist().index(state)
            self.inner.reset(place, law)
            block[place] = law.mean
            f.overruled[0] = 1.0
        if name in eq.fatigues:
            k = list(eq.fatigues).index(name)
            block[f.shadows.counts + k] = f.owed[k] = 0.0

    def restore(self, state: int, share: float) -> None:
        f, eq = self.data, self.system.equations
        if state not in f.places:
            super().restore(state, 1.0)
            return
        place, name, block = f.places.tolist().index(state), eq.states[state], f.shadows.block
        self.inner.restore(place, share)
        block[place] += share * (self.system.means([name])[0] - block[place])
        if name in eq.fatigues:
            k = list(eq.fatigues).index(name)
            block[f.shadows.counts + k] *= 1 - share
            f.owed[k] *= 1 - share

    def set_parameter(self, name: str, value: float) -> None:
        self.inner.set_parameter(name, value)
        self.system = replace(self.system, values=self.system.values | {name: value})
        self.data.shadows.constants[:] = self.system.constants()
        self.data = self.data._replace(inner=self.inner.data)

    def independent_samples(self) -> float:
        return self.inner.independent_samples()

    def gaussian(self) -> Filter | None:
        return self.inner.gaussian()

    def alarmed(self) -> None:
        self.inner.alarmed()

    def warnings(self) -> list[str]:
        memory = dict(zip(self.system.equations.memory, self._memory().max(axis=1).tolist(), strict=True))
        rough = [roughness(self.data.shadows, k) for k in range(len(self.data.fed))]
        return self.inner.warnings() + doubts(self.system, self.inner, memory, rough)

    def findings(self) -> dict[str, Any]:
        return self.inner.findings()

    def _places(self, names: tuple[str, ...]) -> Ints:
        return np.array([self.system.equations.states.index(name) for name in names], np.int64)

    def _memory(self) -> Floats:
        """A view, by state and shadow."""
        shadows = self.data.shadows
        return shadows.block[len(self.data.places) : shadows.counts, :SHADOWS]

    def _draw(self, count: int, rng: np.random.Generator) -> Floats:
        states = self.inner.sample(count, rng)
        return states if self.data.overruled[0] else reshaped(self.inner, states, rng)

    def _survivors(self, count: int, rng: np.random.Generator) -> Floats:
        """Samples of the inner filter, given which hazards have struck."""
        pool = self._draw(count, rng)
        if np.ptp(logs := self._log_likelihood(pool)) < 1e-6 and count > 1:
            return pool
        for _ in range(_ROUNDS):
            pool = np.hstack([pool, self._draw(max(count, _BATCH), rng)])
            logs = self._log_likelihood(pool)
            weights = np.exp(logs - logs.max())
            if weights.sum() ** 2 >= _WORTH * count * (weights @ weights):
                break
        order = np.argsort(logs)
        reach = weights[order].cumsum()
        points = (np.arange(count) + rng.uniform(1e-9, 1 - 1e-9)) * (reach[-1] / count)
        return pool[:, rng.permutation(order[reach.searchsorted(points)])]

    def _log_likelihood(self, states: Floats) -> Floats:
        eq, own = self.system.equations, self.inner.system.equations.states
        met = {mode: states[own.index(hazard_states(mode)[0])].clip(1e-300) for mode in eq.hazards}
        logs = -sum(met.values(), np.zeros(states.shape[1]))
        for part in eq.spared:
            its = [row for mode, row in met.items() if owner(mode, eq.spared) == part]
            only_hazards = names_in([eq.dynamics[flag_of(part)]]) <= {*eq.hidden, flag_of(part), "dt"}
            if its and only_hazards and not self.data.working[eq.flags.index(flag_of(part))]:
                logs += np.log(sum(its))
        return logs
