"""Integrated health monitoring: Algorithm 4 of Jha, Dauphin-Tanguy and Ould-Bouamama (2017).

The residuals of the plant's bond graph are watched until one that sees the degrading parameter leaves its
threshold. That raises the alarm and starts a filter on the fault model, from which the predictor and the
planner then work.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hac.aliases import Floats
from hac.diagnosis.fault_model import FaultModel, fault_model
from hac.diagnosis.generator import BOUND, OUTPUTS, generator
from hac.diagnosis.inversion import implied
from hac.diagnosis.onset import ALARM_AT, LEFT_AT, NOW, UPDATED, Monitoring, wrapping
from hac.diagnosis.residuals import DEAF, SAMPLES_IN_DELAY, new_bank
from hac.errors import InputError, about, unknown
from hac.estimators.base import Estimator, Filter
from hac.estimators.ekf import EKF
from hac.model.blocks import block_step
from hac.model.distributions import Distribution, Normal, Uncertain, as_law
from hac.model.system import System
from hac.model.units import format_time, to_time
from hac.native.code import LANES, aligned_zeros
from hac.settings import Instant, NonNegative, Positive, Span, part

_SHARED = tuple(name for name in Estimator.model_fields if name != "every")


class BondGraphMonitor(Estimator):
    """Detects degradation with a bond graph's residuals, then estimates it with a filter.

    The degrading parameters are those of the graph that the plant declares as a `State`. The shared settings
    apply to the fault model, `parameters` also replaces the graph's nominal values, and `learn` may name the
    graph's parameters too. `every` is the time between the readings that make the residuals.

    Attributes
    ----------
    filter
        The estimator that the alarm starts, with its own `every`, which is by default the delay.
    delay
        The delay of the low-pass filter on the residuals; by default 40 readings.
    sigmas
        The margin for sensor noise, in standard deviations of the filtered residual.
    floor
        A constant to add to a residual's threshold, for errors that the graph does not describe.
    persistence
        How long a residual must stay outside its threshold to raise the alarm.
    learning_time
        How long after the alarm the predictor and the planner wait, while the estimate is still mostly prior.
    residual_noise
        A standard deviation to add, in quadrature, to the one that the filter assumes for a residual.
    """

    filter: Annotated[Estimator, *part(Estimator)] = Field(default_factory=EKF)
    delay: Span | None = None
    sigmas: Positive = 6.0
    floor: dict[str, NonNegative] = Field(default_factory=dict)
    persistence: Instant = 0.0
    learning_time: Instant = 0.0
    residual_noise: dict[str, NonNegative] = Field(default_factory=dict)

    def prior_system(self, plant: System, stated: Mapping[str, Uncertain]) -> System:
        system = plant if self.model is None else self._own_model(plant, stated)
        sampling, delay, period = self.own_times(plant.time_unit, plant.dt)
        fault = fault_model(system, self.learn, self.parameters, sampling, delay, period)
        in_model = fault.equations.parameters
        for name in self.parameters:
            if name not in (*in_model, *fault.nominal):
                raise unknown("parameter:", name, [n for n in (*fault.nominal, *in_model) if "." not in n])
        for name in self.residual_noise:
            if name not in fault.equations.sensors:
                raise unknown("residual in residual_noise:", name, fault.equations.sensors)
        for name in fault.wearing[1:]:
            if not as_law(self.initial.get(name, 0.0)).std:
                raise InputError(f"several parameters degrade, so give initial.{name} a distribution")
        parameters = {name: value for name, value in self.parameters.items() if name in in_model}
        return self._inner(parameters).prior_system(fault, stated)

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        assert isinstance(system, FaultModel)
        return Monitor(self, system, self._inner({}).start_filter(system, rng))

    def own_times(self, unit: str, dt: float) -> tuple[float, float, float]:
        """The time between readings, the residuals' delay, and the time between the filter's updates."""
        sampling = dt if self.every is None else to_time(self.every, unit)
        delay = SAMPLES_IN_DELAY * sampling if self.delay is None else to_time(self.delay, unit)
        period = delay if self.filter.every is None else to_time(self.filter.every, unit)
        return sampling, delay, max(period, sampling)

    def _inner(self, parameters: dict[str, Uncertain]) -> Estimator:
        with about("filter"):
            if isinstance(self.filter, BondGraphMonitor) or self.filter.kind == "none":
                raise InputError('this must be a filter, such as "pf", "ukf" or "ekf"')
            for name in _SHARED:
                default = type(self.filter).model_fields[name].get_default(call_default_factory=True)
                if getattr(self.filter, name) != default:
                    raise InputError(f"set {name} on the estimator itself, not on its filter")
            shared = {name: getattr(self, name) for name in _SHARED if name in self.model_fields_set}
            shared.pop("model", None)
            return self.filter.with_changes(
                **{k: v for k, v in shared.items() if v is not None} | {"parameters": parameters}
            )


class Monitor(Filter):
    """The running residuals, around a filter that waits for their alarm."""

    system: FaultModel

    def __init__(self, settings: BondGraphMonitor, system: FaultModel, inner: Filter) -> None:
        self.system, self._inner, graph, theta = system, inner, system.graph, system.drifting[0]
        self._residuals = [relation.name for relation in generator(graph, system.drifting).relations]
        self._from_residual = theta in system.wearing and theta not in settings.initial
        sampling, delay, period = settings.own_times(system.time_unit, system.sampling)
        self._learning_time = to_time(settings.learning_time, system.time_unit)
        self.update, self.summarise = wrapping(inner.update, inner.summarise)
        columns = [column for name in self._residuals for column in (name, f"{name}_threshold")]
        self.extras = (*inner.extras, *columns, f"{theta}_implied")
        units = [sensor.residual_unit for sensor in graph.sensors.values() for _ in range(2)]
        labels = dict(zip([*columns, self.extras[-1]], [*units, system.units[theta]], strict=True))
        self.system = replace(system, units=system.units | labels)
        self.data = Monitoring(
            bank=new_bank(
                graph, sampling, delay, settings.sigmas, settings.floor, system.nominal, system.drifting
            ),
            inner=inner.data,
            period=period,
            persistence=to_time(settings.persistence, system.time_unit) * (1 - 1e-9),
            nominal=system.nominal[theta],
            clock=np.array([0.0, math.nan, 0.0, 0.0]),
            outside=np.full((len(self._residuals), 2), math.inf),
            observed=np.array([self._residuals.index(name) for name in inner.sensors], np.int64),
            added_noise=np.array([settings.residual_noise.get(name, 0.0) for name in inner.sensors], float),
            carried=np.zeros((len(system.carried), 2)),
            u=system.means(inner.inputs),
            y=np.zeros(len(inner.sensors)),
            gate=np.zeros(len(inner.sensors)),
            innovation=np.zeros(len(inner.sensors)),
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.system.graph.inputs, *self.system.carried)

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(sensor.name for sensor in self.system.graph.sensors.values())

    @property
    def ready(self) -> bool:
        return bool(self.data.clock[NOW] - self.data.clock[ALARM_AT] >= self._learning_time)

    def alarmed(self) -> None:
        """Start the degrading parameter from the value that the residual implies, unless a prior was given."""
        if not self._from_residual:
            return
        m, theta = self.data, self.system.drifting[0]
        value, slope = implied(m.bank, m.nominal)
        if not math.isfinite(value):
            value, spread = m.nominal, abs(m.nominal)
        elif len(self.system.drifting) > 1:  # other parameters may account for all of a threshold
            spread = m.bank.threshold[m.observed].max() / slope
        else:
            spread = 3 * m.u[-len(m.observed) :].max() / slope
        self._inner.reset(self.system.equations.states.index(theta), Normal(value, spread))

    def moments(self) -> tuple[Any, Any]:
        return self._inner.moments()

    def sample(self, count: int, rng: np.random.Generator) -> Any:
        """Draws from the inner filter, moved on from its last update to the present."""
        if math.isnan(self.data.clock[ALARM_AT]):
            raise InputError("no degradation has been detected yet, so there is no estimate to predict from")
        states, m, system = self._inner.sample(count, rng), self.data, self._inner.system
        behind, eq = m.clock[NOW] - m.clock[UPDATED], system.equations
        if behind > 0 and not eq.discrete:
            block, noise = aligned_zeros(len(states), LANES), aligned_zeros(len(eq.process_noises), LANES)
            noise += np.array([system.noises[name].mean for name in eq.process_noises]).reshape(-1, 1)
            for chunk in np.split(states, range(LANES, count, LANES), axis=1):
                block[:, : chunk.shape[1]] = chunk
                block_step(eq, system.method)(block, m.u, system.constants(), noise, m.clock[UPDATED], behind)
                chunk[:] = block[:, : chunk.shape[1]]
        return states

    def independent_samples(self) -> float:
        return self._inner.independent_samples()

    def widen(self, variance: Floats) -> None:
        self._inner.widen(variance)

    def reset(self, state: int, law: Distribution) -> None:
        self._inner.reset(state, law)

    def set_parameter(self, name: str, value: float) -> None:
        self._inner.set_parameter(name, value)
        self.system = replace(self.system, values=self._inner.system.values)

    def findings(self) -> dict[str, Any]:
        """When each residual left its threshold, and the parameters whose signature that matches."""
        left = dict(zip(self._residuals, self.data.outside[:, LEFT_AT].tolist(), strict=True))
        fired, relations = {name for name in left if left[name] < math.inf}, self.system.graph.relations()
        seen_by = {p: {name for name in left if p in relations[name].parameters} for p in self.system.nominal}
        suspects = [name for name, signature in seen_by.items() if fired and signature == fired]
        found = {"left_threshold_at": left, "suspects": suspects, "possible_bias": self._possible_bias()}
        return self._inner.findings() | found

    def _possible_bias(self) -> dict[str, float]:
        """How far the other parameters, at their bounds, could shift the estimate while they are not learnt."""
        m = self.data
        bound = max(m.bank.out[OUTPUTS * j + BOUND] for j in m.observed)
        bias = float(bound / np.float64(implied(m.bank, m.nominal)[1] or math.nan))
        return (
            {self.system.drifting[0]: bias} if len(self.system.drifting) == 1 and math.isfinite(bias) else {}
        )

    def warnings(self) -> list[str]:
        m, unit, found = self.data, self.system.time_unit, self._inner.warnings()
        for j, name in enumerate(self._residuals):
            if j not in m.observed and m.outside[j, LEFT_AT] < math.inf:
                found.append(
                    f"Residual {name} left its threshold at {format_time(m.outside[j, LEFT_AT], unit)}, though it "
                    f"does not see {self.system.drifting[0]}. Something else has changed, which may bias the estimate."
                )
        if m.bank.clock[DEAF] > 0:
            found.append(
                f"For {format_time(m.bank.clock[DEAF], unit)} the readings were too far apart to give residuals, "
                "so nothing could be detected then. If the sensors are that slow, raise estimator.every."
            )
        return found
