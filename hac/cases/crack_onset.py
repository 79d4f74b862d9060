"""Section 5 of Compare, Baraldi, Turati and Zio (2015).

The cracks are simulated once, and every detector is given the same readings.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats
from hac.cases import Row
from hac.native.kernel import kernel
from hac.native.random import stream
from hac.scenarios.loading import load
from hac.scenarios.setup import Setup
from hac.studies.detection import Detections, first_time, lives, score_detection, true_delays

_RESOLUTION, _NOISE, _TRANSITION = 0.4, 0.5, 800.0
_UNBREAKABLE = {"plant.parameters.critical": 1e9, "duration": 1800}
_CLOSE, _ERRORS = 0.1, 2.0  # figures agree within this share, or within this many standard errors

_WANDERS = (
    "With 100 particles and multinomial resampling at every step, the share of each mode wanders by chance. "
    "That delays alarms and raises false ones, and the paper's figures do not follow from its stated settings."
)
_SWARMS = (
    "The paper gives neither its function g nor the crack in a new swarm. We use the plain ratio, and 0.4."
)
_ALIKE = "While the crack is short both laws grow it at nearly the same rate, so the readings cannot tell them apart."
_COUNTING = (
    "Four hits in a row need a delay of 3 at least. The paper seems to count one step more, on 100 cracks."
)
_BEST = "Our default beside the paper's IMM: it agrees if it is no worse."

_SEQUENTIAL = {"kind": "z-test", "particles": 25}
_MULTIPLE = {"kind": "swarms", "start": {"x": _RESOLUTION}, "parameters": {"onset": 0, "resolution": 0}}
_DEFAULT = {"kind": "imm"}

_NOISES = (0.0625, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_BY_NOISE = {  # Tables 6 to 8: delays, crack lengths, false alarms
    "Z test": (
        (3.9, 4.4, 10.6, 44.3, 107.3, 183.0, 301.1),
        (1.06, 1.07, 1.14, 1.61, 2.81, 4.88, 9.64),
        (6, 6, 6, 6, 6, 6, 6),
    ),
    "swarms": (
        (1.0, 2.2, 6.4, 22.1, 90.3, 242.7, 514.0),
        (1.03, 1.04, 1.09, 1.28, 2.45, 6.80, 24.12),
        (0, 4, 10, 6, 0, 0, 0),
    ),
    "IMM": (
        (1.7, 3.2, 7.9, 19.8, 50.7, 110.5, 198.6),
        (1.04, 1.05, 1.11, 1.25, 1.72, 2.86, 5.28),
        (0, 0, 1, 3, 3, 1, 0),
    ),
}
_BY_SWITCH = {0.005: (20.1, 1.27, 0), 0.01: (18.6, 1.24, 1), 0.05: (25.1, 1.31, 0), 0.1: (38.6, 1.54, 0)}
_BY_HITS = {1: (9.6, 46.9), 3: (14.7, 54.7), 5: (24.4, 66.7), 7: (43.1, 89.6), 9: (82.4, 121.6)}
_BY_THRESHOLD = {0.6: (20.4, 53.3), 0.7: (22.0, 58.3), 0.8: (24.4, 66.7), 0.9: (31.8, 96.8)}
_THREE_MODES = [[0.98, 0.015, 0.005], [0.01, 0.98, 0.01], [0.005, 0.005, 0.99]]


def rows() -> Iterator[Row]:
    yield from _two_modes(_simulate("crack-onset", 1000))
    yield from _three_modes(_simulate("crack-phases", 500))
    yield from _default_on_three_modes(200)


def _printed(switch: float = 0.01) -> dict[str, Any]:
    """The paper's filter, whose likelihood has no dead zone."""
    return {
        "kind": "imm",
        "particles": 100,
        "resampling": "multinomial",
        "resample_below": 1,
        "smoothing": 0,
        "threshold": 0.985,
        "parameters": {"onset": 0, "resolution": 0},
        "transitions": [[1 - switch, switch], [switch, 1 - switch]],
    }


def _two_modes(cracks: Floats) -> Iterator[Row]:
    detectors = (  # the cracks for Table 2 and for the sweep are as many as the time allows
        ("default IMM", "IMM", _DEFAULT, 1000, 40, _BEST),
        ("IMM as printed", "IMM", _printed(), 200, 100, _WANDERS),
        ("swarms", "swarms", _MULTIPLE, 100, 30, _SWARMS),
        ("Z test", "Z test", _SEQUENTIAL, 500, 100, _COUNTING),
    )
    for noise in sorted(_NOISES, key=lambda noise: noise != _NOISE):
        for label, name, settings, many, few, note in detectors:
            table, count = ("Table 2", many) if noise == _NOISE else (f"Tables 6-8, σ = {noise:g}", few)
            published = [figures[_NOISES.index(noise)] for figures in _BY_NOISE[name]]
            yield from _compare(
                f"{table}, {label}", published, _detect(cracks[:count], settings, noise), note
            )
    for switch, figures in _BY_SWITCH.items():
        score = _detect(cracks[:100], _printed(switch), _NOISE)
        yield from _compare(f"Table 4, A12 = {switch:g}, IMM as printed", figures, score, _WANDERS)


def _three_modes(cracks: Floats) -> Iterator[Row]:
    settings = _printed()
    settings |= {"transitions": _THREE_MODES, "parameters": settings["parameters"] | {"transition": 0}}
    p = [p for _, p in _replay("crack-phases", cracks[:, :, :1400], settings, _NOISE, False)]
    note = f"{_ALIKE} {_WANDERS}"
    for table, label, hits, threshold, published in (
        *(("Table 10", f"{hits} in a row", hits, 0.8, pair) for hits, pair in _BY_HITS.items()),
        *(("Table 11", f"threshold {level}", 5, level, pair) for level, pair in _BY_THRESHOLD.items()),
    ):
        for k, (what, event, alarm) in enumerate(_phases(cracks, p, threshold, hits)):
            delays = true_delays(event, alarm)
            yield _mean(f"{table}, {label}: delay to {what} (steps)", published[k], delays, 500, note)
    for (what, event, alarm), share in zip(_phases(cracks, p, 0.8, 5), (2.2, 5.0), strict=True):
        yield _share(f"Table 9: false alarms of {what} (%)", share, alarm < event, 500, note)


def _default_on_three_modes(count: int) -> Iterator[Row]:
    score = score_detection(load("crack-phases"), count, visible={"x": _RESOLUTION})
    for what, event, alarm, delay, share in (
        ("a crack", score.fault, score.alarm, 24.4, 2.2),
        ("propagation", score.transition, score.diagnosis, 66.7, 5.0),
    ):
        label, note = f"Tables 9-10, default IMM, {count} cracks", f"{_BEST} {_ALIKE}"
        delays = true_delays(event, alarm)
        yield _mean(f"{label}: delay to {what} (steps)", delay, delays, 500, note)
        yield _share(f"{label}: false alarms of {what} (%)", share, alarm < event, 500, note)


def _phases(
    cracks: Floats, p: Sequence[Floats], threshold: float, hits: int
) -> Iterator[tuple[str, Any, Any]]:
    """For each of the two modes of growth, when it showed and when its probability passed the test."""
    times = np.arange(cracks.shape[2])
    for mode, what, event in (
        (1, "initiation", _visible(cracks)),
        (2, "propagation", np.full(len(p), _TRANSITION)),
    ):
        yield what, event, np.array([first_time(times, life[:, mode] > threshold, hits) for life in p])


def _simulate(name: str, count: int) -> Any:
    """By crack and step: the length, and the sensor's error."""
    cracks = []
    for life in lives(load(name, _UNBREAKABLE | {"estimator.kind": "none"}), count):
        life.advance()
        record = life.result().trajectory
        cracks.append((record["x"], record["x_measured"] - record["x"] * (record["x"] > _RESOLUTION)))
    return np.array(cracks)


def _visible(cracks: Floats) -> Floats:
    return np.argmax(cracks[:, 0] > _RESOLUTION, axis=1).astype(float)


def _detect(cracks: Floats, settings: dict[str, Any], noise: float) -> Detections:
    alarm = np.array([time for time, _ in _replay("crack-onset", cracks, settings, noise, True)])
    size = [
        x[int(time)] / _RESOLUTION if time < math.inf else math.nan
        for x, time in zip(cracks[:, 0], alarm, strict=True)
    ]
    never = np.full(len(alarm), math.inf)
    return Detections(_visible(cracks), alarm, np.array(size), never, never)


def _replay(name: str, cracks: Floats, settings: dict[str, Any], noise: float, stop: bool) -> Iterator[Any]:
    """For each crack, the time of the alarm if it is to `stop` there, and the probabilities of the modes."""
    scenario = load(name, {"plant.noise.nu": noise}).with_changes(estimator=settings)
    model = Setup(scenario).model
    assert model is not None
    for number, (x, error) in enumerate(cracks):
        estimate: Any = scenario.estimator.start_filter(model, stream(scenario.seed, "estimator", number))
        readings, p = (
            x * (x > _RESOLUTION) + error * (noise / _NOISE),
            np.zeros((len(x), len(estimate.modes))),
        )
        yield (
            _replaying(estimate.update)(estimate.data, readings, np.full(1, math.inf), np.zeros(1), p, stop),
            p,
        )


@functools.cache
def _replaying(update: Callable[..., int]) -> Any:
    @kernel
    def replay(data: Any, readings: Floats, gate: Floats, innovation: Floats, p: Floats, stop: bool) -> float:
        for k in range(len(readings)):
            flags = update(data, readings[:0], readings[k : k + 1], float(k), 1.0 * (k > 0), gate, innovation)
            if flags and stop:
                return float(k)
            for mode in range(p.shape[1]):
                p[k, mode] = data.diagnosis.probability[mode]
        return math.inf

    return replay


def _compare(label: str, published: Sequence[float], score: Detections, note: str) -> Iterator[Row]:
    true = np.isfinite(score.alarm) & (score.alarm >= score.fault)
    label = f"{label}, {len(true):,} cracks"
    note += f" No alarm came for {score.missed:.0%} of the cracks." * (score.missed > 0)
    yield _mean(f"{label}: delay (steps)", published[0], true_delays(score.fault, score.alarm), 100, note)
    yield _mean(
        f"{label}: length at the alarm (resolutions)", published[1], score.size_at_alarm[true], 100, note
    )
    yield _share(f"{label}: false alarms (%)", published[2], score.alarm < score.fault, 100, note)


def _mean(quantity: str, published: float, values: Floats, theirs: int, note: str) -> Row:
    if len(values) < 2:
        return Row("crack-onset", quantity, published, None, False, f"Almost no true alarms. {note}")
    error = np.std(values) * math.sqrt(1 / len(values) + 1 / theirs)
    return _row(quantity, published, values.mean(), max(_ERRORS * error, _CLOSE * published), note)


def _share(quantity: str, published: float, happened: Bools, theirs: int, note: str) -> Row:
    pooled = (happened.sum() + published / 100 * theirs) / (len(happened) + theirs)
    error = 100 * math.sqrt(pooled * (1 - pooled) * (1 / len(happened) + 1 / theirs))
    return _row(quantity, published, 100 * happened.mean(), _ERRORS * error, note)


def _row(quantity: str, published: float, ours: float, margin: float, note: str) -> Row:
    best = note.startswith(_BEST)
    agrees = bool(ours - published <= margin if best else abs(ours - published) <= margin)
    return Row(
        "crack-onset", quantity, float(published), float(ours), agrees, note if best or not agrees else ""
    )
