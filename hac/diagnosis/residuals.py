"""A bond graph's residuals and adaptive thresholds, computed as the readings arrive.

Readings are put on a regular grid, central differences give their derivatives, and the generated function
does the rest. The threshold is the LFT bound plus a margin for the sensors:

    a = Σ max |F[w]|  +  sigmas × (standard deviation of the noise in F[r])  +  lock  +  floor

Rounding counts as white noise while a reading moves irregularly. At rest, or at a speed of a whole number of
pulses a sample, its error no longer averages out, and `lock` grows to the worst case.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.bond_graphs.graph import BondGraph
from hac.diagnosis.generator import BOUND, DOUBT, LINEAR, MURK, OUTPUTS, POLES, RESIDUAL, Generator, generator
from hac.diagnosis.inversion import implied, newton
from hac.errors import InputError, unknown
from hac.native.kernel import call, kernel

SAMPLES_IN_DELAY = 40
"""The filter's delay, in samples, unless one is given."""

ORIGIN, HEARD, COUNT, DEAF_UNTIL, DEAF = range(5)
_STEADY, _WORST, _TAIL, _MEMORY, _SUM = range(5)
_SETTLING = 4.0  # delays after which the filter has forgotten its start or a gap
_LONGEST_PATTERN = 16
_IMPULSE = 20_000  # samples over which the response to a sensor's error is measured


class Bank(NamedTuple):
    """All that the kernels work on. Raw signals are the inputs, then the sensors."""

    step: int
    newton: int
    h: float
    delay: float
    sigmas: float
    patterns: int
    clock: Floats
    last: Floats
    """Each sensor's last reading; for an input, its integral from the last grid point to that reading."""
    pending: Floats
    """Each input's integral since the last reading."""
    history: Floats
    """The raw signals on the grid, newest first."""
    source: Ints
    stencil: Floats
    known: Floats
    previous: Floats
    constants: Floats
    memory: Floats
    out: Floats
    variance: Floats
    resolution: Floats
    gains: Floats
    repeats: Floats
    lock: Floats
    floor: Floats
    residual: Floats
    threshold: Floats
    noise: Floats
    """The standard deviation of each residual, as an observation made once a delay."""


def new_bank(
    graph: BondGraph,
    h: float,
    delay: float,
    sigmas: float,
    floor: Mapping[str, float],
    values: Mapping[str, float],
    drifting: tuple[str, ...] = (),
) -> Bank:
    """A bank at rest, for readings every h. `values` replace nominal parameters."""
    made = generator(graph, drifting)
    names = [relation.name for relation in made.relations]
    for what, given, among in (("residual in floor:", floor, names), ("parameter", values, graph.parameters)):
        for name in given:
            if name not in among:
                raise unknown(what, name, among)
    raw, sensors = [*graph.inputs, *graph.sensors], list(graph.sensors.values())
    source = np.array([raw.index(name) for name, _ in made.signals.values()], np.int64)
    stencil = _stencils(graph, list(made.signals.values()), h)
    lag = delay - (stencil.shape[1] // 2 - 1) * h
    if lag < h:
        raise InputError(
            f"a delay of {delay:g} is too short for readings every {h:g}: make it {delay - lag + h:g} or more"
        )
    noise, resolution = np.array([(sensor.noise, sensor.resolution) for sensor in sensors], float).T.copy()
    moves = [np.concatenate([np.zeros(len(graph.inputs)), size])[source] for size in (noise, resolution)]
    # The last term keeps even a perfect sensor from claiming to know the sign of 0.
    reach = (
        sigmas * moves[0] * np.linalg.norm(stencil[:, :-1], axis=1)
        + 0.505 * moves[1] * np.abs(stencil[:, :-1]).sum(axis=1)
        + 1e-9
    )
    nominal = [values.get(name, constant.value) for name, constant in graph.parameters.items()]
    bank = Bank(
        step=made.step.address,
        newton=newton(graph, drifting, made.factors).address if drifting else 0,
        h=h,
        delay=delay,
        sigmas=sigmas,
        patterns=min(math.ceil(2.5 * math.sqrt(delay / h) / sigmas) + 1, _LONGEST_PATTERN),
        clock=np.zeros(5),
        last=np.zeros(len(raw)),
        pending=np.zeros(len(graph.inputs)),
        history=np.zeros((len(raw), max(stencil.shape[1], _LONGEST_PATTERN + 2))),
        source=source,
        stencil=stencil,
        known=np.zeros(len(source)),
        previous=np.zeros(len(source)),
        constants=np.array([*nominal, *reach, h / (h + lag / POLES), sigmas]),
        memory=np.array(made.memory),
        out=np.zeros(OUTPUTS * len(names) + len(made.factors)),
        variance=noise**2 + resolution**2 / 12,
        resolution=resolution,
        gains=np.zeros((len(names), len(sensors), 5)),
        repeats=np.zeros((len(sensors), _LONGEST_PATTERN)),
        lock=np.zeros(len(sensors)),
        floor=np.array([floor.get(name, 0.0) for name in names], float),
        residual=np.full(len(names), math.nan),
        threshold=np.full(len(names), math.nan),
        noise=np.zeros(len(names)),
    )
    _measure_gains(bank, made)
    return bank


@kernel(inline=False)
def feed(bank: Bank, u: Floats, y: Floats, time: float, elapsed: float) -> None:
    """Take the inputs held over `elapsed` and the readings at its end. NaN in `residual` means no verdict."""
    clock, inputs, missing = bank.clock, len(bank.pending), False
    for i in range(inputs):
        bank.pending[i] += u[i] * elapsed
    for reading in y:
        missing |= math.isnan(reading)
    span = time - clock[HEARD]
    if clock[COUNT] == 0 or span > max(bank.delay / 2, 2.5 * bank.h):
        clock[DEAF] += elapsed if clock[COUNT] else 0.0
        clock[DEAF_UNTIL] = time + _SETTLING * bank.delay
        for j in range(len(bank.residual)):
            bank.residual[j] = bank.threshold[j] = math.nan
    if missing or (clock[COUNT] and span <= 0):
        return
    if clock[COUNT] == 0:
        clock[ORIGIN], clock[HEARD], span = time, time, math.inf
        for j in range(len(y)):
            bank.last[inputs + j] = y[j]
    done = clock[HEARD]
    for _ in range(math.floor((time - clock[ORIGIN]) / bank.h + 1e-4) + 1 - int(clock[COUNT])):
        point = clock[ORIGIN] + clock[COUNT] * bank.h
        _shift(bank.history)
        for i in range(inputs):
            bank.history[i, 0], bank.last[i] = (
                (bank.last[i] + bank.pending[i] * (point - done) / span) / bank.h,
                0.0,
            )
        for j in range(len(y)):
            behind = (time - point) / span if time - point > 1e-4 * bank.h else 0.0
            bank.history[inputs + j, 0] = y[j] + (bank.last[inputs + j] - y[j]) * behind
        _advance(bank)
        _track_lock(bank)
        done = point
    for i in range(inputs):
        bank.last[i], bank.pending[i] = bank.last[i] + bank.pending[i] * (time - done) / span, 0.0
    for j in range(len(y)):
        bank.last[inputs + j] = y[j]
    clock[HEARD] = time
    if time >= clock[DEAF_UNTIL]:
        _judge(bank)


@kernel
def replay(bank: Bank, times: Floats, u: Floats, y: Floats, nominal: float, out: Floats) -> None:
    """Feed a whole log. Each row of `out` gets what `report` gives."""
    for k in range(len(times)):
        feed(bank, u[k], y[k], times[k], times[k] - times[max(k - 1, 0)])
        report(bank, nominal, out[k])


@kernel
def report(bank: Bank, nominal: float, out: Floats) -> None:
    """Each residual and its threshold, and then the value that they imply for the first drifting parameter."""
    for j in range(len(bank.residual)):
        out[2 * j], out[2 * j + 1] = bank.residual[j], bank.threshold[j]
    out[-1] = implied(bank, nominal)[0] if bank.newton else math.nan


@kernel
def _shift(history: Floats) -> None:
    for i in range(len(history)):
        for k in range(history.shape[1] - 1, 0, -1):
            history[i, k] = history[i, k - 1]


@kernel(inline=False)
def _advance(bank: Bank) -> None:
    """Evaluate the relations at the middle of the stencil, now that the history has a new sample."""
    history, half, count = bank.history, bank.stencil.shape[1] // 2 - 1, bank.clock[COUNT]
    bank.clock[COUNT] += 1
    if count < half:
        return
    if count == half:
        # A mirror image of the first samples stands for the past, which makes integrals start exactly.
        for i in range(len(history)):
            for k in range(half + 1):
                mirrored = 2 * history[i, half] - history[i, half - k]
                history[i, half + k] = history[i, half - 1] if i < len(bank.pending) else mirrored
    for i in range(len(bank.known)):
        # Working from the middle sample gives a still signal a derivative of exactly 0.
        middle = history[bank.source[i], half]
        value = middle * bank.stencil[i, -1]
        for k in range(2 * half + 1):
            value += bank.stencil[i, k] * (history[bank.source[i], k] - middle)
        bank.previous[i], bank.known[i] = bank.known[i] if count > half else value, value
    call(bank.step, bank.known, bank.previous, bank.constants, bank.memory, bank.out, bank.h * (count > half))


@kernel
def _track_lock(bank: Bank) -> None:
    """How far each sensor's rounding error has stopped averaging out, from 0 to 1.

    Readings that advance by the same amount every n samples can hold a bias of up to 1/n of half a step.
    """
    for j in range(len(bank.lock)):
        past = bank.history[len(bank.pending) + j]
        lock = max(bank.lock[j] * (1 - bank.h / (3 * bank.delay)), 1e-100)
        for n in range(1, bank.patterns + 1 if bank.resolution[j] else 0):
            same = abs(past[0] - past[n] - past[1] + past[n + 1]) < bank.resolution[j] / 2
            bank.repeats[j, n - 1] = bank.repeats[j, n - 1] + 1 if same else 0.0
            lock = max(lock, min(bank.repeats[j, n - 1] * bank.h / (1.25 * bank.delay), 1.0) ** 2 / n)
        bank.lock[j] = lock


@kernel
def _judge(bank: Bank) -> None:
    for i in range(len(bank.residual)):
        variance = slow_variance = bias = 0.0
        for j in range(len(bank.lock)):
            gain = bank.gains[i, j]
            # An integral of a noisy signal wanders off, so its share grows with time.
            age = min(bank.clock[COUNT], gain[_MEMORY])
            variance += bank.variance[j] * (gain[_STEADY] + gain[_TAIL] ** 2 * age)
            slow_variance += bank.variance[j] * gain[_SUM] ** 2 * bank.h / bank.delay
            bias += bank.lock[j] * bank.resolution[j] / 2 * (gain[_WORST] + gain[_TAIL] * age)
        out = bank.out[OUTPUTS * i :]
        bank.residual[i] = out[RESIDUAL]
        bank.threshold[i] = out[BOUND] + bank.sigmas * math.sqrt(variance) + bias + bank.floor[i]
        doubt = bias + out[DOUBT] + out[MURK] * abs(out[RESIDUAL]) + bank.floor[i] / bank.sigmas
        bank.noise[i] = math.sqrt(max(variance, slow_variance) + doubt**2)


@kernel
def _respond(bank: Bank, struck: int, response: Floats) -> None:
    for k in range(len(response)):
        _shift(bank.history)
        for i in range(len(bank.history)):
            bank.history[i, 0] = 1.0 if i == struck and k == bank.stencil.shape[1] else 0.0
        _advance(bank)
        for i in range(response.shape[1]):
            response[k, i] = bank.out[OUTPUTS * i + LINEAR]


def _measure_gains(bank: Bank, made: Generator) -> None:
    """How each sensor's error reaches each residual, from the response of the linear terms to an impulse."""
    length = max(_IMPULSE, round(20 * bank.delay / bank.h))
    responses = np.zeros((len(bank.lock) + 1, length, len(bank.residual)))
    for struck, response in zip([-1, *range(len(bank.pending), len(bank.last))], responses, strict=True):
        _respond(bank, struck, response)
        bank.memory[:], bank.clock[:], bank.history[:] = made.memory, 0.0, 0.0
    response = (responses[1:] - responses[0]).transpose(2, 0, 1)
    # What is left at the end belongs to an integrator, or to a state so slow as to act like one.
    tail, earlier = np.abs(response[..., -1]), np.abs(response[..., -2])
    bank.gains[..., _TAIL] = tail
    bank.gains[..., _MEMORY] = length + tail / np.maximum(earlier - tail, 1e-15 * tail + 1e-300)
    bank.gains[..., _STEADY] = np.maximum(response**2 - tail[..., None] ** 2, 0).sum(axis=-1)
    bank.gains[..., _WORST] = np.maximum(np.abs(response) - tail[..., None], 0).sum(axis=-1)
    bank.gains[..., _SUM] = response[..., : round(_SETTLING * bank.delay / bank.h)].sum(axis=-1)


def _stencils(graph: BondGraph, signals: Sequence[tuple[str, int]], h: float) -> Any:
    """For each signal, the weights that give it from the newest samples, at the middle one; then their sum."""
    held = [name in graph.inputs for name, _ in signals]
    orders = [n + (name in graph.sensors and graph.sensors[name].integrated) for name, n in signals]
    half = max([1, *((order + is_held + 1) // 2 for order, is_held in zip(orders, held, strict=True))])
    stencils = np.zeros((len(signals), 2 * half + 2))
    for row, order, is_held in zip(stencils, orders, held, strict=True):
        # An input's sample is its mean over the interval before, so it stands half a step earlier.
        places = half - np.arange(2 * half + 1 - is_held) - is_held / 2
        moments = np.vander(places, increasing=True).T
        row[: len(places)] = np.linalg.inv(moments)[:, order] * math.factorial(order) / h**order
        row[-1] = order == 0
    return stencils
