"""Noticing when the step decides the answer.

If the screen suspects a life's steps, the plant lives it again in shorter ones, with the same controller,
references, events and noise. Only if that changes the life, or something that adds up over it, is there a
warning. So an error that does no harm, such as a thermostat's chatter, goes unmentioned.
"""

import numpy as np

from hac.errors import InputError
from hac.model.equations import names_in
from hac.model.units import format_time
from hac.simulation.plant_code import NOT_FINITE
from hac.simulation.replay import Replay
from hac.simulation.rig import Rig
from hac.simulation.screening import screen
from hac.simulation.short_steps import PARTS, calls_back
from hac.simulation.slight_errors import resonance, smoothed_noise
from hac.simulation.step_causes import cause

DECIDES = "decides this result"
"""The words by which the warning is known."""
_MATTERS = 0.03
_GROSS = 0.3  # a difference that chatter or stiffness makes, and chance does not
_AFFORDABLE = 4_000_000  # parts in a life, beyond the fewest


@np.errstate(all="ignore")
def step_warnings(rig: Rig) -> list[str]:
    """A warning with the cause and the cure, if shorter steps would have given another result."""
    if not rig.sample:
        return []
    try:
        found = _in_shorter_steps(rig) or smoothed_noise(rig)
    except InputError:
        return []  # an opaque function refused a value that the life itself never gave it
    return [f"The step dt = {rig.plant.dt:g} {rig.plant.time_unit} {DECIDES}: {found}"] if found else []


def _in_shorter_steps(rig: Rig) -> str | None:
    suspicion, ringing = screen(rig), resonance(rig)
    why = cause(rig, suspicion) if suspicion else ringing
    if why is None:
        return None
    affordable = 0 if calls_back(rig.plant.equations) else _AFFORDABLE // rig.sample
    parts = max(min(why.parts, affordable), PARTS)
    if rig.control.law.estimates:
        end, rig = rig.time, Replay(rig)
        rig.relive(end)
    change = _change(rig, short := Replay(rig, parts))
    # Noise may be all that drives a resonance, so a life without it would show nothing.
    sure = ringing or (why.parts > PARTS and _added_up(rig, short, _GROSS, states=True))
    if not change or (_feels_noise(rig) and not sure and not _changes_without_noise(rig, parts)):
        return None
    return f"in steps {parts} times shorter, {change}. {why.words}"


def _feels_noise(rig: Rig) -> bool:
    """Noise can turn a slight difference into a large one by chance."""
    plant = rig.plant
    heard = names_in(plant.equations.sensors[name] for name in rig.control.law.sensors)
    return plant.noisy or any(law.std for name, law in plant.noises.items() if name in heard)


def _changes_without_noise(rig: Rig, parts: int) -> bool:
    calm = Replay(rig, quiet=True)
    calm.relive(rig.time * (1 + _MATTERS))
    return bool(_change(calm, Replay(rig, parts, quiet=True)))


def _change(whole: Rig, short: Replay) -> str | None:
    """How a life in short steps, which is yet to be lived, differs from one in whole steps."""
    plant, end = whole.plant, whole.time
    slack = _MATTERS * end + plant.dt
    short.relive(end)
    when = format_time(short.time, plant.time_unit)
    if short.status and short.time < end - slack:
        fate = "a state stops being a number" if short.status == NOT_FINITE else "the plant fails"
        return f"{fate} at {when}"
    added_up = _added_up(whole, short, _MATTERS, states=not whole.status) if short.time == end else None
    if whole.status > 0 and not short.status:
        watched = names_in([list(plant.equations.failures.values())[whole.status - 1]])
        gaps = [words for name, _, words in _gaps(whole, short) if name in watched]
        short.relive(end + slack)
        if not short.status:
            return f"the plant does not fail at {when}" + (f", when {gaps[0]}" if gaps else "")
    return added_up and f"{added_up} at {when}"


def _added_up(whole: Rig, short: Rig, least: float, states: bool) -> str | None:
    """The largest difference above `least` in a total that only moves one way, or in such a state."""
    steps = np.diff(short.record()[2], axis=0)
    one_way = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    eq = whole.plant.equations
    counted = {name for name, steady in zip(eq.states, one_way, strict=False) if steady and states}
    totals = one_way[len(one_way) - len(eq.totals) :]
    counted |= {f"the total {name}" for name, steady in zip(eq.totals, totals, strict=True) if steady}
    return next((words for name, gap, words in _gaps(whole, short) if name in counted and gap > least), None)


def _gaps(whole: Rig, short: Rig) -> list[tuple[str, float, str]]:
    """Each state and total, with its difference as a share of its change and in words. The largest is first."""
    eq, ours, theirs = whole.plant.equations, whole.values(), short.values()
    told = [name for name in eq.states if name not in eq.memory]
    rows = [(name, whole.plant.means([name])[0], ours[name], theirs[name]) for name in told]
    rows += [(f"the total {name}", 0.0, whole.totals[name], short.totals[name]) for name in eq.totals]
    found = []
    for name, start, a, b in rows:
        size = max(abs(a - start), abs(b - start), 1e-6 * abs(start), 1e-300)
        found.append((name, abs(a - b) / size, f"{name} is {b:.4g} in place of {a:.4g}"))
    return sorted(found, key=lambda gap: -gap[1])
