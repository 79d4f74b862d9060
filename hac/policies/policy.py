"""A policy that has been worked out, with what is known of how it will do."""

import base64
import functools
import io
import json
from dataclasses import asdict, dataclass, field, fields

import numpy as np

from hac.aliases import Floats
from hac.policies.menu import Menu
from hac.policies.tables import Conditions, Index, Prices, Tables, place_of

_ARRAYS = "demands", "spreads", "cuts", "watched", "values", "risks", "course"


@dataclass(frozen=True)
class Promise:
    """What the lives that a policy was tried on show. It holds from `time`, when the policy was worked out."""

    time: float
    risk: float | None
    """What it was allowed from then on."""
    total: str
    expected: float
    """The mean of the total, from then to the target or to a failure."""
    price_of_life: float | None
    """How much of the total it costs to have one more unit of life left at the end, if it is traded for life."""
    failures: int
    lives: int
    """Of the lives on which its risk was set."""
    simulated_failures: int = 0
    simulated_lives: int = 0
    """Of the fresh lives in the simulator, with the real estimator in the loop."""
    feasible: bool = True
    note: str = ""
    has_target: bool = True


@dataclass(frozen=True, eq=False)
class Policy:
    names: tuple[str, ...]
    """The states that it reads, those of the index first."""
    index: Index
    conditions: Conditions
    demands: Floats
    menu: Menu
    prices: Prices
    spreads: Floats
    channels: tuple[str, ...]
    values: Floats
    """What each setting comes to at the typical demand of each cell, by channel. It is only for showing."""
    centres: dict[str, Floats]
    """Likewise the mean in each cell of all that tells cells apart."""
    cuts: Floats = field(default_factory=lambda: np.zeros(0))
    """If the mission has ramps, the times of the plans and the end. Each piece of a ramp gets one setting."""
    watched: float = 0.0
    """The time up to which the real filter was seen at work. Beyond it, nothing is taken to be learnt."""
    promise: Promise | None = None
    risks: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """The chance of an early failure, by stage, regime and node."""
    course: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """For each edge of the stages: the share of lives that have failed by then, the mean reward so far, and the
    5, 50 and 95 % quantiles of the estimated index."""

    @functools.cached_property
    def tables(self) -> Tables:
        menu = self.menu
        parts = self.index, self.conditions, self.prices, self.spreads, self.demands
        return Tables(*parts, menu.levels, menu.choices, menu.settings, menu.falls @ menu.shares)

    @property
    def promised(self) -> Promise:
        """The promise, which only a draft lacks."""
        assert self.promise
        return self.promise

    def risk_left(self, time: float, cell: int, index: float) -> float:
        """What a policy that takes over now may risk: this one's own risk from here, and what it left unspent.

        Over all lives that adds up to no more than this one was allowed, whichever of them are planned anew.
        """
        promise = self.promised
        spent = max(
            promise.failures / promise.lives, promise.simulated_failures / max(promise.simulated_lives, 1)
        )
        unspent = max((promise.risk or 0.0) - spent, 0.0)
        stage, node = place_of(self.prices, time, index)
        return float(self.risks[stage, self.prices.regimes[cell], node]) + unspent

    def reward_by(self, time: float) -> float:
        """The reward that is expected from when it was worked out to this time."""
        return float(np.interp(time, self.prices.edges, self.course[:, 1]))

    @functools.cached_property
    def packed(self) -> str:
        """As text, with no pickle."""
        parts = {"index": self.index._asdict(), "conditions": self.conditions._asdict()}
        parts |= {"prices": self.prices._asdict(), "menu": asdict(self.menu)}
        arrays = {f"{part}.{name}": value for part, values in parts.items() for name, value in values.items()}
        arrays |= {name: getattr(self, name) for name in _ARRAYS}
        centres = {name: values.tolist() for name, values in self.centres.items()}
        arrays["text"] = np.array(json.dumps([self.names, self.channels, centres, asdict(self.promised)]))
        content = io.BytesIO()
        np.savez_compressed(content, allow_pickle=False, **arrays)
        return base64.b64encode(content.getvalue()).decode()

    @classmethod
    def unpack(cls, text: str) -> "Policy":
        arrays = np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)
        names, channels, centres, promise = json.loads(str(arrays["text"]))
        menu = {item.name: arrays[f"menu.{item.name}"][()] for item in fields(Menu)}
        return cls(
            names=tuple(names),
            index=Index(*(arrays[f"index.{name}"][()] for name in Index._fields)),
            conditions=Conditions(*(arrays[f"conditions.{name}"] for name in Conditions._fields)),
            menu=Menu(**menu),
            prices=Prices(*(arrays[f"prices.{name}"] for name in Prices._fields)),
            channels=tuple(channels),
            centres={name: np.array(values) for name, values in centres.items()},
            promise=Promise(**promise),
            **{name: arrays[name][()] for name in _ARRAYS},
        )
