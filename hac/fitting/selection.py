"""Choosing the law by how well it predicts units that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.fitting import learning, lifetimes, plain, trials
from hac.fitting.fitted import FittedLaw
from hac.fitting.fleet import Options, origin_of_lives, usable
from hac.fitting.histories import History, is_destructive
from hac.fitting.laws import LAWS, LEARNT, MEAN_LIFE, PATHS, Form
from hac.fitting.learning import Tuning
from hac.fitting.posterior import Mode, draw
from hac.fitting.reading import Columns
from hac.fitting.trials import EARLY, STAGES, Question
from hac.fitting.wording import OF_LIVES

_FOLDS = 6
_UNTUNED = Tuning()
_MOST_SCORED, _MOST_FITTED = 120, 300
_LAST = 0.97  # a stage at which the learnt law's intervals are set too


@dataclass(frozen=True, eq=False)
class Candidate:
    """A law in its likeliest form, with its error on each held-out unit: at all stages, and at the early ones."""

    form: Form
    mode: Mode | None = None  # of a plain law
    tuning: Tuning = _UNTUNED  # of a learnt one
    lent: Floats | None = None  # see `learning.learn`
    errors: Floats | None = None
    early: Floats | None = None

    @property
    def error(self) -> float:
        return np.inf if self.errors is None else float(self.errors.mean())

    def fitted(
        self, columns: Columns, units: Sequence[History], count: int, rng: np.random.Generator
    ) -> FittedLaw:
        """The law, with so many draws of its parameters."""
        if self.mode is None:
            return learning.learn(columns, self.form, units, self.tuning, rng, self.lent)
        same = [unit.name for unit in units] == [unit.name for unit in self.mode.posterior.units]
        mode = self.mode if same else plain.refitted(self.mode, usable(units, self.form))
        return plain.law_of(columns, mode, draw(mode, count, rng), plain.drift_of(mode))


@dataclass(frozen=True)
class Choice:
    """The chosen law, all that were compared (best first), those that did as well, and the reason."""

    chosen: Candidate
    compared: list[Candidate]
    equals: list[Candidate]
    reason: str


def choose(options: Options, units: Sequence[History]) -> Choice:
    """Judge by predictions of life where two or more units failed, and else by those of later readings."""
    used = usable(units, options.base) if set(options.laws) & set(LAWS) else []
    modes = [plain.best_form(options, law, used) for law in options.laws if law in LAWS]
    candidates = [Candidate(mode.form, mode) for mode in modes if np.isfinite(mode.log_density)]
    if len(options.laws) == 1 and candidates:
        return Choice(candidates[0], [], [], "It was asked for.")
    folds = _folds(units, options.base)
    if set(options.laws) & set(LEARNT) and (learnt := _learnt(options, units, folds, candidates)):
        candidates += [
            replace(learnt, form=replace(learnt.form, law=law)) for law in options.laws if law in LEARNT
        ]
    if not candidates and not modes:
        raise InputError(
            f"the law {options.laws[0]!r}, which several signals also need, is learnt from failed units. It needs "
            f"two or more, and for several signals under a load or a temperature, two at each of several values. Here "
            f"{sum(unit.end is not None for unit in units)} of {len(units)} failed."
        )
    if not candidates:
        raise InputError(f"the readings cannot be fitted by the law {' or '.join(options.laws)}")
    start: dict = {"origin": origin_of_lives(options, units)}
    timing = replace(options.base, **start)
    asked = [
        [q for u in fold for q in trials.questions(u, timing.birth(u), (*STAGES, _LAST))] for fold in folds
    ]
    failures = len(
        {q.unit.name for fold in asked for q in fold if q.unit.end is not None and q.fraction in EARLY}
    )
    if failures >= 2:
        scored = [_by_lives(options.columns, one, units, folds, asked) for one in candidates]
    elif modes:
        scored = [_by_readings(one, folds) for one in candidates if one.mode]
    else:
        raise InputError("too few failed units were read early in their lives for their paths to be learnt")
    if len(options.laws) == 1:
        return Choice(scored[0], [], [], "It was asked for.")
    return _decide(sorted(scored, key=lambda one: one.error), failures)


def _learnt(
    options: Options, units: Sequence[History], folds: list[list[History]], formulas: list[Candidate]
) -> Candidate | None:
    """What the learnt laws share, if they can be fitted without any one fold."""

    def is_possible(form: Form) -> bool:
        return all(lifetimes.can_learn(form, _without(units, fold), spare=0) for fold in folds)

    if (form := learning.form_of_lives(options, units)) and is_possible(form):
        return Candidate(form)
    # The readings may show the effects of stress that the lives cannot, as when every unit has one duty cycle.
    start: dict = {"origin": origin_of_lives(options, units), "noise": "age"}
    unstressed = replace(options.base, load_law=None, reference_temperature=None, **start)
    if not options.base.effects or options.columns.other_signals or not is_possible(unstressed):
        return None
    modes = [one.mode for one in formulas if one.mode]
    modes = modes or [
        plain.best_form(options, law, usable(units, options.base)) for law in ("exponential", "power")
    ]
    mode = max(modes, key=plain.merit_of)
    form = replace(mode.form, sensor="absolute", **start)
    failed = [unit for unit in units if unit.end is not None]
    if not np.isfinite(mode.log_density) or not all(
        form.age(mode.values, u, u.last_alive) > 0 for u in failed
    ):
        return None
    rng, seen = np.random.default_rng(0), [unit for unit in units if not form.failed_unseen(unit)]
    return Candidate(form, lent=lifetimes.borne_out(form, seen, draw(mode, learning.DRAWS, rng), rng))


def _decide(ranked: list[Candidate], failures: int) -> Choice:
    """A dozen units seldom separate the best few laws. So of those near the best, take the likeliest formula."""
    what = OF_LIVES if failures >= 2 else "held-out units"
    mean_life = next((one for one in ranked if one.form.law == MEAN_LIFE), None)
    better = [one for one in ranked if one is not mean_life and (not mean_life or _beats(one, mean_life))]
    if mean_life and not better:
        reason = f"No law predicted {what} better than the mean life, so predictions rest on age alone."
        return Choice(mean_life, ranked, [mean_life], reason)
    best = better[0]
    close = [
        one
        for one in better
        if one is best or (_is_near(one, best) and one.error < max(ranked[-1].error, 1.02 * best.error))
    ]
    chosen = max(close, key=lambda one: plain.merit_of(one.mode) if one.mode else -np.inf)
    others = ", ".join(one.form.law for one in close if one is not chosen)
    if chosen is not best:
        reason = f"It predicted {what} as well as {others}, within chance, and is likelier or simpler."
    elif others:
        reason = f"It predicted {what} best. Near it, but less likely or simple: {others}."
    elif best is ranked[0]:
        reason = f"It predicted {what} clearly better than any other law."
    else:
        reason = f"It predicted {what} best of the laws that were surely no worse than the mean life."
    return Choice(chosen, ranked, close, reason)


def _beats(one: Candidate, mean_life: Candidate) -> bool:
    """Whether a law is better by a standard error, and no worse early in life.

    The learnt law starts from the mean life, and falls back on it, so it need only be better.
    """
    assert not (
        one.errors is None or one.early is None or mean_life.errors is None or mean_life.early is None
    )
    gap = one.errors - mean_life.errors
    if one.form.law == PATHS:
        return bool(gap.mean() < -0.02 * mean_life.error)
    return bool(
        gap.mean() < -gap.std(ddof=1) / np.sqrt(len(gap)) and one.early.mean() <= mean_life.early.mean()
    )


def _is_near(one: Candidate, best: Candidate) -> bool:
    """Whether an error is within 2 % of the best, or within chance and not much larger."""
    from scipy.special import stdtrit

    assert one.errors is not None and best.errors is not None
    gap, count = one.errors - best.errors, len(best.errors)
    chance = stdtrit(count - 1, 0.975) * gap.std(ddof=1) / np.sqrt(count)
    # Likelihood speaks for one formula over another, but not over the paths.
    most = best.error / np.sqrt(count) * (1 if best.mode else 0.4)
    return bool(gap.mean() <= max(min(chance, most), 0.02 * best.error))


def _folds(units: Sequence[History], form: Form) -> list[list[History]]:
    """The units to score, with the failed ones spread evenly over the folds."""
    if not is_destructive(units):
        units = [unit for unit in units if unit.time[-1] > unit.time[unit.read[0]]]
        seen = [unit for unit in units if not form.failed_unseen(unit)]
        units = seen if len(seen) > 1 else units
    units = (
        list(np.random.default_rng(0).permutation(np.array(units))) if len(units) > _MOST_SCORED else units
    )
    failed, running = ([unit for unit in units if (unit.end is None) == kind] for kind in (False, True))
    ordered = failed[:_MOST_SCORED] + running[: max(_MOST_SCORED - len(failed), _MOST_SCORED // 4)]
    return [ordered[k::_FOLDS] for k in range(min(_FOLDS, len(ordered)))]


def _without(units: Sequence[History], fold: Sequence[History]) -> list[History]:
    """The other units, or a fair sample of very many."""
    names = {unit.name for unit in fold}
    others = [unit for unit in units if unit.name not in names]
    if (failures := sum(unit.end is not None for unit in others)) <= _MOST_FITTED:
        return others
    picks = np.random.default_rng(0).permutation(len(others))[: len(others) * _MOST_FITTED // failures]
    return [others[i] for i in np.sort(picks)]


def _by_lives(
    columns: Columns,
    one: Candidate,
    units: Sequence[History],
    folds: list[list[History]],
    asked: list[list[Question]],
) -> Candidate:
    rng, pairs = np.random.default_rng(0), []
    drift = plain.drift_of(one.mode, 40) if one.mode else 0.0
    for fold, questions in zip(folds, asked, strict=True):
        if one.mode:
            mode = plain.refitted(one.mode, _without(one.mode.posterior.units, fold))
            law = plain.law_of(columns, mode, mode.values[None], drift)
        else:
            law = learning.learn(columns, one.form, _without(units, fold), _UNTUNED, rng, one.lent)
        pairs += [(law, q) for q in questions if q.fraction != _LAST or one.form.law == PATHS]
    if one.form.law == PATHS:
        tuning, errors = learning.calibrate(pairs)
        one = replace(one, tuning=tuning)
    else:
        errors = np.array([trials.error(q, trials.answer(law, q, 100, rng)) for law, q in pairs])

    def by_unit(fractions: tuple[float, ...]) -> Floats:
        found: dict[str, list[float]] = {}
        for (_, question), error in zip(pairs, errors, strict=True):
            if question.fraction in fractions:
                found.setdefault(question.unit.name, []).append(error)
        return np.array([np.mean(own) for own in found.values()])

    return replace(one, errors=by_unit(STAGES), early=by_unit(EARLY))


def _by_readings(one: Candidate, folds: list[list[History]]) -> Candidate:
    assert one.mode is not None
    used, errors = {unit.name: unit for unit in one.mode.posterior.units}, []
    for seed, fold in enumerate(folds):
        mode = plain.refitted(one.mode, _without(one.mode.posterior.units, fold))
        errors += [plain.reading_error(mode, used[unit.name], seed) for unit in fold]
    return replace(one, errors=np.array(errors))
