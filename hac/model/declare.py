"""What a user writes: a `Model` with its states, inputs, parameters and noises."""

import copy
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

from hac.errors import InputError
from hac.model.angles import Period, to_range
from hac.model.delay import dead_time
from hac.model.distributions import Distribution, Normal, Uncertain, as_law, mean_of, to_number, to_uncertain
from hac.model.fatigue import Curve, curve_parameters
from hac.model.vectors import Shape, each, entries, entry_names, shape_of

MOST_CELLS = 200
_RESERVED = {"time", "dt", "rates", "step", "sensors", "failures", "totals", "slow", "method", "time_unit"}
_RESERVED |= {"sample_time"}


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
        if shape_of(self.value):
            _entries(self)
        else:
            self._check()

    def _check(self) -> None:
        self.value = to_uncertain(self.value)
        self.low, self.high = (None if x is None else to_number(x) for x in (self.low, self.high))
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g})")


@dataclass(kw_only=True)
class _Estimable(_Quantity):
    prior: Distribution | None = None
    process_variance: float = 0.0

    def _check(self) -> None:
        super()._check()
        self.prior = None if self.prior is None else as_law(to_uncertain(self.prior))
        if to_number(self.process_variance) < 0:
            raise InputError(f"process_variance is {self.process_variance:g}: a variance cannot be negative")


@dataclass(kw_only=True)
class State(_Estimable):
    """A quantity that the dynamics change.

    Parameters
    ----------
    value : float, distribution, or a list or array of them
        The initial value. A distribution is drawn once a life. With a list, the state is an array, and the
        other arguments but `wrap` may be lists too.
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

    def _check(self) -> None:
        super()._check()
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
        The standard deviation of a normal law of mean zero. A list, here or of laws, makes an array of
        independent noises.
    """

    def __init__(self, distribution: Any = None, *, std: float | None = None, unit: str = "") -> None:
        if (distribution is None) == (std is None):
            raise InputError("a Noise takes either std=... or a distribution")
        self.law: Any = each(to_noise)(std if distribution is None else distribution)
        self.unit = unit


class Delay(Declaration):
    """A signal as it was a dead time ago. Return the signal under this name from `rates` or `step`.

    Parameters
    ----------
    time : float or distribution
        The dead time, of one step or more. It becomes the parameter NAME_time.
    initial : float
        What the signal was before the start.
    cells : int
        How finely the past is kept. The delay is exact if it lasts no more steps than this.
    """

    def __init__(self, time: Uncertain, *, initial: float = 0.0, cells: int = 20, unit: str = "") -> None:
        if shape_of(time) or shape_of(initial):
            raise InputError("a Delay holds one signal, not an array. Declare one for each entry.")
        self.time, self.initial, self.unit = to_uncertain(time), to_number(initial), unit
        if as_law(self.time).mean <= 0:
            raise InputError("a dead time must be above 0")
        if to_number(cells) not in range(1, MOST_CELLS + 1):
            raise InputError(f"a Delay takes a whole number of cells from 1 to {MOST_CELLS}, not {cells!r}")
        self.cells = int(cells)


class Fatigue(Declaration):
    """Miner's sum over the rainflow cycles of a stress. Return the stress under this name from `rates` or `step`.

    A cycle of the range S adds 1 / N to the sum, where N = cycles (strength / S) ** slope.

    Parameters
    ----------
    strength : float or distribution
        The stress range, from trough to peak, that the part stands `cycles` times. It becomes the parameter
        NAME_strength. Another strength scales all lives alike, and moves neither the knee nor the limit.
    cycles : float or distribution
        It becomes the parameter NAME_cycles.
    slope : float
        The exponent of the S-N curve.
    knee, second_slope : float, optional
        Below the range `knee` the curve goes on with the second slope, by default 2 slope - 1.
    endurance : float
        Cycles of a smaller range do no harm.
    initial : float or distribution
        The sum at the start.
    ranges : pair, optional
        The smallest and the largest range to count. By default those with lives of 1e12 cycles and of one.
    """

    unit = ""

    def __init__(
        self,
        *,
        strength: Uncertain,
        cycles: Uncertain,
        slope: float,
        knee: float | None = None,
        second_slope: float | None = None,
        endurance: float = 0.0,
        initial: Uncertain = 0.0,
        ranges: tuple[float, float] | None = None,
    ) -> None:
        self.strength, self.cycles, self.initial = map(to_uncertain, (strength, cycles, initial))
        if knee is None and second_slope is not None:
            raise InputError(
                "a Fatigue with a second_slope needs the knee: the stress range below which it holds"
            )
        if ranges is not None and shape_of(ranges) != (2,):
            raise InputError(f"the ranges of a Fatigue are the smallest and the largest, not {ranges!r}")
        first = to_number(slope)
        self.curve = curve = Curve(
            mean_of(self.strength),
            mean_of(self.cycles),
            first,
            to_number(knee or 0.0),
            to_number(2 * first - 1 if second_slope is None else second_slope) if knee else first,
            to_number(endurance),
            None if ranges is None else (to_number(ranges[0]), to_number(ranges[1])),
        )
        if min(curve.strength, curve.cycles) <= 0 or min(curve.knee, curve.endurance) < 0:
            raise InputError(
                "a Fatigue needs a strength and cycles above 0, and no negative knee or endurance"
            )
        if min(first, curve.second_slope) < 1:
            raise InputError(
                "the slope of a Fatigue is the m of N = cycles (strength / S) ** m, which is 1 or more. For "
                "Basquin's exponent b, give -1 / b."
            )
        curve.operators()


class Shocks(Declaration):
    """Blows that come at random times. In `rates`, each adds its size, times its factor there, to the state.

    In `step` it is the sum of the sizes within the step.

    Parameters
    ----------
    size : float or distribution
        Scenarios change its law as they do that of a `Noise`.
    rate : float or distribution, optional
        How many come in a unit of time, on average. It becomes the parameter NAME_rate. For a rate that is a
        formula, leave it out, and return the formula under this name from `rates` or `step`.
    """

    def __init__(self, size: Uncertain = 1.0, *, rate: Uncertain | None = None, unit: str = "") -> None:
        self.size, self.unit = as_law(to_uncertain(size)), unit
        self.rate = None if rate is None else to_uncertain(rate)


def members(model: type) -> dict[str, Declaration]:
    """What a class declares or inherits, in order and as it is written."""
    every = {name: value for base in reversed(model.__mro__) for name, value in vars(base).items()}
    found = {name: value for name, value in every.items() if isinstance(value, Declaration)}
    if clash := found.keys() & _RESERVED:
        raise InputError(f"{model.__name__} declares {min(clash)!r}, a name that hac uses itself. Rename it.")
    return found


def declared_shape(item: Declaration) -> Shape:
    return shape_of(item.law if isinstance(item, Noise) else getattr(item, "value", None))


def single(name: str, item: Declaration) -> dict[str, Declaration]:
    """The declarations of single numbers that one stands for, by name."""
    if isinstance(item, Delay):
        states = {key: State(item.initial, unit=item.unit) for key in (name, *cells_of(name, item))}
        return {**states, dead_time(name): Parameter(item.time, low=0)}
    if isinstance(item, Fatigue):
        curve = (Parameter(value, low=1e-12 * mean_of(value)) for value in (item.strength, item.cycles))
        return {name: State(item.initial, low=0), **dict(zip(curve_parameters(name), curve, strict=True))}
    if isinstance(item, Shocks):
        rate = {} if item.rate is None else {f"{name}_rate": Parameter(item.rate, low=0)}
        return {name: Noise(item.size, unit=item.unit), **rate}
    shape = declared_shape(item)
    return dict(zip(entry_names(name, shape), _entries(item) if shape else [item], strict=True))


def cells_of(name: str, delay: Delay) -> tuple[str, ...]:
    return tuple(entry_names(name, (delay.cells + 2,)))


def _entries(item: Declaration) -> list[Declaration]:
    shape = declared_shape(item)
    keys = (
        [f.name for f in fields(item) if f.name != "wrap"] if isinstance(item, _Quantity) else ["law", "unit"]
    )
    parts = []
    for values in zip(*(entries(key, getattr(item, key), shape) for key in keys), strict=True):
        parts.append(part := copy.copy(item))
        vars(part).update(zip(keys, values, strict=True))
        if isinstance(part, _Quantity):
            part.__post_init__()
    return parts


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

    total_units: ClassVar[dict[str, str]] = {}
    """The unit of each of the `totals`, as a label for summaries and plots."""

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

    def hazards(self) -> dict[str, Any]:
        """The rate at which each mode of random failure strikes a plant that still works, per unit of time."""
        return {}

    def totals(self) -> dict[str, Any]:
        """Rates to add up over a life, such as a power to get the energy."""
        return {}
