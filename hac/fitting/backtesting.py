"""How well a fit would have predicted the lives in its own data, one left-out unit at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.fitting import selection, trials
from hac.fitting.fitted import FittedLaw
from hac.fitting.fleet import Fleet, origin_of_lives, read_fleet
from hac.fitting.histories import History, is_destructive
from hac.fitting.reading import Columns, listed, named, warn
from hac.fitting.remaining_life import LEVELS
from hac.fitting.run import generator
from hac.fitting.trials import EARLY, STAGES
from hac.fitting.wild import without_wild
from hac.prognosis import metrics
from hac.tables.table import Source

if TYPE_CHECKING:
    import pandas as pd

_DRAWS, _SAMPLES = 100, 2000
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
    that held the true RUL, and `crps` the mean continuous ranked probability score, in units of time. They
    are over the predictions at 30, 50 and 70 % of life. Those at 90 % are in `trials`, and are scored apart.
    `baseline` holds the same trials made from the lives of the other units alone, with their mean as `p50`.
    """

    columns: Columns
    threshold: float | None
    trials: tuple[Trial, ...] = field(repr=False)
    baseline: tuple[Trial, ...] = field(repr=False)
    histories: tuple[History, ...] = field(repr=False)
    unscored: tuple[str, ...]

    @property
    def accuracy(self) -> float:
        return self.summary()["accuracy"]

    @property
    def coverage(self) -> float:
        return self.summary()["coverage"]

    @property
    def crps(self) -> float:
        return self.summary()["crps"]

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
            **scores(*EARLY),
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
            f"{'':<17}{'accuracy':>9}{'90 % coverage':>15}{'CRPS':>11}",
        ]
        for name, row in self.stages().items():
            lines.append(f"{name:<17}{row['accuracy']:>9.3f}{row['coverage']:>15.3f}{row['crps']:>11.4g}")
        return "\n".join(lines)

    def stages(self) -> dict[str, dict[str, float]]:
        """The scores of the law and of the mean life, early and late, under the names that tables give them."""
        summary, rows = self.summary(), {}
        for row in summary["by_fraction"]:
            if row["fraction"] in EARLY:
                rows[f"  at {row['fraction']:.0%} of life"] = row
        rows = {"fitted law": summary, **rows, "mean life": summary["baseline"]}
        if (late := summary["by_fraction"][-1])["fraction"] not in EARLY:
            rows |= {
                f"law at {late['fraction']:.0%}": late,
                f"mean life at {late['fraction']:.0%}": late["baseline"],
            }
        return rows


def _scores(trials: Sequence[Trial]) -> dict[str, float]:
    means = np.mean([(trial.accuracy, trial.covered, trial.crps) for trial in trials], axis=0)
    return dict(zip(("accuracy", "coverage", "crps"), means.tolist(), strict=True))


def backtest(
    data: Source,
    *,
    unit: str | None,
    time: str,
    signal: str | Sequence[str] | None,
    threshold: float | None = None,
    failed: str | None = None,
    law: str | None = None,
    load: str | None = None,
    temperature: str | None = None,
    temperature_unit: str | None = None,
    condition: str | Sequence[str] | None = None,
    origin: float | Literal["first"] | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Backtest:
    """Predict each failed unit from its last reading before 30, 50, 70 and 90 % of its life.

    The unit has no part in the fit that predicts it, nor in the choice of the law: only the effect of the
    conditions is learnt from all units. Its true life ends at its mark, or where the line through its
    readings, less wild ones, first meets the threshold. That is what is predicted: the sensor's noise and the
    times of the readings are simulated too. With a load, the loads it later met are given.

    The arguments are those of `fit`. `progress` is called with the share done.
    """
    stated = {
        "load": load,
        "temperature": temperature,
        "temperature_unit": temperature_unit,
        "failed": failed,
    }
    columns = named(unit, time, signal, condition, time_unit=time_unit, date_order=date_order, **stated)
    rng, fleet = generator(seed), read_fleet(data, columns, threshold, law, origin, decimal)
    units, columns = fleet.units, fleet.options.columns
    ended = [history for history in units if history.end is not None]
    if len(ended) < 2 or sum(len(history.read) > 1 for history in units) < 3 or is_destructive(units):
        how = "failed" if failed else f"cross the threshold {threshold:g}"
        raise InputError(
            f"a back-test needs three or more units, two of which {how}. Here {len(ended)} of {len(units)} do."
            + " A nearer threshold would test the law as far as the data go." * (threshold is not None)
        )
    start: dict[str, Any] = {"origin": origin_of_lives(fleet.options, units)}
    birth = replace(fleet.options.base, **start).birth
    lives = {history: history.last_alive - birth(history) for history in ended}
    raw, ours, base = dict(zip(units, fleet.raw, strict=True)), [], []
    for done, (history, fitted) in enumerate(_fits(fleet, ended, rng), 1):
        others = np.array([life for other, life in lives.items() if other is not history])
        for question in trials.questions(replace(raw[history], end=history.end), birth(history), STAGES):
            now = float(question.past.time[-1])
            age = now - birth(history)
            facts = (question.fraction, age if columns.dated else now, question.truth)
            question = question._replace(past=without_wild([question.past])[0][0])
            ours.append(
                _trial(history.name, fitted.law, *facts, trials.answer(fitted, question, _SAMPLES, rng))
            )
            base.append(
                _trial(history.name, "", *facts, np.maximum(others - age, 0), max(others.mean() - age, 0))
            )
        if progress:
            progress(done / len(ended))
    if not any(trial.fraction in EARLY for trial in ours):
        raise InputError("no unit was read before 70 % of its life, so there is nothing to predict from")
    if missed := len(ended) * len(STAGES) - len(ours):
        warn(f"{missed} predictions were not made, since the unit had not yet been read")
    if unscored := tuple(history.name for history in units if history.end is None):
        warn(
            f"unit {listed(unscored)}: never seen to fail, so fitted but not scored. If the "
            "longest lives are missing, the scores favour short predictions, such as the baseline's."
        )
    order = {history.name: i for i, history in enumerate(units)}
    scored = (tuple(sorted(ts, key=lambda trial: order[trial.unit])) for ts in (ours, base))
    return Backtest(
        columns, threshold and float(threshold), next(scored), next(scored), tuple(units), unscored
    )


def _fits(
    fleet: Fleet, failed: list[History], rng: np.random.Generator
) -> Iterator[tuple[History, FittedLaw]]:
    """Yield each failed unit with a fit that did not see it.

    Choosing the law is slow, so with many units one choice serves a group that it did not see. The
    parameters are still fitted without one unit only, or without a few where there are many.
    """
    groups = len(failed) if len(failed) <= _MOST_CHOICES else _GROUPS
    for start in range(groups):
        group = failed[start::groups]
        chosen = selection.choose(fleet.options, [unit for unit in fleet.units if unit not in group]).chosen
        fits = len(group) if len(failed) <= (_MOST_FITS if chosen.mode else _MOST_FITS // 3) else 2
        for first in range(fits):
            held = group[first::fits]
            law = chosen.fitted(fleet.options.columns, [u for u in fleet.units if u not in held], _DRAWS, rng)
            yield from ((unit, law) for unit in held)


def _trial(
    unit: str,
    law: str,
    fraction: float,
    time: float,
    truth: float,
    samples: Floats,
    point: float | None = None,
) -> Trial:
    low, middle, high = (float(metrics.quantile(samples, level)) for level in LEVELS.values())
    middle = middle if point is None else float(point)
    accuracy = float(metrics.relative_accuracy(middle, truth))
    # A sample that never fails would make the score infinite, so it counts as a very long life.
    crps = float(metrics.crps(np.minimum(samples, 100 * truth), truth))
    return Trial(unit, law, fraction, float(time), float(truth), low, middle, high, accuracy, crps)
