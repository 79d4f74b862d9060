"""Generated functions that move a block of the predictor's samples on in time.

A block holds the states, one to a row, and then the rows END and MODE, which latch a sample's failure.
Every function takes (block, constants, reference, noise, since, time, h, due). The reference block holds
each channel's value at the time `since`, and then its slope.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy
from sympy import Expr

from hac.controllers.base import Law, constant_names, reading, state_names
from hac.controllers.closed_loop import limited_commands
from hac.model.equations import LAST, REACH, STRESS, Counter, Equations, margin, names_in, substitute, symbol
from hac.model.integrate import Flow, failure_mode, moved_after_step, rosenbrock, step, within_limits
from hac.native.code import Code, Number, total
from hac.native.functions import External, Floor
from hac.native.link import Native
from hac.native.lower import Scope
from hac.prognosis.couplings import phases
from hac.prognosis.totals import channels, outcomes, sums

END, MODE, CLOCK, STEP, SCALE = range(5)
"""Rows after the states. Only the adaptive stepper has the last three, with one row of SCALE a state."""

UNSEEN = 1e300
"""The least of a watched quantity before any step."""

_TOLERANCE = 1e-4
_BEND = 1e-3  # of its range: how far the mean of a stress over a step may lie from that of its two ends
_SLIGHT = 1e-7  # of each state: what so small a change does to a total is taken for rounding


@dataclass(frozen=True)
class Stepper:
    """A generated step, with the names of what it expects in its arguments."""

    states: tuple[str, ...]
    constants: tuple[str, ...]
    noises: tuple[str, ...]
    adaptive: bool
    advance: Native
    judge: Native
    """Latches the failure of samples that have failed already."""
    watched: int = 0


class _Frame:
    """The arguments that all these functions share."""

    def __init__(
        self, states: Sequence[str], constants: Sequence[str], loads: Sequence[str], noises: Sequence[str]
    ):
        self.code = code = Code()
        self.block, values, reference, noise = code.block(), code.array(True), code.block(), code.block()
        since, self.time, self.h, self.due = (code.number(True) for _ in range(4))
        self.n, self.x = len(states), self.block.load(len(states))
        scope = Scope(code, {"time": self.time, "reference.since": since}).bind(states, self.x)
        scope = scope.bind(constants, values.load(len(constants))).bind(noises, noise.load(len(noises)))
        ramps = [f"{channel}.{part}" for part in ("start", "slope") for channel in loads]
        self.scope = scope.bind(ramps, reference.load(len(ramps)))

    def latch(self, failed: Any, mode: Any, time: Any) -> None:
        end = self.block[self.n + END]
        fresh = (end >= math.inf) & failed
        self.block[self.n + END] = self.code.select(fresh, time, end)
        self.block[self.n + MODE] = self.code.select(fresh, mode, self.block[self.n + MODE])


def _on_ramps(expressions: dict[str, Any], loads: Sequence[str]) -> dict[str, Any]:
    """The expressions with each channel of the reference written out as a function of time."""
    elapsed = symbol("time") - symbol("reference.since")
    return substitute(expressions, {c: symbol(f"{c}.start") + symbol(f"{c}.slope") * elapsed for c in loads})


def _judge(frame: _Frame, failures: dict[str, Any]) -> Native:
    frame.latch(*failure_mode(frame.scope, failures), frame.time)
    return frame.code.compile()


@functools.cache
def sample_stepper(
    model: Equations, law: Law, method: str, every_sample: bool, watched: tuple[Expr, ...] = ()
) -> Stepper:
    """One sample of the loop as the simulator runs it, sensor noise and all. `due` runs the controller.

    The last states, `least.0` and so on, keep the least value of each of the `watched` expressions.
    """
    loads, commands = channels(model, law), limited_commands(model, law)
    sensors = [model.sensors[name] for name in law.sensors]
    kept = not every_sample or names_in([*sensors, *model.failures.values()]) & commands.keys()
    held = list(commands) if kept else []
    least = [f"least.{i}" for i in range(len(watched))]
    states = (*model.states, *state_names(law), *held, *least)
    constants = (
        *model.constants,
        *constant_names(law),
        *(name for name in model.inputs if name not in commands),
    )
    used = names_in([*model.dynamics.values(), *sensors, *watched])
    noises = tuple(name for name in dict.fromkeys((*model.process_noises, *model.noises)) if name in used)

    frame = _Frame(states, constants, loads, noises)
    code, scope = frame.code, frame.scope
    scope = scope.bind([reading(name).name for name in law.sensors], scope.all(sensors))
    wanted = _on_ramps(dict(zip(state_names(law), law.updates.values(), strict=True)) | commands, loads)
    new = {name: scope(e) for name, e in wanted.items()}
    if not every_sample:
        new = {name: code.select(frame.due > 0.0, value, scope.values[name]) for name, value in new.items()}
    scope = scope.bind(list(new), new.values())
    rates = _on_ramps(sums(model), loads)
    still = {name: symbol(name) if model.discrete else sympy.S.Zero for name in rates}
    x = step(scope, replace(model, dynamics=model.dynamics | still), method, frame.h)[0]
    # As in the simulator, a total takes its rate at the start of the step, and the step that fails is its last.
    for name, rate in rates.items():
        working, old = frame.block[frame.n + END] >= math.inf, scope.values[name]
        x[model.states.index(name)] = code.select(working, old + frame.h * scope(rate), old)
    lows = [code.clip(scope(e), high=scope.values[name]) for name, e in zip(least, watched, strict=True)]
    scope = scope.bind([*model.states, *least, "time"], [*x, *lows, frame.time + frame.h])
    for row, name in enumerate(states):
        if scope.values[name] is not frame.x[row]:
            frame.block[row] = scope.values[name]
    frame.latch(*failure_mode(scope, model.failures), frame.time + frame.h)
    judge = _judge(_Frame(states, constants, loads, noises), model.failures)
    return Stepper(states, constants, noises, False, code.compile(), judge, len(watched))


@functools.cache
def adaptive_stepper(loop: Equations) -> Stepper:
    """One attempt at a linearly implicit step towards `time`, with a clock and a step for each sample.

    A step is kept if its error is small against the largest value that each state has had, and no angle
    turns by over a radian. A step that crosses a failure is kept once the crossing lies near one of its
    ends. `h` is the shortest step, which is always kept, and `due` the time at which the prediction began.
    """
    layout = (loop.states, loop.constants, loop.inputs, loop.process_noises)
    rates = list(_on_ramps(dict(zip(loop.states, loop.held_rates, strict=True)), loop.inputs).values())
    # The numerical slope of a callback is nonsense where it jumps, so time enters one in steps, which have none.
    stairs = {symbol("time"): Floor(symbol("time") / symbol("dt") * 2**20) * symbol("dt") / 2**20}
    rates = [e.xreplace({f: f.xreplace(stairs) for f in e.atoms(External)}) for e in rates]
    # Fatigue is counted after the step. Within it, the state of the last count adds up the stress.
    counters = {
        name: counter for name, counter in loop.fatigues.items() if counter.memory[LAST] in loop.states
    }
    stresses = _on_ramps({c.memory[LAST]: loop.stress(name) for name, c in counters.items()}, loop.inputs)
    apart = {x: sympy.S.Zero for name, c in counters.items() for x in (name, *c.memory)} | stresses
    rates = list(map(apart.get, loop.states, rates))
    failures = _on_ramps(loop.failures, loop.inputs)
    frame = _Frame(*layout)
    code, block, n, stop, shortest = frame.code, frame.block, frame.n, frame.time, frame.h
    clock, wanted, scale = block[n + CLOCK], block[n + STEP], block.load(n, n + SCALE)
    last = clock + wanted >= stop
    h = code.select(last, stop - clock, wanted)
    f = Flow(frame.scope.bind(["time"], [clock]), loop, rates)
    before = f.scope
    stepped, errors = rosenbrock(f, f.start(), h)
    sound, forced = code.finite(*stepped[:, 0]), h <= shortest
    error = 1e-6
    nudged = before.bind(loop.states, [x * (1 + _SLIGHT * (i + 1)) for i, x in enumerate(frame.x)])
    for i, name in enumerate(loop.states):
        if name in apart:
            continue
        allowed = _TOLERANCE * code.clip(abs(stepped[i, 0]), low=scale[i]) + 1e-300
        if name in sums(loop):
            allowed = allowed + h * abs(nudged(rates[i]) - before(rates[i]))
        error = code.clip(abs(errors[i, 0]) / allowed, low=error)
    # A step that is forced across a kink can land anywhere. Euler's step stands in if it is the more modest.
    plain = frame.x + before.all(rates) * h
    far, near = abs(stepped[:, 0] - frame.x), abs(plain - frame.x)
    wild = forced & (error > 1.0) & (total((far - near) / (far + near + scale + 1e-300)) > 0.0)
    x = [code.select(sound & ~wild, new, other) for new, other in zip(stepped[:, 0], plain, strict=True)]
    if counters:
        x, bend = _counted(loop, counters, before, x, h)
        error = code.clip(bend * bend, low=error)
    sizes = [code.clip(abs(new), low=old) for new, old in zip(x, scale, strict=True)]
    turned = before.bind([*loop.states, "time"], [*x, clock + h])
    for angle in _on_ramps({str(e): e for e in phases(loop, outcomes(loop))}, loop.inputs).values():
        radians = turned(angle) - before(angle)
        error = code.clip(radians * radians * radians * radians, low=error)
    error = code.select(sound, error, 1e6)

    limited = within_limits(code, loop, x)
    reached, beyond = (before.bind([*loop.states, "time"], [*state, clock + h]) for state in (limited, x))
    failed, share, mode = _crossing(failures, before, reached, beyond)
    located = code.clip(share, high=1.0 - share) * h <= _TOLERANCE * (clock + share * h - frame.due)
    active = (clock < stop) & (block[n + END] >= math.inf)
    keep = active & (forced | ((error <= 1.0) & (located | ~failed)))

    factor = code.clip(0.9 / code.function("sqrt", code.function("sqrt", error)), 0.1, 8.0)
    factor = code.select(failed & (error <= 1.0), code.clip(share, 0.02, 0.99), factor)
    following = code.clip(h * factor, low=code.select(keep & last, wanted, shortest))
    for i in map(loop.states.index, sums(loop)):
        limited[i] = code.select(failed, frame.x[i] + share * (limited[i] - frame.x[i]), limited[i])
    block.store(code.select(keep, new, old) for new, old in zip(limited, frame.x, strict=True))
    block.store((code.select(keep, new, old) for new, old in zip(sizes, scale, strict=True)), n + SCALE)
    block[n + CLOCK] = code.select(keep, code.select(last, stop, clock + h), clock)
    block[n + STEP] = code.select(active, following, wanted)
    broken = ~code.finite(*limited) & ~failed
    frame.latch(keep & (failed | broken), mode, code.select(broken, math.nan, clock + share * h))
    return Stepper(
        loop.states,
        loop.constants,
        loop.process_noises,
        True,
        code.compile(),
        _judge(_Frame(*layout), failures),
    )


def _counted(
    loop: Equations, counters: dict[str, Counter], before: Scope, x: list[Number], h: Number
) -> tuple[list[Number], Number]:
    """The states after a step with its cycles counted, and how far a stress bent in it, as a share of what it may.

    The start is counted too, since the reference may have jumped there.
    """
    code, bend = before.code, 0.0
    loads = _on_ramps({name: symbol(name) for name in loop.inputs}, loop.inputs)
    after = before.bind([*loop.states, "time"], [*x, before.values["time"] + h])
    ends = [scope.bind(list(loads), scope.all(loads.values())) for scope in (before, after)]
    values = dict(zip(loop.states, x, strict=True))
    for name, counter in counters.items():
        last, memory = counter.memory[LAST], [before.values[state] for state in counter.memory]
        mean, count, chord = (values[last] - memory[LAST]) / h, memory[LAST], 0.0
        for end in ends:
            moved = moved_after_step(end.bind(counter.memory, memory), loop, counter.memory, None)
            memory = [moved.values[state] for state in counter.memory]
            count, chord = count + memory[LAST], chord + memory[STRESS] / 2
        values |= dict(zip(counter.memory, memory, strict=True)) | {last: 0.0}
        values[name] = values[name] + after(loop.damage_per_count(name)) * count
        allowed = _BEND * code.clip(memory[REACH], low=counter.widths[0])
        bend = code.clip(abs(mean - chord) / allowed, low=bend)
    return list(values.values()), bend


def _crossing(failures: dict[str, Any], before: Scope, reached: Scope, beyond: Scope) -> tuple[Any, Any, Any]:
    """Whether a step ends in failure, the share of it that came first, and the mode."""
    code = before.code
    failed, first, mode = before.values["time"] < -math.inf, 2.0, -1.0
    for position, condition in enumerate(failures.values()):
        start, end = before(margin(condition)), beyond(margin(condition))
        share = start / code.clip(start - end, low=1e-300)
        share = code.select(share <= 1.0, code.clip(share, low=0.0), 1.0)
        earlier = reached(condition) & (share < first)
        failed, first = failed | earlier, code.select(earlier, share, first)
        mode = code.select(earlier, float(position), mode)
    return failed, first, mode
