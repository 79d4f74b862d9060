"""The Kalman filter (Kalman 1960), for a model that is linear in its states and noises.

    predict   x ← F x + b       P ← F P Fᵀ + G W Gᵀ + Q h
    correct   S = H P Hᵀ + M V Mᵀ   x ← x + P Hᵀ S⁻¹ (y - H x - d)   P ← P - P Hᵀ S⁻¹ H P

The matrices may depend on the inputs, the parameters and the time. They are the model's Jacobians, so the
code generated for the extended filter is here exact. What this kind adds is the proof that it is.
"""

import numpy as np
import sympy

from hac.errors import InputError
from hac.estimators.base import Estimator, Filter
from hac.estimators.ekf import ExtendedFilter
from hac.estimators.structure import is_affine
from hac.model.equations import Equations, names_in
from hac.model.system import System


class KF(Estimator):
    """The Kalman filter. It refuses a model that is not linear, and says where."""

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        if reason := nonlinearity(system.equations):
            raise InputError(
                f'the Kalman filter needs a linear model, but in {system.name} {reason}. Use kind = "ekf", '
                '"ukf" or "pf".'
            )
        return ExtendedFilter(system)


def nonlinearity(eq: Equations) -> str | None:
    """Where a model is not linear in its states, among them learnt parameters, and its noises."""
    variables = (*eq.states, *eq.noises)
    change = "the next value of" if eq.discrete else "the rate of"
    for what, formulas in ((change, eq.dynamics), ("the sensor", eq.unwrapped_sensors)):
        for name, formula in formulas.items():
            if not is_affine(formula, variables):
                term = next(t for t in sympy.Add.make_args(formula) if not is_affine(t, variables))
                culprits = [v for v in variables if v in names_in([term])]
                return f"{what} {name} is not linear in {', '.join(culprits)}"
    return None
