"""Two errors of the step that are too slight to show in a window, and add up over a life.

A method multiplies a motion exp(λt) by R(λ dt) at each step, in place of exp(λ dt). A lightly damped
resonance remembers that for many cycles. And white noise is held through a step, so the path that a rate sees
lacks a variance of σ² dt / 6, the mean of a Brownian bridge's. Wear that is a curve of that path misses its share.
"""

import math

import numpy as np

from hac.aliases import Floats
from hac.estimators.structure import failing_states, is_affine
from hac.model.delay import integrated_rates
from hac.model.equations import names_in
from hac.model.units import format_time
from hac.native.lower import evaluator
from hac.simulation.rig import Rig
from hac.simulation.screening import SUSPECT, thinned
from hac.simulation.short_steps import calls_back
from hac.simulation.snapshots import TIME, WEIGHT, Z, kept
from hac.simulation.stability import amplification
from hac.simulation.step_causes import Cause

_LIGHT = 0.2  # the damping ratio above which the screen's windows outlast a resonance
_MISSED = 0.05  # of the wear
_FEW, _MANY = 3, 64  # snapshots
_BEGUN = 64  # steps, before which there is too little wear to compare with


def resonance(rig: Rig) -> Cause | None:
    """A resonance whose size the method may have changed, within the time for which it rings."""
    plant, eq = rig.plant, rig.plant.equations
    if eq.discrete or len(eq.states) < 2:
        return None
    for values in _moments(rig, _FEW)[1]:
        slopes = evaluator(integrated_rates(eq), eq.states)(values)
        poles = np.linalg.eigvals(slopes) if np.isfinite(slopes).all() else np.zeros(0)
        for pole in poles[(abs(poles.real) < _LIGHT * poles.imag) & (poles.imag * rig.time > 2 * math.pi)]:
            z = pole * plant.dt
            error = np.log(amplification(z, plant.method) / np.exp(z)) / plant.dt
            decay = max(-pole.real, 1 / rig.time)
            # A shift of the frequency matters only to a resonance that is driven, and so has settled.
            if abs(error if decay == -pole.real else error.real) > SUSPECT * decay:
                period = format_time(2 * math.pi / pole.imag, plant.time_unit)
                better = "" if plant.method == "rk4" else ', or plant.method = "rk4"'
                return Cause(
                    f"The {plant.method} method changes the damping of a resonance with a period of {period}, "
                    f"a little at each step. Use a shorter dt{better}."
                )
    return None


def smoothed_noise(rig: Rig) -> str | None:
    """What to say if the wear that noise does within the steps is a large share of the whole."""
    plant, eq = rig.plant, rig.plant.equations
    if eq.discrete or not plant.noisy or plant.method == "euler" or calls_back(eq) or rig.sample < _BEGUN:
        return None
    shaken = {x for x, rate in eq.dynamics.items() if names_in([rate]) & set(eq.process_noises)}
    curved = [x for x in sorted(failing_states(eq) - shaken) if not is_affine(eq.dynamics[x], shaken)]
    if not curved:
        return None
    rates, (weights, moments) = evaluator(integrated_rates(eq)), _moments(rig, _MANY)
    missed, seen = np.zeros(len(eq.states)), np.array([rates(values) for values in moments])
    for weight, values, rate in zip(weights, moments, seen, strict=True):
        x = np.array([values[name] for name in eq.states])
        for noise in eq.process_noises:
            push = rates(values | {noise: values[noise] + plant.noises[noise].std * plant.noise_scale}) - rate
            for side in (-1, 1):
                near = np.clip(x + side * push * math.sqrt(plant.dt / 6), *plant.limits(eq.states))
                missed += weight * (rates(values | dict(zip(eq.states, near, strict=True))) - rate) / 2
    for name in curved:
        i, moved = eq.states.index(name), rig.values()[name] - plant.means([name])[0]
        one_way = (seen[:, i] * moved >= 0).all()
        if moved and one_way and (share := abs(missed[i] / moved)) > _MISSED:
            return (
                f"it smooths the noise within each step, and so changes {name} by about {100 * share:.0f} %. "
                f"Use a dt below {plant.dt * SUSPECT / share:.1g}."
            )
    return None


def _moments(rig: Rig, most: int) -> tuple[Floats, list[dict[str, float]]]:
    """At some of the snapshots, the time that each stands for and the value of every symbol."""
    rows = thinned(kept(rig.snapshots), most)
    setpoints, constants, _ = rig.settings_at(rows[:, TIME])
    settings = zip(rows, rig.without_ito(constants), setpoints, strict=True)
    signals = Z + rig.sizes[0]
    moments = [rig.named(row[TIME], row[Z:signals], row[signals:], c, s) for row, c, s in settings]
    return rows[:, WEIGHT] * rig.time / rows[:, WEIGHT].sum(), moments
