"""A python-control system, described for `build`."""

import copy
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hac.adapters.foreign import Foreign, Point, identifier
from hac.errors import InputError


def from_control(system: Any) -> Foreign:
    """A nonlinear system, an interconnection or a state space. Entries of `params` that are numbers can be set."""
    if not hasattr(system, "updfcn"):
        raise InputError(f"a {type(system).__name__} has no states. Convert it with control.ss.")
    if None in (system.nstates, system.ninputs):
        raise InputError(
            "the system must say what states and inputs it has, as in control.nlsys(..., states=, inputs=)"
        )
    if system.noutputs is None and system.outfcn is not None:
        raise InputError("the system must say what outputs it has, as in control.nlsys(..., outputs=)")
    system = copy.deepcopy(system)
    # Without an output function the states are read, and go by their own names unless others were given.
    outputs = system.output_labels
    if system.outfcn is None and all(name.startswith("y[") for name in outputs):
        outputs = system.state_labels[: system.noutputs]
    parameters = {
        name: float(value)
        for name, value in system.params.items()
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and np.isfinite(float(value))
    }

    def evaluator(what: str) -> Callable[[Point], Sequence[Any]]:
        own = copy.deepcopy(system)
        method = own.dynamics if what == "dynamics" else own.output

        def evaluate(p: Point) -> Sequence[Any]:
            return list(np.ravel(method(p.time, np.array(p.x), np.array(p.u), p.parameters or None)))

        return evaluate

    return Foreign(
        name="System" if system.name.startswith("sys[") else identifier(system.name),
        states=dict.fromkeys(system.state_labels, 0.0),
        inputs=dict.fromkeys(system.input_labels, 0.0),
        parameters=parameters,
        outputs=tuple(outputs),
        events=(),
        discrete=bool(system.dt),
        evaluator=evaluator,
        timed=True,
        sample_time=float(system.dt) if system.dt and system.dt is not True else None,
    )
