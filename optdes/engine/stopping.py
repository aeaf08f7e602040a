"""Why a loop of the engine ended."""

import math
from enum import Enum, auto

ROUNDING_ROOM = 0.02  # the share of the tolerance that is left for the allowance for rounding


class Stop(Enum):
    """A reason for stopping. Each but the first becomes a sentence of the user's warning."""

    CONVERGED = auto()
    TIME_LIMIT = auto()
    STALLED = auto()
    STEP_LIMIT = auto()


class Stalls:
    """Counts the rounds in a row that failed to bring a gap below `share` of the one before."""

    def __init__(self, share: float) -> None:
        self._share, self._last, self.count = share, math.inf, 0

    def note(self, gap: float) -> None:
        self.count = self.count + 1 if gap > self._share * self._last else 0
        self._last = gap


def gap_for(tol: float) -> float:
    """The gap in log information that certifies an efficiency of 1 - `tol`."""
    return -(1 - ROUNDING_ROOM) * math.log1p(-tol)
