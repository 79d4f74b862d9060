"""The settings worth choosing, ranked by a price of wear.

At a given price, each level of the index and each cell of the conditions gets the setting with the best
"reward less price times the fall of the index". One price for all cells spends wear where it earns the most.
"""

from dataclasses import dataclass

import numpy as np

from hac.aliases import Floats, Ints
from hac.policies.survey import Responses

_LEVELS, _TRIED, _KEPT = 6, 700, 64
_DECADES = 5  # of prices, to each side of a typical one
_SEEN = 0.6  # of the time that the gentlest setting is run for at a level
_LETHAL = 0.1  # a setting under which the samples live less than this share of the time is ruled out


@dataclass(frozen=True, eq=False)
class Menu:
    """The arrays are by price, level and cell. Prices rise, so the first is the boldest and the last the safest."""

    levels: Floats
    pace: float
    """The fall of the index in a unit of time that would use it up just at the end."""
    shares: Floats
    """Of the time, by cell."""
    prices: Floats
    settings: Floats
    """One to a row."""
    choices: Ints
    """Rows of `settings`."""
    rewards: Floats
    falls: Floats
    variances: Floats
    hazards: Floats
    losses: Floats
    """Each for a unit of time. The last is the hazard of losing a spare part."""
    spare: float
    """The typical index after such a loss."""

    @property
    def wear(self) -> Floats:
        """The mean fall of the index, with what random failures take."""
        return _wear(self.falls, self.hazards, self.losses, self.levels, self.spare)

    def mixed(self, shares: Floats, index: Floats, left: float) -> list[Floats]:
        """By value of the index and by price, if time is so shared among the cells: the means of the four rates, and
        the variance of the fall's. The loss of a spare is a hazard as far as the rest fail in the time `left`."""
        hazards = self.hazards - self.losses * np.expm1(-min(left, 50 * self.spare) / self.spare)
        hats, apart = _hats(index, self.levels), (self.falls - (self.falls @ shares)[..., None]) ** 2
        return [
            hats @ (rate @ shares).T for rate in (self.rewards, self.falls, self.variances, hazards, apart)
        ]


def draw_up(found: Responses, cells: Ints, pace: float) -> Menu:
    """The menu from a survey, whose samples lie in these cells."""
    levels = np.unique(np.quantile(found.index, np.linspace(0.03, 0.97, _LEVELS)))
    members = [np.flatnonzero(cells == cell) for cell in range(cells.max() + 1)]

    hats = _hats(found.index, levels)
    sources = _seen_at(np.stack([found.lived[:, some] @ hats[some] for some in members], axis=2))

    def rate(amounts: Floats) -> Floats:
        return np.take_along_axis(_rates(amounts, found.lived, found.index, levels, members), sources, axis=1)

    rewards, falls, hazards = rate(found.rewards), rate(found.falls), np.maximum(rate(found.sudden), 0.0)
    expected = sum(falls[:, k][:, cells] * hats[:, k] for k in range(len(levels))) * found.lived
    variances = np.maximum(rate((found.falls - expected) ** 2), 0.0)
    lives = np.array([found.lived[:, some].mean(axis=1) for some in members]).T
    barred = np.where(lives < _LETHAL * lives.max(axis=0), np.inf, 0.0)[:, None]
    losses, spare = (
        np.maximum(rate(found.losses), 0.0),
        float(found.left.sum() / (found.losses.sum() or 1.0)) or 1e-300,
    )
    wear, shares = _wear(falls, hazards, losses, levels, spare), np.bincount(cells) / len(cells)

    usable = np.broadcast_to(barred == 0, rewards.shape)
    typical = (np.ptp(rewards[usable]) or 1.0) / pace
    prices = typical * np.logspace(-_DECADES, _DECADES, _TRIED)
    choices = np.array([(rewards - barred - price * wear).argmax(axis=0) for price in prices])

    def chosen(rates: Floats) -> Floats:
        return np.take_along_axis(rates, choices, axis=0)

    kept = _spread(chosen(wear).mean(axis=1) @ shares, pace)
    choices = choices[kept]
    rewards, falls, variances, hazards, losses = map(chosen, (rewards, falls, variances, hazards, losses))
    rates = rewards, falls, variances, hazards, losses, spare
    used, rows = np.unique(choices, return_inverse=True)
    return Menu(levels, pace, shares, prices[kept], found.settings[used], rows.reshape(choices.shape), *rates)


def _seen_at(times: Floats) -> Ints:
    """For each setting, level and cell, the nearest level at which that setting was run for long enough.

    A bold setting ends the lives of worn machines before it can be measured on them, and must not seem to spare them.
    """
    places, seen = np.arange(times.shape[1]), times >= _SEEN * times.max(axis=0)
    gaps = abs(places[:, None] - places - 0.1)[..., None] + len(places) * ~seen[:, None]
    return np.asarray(gaps.argmin(axis=2))


def _wear(falls: Floats, hazards: Floats, losses: Floats, levels: Floats, spare: float) -> Floats:
    return falls + hazards * levels[:, None] + losses * np.maximum(levels - spare, 0.0)[:, None]


def _spread(wear: Floats, pace: float) -> Ints:
    """Prices whose mean wear is evenly spread, most closely around the pace."""
    way = -wear / (abs(wear) + pace)
    places = way.searchsorted(np.linspace(way[0], way[-1], _KEPT))
    return np.unique(np.append(np.minimum(places, len(way) - 1), len(way) - 1))


def _hats(index: Floats, levels: Floats) -> Floats:
    """The weights of linear interpolation, by value and level."""
    return np.array([np.interp(index, levels, row) for row in np.eye(len(levels))]).T


def _rates(amounts: Floats, lived: Floats, index: Floats, levels: Floats, members: list[Ints]) -> Floats:
    """Amounts for a unit of time lived, by setting, level and cell.

    They are constant in the index, or straight, or bent at each level: the simplest that the samples allow.
    """
    straight = (levels - levels.mean()) / (np.ptp(levels) or 1.0)
    shapes = [
        np.ones((len(levels), 1)),
        np.column_stack([np.ones(len(levels)), straight]),
        np.eye(len(levels)),
    ]
    hats, best, misfit = _hats(index, levels), np.zeros(0), np.zeros(0)
    terms = 0
    for shape in shapes:
        fits = [_fit(amounts[:, some], lived[:, some], hats[some] @ shape) for some in members]
        errors, more = np.array([error for _, error in fits]), shape.shape[1] - terms
        if terms:
            gain = np.mean(
                (misfit - errors) / (errors + 1e-9 * misfit + 1e-300) * [[len(m)] for m in members]
            )
            if gain <= more + 5 * np.sqrt(more / len(members)):
                continue
        best, misfit, terms = (
            np.stack([values @ shape.T for values, _ in fits], axis=2),
            errors,
            shape.shape[1],
        )
    return best


def _fit(amounts: Floats, lived: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """For each setting, the rate's weights on the basis, and the sum of squared errors.

    The amounts are summed before they are divided by the time, which a failure cannot bias.
    A weight that no sample bears on is drawn towards the mean rate.
    """
    terms, time = basis.shape[1], lived.sum(axis=1) + 1e-300
    normal = (lived @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)).reshape(-1, terms, terms)
    flat = np.outer(amounts.sum(axis=1) / time, np.linalg.lstsq(basis, np.ones(len(basis)), rcond=None)[0])
    rest = (amounts - lived * (flat @ basis.T)) @ basis
    ridge = 0.5 * time[:, None, None] / len(basis) * np.eye(terms)
    values = flat + np.linalg.solve(normal + ridge, rest[..., None])[..., 0]
    return values, np.square(amounts - lived * (values @ basis.T)).sum(axis=1)
