"""Which settings make the sampled loop unstable, as far as the estimate can tell.

The loop is linearised at the typical state of a cloud, without its saturation, from one sample of the controller to
the next. Only the states that lie on a path from a command back to a command count.
"""

import functools

import numpy as np

from hac.aliases import Bools, Floats
from hac.controllers.base import Law, reading, state_names
from hac.controllers.closed_loop import driving, references
from hac.controllers.retuning import steady
from hac.controllers.sampled import closed, held
from hac.controllers.saturation import unlimited
from hac.errors import InputError
from hac.model.equations import Equations, names_in, substitute, unquantised
from hac.native.lower import derivatives, evaluator
from hac.prognosis.couplings import with_constant_states
from hac.prognosis.method import Cloud

_ROUNDING = 1e-7  # by which a double pole on the unit circle may seem to lie outside it
_OWN = 0.9  # the share of a motion that lies in one state, for it to be that state's own


def unstable_settings(cloud: Cloud, values: Floats) -> Bools:
    """For each row of values, one for each channel of the reference and each decision: whether the loop is unstable."""
    return loop_growth(cloud, values) > 0


def loop_growth(cloud: Cloud, values: Floats) -> Floats:
    """For each row, the share by which the worst motion grows in a period of the controller; 0 if none does."""
    model, values = cloud.system.equations, np.asarray(values, float)
    try:
        law = unlimited(steady(driving(model, cloud.control.law)))
    except InputError:  # the model lacks the loop, so predictions do without it too
        return np.zeros(len(values))
    loop = _loop(model, law)
    if not loop.kept.any() or not len(values):
        return np.zeros(len(values))
    rows, back = np.unique(values, axis=0, return_inverse=True)
    maps = loop.maps(cloud, rows)
    sound = np.isfinite(maps).all(axis=(1, 2))
    growth = np.zeros(len(rows))
    growth[sound] = abs(np.linalg.eigvals(maps[sound])).max(axis=1) - 1
    for k in np.flatnonzero(growth > _ROUNDING):
        growth[k] = loop.growth_beside_wear(maps[k])
    growth[growth <= _ROUNDING] = 0.0
    return growth[back.ravel()]


class _Loop:
    """A model and a law in the states (plant, controller, inputs held since the last sample)."""

    def __init__(self, model: Equations, law: Law) -> None:
        model = with_constant_states(
            model, model.memory
        )  # it only counts cycles, and is slow to differentiate
        self._model, self._law = model, law
        heard = {reading(name).name: model.clean_sensors[name] for name in law.sensors}
        commands = {name: e for name, e in law.commands.items() if name in model.inputs}
        self._direct = {k: e for k, e in commands.items() if names_in([e]) <= set(references(law))}
        driven = {name: e for name, e in commands.items() if name not in self._direct}
        self._driven, self._names = tuple(driven), (*model.states, *state_names(law), *driven)
        parts = (unquantised(substitute(part, heard)).values() for part in (law.updates, driven))
        self._feedback = tuple(e for part in parts for e in part)
        self.kept = self._on_cycles()
        # What a sensor reads by itself is what the loop controls, and so is not wear.
        alone = [names_in([e]) & {*model.states, *driven} for e in heard.values()]
        read = {min(names) for names in alone if len(names) == 1}
        self._wearing = np.array([name in model.states and name not in read for name in self._names], bool)

    def maps(self, cloud: Cloud, rows: Floats) -> Floats:
        """For each row of channels, the matrix that takes the kept states on by one period."""
        model, system = self._model, cloud.system
        values = {name: system.noises[name].mean for name in model.noises} | cloud.typical()
        values["time"] = cloud.time
        slopes = evaluator(tuple(model.dynamics.values()), (*model.states, *self._driven))
        gains, inputs = evaluator(self._feedback, self._names), evaluator(tuple(self._direct.values()))
        # The cells of a dead time are not integrated, so no method's error applies to them.
        method = "discrete" if model.discrete else "exact" if model.delays else system.method
        steps: dict[bytes, Floats] = {}
        found = []
        for row in rows.tolist():
            values |= zip(references(self._law), row, strict=True)
            if self._direct:
                values |= zip(self._direct, inputs(values).tolist(), strict=True)
            plant = slopes(values)
            if (key := plant.tobytes()) not in steps:
                steps[key] = held(np.where(self._matters, plant, 0.0), cloud.dt, cloud.period, method)
            found.append(closed(steps[key], gains(values))[np.ix_(self.kept, self.kept)])
        return np.array(found)

    def growth_beside_wear(self, matrix: Floats) -> float:
        """Wear that feeds on itself, as a crack does, grows under any setting. It is one state's own motion."""
        from scipy.linalg import eig

        poles, left, right = eig(matrix, left=True)
        shares = abs(left * right) / (abs(left * right).sum(axis=0) + 1e-300)
        own = shares[self._wearing[self.kept]].max(axis=0, initial=0.0) > _OWN
        wear = own & (poles.imag == 0) & (poles.real > 0)
        return float(abs(poles[~wear]).max(initial=0.0) - 1)

    @functools.cached_property
    def _matters(self) -> Bools:
        """The plant's slopes among the kept states, so that no other can overflow a step."""
        n = len(self._model.states)
        return np.outer(
            self.kept[:n], np.append(self.kept[:n], self.kept[len(self.kept) - len(self._driven) :])
        )

    def _on_cycles(self) -> Bools:
        from scipy.sparse.csgraph import connected_components

        if not self._driven:
            return np.zeros(len(self._names), bool)
        acts = np.zeros((len(self._names),) * 2)
        for place in derivatives((*self._model.dynamics.values(), *self._feedback), self._names):
            acts[place] = 1
        groups = connected_components(acts, connection="strong")[1]
        cyclic = (np.bincount(groups)[groups] > 1) | (np.diagonal(acts) > 0)
        return np.asarray(np.isin(groups, groups[-len(self._driven) :]) & cyclic)


_loop = functools.lru_cache(maxsize=64)(_Loop)
