"""Scenarios as nested tables: merging one over another, and changing values by dotted key."""

from collections.abc import Mapping
from typing import Any

from hac.errors import InputError, about, unknown
from hac.model.distributions import is_distribution
from hac.planners.decisions import Entry, entries, flattened
from hac.scenarios.scenario import Scenario, dotted
from hac.scenarios.setup import BY_NAME
from hac.settings import Part, Settings
from hac.tables.toml import MAX_DEPTH


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge, arrays and distributions replace, and a new `kind` starts its table afresh."""
    merged = dict(base)
    for key, value in over.items():
        old = merged.get(key)
        if key == "decide" and isinstance(value, Mapping) and isinstance(old, Mapping):
            value = dict([*flattened(old), *flattened(value)])
        elif isinstance(value, Mapping) and isinstance(old, Mapping) and not _starts_afresh(key, old, value):
            value = merge(old, value)
        merged[key] = value
    return merged


def _starts_afresh(key: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    # Among values by name, { gamma = [1, 2] } is an array that is called gamma.
    replaces = all if key in BY_NAME else any
    return replaces(map(is_distribution, (old, new))) or (
        "kind" in new and new["kind"] != old.get("kind", new["kind"])
    )


def to_tables(value: Any) -> Any:
    """Settings as nested tables of what was given. Python objects, such as a model class, stay as they are."""
    if isinstance(value, Settings):
        kind = {"kind": type(value)} if isinstance(value, Part) else {}
        return kind | {key: to_tables(item) for key, item in value if key in value.model_fields_set}
    if isinstance(value, Mapping):
        return {key: to_tables(item) for key, item in value.items()}
    return [to_tables(item) for item in value] if isinstance(value, list | tuple) else value


def change(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The tables with values set at dotted keys, such as `planner.risk` or `events.0.at`.

    A new `kind` keeps the settings that its whole family shares, such as a planner's target. None removes
    a key.
    """
    result: dict[str, Any] = to_tables(tables)
    for key, value in sorted(changes.items(), key=lambda item: not item[0].endswith(".kind")):
        if key.count(".") >= MAX_DEPTH:
            raise InputError(f"the key {key[:40]}... is nested too deeply: the limit is {MAX_DEPTH} levels")
        with about(key):
            _set(result, key.split("."), to_tables(value))
    return result


def _set(tables: dict[str, Any], path: list[str], value: Any) -> None:
    if len(path) == 2 and path[1] == "kind" and isinstance(tables.get(path[0]), dict):
        _change_kind(tables[path[0]], path[0], value)
    if path[:2] == ["planner", "decide"] and len(path) > 2:
        _set_decision(_at(tables, path[:1]), ".".join(path[2:]), value)
        return
    if path[0] == "events" and len(path) > 3 and path[2] == "set":
        event = _at(tables, path[:2])
        if not isinstance(event, dict) or not isinstance(event.get("set", {}), dict):
            raise InputError("an event must be a table, and so must its set")
        event["set"] = dotted(event.get("set", {}))
        path = [*path[:3], ".".join(path[3:5]), *path[5:]]
    holder = _at(tables, path[:-1])
    if isinstance(holder, list):
        holder[_position(holder, path[-1])] = value
    elif value is None:
        holder.pop(path[-1], None)
    else:
        holder |= merge({key: holder[key] for key in path[-1:] if key in holder}, {path[-1]: value})


def _set_decision(planner: dict[str, Any], key: str, value: object) -> None:
    """Change or remove decisions, or one of a decision's bounds or its rate, however the table was written."""
    found: dict[str, Any] = {name: entry._asdict() for name, entry in entries(planner.get("decide")).items()}
    name, _, last = key.rpartition(".")
    if name in found and last in Entry._fields:
        found[name][last] = value
    elif value is None:
        found = {name: entry for name, entry in found.items() if not f"{name}.".startswith(f"{key}.")}
    else:
        found |= flattened({key: value})
    planner["decide"] = found


def _at(tables: Any, path: list[str]) -> Any:
    """The table or array at a path, made where it is absent."""
    for step in path:
        if isinstance(tables, list):
            tables = tables[_position(tables, step)]
        else:
            if not isinstance(tables.get(step), dict | list):
                tables[step] = [] if step == "events" else {}
            tables = tables[step]
        if not isinstance(tables, dict | list):
            raise InputError(f"{step} holds a single value, not a table")
    return tables


def _position(items: list[Any], step: str) -> int:
    if step not in map(str, range(len(items))):
        raise unknown("position, counted from 0:", step, map(str, range(len(items))))
    return int(step)


def _change_kind(table: dict[str, Any], name: str, kind: Any) -> None:
    family = getattr(Scenario.model_fields.get(name), "annotation", None)
    if not (isinstance(family, type) and issubclass(family, Part)):
        return
    if family.class_of_kind(kind) is not family.class_of_kind(table.get("kind", family.default_kind or kind)):
        for key in table.keys() - family.model_fields.keys():
            del table[key]
