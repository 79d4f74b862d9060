"""Any linear controller, as designed with python-control.

    v = initial + C x + D e        u = clip(v, low, high)        x ← A x + B e + L (u - v)

e holds the errors, and L keeps the state from winding up while u is at a limit. x starts at rest, as if
the references had long been equal to the first readings.
"""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
import sympy
from pydantic import PlainValidator, model_validator

from hac.aliases import Floats
from hac.controllers.base import Bounds, Control, Controller, Integrator, Knob, Law, own, reading, reference
from hac.controllers.realisation import Matrices, discretise, from_matrices, read_system, realise
from hac.controllers.wiring import Limits, Names, Numbers, choose_all, each, limited
from hac.errors import InputError
from hac.model.equations import Equations, substitute
from hac.settings import Number


class LinearController(Controller):
    """A transfer function or a state space, continuous or discrete, with any number of inputs and outputs.

    Attributes
    ----------
    system
        A python-control system, "file.py:NAME", or a table of `num` and `den` or of `A`, `B`, `C` and `D`,
        with `dt` if it is discrete. Its time is in the plant's unit.
    sensor, input
        What is read and what is driven, in the order of the system's inputs and outputs. Each may be left
        out if the plant has only one.
    tracks
        The sensors that get a channel of the reference; by default all. The others are steered to zero.
    takes
        What the system's inputs are: the "errors" (reference less reading), or "both" the references and
        then the readings, for a controller with two degrees of freedom.
    gain
        A factor on the system, for sweeps and events.
    low, high, initial
        Limits on the outputs, besides the plant's own, and a constant that is added to them.
    anti_windup
        Whether the state is told what the limits cut off.
    method
        How a continuous system is sampled: "tustin", "zoh" or "euler".
    """

    system: Annotated[Any, PlainValidator(read_system)]
    sensor: Names = None
    input: Names = None
    tracks: Names = None
    takes: Literal["errors", "both"] = "errors"
    gain: Number = 1.0
    low: Limits = None
    high: Limits = None
    initial: Numbers = (0.0,)
    anti_windup: bool = True
    method: Literal["tustin", "zoh", "euler"] = "tustin"

    @model_validator(mode="after")
    def _take_period(self) -> Self:
        """A discrete system brings its own period, unless it is part of a controller that has the reference."""
        if self.every is None and self.reference is not None and isinstance(self.system.get("dt"), float):
            vars(self)["every"] = self.system["dt"]
        return self

    def control_for(self, plant: Equations, period: float) -> Control:
        return self._control(plant, period, realise(self.system))

    def knobs(self, plant: Equations, period: float) -> dict[str, Knob]:
        """The gain, the limits, and the entries of B and D: they act before the state, and leave its poles alone."""
        driven, found = choose_all("input", self.input, plant.inputs), {"gain": Knob("gain")}
        for end in ("low", "high"):
            for name in driven:
                found[end if len(driven) == 1 else f"{end}.{name}"] = Knob(
                    f"{end}.{name}", *plant.limit(name)
                )
        for key in "BD" if "num" not in self.system else "":
            places = np.ndindex(getattr(from_matrices(self.system), key).shape)
            found |= {f"{key}.{i}.{j}": Knob(f"given.{key}.{i}.{j}") for i, j in places}
        return found

    def tunable_for(self, plant: Equations, period: float, bounds: Bounds) -> Control:
        knobs, driven = self.knobs(plant, period), choose_all("input", self.input, plant.inputs)
        ends = {knobs[name].parameter: pair for name, pair in bounds.items()}
        stated, widest, narrowest = dict[str, float](), dict[str, object](), dict[str, object]()
        for end, side, given in (("low", 1, self.low or [-math.inf]), ("high", -1, self.high or [math.inf])):
            limits = dict(zip((f"{end}.{name}" for name in driven), each(end, given, driven), strict=True))
            stated |= {key: x for key, x in limits.items() if key in ends and math.isfinite(x)}
            pairs = [ends.get(key, (x, x))[::side] for key, x in limits.items()]
            widest[end], narrowest[end] = zip(*pairs, strict=True)
        self.with_changes(**narrowest).control_for(plant, period)  # refuses limits that could cross
        by_entry = any(key.startswith("given.") for key in ends)
        system = from_matrices(self.system) if by_entry else realise(self.system)
        control = self.with_changes(gain=1.0, **widest)._control(plant, period, system)  # noqa: SLF001

        A, B, C, D = self._sampled(system, period, 1.0)
        formulas, values = self._entries(system, period, list(ends))
        sampled = {own(f"{key}.{i}.{j}") for key, m in (("B", B), ("D", D)) for i, j in np.ndindex(m.shape)}
        table = {entry.name: own("gain") * (entry + formulas.get(entry.name, 0)) for entry in sampled}
        integrators, weights = _integrators(A, C, driven)
        law, values = control.law, values | weights | {"gain": self.gain}
        commands, updates = substitute(law.commands, table), substitute(law.updates, table)
        return Control(
            replace(law, commands=commands, updates=updates, parameters=(*law.parameters, *values)),
            control.values | values | stated,
            period,
            start={x: {name: k * self.gain for name, k in row.items()} for x, row in control.start.items()},
            integrators=integrators,
        )

    def _entries(
        self, system: Matrices, period: float, names: list[str]
    ) -> tuple[dict[str, sympy.Expr], dict[str, float]]:
        """What deciding entries of B and D adds to each sampled entry, which is linear in them, and the values used."""
        formulas, values = dict[str, sympy.Expr](), dict[str, float]()
        for name in (name for name in names if name.startswith("given.")):
            _, key, i, j = name.split(".")
            unit = system._replace(B=0 * system.B, D=0 * system.D)
            getattr(unit, key)[int(i), int(j)] = 1.0
            values[name] = values[f"{name}.stated"] = float(getattr(system, key)[int(i), int(j)])
            for other in "BD":
                for row, slope in enumerate(getattr(self._sampled(unit, period, 1.0), other)[:, int(j)]):
                    entry, weight = own(f"{other}.{row}.{j}").name, f"{name}.in.{other}.{row}"
                    values[weight] = float(slope)
                    formulas[entry] = formulas.get(entry, 0) + own(weight) * (
                        own(name) - own(f"{name}.stated")
                    )
        return formulas, values

    def _control(self, plant: Equations, period: float, realised: Matrices) -> Control:
        sensors = choose_all("sensor", self.sensor, list(plant.sensors))
        driven = choose_all("input", self.input, plant.inputs)
        unstated = () if self.reference is None else sensors
        tracks = unstated if self.tracks is None else choose_all("sensor to track", self.tracks, sensors)
        # Each row takes the references and the readings to one of the system's inputs, or to a tracking error.
        wiring = np.eye(len(tracks) + len(sensors))
        errors = np.hstack([np.array([[s == t for t in tracks] for s in sensors]), -np.eye(len(sensors))])
        wiring = errors if self.takes == "errors" else wiring
        signals = [*map(reference, range(len(tracks))), *map(reading, sensors)]
        e = [sum(int(k) * signal for k, signal in zip(row, signals, strict=True)) for row in wiring]

        system = self._sampled(realised, period, self.gain)
        if system.D.shape != (len(driven), len(e)):
            raise InputError(
                f"the system has {system.D.shape[1]} input(s) and {len(system.D)} output(s), but it is given "
                f"{len(e)} signal(s) from {', '.join(sensors)} and is to drive {', '.join(driven)}"
            )
        x = [own(f"x.{i}") for i in range(len(system.A))]
        values: dict[str, float] = {}

        def times(name: str, matrix: Any, vector: list[Any]) -> Any:
            # Every entry is a parameter, zeros too, so that other gains never mean other code.
            values.update({f"{name}.{i}.{j}": float(matrix[i, j]) for i, j in np.ndindex(matrix.shape)})
            rows = ((own(f"{name}.{i}.{j}") * v for j, v in enumerate(vector)) for i in range(len(matrix)))
            return np.array([sympy.Add(*row) for row in rows], object)

        bias = times("initial", np.array([each("initial", self.initial, driven)]).T, [1])
        wanted = bias + times("C", system.C, x) + times("D", system.D, e)
        commands, limits = limited(dict(zip(driven, wanted, strict=True)), self.low, self.high, plant)
        moved = times("A", system.A, x) + times("B", system.B, e)
        if limits and x and self.anti_windup:
            moved += times("L", _unwinding(system), list(np.array([*commands.values()]) - wanted))
        tracked = errors[[sensors.index(name) for name in tracks]]
        exact = not limits and _integrates(system.A, system.B @ wiring, tracked)
        updates = {f"x.{i}": new for i, new in enumerate(moved)}
        law = Law(commands, updates, (*values, *limits), tracks, exact)
        start = {}
        if self.takes == "both" and x:  # errors alone are 0 until the start, and so is their state of rest
            before = np.vstack([errors[:, : len(tracks)].T, np.eye(len(sensors))])
            rows = zip(updates, _resting(system, before).tolist(), strict=True)
            start = {name: dict(zip(sensors, row, strict=True)) for name, row in rows}
        return Control(law, values | limits | dict.fromkeys(updates, 0.0), period, start=start)

    def _sampled(self, system: Matrices, period: float, gain: float) -> Matrices:
        dt = self.system.get("dt")
        if dt is None:
            system = discretise(system, period, self.method)
        elif dt is not True and not math.isclose(dt, period, rel_tol=1e-6):
            raise InputError(
                f"the system is sampled every {dt:g}, but the controller runs every {period:g}: set every"
            )
        # The gain goes in before the state, so that an event that changes it does not make an integral jump.
        return system._replace(B=system.B * gain, D=system.D * gain)


def _integrators(
    A: Floats, C: Floats, driven: tuple[str, ...]
) -> tuple[tuple[Integrator, ...], dict[str, float]]:
    """The modes in which x ← A x rests anywhere, and the values of their weights."""
    left, sizes, right = np.linalg.svd(np.eye(len(A)) - A)
    directions, gauges = right[sizes < 1e-12], left.T[sizes < 1e-12]
    if abs(np.linalg.det(overlap := gauges @ directions.T)) > 1e-6:  # else they are in a chain
        gauges = np.linalg.solve(overlap, gauges)
    found, values = [], dict[str, float]()
    states, shares = [f"x.{i}" for i in range(len(A))], np.linalg.pinv(C @ directions.T, rcond=1e-9)
    for k, rows in enumerate(zip(directions, gauges, shares, strict=True)):
        parts = zip(Integrator._fields, (states, states, driven), strict=True)
        found.append(Integrator(*({x: f"{part}.{k}.{x}" for x in keys} for part, keys in parts)))
        for names, row in zip(found[-1], rows, strict=True):
            values |= zip(names.values(), row.tolist(), strict=True)
    return tuple(found), values


def _resting(system: Matrices, steady: Floats) -> Floats:
    """For each column of steady inputs, the state in which the system rests.

    An integrator rests anywhere, so it takes the value that cancels the output. If its input is not 0 it
    cannot rest, and its drift is solved for apart, so that the other modes still do.
    """
    A, B, C, D = system
    gap = np.eye(len(A)) - A
    _, sizes, directions = np.linalg.svd(gap)
    free = directions[sizes < 1e-12].T
    x = np.linalg.lstsq(np.hstack([gap, free]), B @ steady, rcond=1e-13)[0][: len(A)]
    return np.asarray(x - free @ np.linalg.pinv(C @ free) @ (C @ x + D @ steady))


def _unwinding(system: Matrices) -> Any:
    """L, as the gain of a Kalman filter that infers x from u while e is white noise.

    That puts the poles of A - L C at the controller's zeros, mirrored into the unit circle. For a PI it is
    back-calculation with the integral time, and in general Hanus's conditioning, without its need for an
    invertible D and stable zeros. The noise added to u keeps the poles off the circle itself.
    """
    from scipy.linalg import solve_discrete_are

    A, B, C, D = system
    pulses = (np.linalg.norm(C @ np.linalg.matrix_power(A, k) @ B, axis=1) for k in range(len(A)))
    added = next(pulses)
    for later in pulses:
        added = np.where(added > 0, added, later)
    size = np.hypot(added, np.linalg.norm(D, axis=1))
    if not B.any() or not size.any():
        return np.zeros(C.T.shape)
    added, size = np.where(added > 0, added, np.where(size > 0, size, 1.0)), np.where(size > 0, size, 1.0)
    unit = np.linalg.norm(B)
    B, C, D = B / unit, C * unit / size[:, None], D / size[:, None]
    R, S = D @ D.T + np.diag((added / size) ** 2), B @ D.T
    try:
        P = solve_discrete_are(A.T, C.T, B @ B.T, R, s=S)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "no anti-windup gain could be found for this system. Give it as a well-scaled minimal state "
            "space, or set anti_windup = false."
        ) from None
    return np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T * unit / size


def _integrates(A: Floats, B: Floats, errors: Floats) -> bool:
    """Whether x ← A x + B w can rest only where `errors @ w` is zero."""
    poles, modes = np.linalg.eig(A.T)
    rest = modes[:, np.abs(poles - 1) < 1e-12].T @ B
    if not rest.size or not errors.size:
        return False
    rest = rest / (np.linalg.norm(rest, axis=1, keepdims=True) + 1e-300)
    return bool(np.allclose(errors @ np.linalg.pinv(rest, rcond=1e-8) @ rest, errors, rtol=0, atol=1e-8))
