"""Why a loop of the engine ended."""

import math
from enum import Enum, auto

from optdes.common.deadline import Deadline

ROUNDING_ROOM = 0.02  # the share of the tolerance that is left for the allowance for rounding


class Stop(Enum):
    """A reason for stopping. Each but the first becomes a sentence of the user's warning."""

    CONVERGED = auto()
    TIME_LIMIT = auto()
    STALLED = auto()
    STEP_LIMIT = auto()
    SIZE_LIMIT = auto()


def reason_to_stop(gap: float, tol: float, deadline: Deadline, stalled: bool) -> Stop | None:
    """Why a loop with this gap should end, or None if it should go on."""
    if gap <= tol:
        return Stop.CONVERGED
    if deadline.expired:
        return Stop.TIME_LIMIT
    return Stop.STALLED if stalled else None


def gap_for(tol: float) -> float:
    """The gap in log information that certifies an efficiency of 1 - `tol`."""
    return -(1 - ROUNDING_ROOM) * math.log1p(-tol)
