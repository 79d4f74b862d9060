"""Probability laws for initial values, parameters, noises and the times of events."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError, unknown
from hac.native import random


@dataclass(frozen=True)
class Distribution(ABC):
    """A law with two parameters. In a scenario file it is written `{ name = [first, second] }`."""

    code: ClassVar[int]

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, to_number(getattr(self, field.name)))
        if problem := self._problem():
            raise InputError(f"{self}: {problem}")
        try:
            usable = math.isfinite(self.mean + self.std**2)
        except OverflowError:
            usable = False
        if not usable:
            raise InputError(f"{self}: the variance is too large to compute with")

    mean: ClassVar[Any]
    std: ClassVar[Any]

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int | None = None) -> Any:
        """One draw, or an array of `size` draws."""

    @abstractmethod
    def inverse_cdf(self, level: Floats) -> Floats: ...

    @abstractmethod
    def _problem(self) -> str | None: ...


@dataclass(frozen=True)
class Normal(Distribution):
    """The normal law, by its mean and standard deviation."""

    mu: float
    sigma: float
    code = random.NORMAL
    mean = property(lambda self: self.mu)
    std = property(lambda self: self.sigma)

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return rng.normal(self.mu, self.sigma, size)

    def inverse_cdf(self, level: Floats) -> Floats:
        from scipy.special import ndtri

        return self.mu + self.sigma * ndtri(level)

    def _problem(self) -> str | None:
        return "a standard deviation cannot be negative" if self.sigma < 0 else None


@dataclass(frozen=True)
class Uniform(Distribution):
    """Every value between `low` and `high` is equally likely."""

    low: float
    high: float
    code = random.UNIFORM
    mean = property(lambda self: (self.low + self.high) / 2)
    std = property(lambda self: (self.high - self.low) / math.sqrt(12))

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return rng.uniform(self.low, self.high, size)

    def inverse_cdf(self, level: Floats) -> Floats:
        return self.low + (self.high - self.low) * level

    def _problem(self) -> str | None:
        return "the lower end must come first" if self.low > self.high else None


@dataclass(frozen=True)
class LogNormal(Distribution):
    """The law of exp(z), where z is normal with mean `mu` and standard deviation `sigma`."""

    mu: float
    sigma: float
    code = random.LOGNORMAL
    mean = property(lambda self: math.exp(self.mu + self.sigma**2 / 2))
    std = property(lambda self: self.mean * math.sqrt(math.expm1(self.sigma**2)))

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return rng.lognormal(self.mu, self.sigma, size)

    def inverse_cdf(self, level: Floats) -> Floats:
        return np.exp(Normal(self.mu, self.sigma).inverse_cdf(level))

    def _problem(self) -> str | None:
        return "a standard deviation cannot be negative" if self.sigma < 0 else None


@dataclass(frozen=True)
class _ShapeAndScale(Distribution):
    shape: float
    scale: float

    def _problem(self) -> str | None:
        return "shape and scale must be positive" if min(self.shape, self.scale) <= 0 else None


@dataclass(frozen=True)
class Gamma(_ShapeAndScale):
    """The gamma law, of mean shape × scale. As a noise in `rates` it makes a gamma process."""

    code = random.GAMMA
    mean = property(lambda self: self.shape * self.scale)
    std = property(lambda self: math.sqrt(self.shape) * self.scale)

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return rng.gamma(self.shape, self.scale, size)

    def inverse_cdf(self, level: Floats) -> Floats:
        from scipy.special import gammaincinv

        return self.scale * gammaincinv(self.shape, level)


@dataclass(frozen=True)
class Weibull(_ShapeAndScale):
    """The law with P(x > t) = exp(-(t / scale) ^ shape)."""

    code = random.WEIBULL
    mean = property(lambda self: self.scale * math.gamma(1 + 1 / self.shape))
    std = property(lambda self: math.sqrt(abs(self.scale**2 * math.gamma(1 + 2 / self.shape) - self.mean**2)))

    def sample(self, rng: np.random.Generator, size: int | None = None) -> Any:
        return self.scale * rng.weibull(self.shape, size)

    def inverse_cdf(self, level: Floats) -> Floats:
        return self.scale * (-np.log1p(-level)) ** (1 / self.shape)


Uncertain = float | Distribution
_BY_NAME: dict[str, Any] = {law.__name__.lower(): law for law in (Normal, Uniform, LogNormal, Gamma, Weibull)}


def to_number(value: Any) -> float:
    """A finite float, from any real number but a truth value."""
    value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) < 1e300:  # type: ignore[operator]
        raise InputError(f"{value!r} is not a finite number")
    return float(value)


def to_uncertain(value: Any) -> Uncertain:
    """A number or a distribution, from either or from a table such as `{"uniform": [9, 11]}`."""
    if isinstance(value, Distribution):
        return value
    if not isinstance(value, Mapping | numbers.Real | np.ndarray):
        raise InputError(
            f"{value!r} is neither a number nor a distribution, such as {{ uniform = [9, 11] }} or hac.Uniform(9, 11)"
        )
    if not isinstance(value, Mapping):
        return to_number(value)
    name, arguments = split_table(value)
    law: Distribution = _BY_NAME[name](*arguments)
    return law


def is_distribution(table: Mapping[str, Any]) -> bool:
    """Whether a table is a distribution, rather than values by name."""
    return len(table) == 1 and all(
        key in _BY_NAME and isinstance(value, list) for key, value in table.items()
    )


def split_table(table: Mapping[str, Any]) -> tuple[str, list[Any]]:
    """The name and the two arguments of a distribution written as a table."""
    if len(table) != 1:
        raise InputError(f"{dict(table)!r} is not a distribution. Write one such as {{ uniform = [9, 11] }}.")
    ((name, arguments),) = table.items()
    if name not in _BY_NAME:
        raise unknown("distribution", name, _BY_NAME)
    if not isinstance(arguments, list | tuple) or len(arguments) != 2:
        wanted = ", ".join(field.name for field in fields(_BY_NAME[name]))
        raise InputError(f"{name} takes two numbers: [{wanted}]")
    return name, list(arguments)


def to_table(value: Any) -> Any:
    """The reverse of `to_uncertain`."""
    return {type(value).__name__.lower(): list(astuple(value))} if isinstance(value, Distribution) else value


def mean_of(value: Uncertain) -> float:
    return float(value.mean if isinstance(value, Distribution) else value)


def as_law(value: Uncertain) -> Distribution:
    """A distribution as it is, and a number as a law with no spread."""
    return value if isinstance(value, Distribution) else Normal(value, 0.0)
