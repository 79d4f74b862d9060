"""What a user writes: a `Model` with its states, inputs, parameters and noises."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from hac.errors import InputError
from hac.model.angles import Period, to_range
from hac.model.distributions import Distribution, Normal, as_law, to_number, to_uncertain


class Declaration:
    """A named quantity of a model. Inside the model's methods, `self.name` is its value."""

    unit: str

    if TYPE_CHECKING:

        def __get__(self, model: object, owner: type) -> Any: ...


@dataclass
class _Quantity(Declaration):
    value: Any = 0.0
    _: KW_ONLY
    unit: str = ""
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        self.value = to_uncertain(self.value)
        self.low, self.high = (None if x is None else to_number(x) for x in (self.low, self.high))
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g})")


@dataclass(kw_only=True)
class _Estimable(_Quantity):
    prior: Distribution | None = None
    process_variance: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.prior = None if self.prior is None else as_law(to_uncertain(self.prior))
        if to_number(self.process_variance) < 0:
            raise InputError(f"process_variance is {self.process_variance:g}: a variance cannot be negative")


@dataclass(kw_only=True)
class State(_Estimable):
    """A quantity that the dynamics change.

    Parameters
    ----------
    value : float or distribution
        The initial value. A distribution is drawn once a life.
    unit : str
        A label for plots. Nothing is converted.
    low, high : float, optional
        Limits, which hold in the simulator, the filters and the predictor.
    prior : distribution, optional
        What an estimator believes at the start, if that is not `value`.
    process_variance : float
        Variance per unit of time that an estimator adds to allow for errors of the model.
    wrap : float or pair, optional
        The period of an angle, which is then kept within half of it from 0, or the period's two ends.
    """

    wrap: Period | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.wrap is not None:
            to_range(self.wrap)
            if self.low is not None or self.high is not None:
                raise InputError("a state that wraps has no low or high: give its ends as wrap=(0, 360)")


class Parameter(_Estimable):
    """A constant, which scenarios can change without recompiling and an estimator can learn.

    It takes the arguments of `State` but `wrap`. `prior` and `process_variance` apply when it is learnt.
    """


class Input(_Quantity):
    """A known signal that acts on the plant.

    The controller sets it, within `low` and `high`. If none does, it holds `value`.
    """


class Noise(Declaration):
    """A random quantity, drawn afresh at each step or reading.

    In `rates` it is white noise: its integral over one unit of time has this mean and variance, whatever
    the step. In `step` and `sensors` each draw follows the law itself.

    Parameters
    ----------
    distribution : distribution, optional
        Any law, in place of `std`.
    std : float, optional
        The standard deviation of a normal law of mean zero.
    """

    def __init__(self, distribution: Any = None, *, std: float | None = None, unit: str = "") -> None:
        if (distribution is None) == (std is None):
            raise InputError("a Noise takes either std=... or a distribution")
        self.law, self.unit = to_noise(std if distribution is None else distribution), unit


def to_noise(value: Any) -> Distribution:
    """The law of a noise, where a bare number is a standard deviation."""
    value = to_uncertain(value)
    return value if isinstance(value, Distribution) else Normal(0.0, value)


class Model:
    """The equations of a plant. Subclass it, declare its quantities, and write its methods.

    Write `rates` for continuous time or `step` for discrete time. Each method returns a dictionary by
    name, and may use arithmetic, NumPy's functions, `self.time` and, in `step`, `self.dt`.

    A model may also define `slow(self, SENSOR)`: the rates of its wear while the controller holds the
    sensor of that name at the argument's value. The predictor then runs those few equations alone.
    """

    time_unit: ClassVar[str] = "s"
    """The unit of time of the equations: "s", "h", "day" and the like, or a count such as "cycle"."""

    method: ClassVar[str] = "rk4"
    """How `rates` is integrated unless a scenario says otherwise: "euler", "rk4" or "implicit"."""

    sample_time: ClassVar[float | None] = None
    """The only dt for which `step` holds, if it does not use `self.dt`."""

    time: Any
    dt: Any

    def rates(self) -> dict[str, Any]:
        """The time derivative of each state. A state left out is constant."""
        raise NotImplementedError

    def step(self) -> dict[str, Any]:
        """The value of each state one step later. A state left out is constant."""
        raise NotImplementedError

    def sensors(self) -> dict[str, Any]:
        """What is measured, with its noise."""
        return {}

    def failures(self) -> dict[str, Any]:
        """The condition of each failure mode. Life ends when the first holds."""
        return {}

    def totals(self) -> dict[str, Any]:
        """Rates to add up over a life, such as a power to get the energy."""
        return {}
