"""The sampled loop of a plant and its controller around a point of rest, and its stability margins."""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.controllers.base import Law, own, reading, reference, state_names
from hac.controllers.closed_loop import limited_commands
from hac.controllers.realisation import Matrices, discretise
from hac.errors import InputError
from hac.linear_analysis.rest import Rest, changes, find_rest
from hac.linear_analysis.roots import solve
from hac.model.equations import Equations, substitute, symbol, unquantised
from hac.native.lower import evaluator


class Margin(NamedTuple):
    """The margins of one loop, in the units of `Margins`."""

    gain_margin: float
    phase_margin: float
    delay_margin: float
    modulus_margin: float
    crossover: float


def loop_gain(eq: Equations, law: Law, values: dict[str, float], health: Iterable[str]) -> Matrices:
    """L(z), broken at the plant's inputs, where the loop rests under the reference in `values`."""
    driven, memory = tuple(law.commands), tuple(state_names(law))
    commands, updates = unquantised(limited_commands(eq, law)), unquantised(law.updates)
    targets = {name: values[reference(i).name] for i, name in enumerate(law.follows)}
    # The plant alone gives a start from which the controller's limits are not in the way.
    rest = find_rest(eq, values, targets, driven, law.sensors, health)
    gaps = {name: e - symbol(name) for name, e in commands.items()}
    gaps |= {own(name).name: e - own(name) for name, e in updates.items()}
    gaps = substitute(gaps, {reading(name).name: eq.clean_sensors[name] for name in law.sensors})
    start = rest.values
    with contextlib.suppress(InputError):  # no state of the controller need give these inputs
        start = solve(gaps, memory, start)
    values = solve(changes(eq, rest.moving) | gaps, (*rest.moving, *driven, *memory), start)

    rest = Rest(eq, values, rest.moving)
    rest.check_slopes(driven, law.sensors)
    plant = _sampled(rest.linear(driven, law.sensors), eq.discrete, values)
    heard = tuple(reading(name).name for name in law.sensors)
    values = values | dict(
        zip(heard, evaluator(tuple(eq.clean_sensors[n] for n in law.sensors))(values), strict=True)
    )
    slopes, n = evaluator((*updates.values(), *commands.values()), (*memory, *heard))(values), len(memory)
    A, B, C, D = slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:]
    if not slopes[n:].any(axis=1).all():
        raise InputError("an input is at its limit, so its loop is open")
    return Matrices(
        np.block([[plant.A, np.zeros((len(plant.A), n))], [B @ plant.C, A]]),
        np.vstack([plant.B, np.zeros((n, len(driven)))]),
        -np.hstack([D @ plant.C, C]),
        np.zeros((len(driven), len(driven))),
    )


def _sampled(plant: Matrices, discrete: bool, values: dict[str, float]) -> Matrices:
    """From one of the controller's samples to the next. A reading shows the input of the period before it."""
    period, (n, m) = values[own("dt").name], plant.B.shape
    if discrete:
        step = np.block([[plant.A, plant.B], [np.zeros((m, n)), np.eye(m)]])
        A, B = np.hsplit(np.linalg.matrix_power(step, round(period / values["dt"]))[:n], [n])
    else:
        A, B = discretise(plant, period, "zoh")[:2]
    A = np.block([[A, np.zeros((n, m))], [np.zeros((m, n + m))]])
    return Matrices(A, np.vstack([B, np.eye(m)]), np.hstack([plant.C, plant.D]), np.zeros(plant.D.shape))


def is_stable(loop: Matrices) -> bool:
    """Whether no pole of the closed loop lies outside the unit circle."""
    return bool(np.abs(np.linalg.eigvals(loop.A - loop.B @ loop.C)).max() <= 1 + 1e-10)


def margins_of(loop: Matrices, period: float) -> list[Margin]:
    """The margins at each input, with the other loops closed.

    python-control's own search works on polynomials in z, whose roots crowd at 1 under fast sampling.
    """
    poles = np.concatenate([np.linalg.eigvals(loop.A), np.linalg.eigvals(loop.A - loop.B @ loop.C)])
    rates = np.abs(poles - 1)
    lowest = max(rates[rates > 1e-10].min(initial=1.0) / 100, 1e-10)
    resonances = np.abs(np.angle(poles))[:, None] * (1 + np.array([-1e-2, -1e-3, -1e-5, 1e-5, 1e-3, 1e-2]))
    angles = np.union1d(
        [*np.geomspace(lowest, np.pi * (1 - 1e-6), 1200), np.pi],
        resonances[(resonances > lowest) & (resonances < np.pi)],
    )

    def single(i: int) -> Callable[[Any], Any]:
        others = np.arange(len(loop.C)) != i
        closed = Matrices(
            loop.A - loop.B[:, others] @ loop.C[others], loop.B[:, [i]], loop.C[[i]], np.zeros(1)
        )
        return lambda angle: closed.response(np.exp(1j * np.atleast_1d(angle)))[:, 0, 0]

    return [_margin(single(i), angles, period) for i in range(len(loop.C))]


def _margin(response: Callable[[Any], Any], angles: Floats, period: float) -> Margin:
    from scipy.optimize import brentq

    L = response(angles)

    def zeros(part: Callable[[Any], Any]) -> Any:
        spans = np.flatnonzero(np.diff(np.sign(part(L[:-1]))) != 0)
        return np.array(
            [brentq(lambda a: part(response(a))[0], angles[k], angles[k + 1], xtol=1e-16) for k in spans]
        )

    unity = zeros(lambda x: np.abs(x) - 1)
    lags = np.angle(-response(unity))
    # L is also real at the Nyquist frequency, and at rest if it levels off there.
    level = abs(L[0] - response(angles[0] / 2)[0]) < 0.1 * abs(L[0])
    real = np.concatenate([response(zeros(np.imag)), L[[0, -1] if level else [-1]]])
    gains = -1 / real.real[(real.real < -1e-12) & (np.abs(real.imag) < 0.1 * np.abs(real.real))]
    nearest = np.argmin(np.abs(lags)) if len(lags) else None
    return Margin(
        gain_margin=float(min(20 * np.log10(gains), key=abs, default=math.inf)),
        phase_margin=math.inf if nearest is None else math.degrees(lags[nearest]),
        delay_margin=float(np.min(lags % (2 * np.pi) / unity * period, initial=math.inf)),
        modulus_margin=float(np.abs(1 + L).min()),
        crossover=math.nan if nearest is None else float(unity[nearest] / period),
    )
