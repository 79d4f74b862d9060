"""The base of all settings: frozen, typed, and checked when made, with errors that name the key."""

import datetime
import inspect
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from hac.errors import InputError, unknown
from hac.locate import find, name_of
from hac.model.declare import to_noise
from hac.model.distributions import Distribution, Uncertain, to_number, to_table, to_uncertain
from hac.model.units import split_time
from hac.model.vectors import each


class SettingError(InputError):
    """A wrong setting, at a dotted key."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


class Settings(pydantic.BaseModel):
    """Settings, given by keyword."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    def __init__(self, /, **settings: Any) -> None:
        known = type(self).model_fields
        for key in settings:
            if key not in known:
                raise SettingError("", str(unknown("key", key, known)))
        try:
            super().__init__(**settings)
        except pydantic.ValidationError as error:
            raise _explain(error.errors()[0]) from None

    def with_changes(self, **changes: Any) -> Self:
        """A copy with some settings changed, and checked."""
        return type(self)(**{key: value for key, value in self if key in self.model_fields_set} | changes)


class Part(Settings):
    """Settings that come in kinds. The base class of each family lists them in `kinds`."""

    kinds: ClassVar[Mapping[str, str]]
    default_kind: ClassVar[str | None] = None

    @classmethod
    def _family(cls) -> Any:
        return next(base for base in cls.__mro__ if "kinds" in vars(base))

    @classmethod
    def class_of_kind(cls, kind: Any) -> type[Self]:
        found: Any = kind if inspect.isclass(kind) else find(kind, cls.kinds, "kind")
        if cls._family() not in getattr(found, "__mro__", ()):
            raise InputError(f"{kind} is not a subclass of hac.{cls._family().__name__}")
        return found

    @property
    def kind(self) -> str:
        """The name of this kind in a scenario file."""
        return name_of(self, self.kinds)


def part(family: type[Part]) -> tuple[Any, Any]:
    """Annotations for a field that holds any kind of a family, or a table with a `kind`."""

    def read(value: Any) -> Any:
        if isinstance(value, family):
            return value
        if not isinstance(value, Mapping):
            raise InputError(
                f"expected a table with a kind, or an instance of {family.__name__}; got {value!r}"
            )
        settings = {"kind": family.default_kind, **value}
        if settings["kind"] is None:
            raise SettingError("kind", f"this key is required. Choose from: {', '.join(family.kinds)}.")
        chosen = family.class_of_kind(settings.pop("kind"))
        if inspect.isabstract(chosen):
            raise InputError(f"{chosen.__name__} must define {', '.join(sorted(chosen.__abstractmethods__))}")
        return chosen(**settings)

    return PlainValidator(read), PlainSerializer(dump_part)


def dump_part(value: Part) -> dict[str, Any]:
    return {"kind": value.kind, **value.model_dump(exclude_none=True)}


def _explain(error: Any) -> SettingError:
    path, cause = [str(step) for step in error["loc"]], error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        path, problem = [*path, cause.key], cause.problem
    elif cause is not None:
        problem = str(cause)
    elif error["type"] == "missing":
        problem = "this key is required"
    elif error["type"] == "tuple_type":
        problem = f"should be a list, in square brackets, not {error['input']!r}"
    elif error["type"] in ("model_type", "dict_type"):
        problem = f"should be a table, not {error['input']!r}"
    else:
        problem = f"{error['msg'].removeprefix('Input ')}, not {error['input']!r}"
    return SettingError(".".join(filter(None, path)), problem)


def instant(value: Any) -> float | str:
    if isinstance(value, datetime.timedelta):
        value = f"{value.total_seconds()} s"
    value = value if isinstance(value, str) else to_number(value)
    if split_time(value)[0] < 0:
        raise InputError(f"a time cannot be negative, but is {value!r}")
    return value if isinstance(value, str) else float(value)


def _span(value: Any) -> float | str:
    if split_time(instant(value))[0] == 0:
        raise InputError("must be longer than zero")
    return instant(value)


def _variance(value: Any) -> float:
    if to_number(value) < 0:
        raise InputError(f"a variance cannot be negative, but is {value!r}")
    return float(value)


def _whole(value: Any) -> int:
    if not to_number(value).is_integer():
        raise InputError(f"{value!r} is not a whole number")
    return int(value)


Number = Annotated[float, BeforeValidator(to_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(to_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(to_number)]
Factor = Annotated[float, Field(ge=0, le=1e6), BeforeValidator(to_number)]
Probability = Annotated[float, Field(gt=0, lt=1), BeforeValidator(to_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Instant = Annotated[float | str, PlainValidator(instant)]
"""A time from the start: a number in the plant's unit, or text such as "4 h". `to_time` converts it."""
Span = Annotated[float | str, PlainValidator(_span)]
"""A length of time above zero."""
Value = Annotated[Uncertain, PlainValidator(each(to_uncertain)), PlainSerializer(each(to_table))]
"""A number or a distribution. This and the next three also take a list for an array, which `Setup` splits."""
FixedValue = Annotated[float, PlainValidator(each(to_number)), PlainSerializer(each(to_number))]
Variance = Annotated[float, PlainValidator(each(_variance)), PlainSerializer(each(to_number))]
NoiseLaw = Annotated[Distribution, PlainValidator(each(to_noise)), PlainSerializer(each(to_table))]
