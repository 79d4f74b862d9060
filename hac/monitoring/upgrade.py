"""Going on from a state that was saved when every Kalman filter was one plain Gaussian."""

from hac.estimators.bank import BankFilter
from hac.estimators.base import Filter
from hac.estimators.members import live_count
from hac.estimators.quadrature.filter import QuadratureFilter
from hac.estimators.structure import failing_states, seen_states

_DOUBTED = (
    "This state was begun by an earlier release, whose Kalman filter only linearised this model. The wear and its "
    "spread up to then may be far too small. Name a new state and read the log from its start."
)


def take_over(estimate: Filter) -> list[str]:
    """Fit a filter to the plain estimate that it has been given. Warns if readings will not mend that."""
    kalman = estimate.gaussian()
    if isinstance(kalman, BankFilter) and live_count(kalman.data.members) == 1:
        kalman.split = ()  # the priors' shapes are gone with the members, so predictions must put them back
        return [_DOUBTED]
    eq = estimate.system.equations
    inner = kalman.inner if isinstance(kalman, BankFilter) else kalman
    return [_DOUBTED] if isinstance(inner, QuadratureFilter) and failing_states(eq) - seen_states(eq) else []
