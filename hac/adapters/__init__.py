"""Models from other libraries as plants.

Each library's file describes a model in neutral terms, and `foreign` builds a `Model` class from that.
"""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from hac.adapters.control_system import from_control
from hac.adapters.foreign import build
from hac.adapters.progpy_model import from_progpy
from hac.errors import InputError, from_users_code


def adapt(
    model: Any,
    *,
    initial: Mapping[str, float] | None = None,
    inputs: Mapping[str, float] | None = None,
    events: Sequence[str] | None = None,
    time_unit: str = "s",
) -> Any:
    """A `Model` subclass for a ProgPy model or a python-control system.

    Each of the original's functions is traced and compiled if the result agrees with it numerically. If not,
    it is called back in Python, with a warning; the class's `called_back` gives the reasons. The class has
    the original's states, inputs and parameters, and the noises `process_STATE` and `sensor_OUTPUT`. Subclass
    it to add `failures`, `totals` or limits.

    Parameters
    ----------
    model
        A ProgPy model, or a python-control nonlinear system or state space.
    initial, inputs
        Initial states and resting inputs. By default ProgPy's own initial state, and else zero.
    events
        The ProgPy events that end a life; by default all.
    time_unit
        The unit of time of the equations.
    """
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    if inspect.isclass(model):
        raise InputError(f"give an instance of {model.__name__}, with brackets, not the class")
    if "progpy" in libraries:
        with from_users_code(type(model).__name__):
            foreign = from_progpy(model, inputs or {}, events)
    elif "control" not in libraries:
        raise InputError(
            f"expected a ProgPy model or a python-control system, but got {type(model).__name__}"
        )
    elif events is not None:
        raise InputError("a python-control system has no events: subclass the result and write failures()")
    else:
        foreign = from_control(model)
    # The class belongs to the caller's module, where a saved scenario will look for it.
    module = inspect.stack(0)[1].frame.f_globals.get("__name__", "__main__")
    return build(foreign.starting(initial or {}, inputs or {}), time_unit, module)
