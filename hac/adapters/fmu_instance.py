"""An FMU's file and its running instances, with the differences between FMI 2 and 3 hidden. FMPy does the work."""

import atexit
import contextlib
import ctypes
import functools
import io
import math
import os
import shutil
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hac.errors import InputError

_DISCARD = 2
_MOST_KEPT = 64  # instances of one FMU that wait for their next step
_MOST_ITERATIONS = 100


class FmuError(InputError):
    """A call to an FMU has failed."""


class Variable(NamedTuple):
    """A number, or an array of them. `names` has one for each entry."""

    names: tuple[str, ...]
    reference: int
    kind: str
    causality: str
    variability: str
    settable: bool
    """Whether it can be given a first value."""
    unit: str
    limits: tuple[float, float]


def _variable(v: Any) -> Variable:
    indices = np.ndindex(*(v.shape or ()))
    low, high = (getattr(v, key) or getattr(v.declaredType, key, None) for key in ("min", "max"))
    return Variable(
        tuple(f"{v.name}{list(index)}" if index else v.name for index in indices),
        v.valueReference,
        v.type,
        v.causality,
        v.variability,
        v.causality in ("input", "parameter") or (v.initial == "exact" and v.variability != "constant"),
        v.unit or getattr(v.declaredType, "unit", None) or "",
        (float(low or -math.inf), float(high or math.inf)),
    )


@functools.lru_cache(maxsize=16)
def open_unit(name: str, content: bytes) -> "Unit":
    return Unit(name, content)


class Unit:
    """One FMU. It is pickled as the bytes of its file."""

    def __init__(self, name: str, content: bytes) -> None:
        try:
            import fmpy
        except ImportError:
            raise InputError('an FMU needs FMPy: pip install "health-aware-control[fmi]"') from None
        self.name, self._content, self.lock = name, content, threading.RLock()
        try:
            self.description = fmpy.read_model_description(io.BytesIO(content), validate=False)
        except Exception as error:
            raise InputError(f"{name} is not an FMU that can be read: {error}") from None
        self.version = str(self.description.fmiVersion).partition(".")[0]
        if self.version not in ("2", "3"):
            raise InputError(f"{name} follows FMI {self.description.fmiVersion}. Export it for FMI 2 or 3.")
        numeric = (v for v in self.description.modelVariables if v.type not in ("String", "Binary", "Clock"))
        self.variables = {key: variable for variable in map(_variable, numeric) for key in variable.names}
        self._waiting: OrderedDict[Instance, Hashable] = OrderedDict()
        self._folder: str | None = None

    def __reduce__(self) -> tuple[object, tuple[str, bytes]]:
        return open_unit, (self.name, self._content)

    def names(self, causality: str) -> list[str]:
        return [name for name, variable in self.variables.items() if variable.causality == causality]

    def folder(self, private: bool) -> str:
        """Where it is unpacked. An FMU that allows one instance in a process needs a `private` copy for each."""
        import fmpy

        if self._folder is None or private:
            self._folder = tempfile.mkdtemp(prefix="hac-fmu-")
            atexit.register(shutil.rmtree, self._folder, ignore_errors=True)
            fmpy.extract(io.BytesIO(self._content), self._folder)
        return self._folder

    def take(self, key: Hashable) -> "Instance | None":
        """An instance that was left under this key."""
        found = next(
            (instance for instance in reversed(self._waiting) if self._waiting[instance] == key), None
        )
        if found is not None:
            del self._waiting[found]
        return found

    def leave(self, key: Hashable, instance: "Instance") -> None:
        """Nothing tells when a life is over, so the instance that has waited longest makes room."""
        self._waiting[instance] = key
        if len(self._waiting) > _MOST_KEPT:
            self._waiting.popitem(last=False)[0].close()


class _Listener(threading.local):
    messages: list[str] | None = None
    """The last complaint, while this thread is in a call of ours to an FMU."""


_listener = _Listener()


def _log(*details: bytes | int | None) -> None:
    """An FMU's status is the third of these from the end, and its text the last."""
    if _listener.messages is not None and isinstance(details[-1], bytes) and details[-3]:
        _listener.messages[:] = [details[-1].decode(errors="replace").strip()]


@functools.cache
def _callbacks() -> object:
    """FMPy sends the messages of all FMUs of FMI 2 to the logger that it was given last.

    So there is one, which is never freed, and which prints as FMPy does for FMUs that others run.
    """
    from fmpy import fmi2
    from fmpy.logging import addLoggerProxy

    def log(*details: bytes | int | None) -> None:
        (fmi2.printLogMessage if _listener.messages is None else _log)(*details)

    callbacks = fmi2.fmi2CallbackFunctions(
        fmi2.fmi2CallbackLoggerTYPE(log),
        fmi2.defaultCallbacks.allocateMemory,
        fmi2.defaultCallbacks.freeMemory,
    )
    addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


class Instance:
    """An FMU that has been initialised at `time`, with these first values, for co-simulation or model exchange."""

    def __init__(self, unit: Unit, exchange: bool, values: Mapping[str, float], time: float = 0.0) -> None:
        import fmpy
        from fmpy import fmi2

        self._unit, self._exchange, self._three = unit, exchange, unit.version == "3"
        self.has_events = False
        self.given: dict[str, float] = {}
        """The last value that each variable was set to."""
        interface = unit.description.modelExchange if exchange else unit.description.coSimulation
        kind, here = "ModelExchange" if exchange else "CoSimulation", Path.cwd()
        with self._errors("load"):
            folder = unit.folder(interface.canBeInstantiatedOnlyOncePerProcess)
            if not Path(folder, "binaries", fmpy.platform_tuple if self._three else fmpy.platform).is_dir():
                raise InputError(
                    f"{unit.name} has no binary for {fmpy.platform}. Export it for this platform, or, if it has "
                    "its sources, build it with `fmpy compile`."
                )
            try:
                if self._three:
                    self._fmu = fmpy.instantiate_fmu(
                        folder, unit.description, kind, logger=_log, require_functions=False
                    )
                else:
                    self._fmu = (fmi2.FMU2Model if exchange else fmi2.FMU2Slave)(
                        guid=unit.description.guid,
                        modelIdentifier=interface.modelIdentifier,
                        unzipDirectory=folder,
                        requireFunctions=False,
                    )
                    self._fmu.instantiate(callbacks=_callbacks())
            finally:
                os.chdir(here)  # FMPy stays in the FMU's folder if its library cannot be loaded
        with self.closed_on_error():
            self._initialise(values, time)

    def restart(self, values: Mapping[str, float], time: float) -> None:
        with self._errors("reset"):
            self._fmu.reset()
        self.given.clear()
        self._initialise(values, time)

    def close(self) -> None:
        """The library stays loaded: some do not survive being unloaded."""
        with contextlib.suppress(Exception):
            getattr(self._fmu, f"fmi{self._unit.version}FreeInstance")(self._fmu.component)

    @contextlib.contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """After a call has failed, an instance is of no more use."""
        try:
            yield
        except FmuError:
            self.close()
            raise

    def get(self, names: Sequence[str]) -> list[float]:
        found: dict[str, float] = {}
        with self._errors("give its values"):
            for kind, variables in self._by_kind(names).items():
                entries, references = (
                    [x for v in variables for x in v.names],
                    [v.reference for v in variables],
                )
                values = getattr(self._fmu, f"get{kind}")(references, *[len(entries)] * self._three)
                found.update(zip(entries, values, strict=True))
        return [float(found[name]) for name in names]

    def set(self, values: Mapping[str, float]) -> None:
        """An array is set whole, so its other entries are fetched first."""
        groups = self._by_kind(list(values))
        self.given.update(values)
        others = [x for group in groups.values() for v in group for x in v.names if x not in values]
        values = {**dict(zip(others, self.get(others), strict=True)), **values} if others else values
        with self._errors(f"take a value for {', '.join(values)}"):
            for kind, variables in groups.items():
                whole = kind not in ("Real", "Float32", "Float64")
                entries = [round(values[x]) if whole else values[x] for v in variables for x in v.names]
                getattr(self._fmu, f"set{kind}")([v.reference for v in variables], entries)

    def tune(self, values: Mapping[str, float]) -> None:
        """Set tunable parameters or discrete inputs, which in model exchange is an event."""
        if not (values := {name: x for name, x in values.items() if x != self.given.get(name)}):
            return
        if self._exchange:
            with self._errors("take an event"):
                self._fmu.enterEventMode()
        self.set(values)
        if self._exchange:
            self._settle()

    def step(self, time: float, dt: float) -> None:
        with self._errors(f"take the step from the time {time:g}"):
            outcome = self._fmu.doStep(time, dt, False)
            if self._three and outcome[1]:
                raise FmuError(f"{self._unit.name} ended its simulation at the time {outcome[3]:g}")

    def place(self, time: float, x: Sequence[float]) -> None:
        with self._errors("take its states"):
            self._fmu.setTime(time)
            self._fmu.setContinuousStates((ctypes.c_double * len(x))(*x), len(x))

    def rates(self, count: int) -> list[float]:
        found = (ctypes.c_double * count)()
        with self._errors("give its derivatives"):
            (self._fmu.getContinuousStateDerivatives if self._three else self._fmu.getDerivatives)(
                found, count
            )
        return list(found)

    def _initialise(self, values: Mapping[str, float], time: float) -> None:
        self.set(values)
        with self._errors("initialise"):
            if not self._three:
                self._fmu.setupExperiment(startTime=time)
            self._fmu.enterInitializationMode(**({"startTime": time} if self._three else {}))
            self._fmu.exitInitializationMode()
        if self._exchange:
            self._settle()

    def _settle(self) -> None:
        with self._errors("settle an event"):
            for _ in range(_MOST_ITERATIONS):
                again, *_, timed, _ = (
                    self._fmu.updateDiscreteStates if self._three else self._fmu.newDiscreteStates
                )()
                self.has_events |= bool(timed)
                if not again:
                    break
            self._fmu.enterContinuousTimeMode()

    def _by_kind(self, names: Sequence[str]) -> dict[str, list[Variable]]:
        groups: dict[str, dict[int, Variable]] = {}
        for variable in map(self._unit.variables.__getitem__, names):
            kind = (
                ("Int64" if self._three else "Integer") if variable.kind == "Enumeration" else variable.kind
            )
            groups.setdefault(kind, {})[id(variable)] = variable
        return {kind: list(group.values()) for kind, group in groups.items()}

    @contextlib.contextmanager
    def _errors(self, action: str) -> Iterator[None]:
        outer, _listener.messages = _listener.messages, []
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            gave_up = getattr(error, "status", None) == _DISCARD
            cause = "".join(_listener.messages) or (
                "it gave up, or ended its simulation" if gave_up else error
            )
            raise FmuError(f"{self._unit.name} could not {action}: {cause}") from None
        finally:
            _listener.messages = outer
