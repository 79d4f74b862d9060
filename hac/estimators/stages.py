"""The settings of variance control. `variance` has the mechanism."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from hac.errors import InputError
from hac.settings import Positive, Settings


class Stage(Settings):
    """One stage of variance control. A spread is a standard deviation over the mean: 0.1 is 10 %.

    Attributes
    ----------
    goal
        The spread to steer towards.
    until
        The next stage begins when the spread falls below this. The last stage has none.
    gain
        The relative change of the walk's variance, per unit of time and of relative error in the spread.
        By default it follows the pace of the filter itself.
    """

    goal: Positive = Field(le=10)
    until: Positive | None = None
    gain: Positive | None = None


class VarianceControl(Settings):
    """Tunes the random walk of wear rates, to hold the spread of their estimates at a goal.

    Attributes
    ----------
    states
        Whose walk to tune; by default that of every uncertain constant, such as a learnt parameter.
    stages
        By default the goals of Daigle, Saha and Goebel (2012): 50 % until the spread is under 60 %, then 10 %.
    """

    states: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = Field(
        default_factory=lambda: (Stage(goal=0.5, until=0.6), Stage(goal=0.1)), min_length=1, max_length=100
    )

    @field_validator("stages")
    @classmethod
    def _in_order(cls, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        if stages[-1].until is not None:
            raise InputError("the last stage lasts for ever, so it takes no `until`")
        if any(stage.until is None or stage.until <= stage.goal for stage in stages[:-1]):
            raise InputError("each stage but the last needs an `until` above its goal, or it would never end")
        return stages


def _switch(value: Any) -> Any:
    return {} if value is True else None if value is False else value


Switchable = Annotated[VarianceControl | None, BeforeValidator(_switch)]
"""A table of settings; or true for the defaults, and false for no control."""
