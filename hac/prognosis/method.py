"""What every way of running ahead has: a `Method` takes a `Cloud` of samples on a `Trip`, and gives `Lives`."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from hac.aliases import Floats, Ints, Keys
from hac.controllers.base import Control
from hac.controllers.closed_loop import references
from hac.missions.schedule import Schedule
from hac.model.equations import Equations
from hac.model.system import System
from hac.native.random import new_keys
from hac.prognosis.totals import TOTAL, TRACKING, with_demand

MethodName = Literal["auto", "slow", "implicit", "averaged", "full"]
LAG = "time.lag"
"""A state that a cloud may have: how far each sample's own clock is ahead of the cloud's."""
NO_TIMES: Floats = np.zeros(0)


class Unaffordable(Exception):
    """A method would take more work than it was allowed. The text says why."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """Samples of a closed loop at one time, each with the key of its own future noise."""

    system: System
    control: Control
    time: float
    known: Mapping[str, float]
    """The values that are certain: constants, the controller's state, and the present inputs."""
    states: Mapping[str, Floats]
    """One value a sample. These come before `known`."""
    keys: Keys
    silent: frozenset[str] = frozenset()
    """Noises that stay at their means."""
    counted: tuple[str, ...] = ()
    """The totals to gather: any of the model's, and "tracking_cost"."""
    vivid: float = math.inf
    """For how much longer the fast states count. Averaging has forgotten them once this is 0."""
    serviced: float = 0.0
    """When maintenance last made the plant younger. Tolerances go by its `age` since then."""
    detour: "Detour | None" = None
    """What takes it on a trip in a method's place, for work that is done on the way."""

    @classmethod
    def of(
        cls,
        system: System,
        control: Control,
        time: float,
        memory: Sequence[float],
        inputs: Mapping[str, float],
    ) -> Self:
        """A cloud with no samples yet, from the controller's state and the present inputs."""
        eq, ratio = system.equations, control.period / system.dt
        if not (eq.discrete or control.law.open_loop or math.isclose(ratio, round(ratio), rel_tol=1e-6)):
            system = replace(system, dt=control.period / math.ceil(ratio))
        known = dict(zip(eq.inputs, system.means(eq.inputs), strict=True)) | dict(inputs)
        known |= dict(zip(eq.constants, system.constants(), strict=True)) | control.known(memory, inputs)
        return cls(system, control, time, known, {}, np.zeros(0, np.uint64))

    def filled(self, states: Floats, rng: np.random.Generator) -> Self:
        """The cloud of these states of the model, one sample to a column."""
        names = self.system.equations.states
        low, high = self.system.limits(names)
        rows = dict(zip(names, np.clip(states, low[:, None], high[:, None]), strict=True))
        return replace(self, states=rows, keys=new_keys(rng, states.shape[1]))

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def age(self) -> float:
        return self.time - self.serviced

    @property
    def dt(self) -> float:
        return self.system.dt

    @property
    def period(self) -> int:
        """Samples between runs of the controller."""
        return max(round(self.control.period / self.dt), 1)

    @functools.cached_property
    def alike(self) -> bool:
        """Whether all samples start from the same state."""
        return all((row == row[0]).all() for row in self.states.values())

    def rows(self, names: Sequence[str]) -> Floats:
        x = np.empty((len(names), len(self)))
        for row, name in zip(x, names, strict=True):
            fresh = name.startswith(TOTAL)
            row[:] = self.states[name] if name in self.states else 0.0 if fresh else self.known[name]
        return x

    def typical(self) -> dict[str, float]:
        """Every value, with the median for each state."""
        return {**self.known, **{name: float(np.median(row)) for name, row in self.states.items()}}

    def constants(self, names: Iterable[str]) -> Floats:
        unused = {f"ito.{name}" for name in self.silent}
        return np.array([0.0 if name in unused else self.known[name] for name in names], float)

    def laws(self, noises: Sequence[str]) -> Floats:
        """The table from which `random.draw` draws these noises. The scale of one that does not vary is 0."""
        laws: Floats = self.system.laws(noises)
        laws[:, 4] *= [name not in self.silent and self.system.noises[name].std > 0 for name in noises]
        return laws

    def varying(self, noises: Sequence[str]) -> set[str]:
        return {name for name, scale in zip(noises, self.laws(noises)[:, 4], strict=True) if scale}

    def take(self, which: Ints, rng: np.random.Generator | None = None) -> Self:
        """These samples, with fresh noise if a generator is given."""
        keys = self.keys[which] if rng is None else new_keys(rng, len(which))
        return replace(self, states={name: row[which] for name, row in self.states.items()}, keys=keys)

    def at(self, time: float, states: Mapping[str, Floats | float]) -> Self:
        """The same samples at another time, with other values for some states."""
        rows = {name: np.broadcast_to(np.asarray(x, float), len(self)) for name, x in states.items()}
        return replace(self, time=time, states={**self.states, **rows})

    def without(self, noises: Iterable[str]) -> Self:
        return replace(self, silent=self.silent | frozenset(noises))


@dataclass(frozen=True, eq=False)
class Kicks:
    """Amounts that are added to states on the way: by name, with a row for each time and a column a sample."""

    times: Floats = field(default_factory=NO_TIMES.copy)
    amounts: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Trip:
    """Where to take a cloud, and how."""

    reference: Schedule
    end: float
    scale: float
    """The remaining life that matters most."""
    steps: int = 100
    """In how many pieces over `scale` long steps draw the noise."""
    changes: Floats = field(default_factory=NO_TIMES.copy)
    """The times at which the mission changes. They are the same for every plan, and noise is drawn anew there."""
    at: Floats = field(default_factory=NO_TIMES.copy)
    """The times at which to record the states, in rising order."""
    kicks: Kicks = field(default_factory=Kicks)
    most: float = math.inf
    """The work for one sample after which to give up, in steps of a plain plant."""
    demand: Schedule | None = None
    """What the tracking cost is measured from, with its weights. If None, that is the `reference`."""
    stage: bool = False
    """Whether it is one of several that make up the `scale`, and so takes only its share of the `steps`."""

    def share(self, start: float) -> float:
        """How much of the scale the steps are needed for."""
        return (
            min((self.end - start) / self.scale, 1.0)
            if self.stage and self.scale and self.end > start
            else 1.0
        )

    def costed(self, cloud: Cloud, until: float) -> Self:
        """The same trip, with the demand as further channels of its reference, unless it has them already."""
        law = cloud.control.law
        if self.reference.values.shape[2] > len(references(law)):
            return self
        planned = self.reference.between(cloud.time, until)
        demand = self.demand.between(cloud.time, until) if self.demand else planned
        return replace(
            self, reference=with_demand(planned, demand, len(law.follows), len(cloud)), demand=None
        )


@dataclass(frozen=True, eq=False)
class Lives:
    end: Floats
    """Infinite for a sample that outlived the trip, and NaN for one whose state stopped being a number."""
    mode: Ints
    paths: Mapping[str, Floats]
    """By state, with a row a sample and a column for each recorded time; NaN once the sample has failed."""
    last: Mapping[str, Floats] = field(default_factory=dict)
    """By state: its value at the trip's end. For a sample that has failed, only the totals are meaningful."""
    totals: Mapping[str, Floats] = field(default_factory=dict)
    """By name: what each sample gathered from the cloud's time to the trip's end, or to its failure."""

    def take(self, which: Ints) -> "Lives":
        tables = ({k: x[which] for k, x in table.items()} for table in (self.paths, self.last, self.totals))
        return Lives(self.end[which], self.mode[which], *tables)


class Method(ABC):
    """A way to run samples ahead. It is made for one model and one law, and takes all values from the cloud."""

    name: str

    @property
    @abstractmethod
    def summed(self) -> Collection[str]:
        """Its states that are totals."""

    @abstractmethod
    def noises(self, cloud: Cloud) -> set[str]:
        """The noises that it draws for this cloud."""

    @abstractmethod
    def march(self, cloud: Cloud, trip: Trip) -> Lives:
        """Run every sample of the cloud."""

    def run(self, cloud: Cloud, trip: Trip) -> Lives:
        """Run the cloud. If nothing tells its samples apart, one stands for all."""
        if cloud.detour:
            return cloud.detour(self, replace(cloud, detour=None), trip)
        if lacking := [name for name in cloud.counted if TOTAL + name not in self.summed]:
            raise ValueError(f"this method was chosen for a cloud that did not count {lacking[0]}")
        trip = trip.costed(cloud, trip.end) if TOTAL + TRACKING in self.summed else trip
        if len(trip.reference.values) > 1 or len(trip.kicks.times) or not cloud.alike or self.noises(cloud):
            lives = self.march(cloud, trip)
        else:
            lives = self.march(cloud.take(np.zeros(1, int)), trip).take(np.zeros(len(cloud), int))
        totals = {k: lives.last[TOTAL + k] - cloud.states.get(TOTAL + k, 0.0) for k in cloud.counted}
        return replace(lives, totals=totals) if totals else lives

    def onward(self, cloud: Cloud, trip: Trip) -> tuple[Lives, Cloud]:
        """Run one stage of the lives. Also gives the survivors, in order, as they are at its end.

        Their new keys follow from the old, so samples that shared their noise go on sharing it. A state that
        changes, but which this method leaves out, gets the same value in all of them.
        """
        if not len(cloud):
            nothing = dict.fromkeys(cloud.counted, NO_TIMES)
            return Lives(NO_TIMES, np.zeros(0, np.int64), {}, {}, nothing), cloud.at(trip.end, {})
        lives = self.run(cloud, replace(trip, stage=True))
        alive, states = np.flatnonzero(lives.end == math.inf), {}
        moving = _moving(cloud.system.equations)
        for name, row in {**cloud.states, **lives.last}.items():
            if name not in lives.last and name in moving:
                states[name] = np.full(len(alive), row.mean())
            elif not name.startswith(TOTAL):
                states[name] = row if len(alive) == len(row) else row[alive]
        return lives, replace(cloud, time=trip.end, states=states, keys=_following(cloud.keys[alive]))


Detour = Callable[[Method, Cloud, Trip], Lives]


@functools.cache
def _moving(model: Equations) -> set[str]:
    return {name for name in model.states if not model.is_constant(name)}


def _following(keys: Keys) -> Keys:
    """Keys whose streams have nothing to do with those of the old ones (the finaliser of MurmurHash3)."""
    keys = keys + np.uint64(1)
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        keys ^= keys >> np.uint64(33)
        keys *= np.uint64(factor)
    return keys ^ (keys >> np.uint64(33))
