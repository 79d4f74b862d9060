"""A cloud of weighted particles, and one update of it: resample if due, move, weigh."""

import math
from typing import NamedTuple

from hac.aliases import Floats, Ints, Keys
from hac.estimators.base import BROKEN, step_start, substeps
from hac.estimators.gaussian import short_way
from hac.estimators.particles.likelihood import ERROR, SQUARE, VALID, VARIANCE
from hac.estimators.particles.renewal import Renewal, confine, copy, mean_direction, renew
from hac.estimators.particles.weights import add_log, fold, try_weights
from hac.native.code import LANES
from hac.native.kernel import call, kernel
from hac.native.random import draw, normals, uniform

SIDE, CARRYING, SIZE, DUE, RESAMPLINGS, COLLAPSES, COLLAPSED_AT, LOST, EVIDENCE = range(9)
"""The entries of `Cloud.status`. SIZE is the effective sample size, EVIDENCE the log-likelihood so far."""
STEP, WEIGH, NOISES = range(3)

_STAGES = 40
_UNEXPLAINED = 1e6  # the innovation of a reading that no particle could have given


class Cloud(NamedTuple):
    x: Floats
    """Two sets of blocks, of which SIDE is in use. The lanes past the last particle have no weight."""
    weight: Floats
    log_weight: Floats
    status: Floats
    Q: Floats
    constants: Floats
    dt: float
    discrete: bool
    count: int  # type: ignore[assignment]
    threshold: float
    """The effective sample size below which to resample."""
    patience: float
    """The blur at which the particles start to carry a covariance."""
    variance_row: Ints
    """For each state, the row of its variance in that covariance, or 0."""
    forms: Ints
    """Without and with the covariance: the two generated functions, and the number of noises to draw."""
    process_laws: Floats
    sensor_laws: Floats
    drawn_laws: Floats
    keys: Keys
    noise: Floats
    used: Floats
    sums: Floats
    fit: Floats
    scratch: Floats
    lanes: Floats
    transitions: Floats
    """Probabilities per unit of time of changes of mode that the filter adds to the model's; may be empty."""
    renewal: Renewal


@kernel(inline=False)
def update(
    c: Cloud, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    if c.status[DUE]:
        _resample(c, False)
    lost = c.status[LOST]
    if not propose(c, u, y, time, elapsed, gate, innovation):
        return BROKEN
    if was_read(c) or c.status[LOST] > lost:
        _correct(c, u, y, time)
    return 0


@kernel
def was_read(c: Cloud) -> bool:
    """Whether the last update used any reading."""
    used = 0.0
    for j in range(len(c.used)):
        used += c.used[j]
    return used > 0.0


@kernel(inline=False)
def propose(
    c: Cloud, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> bool:
    """Move the particles, and fill `fit` from the readings that pass the gate. False if all are broken."""
    steps, h = substeps(time, elapsed, c.dt, c.discrete)
    _move(c, u, time, steps, h)
    for j in range(len(y)):
        c.used[j] = not math.isnan(y[j])
    if _weigh(c, u, y, time) and not _bury(c):
        return False
    if _screen(c, gate, innovation):
        _weigh(c, u, y, time)
    return True


@kernel
def _move(c: Cloud, u: Floats, time: float, steps: int, h: float) -> None:
    form, walking = int(c.status[CARRYING]), 0
    for state in range(len(c.Q)):
        walking += c.Q[state] > 0.0 and not (form and c.variance_row[state])
        c.renewal.walked[state] += c.Q[state] * steps * h
    noises = c.forms[form, NOISES]
    for block in range(c.x.shape[1]):
        x = c.x[int(c.status[SIDE]), block]
        for k in range(steps):
            if len(c.transitions):
                _switch(x[c.renewal.mode], c.transitions, c.keys[block], h)
            if noises:
                draw(c.process_laws[form, :noises], c.keys[block], c.noise[:noises], h)
            call(
                c.forms[form, STEP], x, u, c.constants, c.noise, step_start(time, steps - k, h, c.dt), c.Q, h
            )
            if walking:
                normals(c.keys[block], c.noise[:walking])
                row = 0
                for state in range(len(c.Q)):
                    if c.Q[state] > 0.0 and not (form and c.variance_row[state]):
                        std = math.sqrt(c.Q[state] * h)
                        for lane in range(LANES):
                            x[state, lane] += std * c.noise[row, lane]
                        confine(x[state], c.renewal.low[state], c.renewal.high[state])
                        row += 1


@kernel(inline=False)
def _switch(modes: Floats, transitions: Floats, keys: Keys, h: float) -> None:
    for lane in range(LANES):
        chance, row = uniform(keys, lane) / h, transitions[int(modes[lane])]
        for mode in range(len(row)):
            chance -= row[mode]
            if chance < 0.0:
                modes[lane] = mode
                break


@kernel(inline=False)
def _weigh(c: Cloud, u: Floats, y: Floats, time: float) -> bool:
    """Fill `fit` with the log-likelihoods, and say whether any particle has stopped being a number."""
    side, function = int(c.status[SIDE]), c.forms[int(c.status[CARRYING]), WEIGH]
    for row in range(len(c.sums)):
        for lane in range(LANES):
            c.sums[row, lane] = 0.0
    for block in range(c.x.shape[1]):
        if len(c.drawn_laws):
            draw(c.drawn_laws, c.keys[block], c.noise[: len(c.drawn_laws)], 1.0)
        start = block * LANES
        call(
            function, c.x[side, block], c.x[1 - side, block], u, c.constants, time, y, c.used, c.sensor_laws,
            c.noise, c.weight[start:], c.sums, c.fit[start:], c.scratch[start:],
        )  # fmt: skip
    add_log(c.fit, c.scratch)
    return bool(fold(c.sums[len(c.sums) - 1]) > 0.0)


@kernel(inline=False)
def _bury(c: Cloud) -> bool:
    """Overwrite the broken particles, which have lost their weight, with a sound one. False if none is left."""
    side, sound = int(c.status[SIDE]), -1
    for i in range(len(c.fit)):
        c.scratch[i] = 0.0
        for state in range(len(c.Q)):
            c.scratch[i] += c.x[side, i // LANES, state, i % LANES]
        if math.isfinite(c.scratch[i]) and c.weight[i] > 0.0:
            sound = i
    for i in range(len(c.fit) if sound >= 0 else 0):
        if not math.isfinite(c.scratch[i]):
            c.status[LOST] += c.weight[i]
            c.log_weight[i] = -math.inf
            for both in range(2):
                copy(c.x[both], sound, c.x[both], i)
    return sound >= 0


@kernel
def _screen(c: Cloud, gate: Floats, innovation: Floats) -> bool:
    """Store the innovations, drop the wild readings, and say whether there were any."""
    dropped = False
    for j in range(len(innovation)):
        innovation[j] = math.nan
        if c.used[j]:
            valid = fold(c.sums[4 * j + VALID])
            error, square = fold(c.sums[4 * j + ERROR]) / valid, fold(c.sums[4 * j + SQUARE]) / valid
            variance = max(square - error * error, 0.0) + fold(c.sums[4 * j + VARIANCE]) / valid
            innovation[j] = error / math.sqrt(variance + 1e-300) if valid > 0.0 else _UNEXPLAINED
            if not (valid > 0.0 and abs(innovation[j]) <= gate[j]):
                c.used[j], dropped = 0.0, True
    return dropped


@kernel
def _correct(c: Cloud, u: Floats, y: Floats, time: float) -> None:
    """Multiply the weights by the likelihood.

    A likelihood so sharp that few particles would be left is applied in fractional powers, with smoothing in
    between: the progressive correction of Musso, Oudjane and Le Gland (2001).
    """
    left, enough = 1.0, min(c.count / 5, 100.0) if c.renewal.smoothing != 0.0 else 0.0
    for stage in range(_STAGES + 1):
        power = left
        size, total = try_weights(c.log_weight, c.fit, power, c.scratch, c.lanes)
        if size == 0.0:
            _collapse(c, time)
            return
        if size < enough and stage < _STAGES:
            while size < c.count / 4 and power > 1e-15:
                power /= 2
                size, total = try_weights(c.log_weight, c.fit, power, c.scratch, c.lanes)
        for i in range(len(c.fit)):
            c.log_weight[i] += power * c.fit[i] - total
        for i in range(len(c.fit)):
            c.weight[i] = c.scratch[i]
        c.status[EVIDENCE] += total
        if power == left:
            break
        left -= power
        _resample(c, True)
        if _weigh(c, u, y, time):
            _bury(c)
    if c.status[CARRYING]:
        c.status[SIDE] = 1.0 - c.status[SIDE]
    if size < min(max(c.count / 10, 1.5), 5.0):
        _collapse(c, time)
    c.status[SIZE], c.status[DUE] = size, size < c.threshold


@kernel
def _collapse(c: Cloud, time: float) -> None:
    if c.status[COLLAPSES] == 0:
        c.status[COLLAPSED_AT] = time
    c.status[COLLAPSES] += 1.0


@kernel(inline=False)
def _resample(c: Cloud, everything: bool) -> None:
    side = int(c.status[SIDE])
    renew(c.renewal, c.x[side], c.x[1 - side], c.weight, c.keys, everything or c.status[CARRYING] > 0.0)
    for i in range(c.count):
        c.weight[i], c.log_weight[i] = 1.0 / c.count, -math.log(c.count)
    c.status[SIDE], c.status[SIZE], c.status[DUE] = 1 - side, c.count, 0.0
    c.status[RESAMPLINGS] += 1.0
    if c.renewal.blur[0] >= c.patience:
        c.status[CARRYING] = 1.0


@kernel(inline=False)
def _moment(c: Cloud, row: int, centre: float, square: bool) -> float:
    """The weighted mean of one row's distance from `centre`, or of the square of that."""
    period = c.renewal.period[row] if row < len(c.Q) else 0.0
    for lane in range(LANES):
        c.lanes[lane] = 0.0
    for block in range(c.x.shape[1]):
        x, weight = c.x[int(c.status[SIDE]), block, row], c.weight[block * LANES :]
        for lane in range(LANES):
            d = short_way(x[lane] - centre, period)
            c.lanes[lane] += weight[lane] * d * (d if square else 1.0)
    return fold(c.lanes)


@kernel(inline=False)
def summarise(c: Cloud, out: Floats) -> None:
    n = len(c.Q)
    for state in range(n):
        first = c.x[int(c.status[SIDE]), 0, state, 0]  # so that equal particles give exactly their value
        period, centre = c.renewal.period[state], 0.0
        if period:
            centre = mean_direction(c.x[int(c.status[SIDE])], c.weight, state, period)
        mean = centre + _moment(c, state, centre, False)
        if period:
            middle = c.renewal.seam[state] + period / 2
            mean = middle + short_way(mean - middle, period)
        out[state] = first if abs(mean - first) <= 1e-14 * abs(first) else mean
        out[n + state] = _moment(c, state, out[state], True)
        if c.variance_row[state]:
            out[n + state] += _moment(c, c.variance_row[state], 0.0, False)
    out[2 * n] = c.status[SIZE]
