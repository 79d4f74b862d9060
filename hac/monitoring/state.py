"""The state file: a ZIP archive of state.json and one NumPy array a name, with no pickle.

The archive's checksums show damage. The JSON holds the format, what the scenario was, and the plain values.
An array that still has its initial value is left out, so that addresses and constants are never restored,
and a later release may add arrays.
"""

import contextlib
import hashlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.files import plain, write_atomic
from hac.model.distributions import as_law, to_table
from hac.model.equations import margin
from hac.model.system import System
from hac.native import callbacks
from hac.native.lower import evaluator
from hac.scenarios.events import Change
from hac.scenarios.setup import Setup
from hac.settings import Part

FORMAT = 1
_KIND, _HEADER, _LARGEST = "hac monitor state", "state.json", 4 * 10**9
_SCRATCH = (".L", ".images", ".sums")  # the unscented filter's, which other Kalman filters lack
_DAMAGE = (zipfile.BadZipFile, zlib.error, ValueError, KeyError, TypeError, EOFError, RuntimeError, OSError)


def write_state(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        described = {"format": FORMAT, "kind": _KIND, **header, "arrays": list(arrays)}
        archive.writestr(_HEADER, json.dumps(described))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomic(path, content.getvalue())


def read_state(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays."""
    try:
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    with stream, damage_refused(), zipfile.ZipFile(stream) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["kind"] != _KIND or sum(member.file_size for member in archive.infolist()) > _LARGEST:
            raise ValueError
        if header["format"] != FORMAT:
            raise InputError(
                f"it has format = {header['format']!r}, but this version of hac reads format = {FORMAT}"
            )
        members = {name: io.BytesIO(archive.read(f"{name}.npy")) for name in header["arrays"]}
        return header, {name: np.lib.format.read_array(m, allow_pickle=False) for name, m in members.items()}


@contextlib.contextmanager
def damage_refused() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(
            "it is damaged, or is not a monitor's state, and was left alone. Restore it from a copy, or "
            "name a new file and read the log from its start."
        ) from None


def digest(array: Floats) -> bytes:
    return hashlib.sha256(array.tobytes()).digest()


def put_back(saved: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    for name, array in saved.items():
        if name not in arrays and name.startswith("filter.") and name.endswith(_SCRATCH):
            continue
        if name not in arrays or (array.shape, array.dtype.kind) != (
            arrays[name].shape,
            arrays[name].dtype.kind,
        ):
            raise InputError(f"its array {name!r} does not fit this scenario's estimator")
        arrays[name][...] = array


def describe(setup: Setup) -> dict[str, Any]:
    """All of a scenario that bears on a monitor, by dotted key.

    Defaults and folders are left out, so that a new setting in a later release, or a move, changes nothing.
    """
    scenario, model = setup.scenario, setup.model
    assert model
    facts = {"dt": setup.dt, "duration": setup.duration, "seed": scenario.seed, "the signals": setup.signals}
    for name in ("controller", "estimator", "supervisor", "predictor", "planner"):
        facts |= {f"{name}.{key}": value for key, value in _portable(getattr(scenario, name)).items()}
    if scenario.maintenance and scenario.maintained:
        facts |= {
            f"maintenance.{k}": x for k, x in scenario.maintenance.model_dump(exclude_defaults=True).items()
        }
    facts |= {"the model's states": model.equations.states, "the unit of time": setup.unit}
    facts |= {"plant.method": model.method, "plant.process_noise": model.noise_scale}
    for what, values in (
        ("value", model.values),
        ("noise", model.noises),
        ("process variance", model.process_variance),
    ):
        facts |= {f"the {what} of {name}": _portable(value) for name, value in values.items()}
    return plain(facts | {"the model's equations": _probe(model)})


def describe_changes(changes: Sequence[Change]) -> list[Any]:
    return [plain([c.time, f"{c.section}.{c.name}", _portable(c.value)]) for c in changes]


def check_same(saved: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    for key in {**present, **saved}:
        if not _same(saved.get(key), present.get(key)):
            old, new = (
                "the default" if v is None else json.dumps(v) for v in (saved.get(key), present.get(key))
            )
            change = f"{key} differ" if max(len(old), len(new)) > 60 else f"{key} was {old}, and is now {new}"
            raise InputError(
                f"it was made with another scenario: {change}. Name a new state file and read the log from "
                "its start, or announce the change as an event at a time still to come."
            )


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return math.isclose(a, b, rel_tol=1e-9) if isinstance(a, float) and isinstance(b, float) else bool(a == b)


def _portable(value: Any) -> Any:
    value = to_table(value)
    if isinstance(value, Part):
        defaults = {
            key: field.get_default(call_default_factory=True)
            for key, field in type(value).model_fields.items()
        }
        given = {key for key, item in value if key != "model" and not _is_default(item, defaults[key])}
        dumped = value.model_dump(include=given)
        nested = {key: item for key, item in value if key in given and isinstance(item, Part)}
        return _portable({"kind": value.kind} | dumped | nested)
    if isinstance(value, Mapping):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_portable(item) for item in plain(value)]
    if isinstance(value, str | PurePath):
        return str(value).rpartition(".py:")[2] if ".py:" in str(value) else PurePath(value).name
    return value if isinstance(value, int | float | None) else type(value).__name__


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def _probe(model: System) -> dict[str, float]:
    """The equations' values at one point, which an edit changes and another way of writing them does not."""
    eq = model.equations
    point = dict(zip(eq.constants, model.constants(), strict=True)) | {"time": model.dt}
    for name in (*eq.states, *eq.inputs, *eq.noises):
        law = model.noises.get(name) or as_law(model.values[name])
        nudge = (1 + zlib.crc32(name.encode()) % 97) / 1000
        point[name] = float(
            np.clip(law.mean + nudge * (law.std or abs(law.mean) or 1.0), *model.limits([name]))[0]
        )
    formulas = {f"dynamics.{name}": e for name, e in eq.dynamics.items()}
    formulas |= {f"sensors.{name}": e for name, e in eq.sensors.items()}
    formulas |= {f"failures.{name}": margin(e) for name, e in eq.failures.items()}
    values = evaluator(tuple(formulas.values()))(point)
    with contextlib.suppress(InputError):  # a user's own function need not be defined at this point
        callbacks.raise_pending()
    return dict(zip(formulas, values.tolist(), strict=True))
