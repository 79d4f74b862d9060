"""Marching many samples to their ends of life, in blocks, on several threads.

After each cell the samples that have failed are retired, and the last living ones move into their lanes, so
that blocks stay full.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints, Keys
from hac.native import threads
from hac.native.code import LANES, aligned_zeros
from hac.native.kernel import call, kernel
from hac.native.random import draw
from hac.prognosis.cells import Cells
from hac.prognosis.method import Cloud, Lives, Unaffordable
from hac.prognosis.steppers import CLOCK, END, MODE, SCALE, STEP, UNSEEN, Stepper
from hac.progress import Progress

_TASK = 8 * LANES  # samples marched together: enough to refill lanes, few enough to stay in the cache
_LONGEST_TASK = 8  # times that
_REACHED, _ATTEMPTS_LEFT = range(2)


class Course(NamedTuple):
    """What all samples share."""

    advance: int
    judge: int
    adaptive: bool
    constants: Floats
    laws: Floats
    noisy: bool
    """If not, nothing is drawn, and each noise stays at its mean."""
    dt: float
    """The sample time; for the adaptive stepper, its shortest step."""
    period: int
    """Samples between runs of the controller."""
    splits: bool
    """Whether a cell that ends between two samples splits the step, as the simulator does in open loop."""
    watched: int
    """How many of the last states hold the least of some quantity since it was last recorded."""
    mortal: bool
    stop: Ints


class Herd(NamedTuple):
    """The living samples of one task."""

    blocks: Floats
    keys: Keys
    noise: Floats
    sample: Ints
    """Which sample each lane holds."""
    reference: Floats
    status: Floats


def predicting(bounded: bool) -> Callable[[float], None]:
    """What to tell the share done. An audit's runs, whose work is `bounded`, never take long."""
    if bounded:
        return lambda share: None
    return Progress("This prediction", "To shorten it, lower predictor.samples or predictor.horizon.")


def march(
    stepper: Stepper,
    cloud: Cloud,
    cells: Cells,
    laws: Floats,
    dt: float,
    splits: bool = False,
    mortal: bool = True,
    attempts: float = math.inf,
    share: float = 1.0,
) -> Lives:
    """Run a cloud through the cells. The adaptive stepper gives up after `attempts` steps a block.

    Cells that make up a small `share` of a life take longer tasks, and a first step that is more of them.
    """
    x, start, span = cloud.rows(stepper.states), cells.edges[0], cells.edges[-1] - cells.edges[0]
    (n, count), columns = x.shape, int(cells.record.max()) + 1
    end, mode, paths = np.full(count, math.inf), np.full(count, -1), np.full((n, count, columns), math.nan)
    last = np.full((n, count), math.nan)
    course = Course(
        stepper.advance.address,
        stepper.judge.address,
        stepper.adaptive,
        cloud.constants(stepper.constants),
        laws,
        bool(laws[:, 4].any()),
        dt,
        cloud.period,
        splits,
        stepper.watched,
        mortal,
        np.zeros(1, np.int64),
    )
    task = _TASK * max(min(int(1 / share), _LONGEST_TASK, count // (_TASK * threads.count())), 1)
    scale, tasks = np.abs(x).max(axis=1), range(0, count, task)
    status = np.full((len(tasks), 8), start)  # a cache line for each task

    def run(first: int) -> None:
        size, own = min(task, count - first), status[first // task]
        sample = np.minimum(np.arange(-(-size // LANES) * LANES), size - 1).reshape(-1, LANES) + first
        blocks = aligned_zeros(len(sample), n + (SCALE + n if stepper.adaptive else CLOCK), LANES)
        blocks[:, :n], blocks[:, n + END], blocks[:, n + MODE] = x[:, sample].transpose(1, 0, 2), math.inf, -1
        if stepper.adaptive:
            blocks[:, n + CLOCK], blocks[:, n + STEP] = start, max(span / 200 / share, dt)
            blocks[:, n + SCALE :] = scale[:, None]
        noise = aligned_zeros(len(sample), len(laws) * (1 if stepper.adaptive else 2), LANES)
        noise[:] = np.resize(laws[:, 3], noise.shape[1])[:, None]
        own[_ATTEMPTS_LEFT] = attempts * len(sample)
        herd = Herd(
            blocks, cloud.keys[sample], noise, sample, aligned_zeros(2 * cells.values.shape[2], LANES), own
        )
        _march(course, cells, herd, size, end, mode, paths, last)
        if own[_ATTEMPTS_LEFT] < 0:
            raise Unaffordable("the steps do not get long")
        own[_REACHED] = start + span

    progress = predicting(attempts < math.inf)
    threads.run(run, tasks, course.stop, lambda: progress((status[:, _REACHED].mean() - start) / span))
    return Lives(end, mode, *(dict(zip(stepper.states, x, strict=True)) for x in (paths, last)))


@kernel
def _march(
    course: Course, cells: Cells, herd: Herd, alive: int, end: Floats, mode: Ints, paths: Floats, last: Floats
) -> None:
    n, edges = paths.shape[0], cells.edges
    for b in range(len(herd.blocks)):
        _aim(cells, herd, b, 0)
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
        if course.mortal:
            alive = _retire(herd, n, alive, end, mode, last)
        if cells.record[cell] >= 0 or cells.kick[cell] >= 0:
            _visit(course, cells, herd, alive, cell, paths)
        if alive == 0 or cell == len(edges) - 1 or course.stop[0] or herd.status[_ATTEMPTS_LEFT] < 0:
            break
        for b in range((alive + LANES - 1) // LANES):
            _aim(cells, herd, b, cell)
            if course.adaptive:
                _cross_adaptively(course, cells, herd, b, cell, n)
            else:
                _cross_by_samples(course, cells, herd, b, cell)
        herd.status[_REACHED] = edges[cell + 1]
    for place in range(alive):
        _note(herd, place, last)


@kernel
def _note(herd: Herd, place: int, last: Floats) -> None:
    b, lane = divmod(place, LANES)
    for i in range(len(last)):
        last[i, herd.sample[b, lane]] = herd.blocks[b, i, lane]


@kernel
def _visit(course: Course, cells: Cells, herd: Herd, alive: int, cell: int, paths: Floats) -> None:
    """Record the living samples and kick them, as far as either is due."""
    n, column, kick = paths.shape[0], cells.record[cell], cells.kick[cell]
    for place in range(alive):
        b, lane = divmod(place, LANES)
        for i in range(n):
            if column >= 0:
                paths[i, herd.sample[b, lane], column] = herd.blocks[b, i, lane]
                if i >= n - course.watched:
                    herd.blocks[b, i, lane] = UNSEEN
            if kick >= 0:
                herd.blocks[b, i, lane] += cells.kicks[kick, herd.sample[b, lane], i]


@kernel
def _aim(cells: Cells, herd: Herd, b: int, cell: int) -> None:
    """Fill the reference block for the samples of block b."""
    futures, _, channels = cells.values.shape
    for c in range(channels):
        for lane in range(LANES):
            future = herd.sample[b, lane] % futures if futures > 1 else 0
            herd.reference[c, lane] = cells.values[future, cell, c]
            herd.reference[channels + c, lane] = cells.slopes[future, cell, c]


@kernel
def _cross_adaptively(course: Course, cells: Cells, herd: Herd, b: int, cell: int, n: int) -> None:
    block, noise, since, until = herd.blocks[b], herd.noise[b], cells.edges[cell], cells.edges[cell + 1]
    if course.noisy and cells.renew[cell] > 0:
        draw(course.laws, herd.keys[b], noise, cells.renew[cell])
    while not course.stop[0] and herd.status[_ATTEMPTS_LEFT] >= 0:
        call(
            course.advance,
            block,
            course.constants,
            herd.reference,
            noise,
            since,
            until,
            course.dt,
            cells.edges[0],
        )
        herd.status[_ATTEMPTS_LEFT] -= 1
        pending = 0
        for lane in range(LANES):
            pending += (block[n + CLOCK, lane] < until) & (block[n + END, lane] == math.inf)
        if pending == 0:
            return
        if b == 0:
            herd.status[_REACHED] = block[n + CLOCK, 0]


@kernel
def _cross_by_samples(course: Course, cells: Cells, herd: Herd, b: int, cell: int) -> None:
    """Take the samples that begin in this cell. Noise is drawn for two at once, as normals come in pairs."""
    block, noise, since, dt = herd.blocks[b], herd.noise[b], cells.edges[cell], course.dt
    until, slack = cells.edges[cell + 1], 1e-6 + 1e-15 * cells.edges[cell + 1] / dt
    first, last = math.ceil(since / dt - slack), math.ceil(until / dt - slack)
    noises = len(course.laws) if course.noisy else 0
    fresh = math.ceil(cells.edges[0] / dt - slack)
    if course.splits and first - since / dt > slack:
        _take_part(course, herd, b, since, since, min(first * dt, until))
        fresh = first
    cut_short = course.splits and last - until / dt > slack and last > first
    for k in range(first, last - cut_short):
        if noises and (k % 2 == 0 or k == fresh):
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
        if b == 0:
            herd.status[_REACHED] = k * dt
    if cut_short:
        _take_part(course, herd, b, since, (last - 1) * dt, until)


@kernel
def _take_part(course: Course, herd: Herd, b: int, since: float, start: float, end: float) -> None:
    if course.noisy:
        draw(course.laws, herd.keys[b], herd.noise[b], end - start)
    call(
        course.advance,
        herd.blocks[b],
        course.constants,
        herd.reference,
        herd.noise[b],
        since,
        start,
        end - start,
        1,
    )


@kernel
def _retire(herd: Herd, n: int, alive: int, end: Floats, mode: Ints, states: Floats) -> int:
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
        _note(herd, place, states)
        alive -= 1
        source, last = divmod(alive, LANES)
        for row in range(herd.blocks.shape[1]):
            herd.blocks[b, row, lane] = herd.blocks[source, row, last]
        for row in range(herd.noise.shape[1]):
            herd.noise[b, row, lane] = herd.noise[source, row, last]
        herd.keys[b, lane], herd.sample[b, lane] = herd.keys[source, last], herd.sample[source, last]
        herd.blocks[source, n + END, last] = -math.inf
    return alive
