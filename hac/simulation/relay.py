"""Many lives on one rig, in compiled code: each in turn is copied in, run for a stage, and copied out."""

import math
from typing import NamedTuple

from hac.aliases import Floats, Ints
from hac.estimators.base import BROKEN, Data
from hac.estimators.observer import Watch
from hac.native.kernel import call, copy_bytes, kernel
from hac.native.linking import call_kernel
from hac.native.random import draw
from hac.simulation.loop import HEARD_AT, LANE, NOW, Loop, gather

_ENDLESS = 2**62


class Relay(NamedTuple):
    run: int
    observe: int
    summarise: int
    """The addresses of the rig's own kernels."""
    places: Ints
    """For each array of the rig, its address and its size in bytes."""
    homes: Ints
    """For each life, the address at which its arrays are kept, one after the other."""
    summaries: Floats
    """Each life's estimate."""
    ends: Floats
    """Infinite while a life goes on, and NaN if it stopped being a number."""


class Opening(NamedTuple):
    """How the lives begin."""

    sense: int
    unread: bool
    """Whether the filter and the controller have yet to get their first readings."""
    first: int
    """Where the controller's memory begins in z."""
    gains: Floats
    """What the first readings add to that memory, by state and sensor."""


class Leg(NamedTuple):
    stops: Floats
    """The end of each piece of the reference."""
    setpoints: Floats
    """By life and piece. One life may serve for all."""


@kernel
def enter(relay: Relay, life: int) -> None:
    home = relay.homes[life]
    for k in range(len(relay.places)):
        copy_bytes(relay.places[k, 0], home, relay.places[k, 1])
        home += relay.places[k, 1]


@kernel
def _leave(relay: Relay, life: int) -> None:
    home = relay.homes[life]
    for k in range(len(relay.places)):
        copy_bytes(home, relay.places[k, 0], relay.places[k, 1])
        home += relay.places[k, 1]


@kernel
def _open(loop: Loop, opening: Opening) -> int:
    """Read the sensors for the first time, as `Rig.first_reading` does."""
    z, signals, time = loop.z, loop.signals, loop.times[NOW]
    if opening.unread and not loop.control_period:
        call(loop.control, z, signals, loop.constants, loop.setpoint, time)
    draw(loop.laws, loop.keys, loop.noise, loop.dt)
    status = call(opening.sense, z, signals, loop.constants, loop.setpoint, time, 0.0, loop.lanes, loop.modes)
    for i in range(len(opening.gains) if opening.unread else 0):
        for j in range(loop.sensors):
            if math.isfinite(signals[loop.inputs + j]):
                z[opening.first + i] += opening.gains[i, j] * signals[loop.inputs + j]
    return int(status)


@kernel
def relay_lives(
    loop: Loop, data: Data, watch: Watch, relay: Relay, lives: Ints, opening: Opening, leg: Leg
) -> None:
    """Take some lives through a leg. One with no pieces opens them."""
    for place in range(len(lives)):
        life, status, flags = lives[place], 0, 0
        enter(relay, life)
        loop.counters[LANE] = 0  # the block of noise is another life's
        for piece in range(max(len(leg.stops), 1)):
            setpoint, read = leg.setpoints[place % len(leg.setpoints), piece], False
            for i in range(len(setpoint)):
                loop.setpoint[i] = setpoint[i]
            if len(leg.stops):
                while loop.times[NOW] < leg.stops[piece] and not status and not flags & BROKEN:
                    status, flags = call_kernel(
                        relay.run, (0, 0), loop, data, watch, 0, leg.stops[piece], _ENDLESS
                    )
            else:
                status, read = min(_open(loop, opening), 0), opening.unread
            now = loop.times[NOW]
            if not status and (read or loop.times[HEARD_AT] != now):
                flags |= call_kernel(relay.observe, 0, data, watch, loop.heard, now, gather(loop, now, read))
            if status or flags & BROKEN:
                relay.ends[life] = now if status > 0 else math.nan
                break
        call_kernel(relay.summarise, None, data, relay.summaries[life])
        _leave(relay, life)
