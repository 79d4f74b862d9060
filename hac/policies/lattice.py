"""The settings that are tried: a coarse grid over the bounds, and then ever closer to those that the menu uses."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from hac.aliases import Bools, Floats
from hac.errors import InputError
from hac.policies.menu import Menu
from hac.prognosis.method import Cloud

_POINTS = (1, 17, 7, 5, 3)  # along each axis, by the number of axes
_MOST_FIRST = 128
_NEW, _MOST_NEW = 20, 64  # settings in a later round: for each axis, and in all
_WIDE = 5.0  # bounds that are this many times apart are spaced in equal ratios


class Lattice:
    """A setting has a column for each channel. `low` and `high` bound the columns, and are equal for a fixed one."""

    def __init__(
        self, low: Floats, high: Floats, own: Floats, unstable: Callable[[Cloud, Floats], Bools]
    ) -> None:
        """`own` is the scenario's own setting."""
        self._low, self._high, self._unstable = low, high, unstable
        self._axes = np.flatnonzero(high > low)
        self._wide = (low * high > 0) & (
            np.maximum(abs(low), abs(high)) > _WIDE * np.minimum(abs(low), abs(high))
        )
        self._own, axes = np.clip(own, low, high), len(self._axes)
        self._points = _POINTS[min(axes, len(_POINTS) - 1)]
        self._step, self._rounds = 1 / max(self._points - 1, 1), min(axes + 2, 5) if axes else 0
        self._new, self._seen = min(_NEW * axes, _MOST_NEW), set[bytes]()
        self._ages: Bools | None = None
        self.most = min(self._points**axes, _MOST_FIRST) + self._rounds * self._new

    def first(self) -> Floats:
        axes = len(self._axes)
        if self._points**axes <= _MOST_FIRST:
            places = np.array([*itertools.product(range(self._points), repeat=axes)]).reshape(
                self._points**axes, -1
            )
        else:
            places = np.random.default_rng(0).integers(self._points, size=(_MOST_FIRST, axes))
        settings = self._settings(places / max(self._points - 1, 1))
        self._seen, self._ages = set(), None
        return self._fresh(np.vstack([self._own, settings]))

    def nearer(self, menu: Menu) -> Floats:
        """The next round's settings, or none. Those that are used near the pace come first."""
        if not self._rounds:
            return np.zeros((0, len(self._low)))
        self._rounds, self._step, axes = self._rounds - 1, self._step / 2, len(self._axes)
        wear = menu.wear.mean(axis=1) @ menu.shares
        weights = 1 / (0.1 + np.log(np.maximum(wear / menu.pace, 1e-3)) ** 2)
        uses = np.broadcast_to(weights[:, None, None] * menu.shares, menu.choices.shape)
        places = self._places(
            menu.settings[np.argsort(-np.bincount(menu.choices.ravel(), uses.ravel()), stable=True)]
        )
        moves = (
            np.array([*itertools.product((-1, 0, 1), repeat=2)])
            if axes == 2
            else np.vstack([np.eye(axes), -np.eye(axes)])
        )
        around = np.clip(places[:, None] + self._step * moves, 0.0, 1.0).reshape(-1, axes)
        return self._fresh(self._settings(around), self._new)

    def stable(self, settings: Floats, clouds: Sequence[Cloud]) -> Floats:
        """The settings under which the loop is stable at each of these ages, of those at which any of the first is."""
        if not len(settings):
            return settings
        barred = np.array([self._unstable(cloud, settings) for cloud in clouds])
        if self._ages is None or len(self._ages) != len(clouds):
            self._ages = np.asarray(~barred.all(axis=1) | barred.all())
        return settings[~barred[self._ages].any(axis=0)]

    def first_stable(self, clouds: Sequence[Cloud]) -> Floats:
        if not len(settings := self.stable(self.first(), clouds)):
            raise InputError("decide: the loop is unstable at every setting within these bounds")
        return settings

    def _fresh(self, settings: Floats, most: int | None = None) -> Floats:
        found: dict[bytes, Floats] = {}
        for setting, place in zip(settings, self._places(settings).round(6) + 0.0, strict=True):
            if place.tobytes() not in self._seen and len(found) != most:
                found.setdefault(place.tobytes(), setting)
        self._seen |= found.keys()
        return np.array([*found.values()]).reshape(-1, len(self._low))

    def _straightened(self, values: Floats) -> Floats:
        return np.where(self._wide, np.log(np.where(self._wide, abs(values), 1.0)), values)

    def _places(self, settings: Floats) -> Floats:
        low, high, values = (
            self._straightened(x)[..., self._axes] for x in (self._low, self._high, settings)
        )
        return (values - low) / (high - low)

    def _settings(self, places: Floats) -> Floats:
        low, high, shares = (
            self._straightened(self._low),
            self._straightened(self._high),
            np.zeros((len(places), len(self._low))),
        )
        shares[:, self._axes] = places
        values = low + shares * (high - low)
        values = np.where(self._wide, np.sign(self._low) * np.exp(np.where(self._wide, values, 0.0)), values)
        return np.where(shares == 0, self._low, np.where(shares == 1, self._high, values))
