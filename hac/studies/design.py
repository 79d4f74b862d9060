"""What a study is to run: a scenario for each point of a grid, and a seed for each run."""

import itertools
import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from hac.errors import InputError, about
from hac.files import plain
from hac.model.distributions import to_table
from hac.native.random import stream
from hac.scenarios.loading import load
from hac.scenarios.scenario import Scenario
from hac.settings import Part, dump_part
from hac.studies.fingerprint import fingerprint
from hac.studies.parcel import contents, undisturbed, versions

MOST_SETTINGS, MOST_LIVES = 1000, 1_000_000


@dataclass(frozen=True, eq=False)
class Design:
    """Every setting is run `runs` times. Run k has the same seed, and so the same draws, in all of them."""

    scenarios: tuple[Scenario, ...]
    settings: tuple[dict[str, Any], ...]
    """For each scenario, its swept values by key, as numbers or text."""
    runs: int
    _digests: dict[bool, str] = field(default_factory=dict, init=False, repr=False)

    @property
    def seed(self) -> int:
        return self.scenarios[0].seed

    def seed_of(self, run: int) -> int:
        return life_seed(self.seed, run)

    @property
    def identity(self) -> str:
        """A digest of all that decides a life. The number of runs is left out, so a study can be extended."""
        return self._digest(located=False)

    @property
    def location(self) -> str:
        """A digest of where the code is, which decides the files that it opens during a life."""
        return self._digest(located=True)[:24]

    def _digest(self, located: bool) -> str:
        # Python 3.11's cached_property has one lock for all designs, on which a file being loaded could deadlock.
        if located not in self._digests:
            found = [contents(scenario.with_changes(title="")) for scenario in self.scenarios]
            with undisturbed():
                self._digests[located] = fingerprint(found if located else [versions(), found], located)
        return self._digests[located]


def design(
    source: str | os.PathLike[str] | Scenario,
    runs: int,
    sweep: Mapping[str, Iterable[Any]],
    changes: Mapping[str, Any],
) -> Design:
    """Load and check every combination of the swept values, the last key varying fastest."""
    if not isinstance(sweep, Mapping):
        raise InputError(f'sweep takes lists by key, such as {{"planner.risk": [0.01, 0.05]}}, not {sweep!r}')
    axes = {key: _axis(key, values, changes) for key, values in sweep.items()}
    size = math.prod(map(len, axes.values()))
    if size > MOST_SETTINGS:
        raise InputError(f"the sweep has {size:,} settings; a study takes at most {MOST_SETTINGS:,}")
    if size * count("runs", runs) > MOST_LIVES:
        raise InputError(f"that makes {size * runs:,} lives; a study takes at most {MOST_LIVES:,}")
    scenarios, settings = [], []
    for point in itertools.product(*(axis.items() for axis in axes.values())):
        settings.append({key: shown for key, (shown, _) in zip(axes, point, strict=True)})
        values = {key: value for key, (_, value) in zip(axes, point, strict=True)}
        if not values:
            scenarios.append(load(source, changes))
            continue
        with about(f"with {label(settings[-1])}"):
            scenarios.append(load(source, {**changes, **values}))
    return Design(tuple(scenarios), tuple(settings), int(runs))


def life_seed(seed: int, run: int) -> int:
    """The seed of one run, in no more digits than a spreadsheet keeps."""
    return int(stream(seed, "life", run).integers(10**15))


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number above 0, not {value!r}")
    return int(value)


def label(setting: Mapping[str, Any]) -> str:
    """A setting in words."""
    return ", ".join(f"{key} = {value}" for key, value in setting.items())


def _axis(key: str, values: Any, changes: Mapping[str, Any]) -> dict[Any, Any]:
    """The values of one swept key, by the way in which tables show them."""
    if key == "seed":
        raise InputError("seed cannot be swept: every run already has a seed of its own")
    if key in changes:
        raise InputError(f"{key} is both set and swept")
    if isinstance(values, str | Mapping | Part) or not isinstance(values, Iterable):
        raise InputError(f"the sweep of {key} takes a list of values, not {values!r}")
    axis: dict[Any, Any] = {}
    for position, value in enumerate(itertools.islice(values, MOST_SETTINGS + 1), 1):
        value = value.tolist() if hasattr(value, "tolist") else value
        shown = _shown(value, position)
        if shown in axis and isinstance(value, int | float | str):
            raise InputError(f"the sweep of {key} lists {shown} twice")
        axis[f"{shown} {position}" if shown in axis else shown] = value
    if not axis:
        raise InputError(f"the sweep of {key} has no values")
    return axis


def _shown(value: Any, position: int) -> Any:
    """A number or text for any value. An object with no name, such as a transfer function, is numbered."""

    def name(item: Any) -> str:
        return str(getattr(item, "__name__", f"{type(item).__name__} {position}"))

    if isinstance(value, int | float | str):
        return value
    value = dump_part(value) if isinstance(value, Part) else to_table(value)
    if value is None or isinstance(value, Mapping | list | tuple):
        return json.dumps(plain(value), ensure_ascii=False, default=name)
    return name(value)
