"""A fitted law in words, for the terminal and for the comments in its file."""

from hac.fitting.laws import LEARNT, Form
from hac.fitting.paths import Paths
from hac.fitting.storage import Stored
from hac.fitting.temperatures import SCALES

Intervals = dict[str, tuple[float, float]]
OF_LIVES = "the lives of held-out units"
"""What the reason for a choice says if laws were judged by lives."""


def summary(law: Stored, intervals: Intervals, paths: Paths | None, signals: dict[str, float]) -> str:
    form, meanings = law.form, _meanings(law.form)
    lines = [f"{form.law} law: {form.equation}", law.reason, *_facts(law, paths)]
    lines += ["", f"{'parameter':<18}{'estimate':>11}  90 % interval"]
    for name, (low, high) in intervals.items():
        estimate = f"{law.parameters[name]:.{_digits(low, high) + 1}g}"
        lines.append(f"{name:<18}{estimate:>11}  {_span(low, high):<23} {meanings[name]}")
    if law.drift:
        lines.append(f"{'drift':<18}{law.drift:>11.5g}  {'':<24}{meanings['drift']}")
    if len(signals) > 1 and any(signals.values()):
        width = max(17, *map(len, signals))
        lines += ["", f"{'signal':<{width}} share of the health indices"]
        ranked = sorted(signals, key=signals.__getitem__, reverse=True)
        lines += [f"{name:<{width}} {100 * signals[name]:.1f} %" for name in ranked if signals[name]]
        if idle := [name for name in signals if not signals[name]]:
            lines.append(f"These show no wear: {', '.join(idle)}")
    if law.comparison:
        lines += ["", f"{'law':<18}{_measure(law)}"]
        lines += [f"{name:<18}{error:.4g}" for name, error in law.comparison.items()]
    return "\n".join(lines)


def comments(law: Stored, intervals: Intervals) -> dict[str, str]:
    meanings = _meanings(law.form)
    meanings |= {name: f"{meanings[name]}; 90 %: {_span(*ends)}" for name, ends in intervals.items()}
    return meanings | {"equation": law.form.equation, "comparison": f"each law's {_measure(law)}"}


def _measure(law: Stored) -> str:
    target = "the log of the remaining life" if OF_LIVES in law.reason else "later readings"
    return f"error on held-out units (CRPS of {target})"


def _facts(law: Stored, paths: Paths | None) -> list[str]:
    form, columns = law.form, law.columns
    origin = "at their first row" if form.origin == "first" else f"at time {form.origin:.12g}"
    if form.threshold_std:
        course = f", {form.direction} to a level of its own in each unit: {form.threshold:g} ± {form.threshold_std:.3g}"
        course += "" if form.limit is None else f", and no further than {form.limit:g}"
    else:
        course = f", {form.direction} to {form.threshold:g}" if form.given else ""
    subject = f"{len(columns.signals)} signals. The first is " * bool(columns.other_signals)
    lines = [f"x is {subject}{columns.signal!r}{course}. Units are new {origin}."]
    if columns.time_unit:
        lines[-1] += f" Times are in {columns.time_unit}."
    if columns.conditions:
        lines.append(f"x is corrected to the average of {', '.join(map(repr, columns.conditions))}.")
    acts = "since the row before" if form.load_acts == "before" else "until the next row"
    scale = f" {SCALES[form.temperature_unit]}"
    if form.load_law:
        reference = f"{form.reference_load:g}{scale * (form.load_law == 'arrhenius')}"
        lines.append(f"A row's {columns.load!r} acts {acts}. reference_load is {reference}.")
    if columns.temperature:
        reference = f"{form.reference_temperature:g}{scale}"
        lines.append(f"A row's {columns.temperature!r} acts {acts}. reference_temperature is {reference}.")
    if paths:
        lines.append(f"{paths.failures} units failed. The median life is {1 / law.parameters['rate']:.4g}.")
    if paths and len(paths.ways) > 1:
        counts = " and ".join(str(way.family.units) for way in paths.ways[1:])
        lines[-1] += f" They fall into groups of {counts}, which are learnt apart."
    return lines


def _meanings(form: Form) -> dict[str, str]:
    """What each parameter is, in a few words."""
    loads = {
        "power": "age runs at (load / reference_load)^this",
        "exponential": "age runs at exp(this (load - reference_load))",
        "arrhenius": "the activation energy of Arrhenius's law, in eV",
    }
    drift = "a further deviation of the log of the remaining life" * (form.law in LEARNT)
    return {
        "rate": f"the {'mean' if form.law == 'wiener' else 'median'} of r over units",
        "spread": "the deviation of r, over its mean" if form.law == "wiener" else "the deviation of log r",
        "initial": "the level of a new unit",
        "initial_std": "its deviation between units",
        "process_noise": "the random part of the wear",
        "sensor_noise": "a reading's deviation" + ", over its size" * (form.sensor == "relative"),
        "sensor_growth": "a further deviation, over the change since new",
        "shape": "as in the equation",
        "load_effect": loads.get(form.load_law or "", ""),
        "activation_energy": "that of Arrhenius's law, in eV",
        "noise_effect": "1 if the wear's noise follows its speed, 0 its amount, -1 the time",
        "drift": drift or "the change of log r over a life, which widens predictions",
    }


def _digits(low: float, high: float) -> int:
    """Enough significant digits to tell the ends of an interval apart."""
    return next((n for n in range(4, 15) if high - low > abs(high) * 10.0 ** (2 - n)), 4)


def _span(low: float, high: float) -> str:
    return f"{low:.{_digits(low, high)}g} to {high:.{_digits(low, high)}g}"
