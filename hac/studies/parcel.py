"""Scenarios packed for another process, which may be on a machine that has none of the user's files.

The user's own classes and functions travel by value, with whatever they refer to, and data files travel as
their bytes. Cloudpickle carries them from the user's process to their workers; none of it is ever stored.
"""

import contextlib
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle

from hac.errors import InputError, is_library
from hac.locate import find, loading, name_of, running, split_source
from hac.model.catalogue import is_fmu
from hac.model.stand_ins import tracing
from hac.scenarios.merging import to_tables
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup


@dataclass(frozen=True)
class Attachment:
    """A data file that a scenario names."""

    name: str
    content: bytes = field(repr=False)


def versions() -> str:
    """What a study and its workers must share, for its code to load and its lives to be the same."""
    return (
        f"hac {version('health-aware-control')} on Python {sys.version_info.major}.{sys.version_info.minor}"
    )


def is_users(module: types.ModuleType | str | None) -> bool:
    """Whether a module, or the one that now has this name, is the user's own and not an installed library."""
    found = sys.modules.get(module) if isinstance(module, str) else module
    file = getattr(found, "__dict__", {}).get("__file__")
    if found is sys.modules.get("__main__"):
        return True
    return isinstance(file, str) and file.endswith(".py") and not is_library(file)


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """Keep other threads from loading, tracing or packing users' code. The block must load no file itself."""
    with loading(), tracing:  # in this order, since a file may trace as it loads
        yield


def contents(scenario: Scenario) -> dict[str, Any]:
    """The scenario's tables, with what each file holds in place of its name."""
    return _mapped(to_tables(scenario), _opened)


def pack(scenarios: Sequence[Scenario]) -> bytes:
    """What `Parcel` opens."""
    files: dict[Attachment, Attachment] = {}

    def shared(key: str, value: Any) -> Any:
        return files.setdefault(value, value) if isinstance(value, Attachment) else value

    try:
        tables = [_mapped(contents(s), shared) for s in scenarios]  # first, since this may load modules
        with undisturbed(), _by_value():
            return _sealed(tables)
    except Exception as error:
        # Such as a handle to a compiled library. Workers that see the user's files can load those themselves.
        named = [_mapped(to_tables(s), _named) for s in scenarios]
        with contextlib.suppress(Exception), undisturbed():
            return _sealed(named)
        raise InputError(
            f"the scenario cannot be sent to the workers ({error}). Move its classes to a file, and name "
            'them as "FILE.py:CLASS".'
        ) from error


class Parcel:
    """The scenarios at the receiving end. Their data files are put in `folder`."""

    def __init__(self, packed: bytes, folder: Path) -> None:
        sender, _, packed = packed.partition(b"\n")
        if sender.decode() != versions():
            raise InputError(f"it has {versions()}, but the study was started with {sender.decode()}")
        self._folder = folder
        self._paths: dict[Attachment, str] = {}
        self._tables = _mapped(cloudpickle.loads(packed), self._stored)
        # What reading the files has to say, the study has said already, and it is no part of any life.
        with warnings.catch_warnings(action="ignore"):
            for setting in range(len(self._tables)):
                Setup(self.scenario(setting))

    def scenario(self, setting: int) -> Scenario:
        """A new instance at each call, so that no part can carry anything from one life to the next."""
        return Scenario(**self._tables[setting])

    def _stored(self, key: str, value: Any) -> Any:
        if not isinstance(value, Attachment):
            return value
        if value not in self._paths:
            path = self._folder / str(len(self._paths)) / value.name
            self._folder.mkdir(mode=0o700, exist_ok=True)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(value.content)
            self._paths[value] = str(path)
        return self._paths[value]


def _sealed(tables: list[Any]) -> bytes:
    return b"%s\n%s" % (versions().encode(), cloudpickle.dumps(tables))


def _mapped(value: Any, change: Callable[[str, Any], Any], key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _mapped(item, change, str(name)) for name, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list) else change(key, value)


def _opened(key: str, value: Any) -> Any:
    if key != "title" and isinstance(value, str) and split_source(value):
        return find(value, {}, key)
    if (key == "file" and isinstance(value, str | Path)) or (key == "model" and is_fmu(value)):
        return Attachment(Path(value).name, Path(value).read_bytes())
    return value


def _named(key: str, value: Any) -> Any:
    in_file = isinstance(value, type) and value.__module__.startswith("hac_user_")
    value = name_of(value, {}) if in_file else value
    if isinstance(value, str) and (source := split_source(value)) and Path(source[0]).absolute() in running:
        raise InputError(
            f"the workers have to load {source[0]} themselves, and each worker would start the study again. "
            'Start it under `if __name__ == "__main__":`.'
        )
    return value


@contextlib.contextmanager
def _by_value() -> Iterator[None]:
    """Cloudpickle has one registry for the whole process, so this must run `undisturbed`."""
    before = cloudpickle.list_registry_pickle_by_value()
    names = {name for name in list(sys.modules) if is_users(name)} - before
    modules = [sys.modules[name] for name in names if sys.modules[name].__name__ == name]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
