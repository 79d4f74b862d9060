"""Random failures in a survey. A hazard's integral tells far more than the few failures that it would cause."""

import numpy as np

from hac.aliases import Floats
from hac.model.equations import flag_of, hazard_states, margin
from hac.model.redundancy import owner
from hac.native.lower import evaluate_columns
from hac.policies.lookup import indices
from hac.policies.tables import Index
from hac.prognosis.method import Cloud

_NEVER = 30.0  # a hazard's threshold


def spared(cloud: Cloud) -> Cloud:
    """The same samples, of which none fails at random."""
    modes = map(hazard_states, cloud.system.equations.hazards)
    return cloud.at(cloud.time, {limit: cloud.rows([met])[0] + _NEVER for met, limit in modes})


def chances(before: Cloud, after: Cloud, index: Index, names: list[str]) -> Floats:
    """What each sample ran between two times, in three rows: the hazard of a failure, that of losing a spare part,
    and the latter times the index that such a loss would leave."""
    eq, found = before.system.equations, np.zeros((3, len(after)))
    for mode in eq.hazards if len(after) else ():
        met = [hazard_states(mode)[0]]
        hazard = (after.rows(met) - before.rows(met))[0]
        if mode in eq.failures:
            found[0] += hazard
            continue
        broken = after.at(after.time, {flag_of(owner(mode, eq.spared) or ""): 0.0})
        values: dict[str, Floats | float] = {**broken.known, **broken.states, "time": broken.time}
        fatal = (evaluate_columns(tuple(map(margin, eq.failures.values())), values, len(after)) <= 0).any(
            axis=0
        )
        left = np.maximum(indices(index, broken.rows(names).T), 0.0)
        found += hazard * np.array([fatal, ~fatal, ~fatal * left])
    return found
