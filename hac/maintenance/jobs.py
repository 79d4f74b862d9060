"""A piece of work, resolved against the models: which quantities it brings how far back to new."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from hac.errors import InputError, about, unknown
from hac.maintenance.settings import Work
from hac.model.assembly import groups_of
from hac.model.equations import hazard_states
from hac.model.system import System
from hac.model.units import to_time
from hac.model.vectors import entry_names

PREVENTIVE, CORRECTIVE = "preventive", "corrective"


@dataclass(frozen=True, eq=False)
class Job:
    kind: str
    part: str | None
    """None for the whole plant."""
    cost: float
    downtime: float
    shares: dict[str, float]
    """By state or parameter, the share s in x ← x + s (x_new − x). Those that it leaves alone are not listed."""
    renews: bool
    """Whether it leaves the whole plant as good as new."""
    stops: bool
    """Whether the plant must stand still for it. It may run on without a spare part."""
    helps: bool
    """Whether it makes anything younger."""

    @property
    def name(self) -> str:
        """The heading of its column in a log."""
        return self.kind if self.part is None else f"{self.part}_{self.kind}"

    def restores_as_much_as(self, other: "Job") -> bool:
        return other.helps and all(
            self.shares.get(name, 0.0) >= share for name, share in other.shares.items()
        )


def resolve(kind: str, part: str | None, work: Work, plant: System, model: System | None) -> Job:
    """`model` is the estimator's, whose quantities may have other names than the plant's."""
    systems, given = [plant, *filter(None, [model])], 1.0 if work.restores is None else work.restores
    shares: dict[str, float] = {}
    with about(f"{kind}.restores"):
        if isinstance(given, Mapping):
            for name, share in given.items():
                shares |= _named(name, share, part, systems)
        else:
            shares = _all_of(part, given, systems)
        for system in systems:
            if any(shares.values()) and not any(map(shares.get, system.values)):
                raise InputError(
                    f"this restores nothing that {system.name} has. Name the quantities of both the plant and the "
                    "estimator's model."
                )
    helps = any(shares.values())
    for system in systems:
        eq = system.equations
        # A threshold has no memory, so a new one changes nothing for a hazard that has not struck.
        anew = [name for mode in eq.hazards for name in hazard_states(mode)]
        anew += eq.flags if kind == CORRECTIVE else ()
        shares |= dict.fromkeys(within(part, anew, system), 1.0)
    with about(f"{kind}.downtime"):
        downtime = to_time(work.downtime or 0.0, plant.time_unit)
    shares = {name: share for name, share in shares.items() if share}
    spare = any(part in group.parts and group.needed < len(group.parts) for group in groups_of(plant.model))
    renews, stops = part is None and given == 1, not spare
    return Job(kind, part, work.cost or 0.0, downtime, shares, renews, stops, helps or renews)


def full_name(name: str, part: str | None, known: Sequence[str]) -> str:
    """In the settings of a part, a quantity may go without the part's name."""
    return f"{part}_{name}" if part is not None and f"{part}_{name}" in known else name


def within(part: str | None, names: Iterable[str], system: System) -> list[str]:
    """Those that belong to a part. In an estimator's model that is no assembly, its name in front says so."""
    if part is None:
        return list(names)
    if part not in system.parts:
        return [name for name in names if name.startswith(f"{part}_")]
    own = set().union(*system.share_of(part))
    return [name for name in names if name in own]


def _all_of(part: str | None, share: float, systems: Sequence[System]) -> dict[str, float]:
    """Short of a renewal, only the states that move are brought back. A wear rate or a strength stays."""
    shares: dict[str, float] = {}
    for system in systems:
        eq = system.equations
        moving = [x for x in eq.shown if eq.rate(x) != 0 and x not in eq.wraps]
        shares |= dict.fromkeys(
            within(part, [*eq.states, *eq.parameters] if share == 1 else moving, system), share
        )
        shares |= dict.fromkeys(within(part, eq.flags, system), float(share > 0))
    return shares


def _named(given: str, share: float, part: str | None, systems: Sequence[System]) -> dict[str, float]:
    plant = systems[0]
    if given in plant.parts and part in (None, given):
        return _all_of(given, share, systems)
    entries: dict[str, Sequence[str]] = {}
    for system in systems:
        eq = system.equations
        entries |= {x: [x, *eq.delays.get(x, ())] for x in within(part, (*eq.shown, *eq.parameters), system)}
        arrays = {name: entry_names(name, shape) for name, shape in system.shapes.items()}
        entries |= {name: each for name, each in arrays.items() if each and each[0] in entries}
    known = list(entries)
    if (name := full_name(given, part, known)) not in known:
        raise unknown("state, parameter or part", given, [*known, *(plant.parts if part is None else ())])
    for eq in (system.equations for system in systems):
        if 0 < share < 1 and entries[name][0] in (*eq.parameters, *eq.flags, *eq.wraps):
            raise InputError(f"{name} can only be renewed whole, so its share must be 1")
    return dict.fromkeys(entries[name], share)
