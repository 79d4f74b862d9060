"""Decisions as further channels of the reference, so that all that runs a law ahead handles them alike."""

import functools
from collections.abc import Mapping
from dataclasses import replace

from hac.controllers.base import Bounds, Control, Controller, Law, own, reference
from hac.controllers.retuning import bumpless_in
from hac.model.equations import Equations, substitute

PARAMETER, INPUT = "controller.", "plant."
"""How the names of the two kinds of decision start."""


def widened(
    controller: Controller, plant: Equations, period: float, bounds: Mapping[str, tuple[float, float]]
) -> Control:
    """The control that takes each of these decisions from a channel. `values` keeps the scenario's own by its name."""
    tuned: Bounds = {k.removeprefix(PARAMETER): x for k, x in bounds.items() if k.startswith(PARAMETER)}
    if not tuned:
        control = controller.control_for(plant, period)
        return replace(control, law=_with_channels(control.law, tuple(bounds), ())) if bounds else control
    knobs = controller.knobs(plant, period)
    parameters = {PARAMETER + name: knobs[name].parameter for name in tuned}
    control = bumpless_in(controller.tunable_for(plant, period, tuned), list(parameters.values()))
    stated = {name: control.values[parameter] for name, parameter in parameters.items()}
    law = _with_channels(control.law, tuple(bounds), tuple(parameters.items()))
    return replace(control, law=law, values=control.values | stated)


@functools.lru_cache(maxsize=64)
def _with_channels(law: Law, decided: tuple[str, ...], pairs: tuple[tuple[str, str], ...]) -> Law:
    parameters = dict(pairs)
    channels = {name: reference(len(law.follows) + k) for k, name in enumerate(decided)}
    table = {own(parameter).name: channels[name] for name, parameter in parameters.items()}
    inputs = {name.removeprefix(INPUT): e for name, e in channels.items() if name.startswith(INPUT)}
    return replace(
        law,
        commands=substitute(law.commands, table) | inputs,
        updates=substitute(law.updates, table),
        parameters=tuple(name for name in law.parameters if name not in parameters.values()),
        exact=False,
        stand_in=law.stand_in and _with_channels(law.stand_in, decided, pairs),
        decided=decided,
    )
