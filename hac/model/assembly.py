"""Several plants as one model."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from hac.errors import InputError
from hac.model.declare import Declaration, Model, State, members
from hac.model.equations import flag_of
from hac.model.redundancy import Group


def _dynamics(model: type[Model]) -> str:
    return "rates" if model.step is Model.step else "step"


class _Flag(State):
    def __init__(self) -> None:
        super().__init__(1.0, low=0, high=1)


def parts_of(model: type) -> dict[str, type[Model]]:
    return model._parts if issubclass(model, Assembly) else {}  # noqa: SLF001


def groups_of(model: type, prefix: str = "") -> Iterator[Group]:
    """The groups of parts of which not all need work, the innermost first."""
    parts = parts_of(model)
    for name, part in parts.items():
        yield from groups_of(part, f"{prefix}{name}_")
    if issubclass(model, Assembly) and parts and (needed := model._needs()):  # noqa: SLF001
        yield Group(f"{prefix}parts", needed, tuple(prefix + name for name in parts))


class _Slow:
    """The parts' slow models together, if each has one. They know of no coupling, so any override hides them."""

    def __get__(self, assembly: Any, owner: Any) -> Callable[..., dict[str, Any]]:
        methods = (_dynamics(owner), "sensors", "failures", "couplings")
        coupled = any(getattr(owner, name) is not getattr(Assembly, name) for name in methods)
        if coupled or not owner._parts or not all(hasattr(part, "slow") for part in owner._parts.values()):  # noqa: SLF001
            raise AttributeError("slow")
        tracked = {
            name: list(inspect.signature(part().slow).parameters)
            for name, part in owner._parts.items()  # noqa: SLF001
        }

        def slow(*references: Any) -> dict[str, Any]:
            given, rates = iter(references), dict[str, Any]()
            for name, part in assembly._each():  # noqa: SLF001
                own = part.slow(*(next(given) for _ in tracked[name]))
                rates |= {f"{name}_{key}": rate for key, rate in own.items()}
            return rates

        names = [f"{name}_{sensor}" for name, sensors in tracked.items() for sensor in sensors]
        arguments = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
        vars(slow)["__signature__"] = inspect.Signature(arguments)
        return slow


class Assembly(Model):
    """Plants that run side by side. Subclass it, and name each part's model:

        class Axle(hac.Assembly):
            left = Brake
            right = Brake

    Every quantity, sensor, failure mode and total of a part gets the part's name in front, as in `left_pad`.
    The assembly fails when its first part does, unless it says how many are `needed`. A total that parts have
    in common is also added up under its own name. To couple the parts, write `couplings`, or override a method
    and change what `super()` returns.
    """

    needed: ClassVar[int | None] = None
    """How many parts must work. Each then has a state and a sensor NAME_working, which is 1 until it fails."""

    _parts: ClassVar[dict[str, type[Model]]] = {}
    slow = _Slow()

    def __init_subclass__(cls) -> None:
        own = {
            name: item
            for name, item in vars(cls).items()
            if inspect.isclass(item) and issubclass(item, Model)
        }
        for name, item in vars(cls).items():
            if isinstance(item, Model):
                raise InputError(
                    f"{cls.__name__}.{name}: give the class {type(item).__name__}, without brackets"
                )
        if own:
            cls._take_in(own)
        if cls._parts and cls._needs() is not None:
            for flag in map(flag_of, cls._parts):
                if not isinstance(getattr(cls, flag, _Flag()), _Flag):
                    raise InputError(f"{cls.__name__} has {flag!r}, a name that `needed` adds. Rename it.")
                setattr(cls, flag, _Flag())

    @classmethod
    def _needs(cls) -> int | None:
        needed, count = cls.needed, len(cls._parts)
        if needed is None or isinstance(needed, Declaration) or callable(needed):
            return None
        if isinstance(needed, bool) or needed not in range(1, count + 1):
            raise InputError(
                f"{cls.__name__}.needed must be a whole number from 1 to {count}, not {needed!r}"
            )
        return int(needed)

    @classmethod
    def _take_in(cls, own: dict[str, type[Model]]) -> None:
        parts = cls._parts = cls._parts | own
        declared = [(f"{name}_{key}", item) for name in own for key, item in members(own[name]).items()]
        if len(dict(declared)) < len(declared):
            raise InputError(f"two quantities of {cls.__name__} would have the same name: rename a part")
        for key, item in declared:
            if key not in vars(cls):
                setattr(cls, key, item)

        units, kinds = {part.time_unit for part in parts.values()}, set(map(_dynamics, parts.values()))
        if len(units) > 1 or len(kinds) > 1:
            raise InputError(
                f"the parts of {cls.__name__} must have one time_unit, and all use rates() or all use step()"
            )
        cls.time_unit, dynamics = units.pop(), kinds.pop()
        labels = [
            (name, part.total_units) for name, part in parts.items() if isinstance(part.total_units, dict)
        ]
        inherited = {x: unit for name, own in labels for k, unit in own.items() for x in (k, f"{name}_{k}")}
        if isinstance(cls.total_units, dict):
            cls.total_units = inherited | cls.total_units
        if "method" not in vars(cls):
            methods = {part.method for part in parts.values()}
            cls.method = next(method for method in ("implicit", "rk4", *methods) if method in methods)
        unused = "rates" if dynamics == "step" else "step"
        setattr(cls, unused, vars(cls).get(unused, getattr(Model, unused)))

    def _each(self) -> Iterator[tuple[str, Any]]:
        """Each part's name, and an instance of it that holds this model's quantities."""
        for name, model in self._parts.items():
            part = model()
            vars(part).update({key: getattr(self, f"{name}_{key}") for key in members(model)})
            part.time, part.dt = self.time, self.dt
            yield name, part

    def _joined(self, method: str) -> dict[str, Any]:
        methods = {name: getattr(part, method, None) for name, part in self._each()}
        return {f"{name}_{key}": x for name, f in methods.items() if callable(f) for key, x in f().items()}

    def rates(self) -> dict[str, Any]:
        return self._joined("rates")

    def step(self) -> dict[str, Any]:
        return self._joined("step")

    def sensors(self) -> dict[str, Any]:
        return self._joined("sensors")

    def failures(self) -> dict[str, Any]:
        return self._joined("failures")

    def hazards(self) -> dict[str, Any]:
        return self._joined("hazards")

    def couplings(self) -> dict[str, Any]:
        """A formula for each input of a part that the assembly itself sets, such as its share of a load."""
        return self._joined("couplings")

    def totals(self) -> dict[str, Any]:
        each = [part.totals() for _, part in self._each()]
        sums = {key: sum(totals[key] for totals in each) for key in each[0] if all(key in t for t in each)}
        return sums | self._joined("totals")
