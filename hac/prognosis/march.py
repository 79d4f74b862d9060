"""Marching many samples to their ends of life, in blocks, on several threads.

Time is cut into cells, within which the reference is a straight line. After each cell the samples that
have failed are retired, and the last living ones move into their lanes, so that blocks stay full.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hac.missions.schedule import Schedule
from hac.native import threads
from hac.native.code import LANES, aligned_zeros
from hac.native.kernel import call, kernel
from hac.native.random import draw
from hac.prognosis.steppers import CLOCK, END, MODE, SCALE, STEP, Stepper

_TASK = 8 * LANES  # samples marched together: enough to refill lanes, few enough to stay in the cache


class Course(NamedTuple):
    """What all samples share."""

    advance: int
    judge: int
    adaptive: bool
    constants: Any
    laws: Any
    noisy: bool
    """If not, nothing is drawn, and each noise stays at its mean."""
    dt: float
    """The sample time; for the adaptive stepper, its shortest step."""
    period: int
    """Samples between runs of the controller."""
    edges: Any
    """Where the cells begin, and the last ends."""
    renew: Any
    """For each cell of the adaptive stepper: the time for which to hold fresh noise, or 0 to keep the old."""
    record: Any
    """For each edge: the column of the trajectories that it fills, or -1."""
    values: Any
    slopes: Any
    stop: Any


class Herd(NamedTuple):
    """The living samples of one task."""

    blocks: Any
    keys: Any
    noise: Any
    sample: Any
    """Which sample each lane holds."""
    reference: Any


@dataclass(frozen=True)
class Lives:
    end: Any
    """NaN for a sample whose state stopped being a number."""
    mode: Any
    paths: Any
    """By state, sample and recorded time."""


def march(
    stepper: Stepper,
    x: Any,
    keys: Any,
    reference: Schedule,
    end: float,
    record: Any,
    **course: Any,
) -> Lives:
    """Run the samples x, one to a column, through the cells of `reference` to the time `end`."""
    (n, count), columns = x.shape, int(record.max()) + 1
    lives = Lives(np.full(count, math.inf), np.full(count, -1), np.full((n, count, columns), math.nan))
    values, slopes = np.ascontiguousarray(reference.values), np.ascontiguousarray(reference.slopes)
    shared = Course(
        advance=stepper.advance.address,
        judge=stepper.judge.address,
        adaptive=stepper.adaptive,
        edges=np.append(reference.times, end),
        record=record,
        values=values,
        slopes=slopes,
        stop=np.zeros(1, np.int64),
        **course,
    )
    scale, first_step = np.abs(x).max(axis=1), (end - reference.times[0]) / 200

    def run(first: int) -> None:
        size = min(_TASK, count - first)
        sample = np.minimum(np.arange(-(-size // LANES) * LANES), size - 1).reshape(-1, LANES) + first
        blocks = aligned_zeros(len(sample), n + (SCALE + n if stepper.adaptive else CLOCK), LANES)
        blocks[:, :n], blocks[:, n + END], blocks[:, n + MODE] = x[:, sample].transpose(1, 0, 2), math.inf, -1
        if stepper.adaptive:
            blocks[:, n + CLOCK], blocks[:, n + STEP] = reference.times[0], max(first_step, shared.dt)
            blocks[:, n + SCALE :] = scale[:, None]
        noise = aligned_zeros(len(sample), len(shared.laws) * (1 if stepper.adaptive else 2), LANES)
        noise[:] = np.resize(shared.laws[:, 3], noise.shape[1])[:, None]
        herd = Herd(blocks, keys[sample], noise, sample, aligned_zeros(2 * values.shape[2], LANES))
        _march(shared, herd, size, lives.end, lives.mode, lives.paths)

    threads.run(run, range(0, count, _TASK), shared.stop)
    return lives


@kernel
def _march(course: Any, herd: Any, alive: int, end: Any, mode: Any, paths: Any) -> None:
    n, edges = paths.shape[0], course.edges
    for b in range(len(herd.blocks)):
        _aim(course, herd, b, 0)
        call(
            course.judge,
            herd.blocks[b],
            course.constants,
            herd.reference,
            herd.noise[b],
            edges[0],
            edges[0],
            0,
            0,
        )
    for cell in range(len(edges)):
        alive = _retire(herd, n, alive, end, mode)
        if course.record[cell] >= 0:
            for place in range(alive):
                b, lane = divmod(place, LANES)
                for i in range(n):
                    paths[i, herd.sample[b, lane], course.record[cell]] = herd.blocks[b, i, lane]
        if alive == 0 or cell == len(edges) - 1 or course.stop[0]:
            return
        for b in range((alive + LANES - 1) // LANES):
            _aim(course, herd, b, cell)
            if course.adaptive:
                _cross_adaptively(course, herd, b, cell, n)
            else:
                _cross_by_samples(course, herd, b, cell)


@kernel
def _aim(course: Any, herd: Any, b: int, cell: int) -> None:
    """Fill the reference block for the samples of block b."""
    futures, _, channels = course.values.shape
    for c in range(channels):
        for lane in range(LANES):
            future = herd.sample[b, lane] % futures if futures > 1 else 0
            herd.reference[c, lane] = course.values[future, cell, c]
            herd.reference[channels + c, lane] = course.slopes[future, cell, c]


@kernel
def _cross_adaptively(course: Any, herd: Any, b: int, cell: int, n: int) -> None:
    block, noise, since, until = herd.blocks[b], herd.noise[b], course.edges[cell], course.edges[cell + 1]
    if course.noisy and course.renew[cell] > 0:
        draw(course.laws, herd.keys[b], noise, course.renew[cell])
    while not course.stop[0]:
        call(
            course.advance,
            block,
            course.constants,
            herd.reference,
            noise,
            since,
            until,
            course.dt,
            course.edges[0],
        )
        pending = 0
        for lane in range(LANES):
            pending += (block[n + CLOCK, lane] < until) & (block[n + END, lane] == math.inf)
        if pending == 0:
            return


@kernel
def _cross_by_samples(course: Any, herd: Any, b: int, cell: int) -> None:
    """Take the samples that begin in this cell. Noise is drawn for two at once, as normals come in pairs."""
    block, noise, since, dt = herd.blocks[b], herd.noise[b], course.edges[cell], course.dt
    first, last = math.ceil(since / dt - 1e-6), math.ceil(course.edges[cell + 1] / dt - 1e-6)
    noises = len(course.laws) if course.noisy else 0
    for k in range(first, last):
        if noises and (k % 2 == 0 or k == math.ceil(course.edges[0] / dt - 1e-6)):
            draw(course.laws, herd.keys[b], noise, dt)
        due = course.period == 1 or k % course.period == 0
        call(
            course.advance,
            block,
            course.constants,
            herd.reference,
            noise[k % 2 * noises :],
            since,
            k * dt,
            dt,
            due,
        )
        if course.stop[0]:
            return


@kernel
def _retire(herd: Any, n: int, alive: int, end: Any, mode: Any) -> int:
    """Take out the samples that have failed or broken, and return how many are left."""
    for place in range(alive - 1, -1, -1):
        b, lane = divmod(place, LANES)
        ended = herd.blocks[b, n + END, lane]
        if ended == math.inf:
            size = 0.0
            for i in range(n):
                size += abs(herd.blocks[b, i, lane])
            if size < math.inf:
                continue
            ended = math.nan
        end[herd.sample[b, lane]], mode[herd.sample[b, lane]] = ended, herd.blocks[b, n + MODE, lane]
        alive -= 1
        source, last = divmod(alive, LANES)
        for row in range(herd.blocks.shape[1]):
            herd.blocks[b, row, lane] = herd.blocks[source, row, last]
        for row in range(herd.noise.shape[1]):
            herd.noise[b, row, lane] = herd.noise[source, row, last]
        herd.keys[b, lane], herd.sample[b, lane] = herd.keys[source, last], herd.sample[source, last]
        herd.blocks[source, n + END, last] = -math.inf
    return alive
