"""The scale of a column of temperatures, and the Arrhenius law."""

import re
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError, unknown

if TYPE_CHECKING:
    import sympy

Value = TypeVar("Value", Floats, "sympy.Expr")
PER_VOLT = 11604.518  # kelvin for each electronvolt: one over Boltzmann's constant
SCALES = {"C": "°C", "K": "K", "F": "°F"}
_HEADINGS = {
    scale: rf"{words}|(°|deg(rees?)?)[ _]?{scale}\b|(temp\w*|\bt)[ _(\[/]+{scale}\b"
    for scale, words in {"C": "celsius|centigrade|℃", "K": "kelvin", "F": "fahrenheit|℉"}.items()
}
_AMBIGUOUS = 200.0  # columns that are never below this may well be in kelvin


def named_scale(heading: str) -> str | None:
    return next((scale for scale, words in _HEADINGS.items() if re.search(words, heading, re.I)), None)


def is_temperature(heading: str) -> bool:
    return bool(named_scale(heading) or re.search(r"(?<![a-z])temp(eratur\w*)?(?![a-z])", heading, re.I))


def scale_of(heading: str, values: Floats, given: str | None) -> str:
    """The scale that was given, or that the heading names, or else Celsius if the values cannot be kelvin."""
    if given is not None:
        if (scale := given.strip().lstrip("°")[:1].upper()) not in SCALES:
            raise unknown("unit of temperature", given, SCALES)
        return scale
    if named := named_scale(heading):
        return named
    if letter := re.search(r"[ _(\[/]([CKF])[)\]]?$", heading.strip(), re.I):
        return letter[1].upper()
    if values.min() >= _AMBIGUOUS:
        raise InputError(
            f"the temperatures in {heading!r}, {values.min():g} to {values.max():g}, could be in °C or in "
            "kelvin. Give --temperature-unit C, K or F."
        )
    return "C"


def kelvin(degrees: Value, scale: str) -> Value:
    return degrees if scale == "K" else degrees + 273.15 if scale == "C" else (degrees + 459.67) / 1.8


def coldness(values: Floats | float, scale: str) -> Floats:
    """1 / kT in 1/eV. By Arrhenius's law a rate goes as exp(-activation energy × this)."""
    degrees = np.asarray(values, float)
    absolute = kelvin(degrees, scale)
    if not (np.isfinite(absolute) & (absolute > 0)).all():
        raise InputError(f"{degrees.min():g} {SCALES[scale]} is not a temperature above absolute zero")
    return PER_VOLT / absolute


def degrees(coldness: float, scale: str) -> float:
    """The inverse of `coldness`."""
    absolute = PER_VOLT / coldness
    return {"C": absolute - 273.15, "K": absolute, "F": 1.8 * absolute - 459.67}[scale]
