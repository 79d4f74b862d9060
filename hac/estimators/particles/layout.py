"""From a model and a particle filter's settings to the generated functions and the memory of its cloud."""

import math
from typing import Any

import numpy as np

from hac.errors import InputError
from hac.estimators.gaussian import added_variance, prior_moments, state_periods
from hac.estimators.particles import likelihood, marginal
from hac.estimators.particles.cloud import CARRYING, EVIDENCE, SIZE, Cloud
from hac.estimators.particles.likelihood import Channel
from hac.estimators.particles.renewal import BLURRED, Renewal
from hac.estimators.particles.weights import SCHEMES
from hac.model.distributions import as_law
from hac.model.equations import names_in
from hac.model.modes import modes_of
from hac.model.system import System
from hac.native.code import LANES, aligned_zeros
from hac.native.lower import evaluator
from hac.native.random import new_keys

_MOST_NUMBERS = 200_000_000  # 1.6 GB


def empty_cloud(system: System, settings: Any, rng: np.random.Generator) -> tuple[Cloud, list[int]]:
    """A cloud of equal weights whose particles are yet to be placed, and the states that it may marginalise."""
    eq, count, treatments = system.equations, settings.particles, likelihood.channels(system)
    plain, (split, patience) = marginal.all_drawn(system), _marginalisation(system, settings, treatments)
    _check_monotonic(system, treatments)
    n, blocks, pairs = len(eq.states), -(-count // LANES), marginal.triangle(len(split.states))
    if count * (4 * n + 2 * len(pairs) + 12) > _MOST_NUMBERS:
        raise InputError(f"{count:,} particles of {n} states would take over 1.6 GB of memory: use fewer")
    forms, process_laws = np.zeros((2, 3), np.int64), np.zeros((2, len(plain.drawn), 6))
    for form, part in enumerate((plain, split)):
        joint = part.states or likelihood.shared_noises(treatments)
        weigh = marginal.correcting(eq, part, treatments) if joint else likelihood.weighing(eq, treatments)
        forms[form] = marginal.stepping(eq, system.method, part).address, weigh.address, len(part.drawn)
        process_laws[form, : len(part.drawn)] = system.laws(part.drawn)
    variance_row = {name: n + pairs.index((i, i)) for i, name in enumerate(split.states)}
    weight, log_weight, fit, scratch = aligned_zeros(4, blocks * LANES)
    weight[:count], log_weight[:count], log_weight[count:] = 1 / count, -math.log(count), -math.inf
    status = np.zeros(EVIDENCE + 1)
    status[SIZE], status[CARRYING] = count, patience == 0
    cloud = Cloud(
        x=aligned_zeros(2, blocks, n + len(pairs), LANES),
        weight=weight,
        log_weight=log_weight,
        status=status,
        Q=added_variance(system),
        constants=system.constants(),
        dt=system.dt,
        discrete=eq.discrete,
        count=count,
        threshold=settings.resample_below * count * (1 - 1e-12),
        patience=patience,
        variance_row=np.array([variance_row.get(name, 0) for name in eq.states]),
        forms=forms,
        process_laws=process_laws,
        sensor_laws=system.laws(eq.sensor_noises),
        drawn_laws=system.laws(likelihood.drawn_noises(treatments)),
        keys=new_keys(rng, (blocks, LANES)),
        noise=aligned_zeros(max(n, len(eq.noises)), LANES),
        used=np.zeros(len(eq.sensors)),
        sums=aligned_zeros(4 * len(eq.sensors) + 1, LANES),
        fit=fit,
        scratch=scratch,
        lanes=aligned_zeros(LANES),
        transitions=np.zeros((0, 0)),
        renewal=_renewal(system, settings, len(weight)),
    )
    return cloud, [eq.states.index(name) for name in split.states]


def _check_monotonic(system: System, treatments: tuple[Channel, ...]) -> None:
    """Refuse a sensor that bisection would get wrong, as far as the prior's mean can tell."""
    eq = system.equations
    for (name, g), channel in zip(eq.unwrapped_sensors.items(), treatments, strict=True):
        if likelihood.is_bisected(g, channel):
            values = dict(zip(eq.constants, system.constants(), strict=True)) | {"time": 0.0}
            values |= {key: as_law(law).mean for key, law in (system.values | system.noises).items()}
            draws = np.sort(system.noises[channel.main].sample(np.random.default_rng(0), 200))
            changes = np.diff([evaluator((g,))(values | {channel.main: v})[0] for v in draws])
            if (changes > 0).any() and (changes < 0).any():
                raise InputError(
                    f"sensor {name!r} both rises and falls with its noise {channel.main!r}, in a way that gives "
                    "no likelihood. Give estimator.model a simpler sensor."
                )


def _marginalisation(
    system: System, settings: Any, treatments: tuple[Channel, ...]
) -> tuple[marginal.Split, float]:
    """What the particles are to carry, and from what blur on."""
    if settings.marginalise is not False:
        split = marginal.marginalised(system)
        problem = marginal.obstacle(system, split, treatments)
        if settings.marginalise:
            if problem:
                raise InputError(f"marginalise cannot be true here: {problem}")
            return split, 0.0
        if not problem and marginal.is_worthwhile(system, split):
            return split, BLURRED
    return marginal.all_drawn(system), math.inf


def _renewal(system: System, settings: Any, padded: int) -> Renewal:
    eq, noises = system.equations, set(marginal.all_drawn(system).drawn)
    n, (low, high) = len(eq.states), system.limits(eq.states)
    return Renewal(
        scheme=SCHEMES.index(settings.resampling),
        smoothing=-1.0 if settings.smoothing is None else settings.smoothing,
        roughening=settings.roughening,
        mode=modes_of(system)[0],
        walked=np.array([math.inf if noises & names_in([e]) else 0.0 for e in eq.dynamics.values()]),
        ceiling=np.diag(prior_moments(system)[1]).copy(),
        low=low,
        high=high,
        period=state_periods(eq),
        seam=np.array([eq.wraps.get(name, (0.0, 0.0))[0] for name in eq.states]),
        blur=np.zeros(1),
        ancestors=np.arange(settings.particles),
        twins=aligned_zeros(padded),
        order=np.arange(n),
        stats=np.zeros((n, 3)),
        L=np.zeros((n, n)),
        centred=aligned_zeros(n, padded),
        white=aligned_zeros(n, padded),
        spare=aligned_zeros(5, padded + LANES),
        z=aligned_zeros(n, LANES),
        lanes=aligned_zeros(LANES),
    )
