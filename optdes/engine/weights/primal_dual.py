"""What the methods for E and for c share: when to measure the gap, and when to stop."""

from typing import Protocol

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.compiled.feasibility import within_limits
from optdes.engine.objective import Objective, Solution

_MOST_STEPS = 60  # 10 to 25 are usual
_PROGRESS, _MOST_IDLE = 0.9, 4  # so many steps that leave this much of the gap are lost in rounding
_WORTH_CHECKING = 3  # times the accuracy: the method's own gap, at which the true one is measured
_SAFE_GAP = 1e-6  # and below this it is measured anyway, since rounding may spoil later steps
_LEAST_BARRIER = 0.2  # of the accuracy; aiming lower only costs digits


class Path(Protocol):
    """A point on its way along the central path."""

    @property
    def gap(self) -> float:
        """By the method's own account, as a share of the optimum."""
        ...

    def step(self, least: float) -> bool:
        """Move on, aiming at a gap of at least `least`. False if rounding leaves no step."""
        ...

    def answer(self) -> tuple[Array, Array, Array]:
        """Weights of any total, the certificate's directions, and the limits' multipliers."""
        ...


def follow_path(
    path: Path,
    objective: Objective,
    rows: Array,
    costs: Array,
    accuracy: float,
    deadline: Deadline,
) -> Solution:
    """Weights within `accuracy` of the best on these rows, if rounding and time allow."""
    least_gap, idle = np.inf, 0
    best = np.full(rows.shape[1], 1 / rows.shape[1]), objective.rough_certificate(costs)
    for left in range(_MOST_STEPS, 0, -1):
        is_last = not path.step(_LEAST_BARRIER * accuracy) or left == 1 or deadline.expired
        if not is_last and path.gap >= max(_WORTH_CHECKING * accuracy, _SAFE_GAP):
            continue
        weights, directions, multipliers = path.answer()
        weights = within_limits(weights / weights.sum(), costs)
        certificate = objective.certificate(directions[None], multipliers)
        gap = certificate.ceiling_on(rows, costs) - objective.feasible_value(rows, weights, costs)
        idle = 0 if gap < _PROGRESS * least_gap else idle + 1
        if gap <= least_gap:
            least_gap, best = gap, (weights, certificate)
        if is_last or gap <= accuracy or idle == _MOST_IDLE:
            break
    return best
