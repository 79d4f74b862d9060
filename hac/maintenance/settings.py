"""The `[maintenance]` table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from hac.errors import InputError
from hac.model.distributions import to_number
from hac.settings import Instant, NonNegative, Number, Positive, Settings, Span


def _share(value: Any) -> float:
    if not 0 <= (share := to_number(value)) <= 1:
        raise InputError(f"a share is between 0 and 1, not {value!r}")
    return float(share)


def _names(value: Any, item: object) -> Any:
    """A name or a list of names as a table in which each has this item. Anything else stays as it is."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple):
        return value
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"expected a list of names, not {value!r}")
    return dict.fromkeys(names, item)


def _restored(value: Any) -> float | dict[str, float]:
    value = _names(value, 1.0)
    if not isinstance(value, Mapping):
        return _share(value)
    if not value:
        raise InputError("name something to restore, or give 0 for a repair that leaves all wear as it is")
    return {str(name): _share(share) for name, share in value.items()}


class Work(Settings):
    """One kind of work.

    Attributes
    ----------
    cost, downtime
        What it costs each time, and how long it takes; 0 by default.
    restores
        The share of all wear that it takes away: 1, the default, for as good as new, and 0 for as bad as old. Or the
        names of the states, parameters or parts that it renews, or a table of their shares.
    """

    cost: NonNegative | None = None
    downtime: Instant | None = None
    restores: Annotated[Any, PlainValidator(_restored)] = None

    def over(self, general: "Work | None") -> "Work":
        """With what it leaves open taken from the `general` work."""
        return general.model_copy(update={key: x for key, x in self if x is not None}) if general else self


class Care(Settings):
    """What may differ from part to part."""

    age: Span | None = None
    limit: dict[str, Number] = Field(default_factory=dict)
    preventive: Work | None = None
    corrective: Work | None = None


class Maintenance(Care):
    """When work is done, and what it costs. With it, a run goes on after a failure.

    Attributes
    ----------
    kind
        What calls for preventive work: "age", "condition" or, with "failure", nothing. "none" is no maintenance.
    age
        For "age": the running time from one overhaul to the next.
    limit, every
        For "condition": the estimate of a state at which work is due, and the time between looks at it. With no
        limit, work is due when the predicted life makes that cheapest.
    preventive, corrective
        The work before a failure and after one: a table of `cost`, `downtime` and `restores`.
    parts
        The parts of an assembly that are maintained one by one. In a table, each may have its own `age`, `limit`,
        `preventive` and `corrective`.
    output, full_output
        The total that the plant is there to deliver, and its rate at full service. By default the output is the
        reference, and full service is the mission.
    price
        The cost of each unit of output that is lost, by stops or by derating.
    """

    kind: Literal["failure", "age", "condition", "none"]
    every: Span | None = None
    parts: Annotated[dict[str, Care], BeforeValidator(lambda value: _names(value, {}))] = Field(
        default_factory=dict
    )
    output: str | None = None
    full_output: Positive | None = None
    price: NonNegative = 0.0

    @model_validator(mode="after")
    def _output_with_its_rate(self) -> Self:
        if (self.output is None) != (self.full_output is None):
            raise InputError(
                "give both output, the name of a total, and full_output, its rate at full service"
            )
        return self
