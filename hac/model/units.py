"""Times, given as a number in the plant's unit or as text that carries its own."""

import math
import re

from hac.errors import InputError, unknown

_SPELLINGS = {
    1e-6: "us µs microsecond",
    1e-3: "ms millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
    604800.0: "week",
    2629800.0: "month",
    31557600.0: "y yr year",
}
_SECONDS = {name: seconds for seconds, names in _SPELLINGS.items() for name in names.split()}
_COUNTED = {"step", "cycle", "second", "minute", "hour", "day", "week", "month", "year"}
_TIME = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*([^\W\d]*)")


def split_time(value: float | str) -> tuple[float, str]:
    """The number and the unit, which is empty if none is given."""
    if isinstance(value, str) and len(value) < 100 and (match := _TIME.fullmatch(value.strip())):
        number, unit = float(match[1]), match[2]
    elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300:
        number, unit = float(value), ""
    else:
        raise InputError(f'{value!r} is not a time. Write a number, or a number and a unit such as "7.5 h".')
    if not abs(number) < 1e300:
        raise InputError(f"{value!r} is not a finite time")
    return number, unit


def to_time(value: float | str, unit: str) -> float:
    """A time as a number in `unit`, the plant's unit of time."""
    number, given = split_time(value)
    if not given or given.lower().removesuffix("s") == unit.lower().removesuffix("s") != "":
        return number
    source, target = _seconds(given), _seconds(unit)
    if target is None:
        raise InputError(f"{value!r} cannot be converted: this plant counts time in {unit!r}")
    if given == "m":
        raise InputError(f"the unit in {value!r} is unclear: write min, ms or month")
    if source is None:
        raise unknown(
            f"unit of time in {value!r}:", given, ["ms", "s", "min", "h", "d", "week", "month", "year"]
        )
    converted = number * source / target
    if not math.isfinite(converted) or converted == 0 != number:
        raise InputError(f"{value!r} is too long or too short to count in {unit}")
    return converted


def display_unit(span: float, unit: str) -> tuple[float, str]:
    """The unit in which times of about `span` read best, and how many of `unit` it holds."""
    seconds = _seconds(unit)
    if seconds is not None:
        for name, least in (("d", 5), ("h", 2), ("min", 5)):
            if _SECONDS[name] > seconds and span * seconds >= least * _SECONDS[name]:
                return _SECONDS[name] / seconds, name
    return 1.0, unit


def format_time(time: float, unit: str) -> str:
    """A time in words, such as "7.48 h"."""
    size, name = display_unit(time, unit)
    number = time / size
    name += "s" if name in _COUNTED and number != 1 else ""
    return f"{number:,.0f} {name}" if 1000 <= number < 1e15 else f"{number:.4g} {name}"


def _seconds(unit: str) -> float | None:
    name = unit.lower()
    return _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"))
