"""Models from other libraries as plants.

Each library's file describes a model in neutral terms, and `foreign` builds a `Model` class from that.
"""

import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hac.adapters.control_system import from_control
from hac.adapters.fmu import from_fmu, read_unit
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
    states: Sequence[str] | None = None,
) -> Any:
    """A `Model` subclass for a ProgPy model, a python-control system or an FMU.

    Each of the original's functions is traced and compiled if the result agrees with it numerically. If not,
    it is called back in Python, with a warning; the class's `called_back` gives the reasons. The class has
    the original's states, inputs and parameters, and the noises `process_STATE` and `sensor_OUTPUT`. Subclass
    it to add `failures`, `totals` or limits.

    Parameters
    ----------
    model
        A ProgPy model, or a python-control nonlinear system or state space. Or the path of an FMU, which is
        looked for beside the calling file, and then from the working folder. An FMU is a program, and is run.
    initial, inputs
        Initial states and resting inputs. By default ProgPy's or the FMU's own, and else zero.
    events
        The ProgPy events that end a life; by default all.
    time_unit
        The unit of time of the equations.
    states
        The variables that hold the whole state of a co-simulation FMU, so that it can be filtered and predicted.
    """
    # The class belongs to the caller's module, where a saved scenario will look for it.
    caller = inspect.stack(0)[1].frame.f_globals
    module = caller.get("__name__", "__main__")
    if isinstance(model, os.PathLike) or (isinstance(model, str) and not model.isidentifier()):
        if events is not None:
            raise InputError("an FMU has no events that end a life: subclass the result and write failures()")
        beside = Path(caller.get("__file__") or "").parent / model
        unit = read_unit(beside if os.path.isfile(beside) else model)  # noqa: PTH113  # takes any text
        return build(from_fmu(unit, initial or {}, inputs or {}, states), time_unit, module)
    if states is not None:
        raise InputError("states is for an FMU. Other models declare their own.")
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    if inspect.isclass(model):
        raise InputError(f"give an instance of {model.__name__}, with brackets, not the class")
    if "progpy" in libraries:
        with from_users_code(type(model).__name__):
            foreign = from_progpy(model, inputs or {}, events)
    elif "control" not in libraries:
        raise InputError(
            f"expected a ProgPy model or a python-control system, or the path of an FMU, but got {type(model).__name__}"
        )
    elif events is not None:
        raise InputError("a python-control system has no events: subclass the result and write failures()")
    else:
        foreign = from_control(model)
    return build(foreign.starting(initial or {}, inputs or {}), time_unit, module)
