"""The audit of a Gaussian filter: a cloud and a copy of the filter go through the model with no readings.

Both start from the same belief, and get inputs that the run has had. States that no sensor sees start again
from their priors, since their errors build up over the whole life. The others start from the estimate, and the
audit ends once their variance has grown fourfold, where readings would have held it. It compares how far
each leaves the plant from failure: the median and both tails, or what a short stretch would add up to.
"""

import copy
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Keys
from hac.errors import InputError
from hac.estimators.gaussian import GaussianFilter
from hac.estimators.shape import fixed_doubts, reshaped
from hac.estimators.structure import active_noises, failing_states, is_affine, seen_states, upstream
from hac.model.blocks import block_step
from hac.model.distributions import Normal, as_law
from hac.model.equations import Equations, margin, names_in
from hac.model.integrate import bind
from hac.model.system import System
from hac.model.units import format_time
from hac.native import callbacks
from hac.native.code import LANES, Code
from hac.native.functions import External
from hac.native.kernel import call, call_on_blocks, kernel
from hac.native.link import Native
from hac.native.random import draw, new_keys

_BLOCKS, _STRETCHES = 32, 16
_STEPS, _QUIET_STEPS, _CALLBACK_STEPS = 4096, 512, 8  # at most: with noise, without, and through Python
_HELD = 4.0  # the growth of a seen variance at which the audit ends
_MATTERS = 0.03  # an error counts from this share of the wear
_SKEWED = 0.8  # the skewness at which twice as many lie beyond a Gaussian's 2 % point
_TAILS = ((0.02, 0.004, 0.045), (0.5, 0.38, 0.62), (0.95, 0.9, 0.985))
"""Quantiles of the filter, and the shares of the cloud below each that pass. Chance stays well within them."""


class Margins(NamedTuple):
    """After some steps, each sample's distance from each failure, for the samples that have not failed."""

    steps: int
    cloud: Floats
    filtered: Floats


def audit(estimate: GaussianFilter, inputs: Floats, start: float, now: float) -> list[str]:
    """A warning if the filter cannot be trusted. `inputs` has a row for each of some even times since `start`."""
    system, lived = estimate.system, round((now - start) / estimate.system.dt)
    if lived < 1 or not len(inputs) or not _is_in_doubt(system):
        return []
    try:
        with np.errstate(all="ignore"):
            found = _compare(estimate, inputs, lived, now)
            callbacks.raise_pending()
    except InputError:  # a user's own function need not be defined wherever a cloud strays
        return []
    if found is None:
        return []
    return [
        f"The Kalman filter cannot follow the wear of {system.name}: {found}. So the predicted life and the risk "
        f"are wrong. {_remedy(system)}"
    ]


def _is_in_doubt(system: System) -> bool:
    """Whether anything on the way to a failure is other than linear and Gaussian."""
    eq = system.equations
    causes = upstream(eq, failing_states(eq))
    noises = causes & active_noises(system)
    variables = (causes & set(eq.states)) | noises
    linear = all(is_affine(change, variables) for name, change in eq.dynamics.items() if name in causes)
    return not (linear and all(isinstance(system.noises[name], Normal) for name in noises))


def _remedy(system: System) -> str:
    eq, noises = system.equations, active_noises(system)
    exact = [name for name, e in eq.sensors.items() if not noises & names_in([e])]
    return 'Use estimator.kind = "pf"' + (f", and give sensor {exact[0]} some noise." if exact else ".")


def _compare(estimate: GaussianFilter, inputs: Floats, lived: int, now: float) -> str | None:
    system, eq = estimate.system, estimate.system.equations
    most = _STEPS if system.noisy else _QUIET_STEPS
    most = _CALLBACK_STEPS if any(e.has(External) for e in eq.dynamics.values()) else most
    new = _margins(system, system.means(eq.states)[:, None], inputs[0], 0.0)[:, 0]
    stages = list(_push(_rewound(estimate, new, inputs[-1], now), inputs, min(lived, most), now))
    if len(stages) < 2:
        return None
    first, last, seen = stages[0], stages[-1], seen_states(eq)
    for mode, (name, condition) in enumerate(eq.failures.items()):
        unseen = bool(names_in([condition]) & set(eq.states) - seen - set(fixed_doubts(system)))
        brief = unseen and 4 * last.steps < lived
        for stage in (last,) if brief else (last, stages[len(stages) // 2]):
            if brief:
                found = _drifts(first, stage, mode, lived / stage.steps, abs(new[mode]))
            else:
                found = _tails(stage.cloud[mode], stage.filtered[mode], new[mode])
            if found:
                span = format_time(stage.steps * system.dt, system.time_unit)
                return f"in {span} with no readings, {found} {name!r}"
    return None


def _rewound(estimate: GaussianFilter, new: Floats, u: Floats, now: float) -> GaussianFilter:
    """A copy with no allowance for errors of the model, and with life left."""
    system, eq, (mean, covariance) = estimate.system, estimate.system.equations, estimate.moments()
    twin, seen = copy.deepcopy(estimate, {id(system): system}), seen_states(eq)
    twin.data.Q[:] = 0.0
    worn = (_margins(system, mean[:, None], u, now)[:, 0] < new / 2).any()
    for i, name in enumerate(eq.states):
        prior = as_law(system.values[name])
        if name not in seen and name not in fixed_doubts(system):
            twin.reset(i, prior)
        elif worn and name in failing_states(eq) and not eq.is_constant(name):
            twin.reset(i, Normal((prior.mean + mean[i]) / 2, math.sqrt(max(covariance[i, i], 0.0))))
    return twin


def _push(twin: GaussianFilter, inputs: Floats, steps: int, now: float) -> Iterator[Margins]:
    """Move the filter and a cloud on together, while half survive and what the sensors see stays narrow."""
    system, eq, rng = twin.system, twin.system.equations, np.random.default_rng(0)
    low, high = (end[:, None] for end in system.limits(eq.states))
    held = [eq.states.index(name) for name in seen_states(eq) & upstream(eq, failing_states(eq))]

    def believed() -> Floats:
        return reshaped(twin, twin.sample(_BLOCKS * LANES, rng), rng).clip(low, high)

    states, widest = believed(), _HELD * twin.moments()[1].diagonal()[held]
    cloud = np.ascontiguousarray(states.reshape(len(states), _BLOCKS, LANES).swapaxes(0, 1))
    keys, noise = new_keys(rng, (_BLOCKS, LANES)), np.zeros((len(eq.process_noises), LANES))
    noise += np.array([system.noises[name].mean for name in eq.process_noises]).reshape(-1, 1)
    laws, step = system.laws(eq.process_noises if system.noisy else ()), block_step(eq, system.method)
    silence, time = np.full(len(eq.sensors), math.nan), now - steps * system.dt
    margins = _margins(system, states, inputs[0], time)
    yield Margins(0, margins, margins)
    ends = np.unique(
        np.ceil(steps * np.r_[4.0 ** np.arange(-5, -2), np.arange(1, _STRETCHES + 1) / _STRETCHES])
    )
    for done, end in zip([0, *ends[:-1]], ends, strict=True):
        u, span = inputs[int(done / steps * len(inputs))], (end - done) * system.dt
        _advance(
            step.address, cloud, u, twin.data.constants, laws, keys, noise, time, system.dt, int(end - done)
        )
        time += span
        if twin.update(twin.data, u, silence, time, span, np.ones(len(silence)), silence.copy()):
            return
        spread = bool((twin.moments()[1].diagonal()[held] > widest)[widest > 0].any())
        if spread or 4 * end % steps < 4 or steps < 64:
            both = [_margins(system, x, u, time) for x in (np.hstack(list(cloud)), believed())]
            both = [margins[:, (margins > 0).all(axis=0)] for margins in both]
            if both[0].shape[1] < _BLOCKS * LANES / 2:
                return
            yield Margins(int(end), both[0], both[1] if both[1].size else 0 * both[0])
        if spread:
            return


def _tails(cloud: Floats, filtered: Floats, new: float) -> str | None:
    for level, least, most in _TAILS:
        # An error in the long lives matters less, so it counts against the whole margin.
        wear = max(abs(new - float(np.median(cloud))), abs(new) / (4 if level <= 0.5 else 1))
        ours, true = np.quantile(filtered, level), np.quantile(cloud, level)
        if not least <= np.mean(cloud <= ours) <= most and abs(ours - true) > _MATTERS * wear:
            return f"{level:.0%} of simulated plants come within {true:.3g} (by the filter, {ours:.3g}) of the failure"
    return None


def _drifts(first: Margins, last: Margins, mode: int, repeats: float, new: float) -> str | None:
    """Whether the wear of a short stretch is wrong by enough to matter once it has been repeated."""
    before, cloud, filtered = first.cloud[mode], last.cloud[mode], last.filtered[mode]
    true, ours = before.mean() - cloud.mean(), before.mean() - filtered.mean()
    enough = _MATTERS * max(abs(true) * repeats, new / 4)
    chance = 5 * math.sqrt(cloud.var() / len(cloud) + filtered.var() / len(filtered))
    if abs(true - ours) > max(chance, enough / repeats):
        return f"simulated plants move {true:.3g} (by the filter, {ours:.3g}) towards the failure"
    wide, narrow = cloud.std(), filtered.std()
    if wide > 1.5 * narrow and 2 * (wide - narrow) * math.sqrt(repeats) > enough:
        return (
            f"simulated plants spread by {wide:.3g} (by the filter, {narrow:.3g}) on the way to the failure"
        )
    # The variances and the third moments of independent stretches add up.
    spread = math.sqrt(before.var() + repeats * max(wide**2 - before.var(), 0.0))
    third = np.mean((filtered - filtered.mean()) ** 3) - np.mean((cloud - cloud.mean()) ** 3)
    if wide**2 > 2 * before.var() and repeats * third > spread**2 * max(_SKEWED * spread, 2 * enough):
        return "a few simulated plants jump far beyond the filter's spread, towards the failure"
    return None


def _margins(system: System, states: Floats, u: Floats, time: float) -> Floats:
    """By failure, the distance from it of each of these states."""
    eq, count = system.equations, states.shape[1]
    padded = np.pad(states, ((0, len(eq.failures)), (0, -count % LANES)))
    blocks = np.ascontiguousarray(padded.reshape(len(padded), -1, LANES).swapaxes(0, 1))
    call_on_blocks(_measuring(eq).address, blocks, u, system.constants(), time)
    return np.hstack(list(blocks[:, len(states) :]))[:, :count]


@functools.cache
def _measuring(eq: Equations) -> Native:
    """f(block, u, constants, time) stores the margins in the rows after the states."""
    code = Code()
    block, u = code.block(), code.array(True)
    scope = bind(code, eq, code.array(True), code.number(True)).bind(eq.inputs, u.load(len(eq.inputs)))
    scope = scope.bind(eq.states, block.load(len(eq.states)))
    block.store(scope.all(map(margin, eq.failures.values())), len(eq.states))
    return code.compile()


@kernel
def _advance(
    step: int, cloud: Floats, u: Floats, constants: Floats, laws: Floats, keys: Keys, noise: Floats,
    time: float, dt: float, steps: int,
) -> None:  # fmt: skip
    for b in range(len(cloud)):
        for k in range(steps):
            if len(laws):
                draw(laws, keys[b], noise, dt)
            call(step, cloud[b], u, constants, noise, time + k * dt, dt)
