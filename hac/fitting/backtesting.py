"""How well a fit would have predicted the lives in its own data, one left-out unit at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hac.errors import InputError
from hac.fitting import futures, selection
from hac.fitting.drift import estimate_drift
from hac.fitting.histories import History, read_histories
from hac.fitting.laws import Form, Packed
from hac.fitting.posterior import Mode, Posterior, draw
from hac.fitting.reading import Columns, listed, named, warn
from hac.fitting.remaining_life import LEVELS
from hac.fitting.run import allowed, generator, usable
from hac.fitting.selection import FRACTIONS, Options
from hac.prognosis import metrics
from hac.tables.table import Source

if TYPE_CHECKING:
    import pandas as pd

_DRAWS, _EACH = 100, 20
_MOST_CHOICES, _GROUPS = 12, 5
_MOST_FITS = 100


@dataclass(frozen=True)
class Trial:
    """One prediction of a left-out unit's remaining life, made at `time`, `fraction` of the way through."""

    unit: str
    law: str
    fraction: float
    time: float
    true_rul: float
    p05: float
    p50: float
    p95: float
    accuracy: float
    crps: float

    @property
    def covered(self) -> bool:
        return self.p05 <= self.true_rul <= self.p95


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `hac.backtest` gives.

    `accuracy` is the mean of 1 - |median - true RUL| / true RUL, `coverage` the share of 90 % intervals
    that held the true RUL, and `crps` the mean continuous ranked probability score, in units of time.
    `baseline` holds the same trials made from the lives of the other units alone, with their mean as `p50`.
    """

    columns: Columns
    threshold: float
    trials: tuple[Trial, ...] = field(repr=False)
    baseline: tuple[Trial, ...] = field(repr=False)
    histories: tuple[History, ...] = field(repr=False)
    unscored: tuple[str, ...]

    @property
    def accuracy(self) -> float:
        return _scores(self.trials)["accuracy"]

    @property
    def coverage(self) -> float:
        return _scores(self.trials)["coverage"]

    @property
    def crps(self) -> float:
        return _scores(self.trials)["crps"]

    def summary(self) -> dict[str, Any]:
        """What `hac backtest --json` prints."""
        laws = list({trial.unit: trial.law for trial in self.trials}.values())
        counts = {law: laws.count(law) for law in sorted(dict.fromkeys(laws), key=laws.count, reverse=True)}

        def scores(*fractions: float) -> dict[str, Any]:
            ours, base = ([t for t in ts if t.fraction in fractions] for ts in (self.trials, self.baseline))
            return _scores(ours) | {"predictions": len(ours), "baseline": _scores(base)}

        fractions = sorted({trial.fraction for trial in self.trials})
        return {
            "format": 1,
            **scores(*fractions),
            "units": len(laws),
            "unscored": list(self.unscored),
            "laws": counts,
            "by_fraction": [{"fraction": fraction, **scores(fraction)} for fraction in fractions],
        }

    def rows(self) -> list[dict[str, Any]]:
        """Each trial beside the baseline's."""
        return [
            asdict(trial) | {"baseline_rul": base.p50, "baseline_accuracy": base.accuracy}
            for trial, base in zip(self.trials, self.baseline, strict=True)
        ]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each prediction."""
        import pandas as pd

        return pd.DataFrame(self.rows())

    def __repr__(self) -> str:
        summary = self.summary()
        laws = ", ".join(f"{law} ({count})" for law, count in summary["laws"].items())
        lines = [
            f"{summary['predictions']} predictions of {summary['units']} left-out units. Laws used: {laws}.",
            "",
            f"{'':<16}{'accuracy':>9}{'90 % coverage':>15}{'CRPS':>11}",
        ]
        stages = {f"  at {row['fraction']:.0%} of life": row for row in summary["by_fraction"]}
        for name, row in {"fitted law": summary, **stages, "mean life": summary["baseline"]}.items():
            lines.append(f"{name:<16}{row['accuracy']:>9.3f}{row['coverage']:>15.3f}{row['crps']:>11.4g}")
        return "\n".join(lines)


def _scores(trials: Sequence[Trial]) -> dict[str, float]:
    means = np.mean([(trial.accuracy, trial.covered, trial.crps) for trial in trials], axis=0)
    return dict(zip(("accuracy", "coverage", "crps"), means.tolist(), strict=True))


def backtest(
    data: Source,
    *,
    unit: str | None,
    time: str,
    signal: str | None,
    threshold: float,
    law: str | None = None,
    load: str | None = None,
    origin: float | Literal["first"] | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Backtest:
    """Predict each failed unit from its last reading before 30, 50 and 70 % of its life.

    The unit has no part in the fit that predicts it, nor in the choice of the law. Its true life is where
    the line through its readings first meets the threshold, and that is what is predicted: the sensor's
    noise and the times of the readings are simulated too. With a load, the loads it later met are given.

    The arguments are those of `fit`. `progress` is called with the share done.
    """
    units, columns = read_histories(
        data, named(unit, time, signal, load, time_unit, date_order), decimal, origin
    )
    options, rng = allowed(units, columns, threshold, law, origin), generator(seed)
    ends = {h: end for h in units if (end := h.end_of_life(threshold, options.base.sign)) is not None}
    if len(ends) < 2 or sum(len(history.read) > 1 for history in units) < 3:
        raise InputError(
            f"a back-test needs three or more units, two of which cross the threshold {threshold:g}. Here "
            f"{len(ends)} of {len(units)} do. A nearer threshold would test the law as far as the data go."
        )
    used = dict(zip(units, usable(units, options.base), strict=True))
    trials, baseline, done = [], [], 0
    for held, mode in _fits(options, used, list(ends)):
        draws, drift, form = draw(mode, _DRAWS, rng), estimate_drift(mode), mode.form
        births = dict(zip(units, _births(units, form, origin is None), strict=True))
        for history in held:
            birth, end = births[history], ends[history]
            lives = np.array([ends[other] - births[other] for other in ends if other is not history])
            for fraction in FRACTIONS:
                known = history.read[history.time[history.read] < birth + fraction * (end - birth)]
                if not len(known):
                    continue
                now = history.time[known[-1]]
                facts = (fraction, now - birth if columns.dated else now, end - now)
                samples = _observed_lives(form, draws, drift, history, known[-1] + 1, rng)
                trials.append(_trial(history.name, form.law, *facts, samples))
                left = np.maximum(lives - (now - birth), 0)
                baseline.append(_trial(history.name, "", *facts, left, max(lives.mean() - (now - birth), 0)))
            done += 1
            if progress:
                progress(done / len(ends))
    if not trials:
        raise InputError("no unit was read before 70 % of its life, so there is nothing to predict from")
    if missed := len(ends) * len(FRACTIONS) - len(trials):
        warn(f"{missed} predictions were not made, since the unit had not yet been read")
    if unscored := tuple(history.name for history in units if history not in ends):
        warn(
            f"unit {listed(unscored)}: never seen to cross the threshold, so fitted but not scored. If the "
            "longest lives are missing, the scores favour short predictions, such as the baseline's."
        )
    order = {history.name: i for i, history in enumerate(units)}
    ours, base = (tuple(sorted(ts, key=lambda trial: order[trial.unit])) for ts in (trials, baseline))
    return Backtest(columns, float(threshold), ours, base, tuple(units), unscored)


def _fits(
    options: Options, used: dict[History, History], failed: list[History]
) -> Iterator[tuple[list[History], Mode]]:
    """Yield failed units with a fit that saw none of them.

    Choosing the law is slow, so with many units one choice serves a group that it did not see. The
    parameters are still fitted without one unit only, or without a few where there are over a hundred.
    """
    groups = len(failed) if len(failed) <= _MOST_CHOICES else _GROUPS
    for start in range(groups):
        group = failed[start::groups]
        chosen = selection.choose(options, [part for whole, part in used.items() if whole not in group])[0]
        fits = len(group) if len(failed) <= _MOST_FITS else 2
        for first in range(fits):
            held = group[first::fits]
            others = [part for whole, part in used.items() if whole not in held]
            yield held, Posterior(chosen.form, others, like=chosen.posterior).mode(chosen)


def _births(units: Sequence[History], form: Form, guessed: bool) -> list[float]:
    """When each life began. Times that look like ages count from zero, whichever origin suits the law."""
    starts, ends = np.array([(unit.time[0], unit.time[-1]) for unit in units]).T
    if guessed and form.origin != "first" and 0 <= starts.min() <= 0.25 * np.median(ends):
        return [0.0] * len(units)
    return [form.birth(unit) for unit in units]


def _observed_lives(
    form: Form, draws: np.ndarray, drift: float, unit: History, known: int, rng: np.random.Generator
) -> np.ndarray:
    """Samples of the time from the last known row until the readings cross the threshold."""
    past = unit.select(slice(known))
    draws, evidence, _ = futures.examine(form, draws, past.thinned(2000))
    states = futures.sample_states(form, draws, evidence, drift, _EACH, rng)
    # The unit's own schedule, then its usual step, and then steps that grow until nothing is left to fail.
    data = form.pack([unit])
    usual = np.ptp(unit.time) / (len(unit.read) - 1)
    more = usual * np.append(np.ones(min(len(unit.read), 100)), 1.2 ** np.arange(60))
    elapsed = np.append(data.elapsed[known:], more)
    load = np.append(data.load[known:], np.resize(data.load[1:], len(more)))
    future = Packed(data.starts, elapsed, np.append(data.signal[known:], 0 * more), load)
    return futures.first_crossings(
        form.switches, states, float(past.signal[-1]), future, int(rng.integers(2**31))
    )


def _trial(
    unit: str,
    law: str,
    fraction: float,
    time: float,
    truth: float,
    samples: np.ndarray,
    point: float | None = None,
) -> Trial:
    low, middle, high = (float(metrics.quantile(samples, level)) for level in LEVELS.values())
    middle = middle if point is None else float(point)
    accuracy = float(metrics.relative_accuracy(middle, truth))
    # A sample that never fails would make the score infinite, so it counts as a very long life.
    crps = float(metrics.crps(np.minimum(samples, 100 * truth), truth))
    return Trial(unit, law, fraction, float(time), float(truth), low, middle, high, accuracy, crps)
