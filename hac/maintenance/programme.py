"""A scenario's maintenance with its times as numbers and every name checked."""

import math
from dataclasses import dataclass

from hac.errors import InputError, about, unknown
from hac.estimators.structure import upstream
from hac.maintenance.jobs import CORRECTIVE, PREVENTIVE, Job, full_name, resolve, within
from hac.maintenance.settings import Care, Maintenance, Work
from hac.model.equations import names_in
from hac.model.system import System
from hac.model.units import format_time, to_time

_COARSE = 0.01  # by how much of itself the step may lengthen an age


@dataclass(frozen=True)
class Unit:
    """The whole plant, or a part that is maintained by itself."""

    corrective: Job
    preventive: Job | None = None
    age: float = math.inf
    """In whole steps."""
    limits: tuple[tuple[str, float, float], ...] = ()
    """A state, its limit, and the sign of its way there."""

    def starts_anew_after(self, job: Job) -> bool:
        """Whether its age counts from this job. A lesser repair does not put off the overhaul."""
        overhaul = self.preventive
        if overhaul is None or job is overhaul:
            return True
        return job.renews if overhaul.renews else job.restores_as_much_as(overhaul)


class Programme:
    def __init__(self, settings: Maintenance, plant: System, model: System | None) -> None:
        self.settings, self._plant, self._model = settings, plant, model
        self.on_condition = settings.kind == "condition"
        self.warnings: list[str] = []
        eq = plant.equations
        if not eq.failures and settings.kind == "failure":
            raise InputError(f"{plant.name} has no failures() or hazards(), so it would never be repaired")
        if settings.output not in (None, *eq.totals):
            raise unknown(f"total of {plant.name} in output:", settings.output, eq.totals)
        if self.on_condition and model is None:
            raise InputError('kind = "condition" needs an estimator, since it may not see the true state')
        with about("every"):
            self.every = None if settings.every is None else to_time(settings.every, plant.time_unit)
        self.units: dict[str | None, Unit] = {}
        for part, own in settings.parts.items():
            if part not in plant.parts:
                raise unknown(f"part of {plant.name} in parts:", part, plant.parts)
            with about(f"parts.{part}"):
                given = {k: x.over(getattr(settings, k)) if isinstance(x, Work) else x for k, x in own if x}
                self.units[part] = self._unit(part, settings.model_copy(update=given))
        self.units[None] = self._rest() if settings.parts else self._unit(None, settings)
        self.jobs = [job for unit in self.units.values() for job in (unit.preventive, unit.corrective) if job]
        self.spares = [part for part in self.units if part in eq.spared]
        """The parts whose failure shows only in a flag, and that are then repaired."""
        if taken := {job.name for job in self.jobs} & {*eq.inputs, *eq.sensors}:
            raise InputError(
                f"{plant.name} declares {min(taken)!r}, the name of a column of its log. Rename it."
            )
        self._warn()

    def unit_of(self, mode: str) -> Unit:
        """What is repaired when the plant fails in this mode."""
        return next(unit for part, unit in self.units.items() if within(part, [mode], self._plant))

    @property
    def overhaul_helps_all(self) -> bool:
        """Whether the whole plant has an overhaul by age that puts off each way in which it can fail."""
        unit, eq = self.units[None], (self._model or self._plant).equations
        if unit.preventive is None or unit.age == math.inf:
            return False
        restored = unit.preventive.shares.keys() - eq.hidden
        return unit.preventive.renews or all(
            restored & upstream(eq, names_in([condition])) for condition in eq.failures.values()
        )

    def _unit(self, part: str | None, care: Care) -> Unit:
        kind, plant = self.settings.kind, self._plant
        if care.corrective is None:
            raise InputError('corrective is required, such as { cost = 6.0, downtime = "30 h" }')
        corrective = resolve(CORRECTIVE, part, care.corrective, plant, self._model)
        if kind == "failure":
            return Unit(corrective)
        if care.preventive is None:
            raise InputError(f'kind = "{kind}" needs preventive, such as {{ cost = 1.0, downtime = "3 h" }}')
        preventive = resolve(PREVENTIVE, part, care.preventive, plant, self._model)
        if part in plant.equations.spared:
            preventive.shares[f"{part}_working"] = 1.0
        if kind == "age":
            return Unit(corrective, preventive, self._age(care))
        if care.limit:
            with about("limit"):
                return Unit(
                    corrective, preventive, limits=tuple(self._limit(part, *x) for x in care.limit.items())
                )
        if part is not None:
            raise InputError("a part that is maintained on condition needs a limit, such as { wear = 0.8 }")
        if self._model and not self._model.equations.failures:
            raise InputError(f"{self._model.name} has no life to predict, so give a limit")
        if not all(job.cost or job.downtime * self.settings.price for job in (preventive, corrective)):
            raise InputError("to find the cheapest time, both kinds of work need a cost. Or give a limit.")
        if not (unit := Unit(corrective, preventive)).starts_anew_after(corrective):
            raise InputError(
                "the cheapest time takes a failure as the end of a life, so corrective work must restore as much as "
                'preventive work. Otherwise give a limit, or use kind = "age".'
            )
        return unit

    def _rest(self) -> Unit:
        """A failure that no listed part accounts for renews the whole plant."""
        stated = [
            care.corrective for care in (self.settings, *self.settings.parts.values()) if care.corrective
        ]
        work = self.settings.corrective or max(stated, key=lambda work: work.cost or 0.0)
        return Unit(
            resolve(CORRECTIVE, None, work.model_copy(update={"restores": 1.0}), self._plant, self._model)
        )

    def _age(self, care: Care) -> float:
        if care.age is None:
            raise InputError('kind = "age" needs an age, such as "450 h"')
        dt, unit = self._plant.dt, self._plant.time_unit
        with about("age"):
            stated = to_time(care.age, unit)
        age = max(math.ceil(min(stated / dt, 1e15) - 1e-6), 1) * dt
        if age > stated * (1 + _COARSE):
            self.warnings.append(
                f"Work starts at a sample, so an age of {format_time(stated, unit)} acts as {format_time(age, unit)}."
            )
        return age

    def _limit(self, part: str | None, given: str, limit: float) -> tuple[str, float, float]:
        assert self._model
        known = within(part, self._model.equations.shown, self._model)
        if (name := full_name(given, part, known)) not in known:
            raise unknown("estimated state", given, known)
        if limit == (new := float(self._model.means([name])[0])):
            raise InputError(f"{name} is {limit:g} when it is new")
        self._model.check_limits(name, limit)
        return name, limit, math.copysign(1.0, limit - new)

    def _warn(self) -> None:
        settings, eq = self.settings, self._plant.equations
        cares = settings, *settings.parts.values()
        unread = {"age": settings.kind != "age", "limit": not self.on_condition}
        self.warnings += [
            f'maintenance.{key} does not hold with kind = "{settings.kind}".'
            for key in unread
            if unread[key] and settings.kind != "failure" and any(getattr(care, key) for care in cares)
        ]
        if any(job.kind == PREVENTIVE and not job.helps for job in self.jobs):
            self.warnings.append(
                "The preventive work restores nothing. Short of a renewal, it acts only on states that move, and not "
                "on self.time: for an age, use a State with the rate 1."
            )
        lesser = any(job.helps and not job.renews for job in self.jobs)
        if lesser and "time" in names_in([*eq.dynamics.values(), *eq.failures.values()]):
            self.warnings.append(
                f"{self._plant.name} reads self.time, which only a renewal of the whole plant sets back. If it stands "
                "for an age, use a State with the rate 1, so that other work can restore it."
            )
