"""The interacting-multiple-model particle filter (Compare, Baraldi, Turati and Zio 2015).

Each particle holds a mode along with its states, and changes it at random. The probability of a mode is the
weight of the particles in it. An alarm is raised when normal operation has become improbable and stays so.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field

from hac.aliases import Floats, Ints
from hac.errors import InputError
from hac.estimators.base import ALARM, Filter
from hac.estimators.particles import cloud
from hac.estimators.particles.cloud import SIDE, Cloud, was_read
from hac.estimators.pf import MOST_PARTICLES, PF, ParticleFilter
from hac.model.equations import names_in
from hac.model.modes import check_transitions, modes_of
from hac.model.system import System
from hac.native.code import LANES
from hac.native.kernel import kernel
from hac.settings import Number, Probability, Whole

_MOST_DIAGNOSES = 1000


def _checked(transitions: Sequence[Sequence[float]]) -> Sequence[Sequence[float]]:
    check_transitions(transitions)
    return transitions


class IMM(PF):
    """The particle filter for a model with a `Mode`, which detects and diagnoses changes of mode.

    It takes the settings of the particle filter too.

    Attributes
    ----------
    threshold, consecutive
        The alarm is raised when the probability of being out of the first mode has been above the threshold at
        this many readings in a row. The most probable mode is then diagnosed, until another passes that test.
    transitions
        Changes of mode that the filter allows besides the model's own: row i holds the probabilities of going
        from mode i to each mode in one unit of time. The predictor does not use them.
    """

    particles: Whole = Field(1000, ge=2, le=MOST_PARTICLES)
    threshold: Probability = 0.98
    consecutive: Whole = Field(1, ge=1, le=10**9)
    transitions: Annotated[tuple[tuple[Number, ...], ...], AfterValidator(_checked)] = ()

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        return MultipleModelFilter(system, self, rng)


class Diagnosis(NamedTuple):
    """What a detector makes of the modes."""

    probability: Floats
    mode: Ints
    """The mode now diagnosed, and how many diagnoses have been made."""
    history: Floats
    """The time and the mode of each."""


class Interacting(NamedTuple):
    cloud: Cloud
    Q: Floats
    constants: Floats
    diagnosis: Diagnosis
    threshold: float
    consecutive: int
    hits: Ints
    """The readings in a row at which each mode has passed the threshold; last, all but the first together."""


@kernel
def tally_modes(c: Cloud, probability: Floats) -> None:
    for mode in range(len(probability)):
        probability[mode] = 0.0
    x = c.x[int(c.status[SIDE])]
    for i in range(c.count):
        mode = int(x[i // LANES, c.renewal.mode, i % LANES] + 0.5)
        probability[min(max(mode, 0), len(probability) - 1)] += c.weight[i]


@kernel
def diagnose(d: Diagnosis, mode: int, time: float) -> int:
    """Record a change of mode, and return the flag that it raises."""
    row = min(d.mode[1], len(d.history) - 1)
    d.history[row, 0], d.history[row, 1], d.mode[0], d.mode[1] = time, mode, mode, row + 1
    return ALARM if mode else 0


@kernel(inline=False)
def update(
    f: Interacting, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    flags: int = cloud.update(f.cloud, u, y, time, elapsed, gate, innovation)
    p, now = f.diagnosis.probability, f.diagnosis.mode[0]
    tally_modes(f.cloud, p)
    if flags or not was_read(f.cloud):
        return flags
    likeliest = 1
    for mode in range(len(p) + 1):
        passed = (p[mode] if mode < len(p) else 1.0 - p[0]) > f.threshold
        f.hits[mode] = f.hits[mode] + 1 if passed else 0
        if 0 < mode < len(p) and p[mode] > p[likeliest]:
            likeliest = mode
    best = likeliest if p[likeliest] > p[0] or now == 0 else 0
    if best != now and f.hits[best if now else len(p)] >= f.consecutive:
        return int(diagnose(f.diagnosis, best, time))
    return 0


@kernel(inline=False)
def summarise(f: Interacting, out: Floats) -> None:
    cloud.summarise(f.cloud, out)
    tally_modes(f.cloud, out[2 * len(f.Q) + 1 : 2 * len(f.Q) + 1 + len(f.diagnosis.probability)])


class ModeFilter(ParticleFilter):
    """A particle filter whose `data` has a `cloud` and a `diagnosis`."""

    summarise = staticmethod(summarise)

    def __init__(self, system: System, settings: PF, rng: np.random.Generator) -> None:
        self.modes = mode_names(system)
        super().__init__(system, settings, rng)
        self.extras = (*self.extras, *(f"p_{name}" for name in self.modes))
        self.diagnosis = Diagnosis(
            np.zeros(len(self.modes)), np.zeros(2, np.int64), np.zeros((_MOST_DIAGNOSES, 2))
        )

    def findings(self) -> dict[str, Any]:
        now, count = self.diagnosis.mode
        tally_modes(self.cloud, self.diagnosis.probability)
        return {
            "mode": self.modes[now],
            "mode_probabilities": dict(zip(self.modes, self.diagnosis.probability.tolist(), strict=True)),
            "diagnoses": [
                {"time": time, "mode": self.modes[int(mode)]}
                for time, mode in self.diagnosis.history[:count].tolist()
            ],
            **super().findings(),
        }


class MultipleModelFilter(ModeFilter):
    update = staticmethod(update)

    def __init__(self, system: System, settings: IMM, rng: np.random.Generator) -> None:
        super().__init__(system, settings, rng)
        if settings.transitions:
            self.cloud = self.cloud._replace(transitions=_rates(settings.transitions, system, self.modes))
        elif _is_fixed(self):
            raise InputError(
                f"{system.name} never changes its mode, so no particle would leave the one it starts in. "
                "Give estimator.transitions."
            )
        c, hits = self.cloud, np.zeros(len(self.modes) + 1, np.int64)
        self.data = Interacting(
            c, c.Q, c.constants, self.diagnosis, settings.threshold, settings.consecutive, hits
        )


def mode_names(system: System) -> tuple[str, ...]:
    if not (names := modes_of(system)[1]):
        raise InputError(f'this kind needs a model with a hac.Mode, and {system.name} has none. Use "pf".')
    return names


def _is_fixed(estimate: ModeFilter) -> bool:
    """Whether all particles are in one mode, and the model has no way out of it."""
    row, eq = estimate.cloud.renewal.mode, estimate.system.equations
    return names_in([eq.dynamics[eq.states[row]]]) <= {eq.states[row]} and not np.ptp(
        estimate.particles()[0][row]
    )


def _rates(transitions: Sequence[Sequence[float]], system: System, modes: tuple[str, ...]) -> Floats:
    """The matrix without its diagonal, which a step of any length scales."""
    if len(transitions) != len(modes):
        raise InputError(f"transitions needs a row for each of the modes {', '.join(modes)}")
    rates = np.array(transitions) * (1 - np.eye(len(modes)))
    if rates.sum(axis=1).max() * system.dt > 1 + 1e-9:
        raise InputError(
            f"transitions holds probabilities for one {system.time_unit}, and over a step of {system.dt:g} "
            "they pass 1"
        )
    return rates
