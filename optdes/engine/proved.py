"""What an attempt at a proof came to."""

from dataclasses import dataclass
from enum import Enum, auto


class Obstacle(Enum):
    """Why a bound is not proved. Each becomes a clause of the printout."""

    NOT_ASKED = auto()
    WORK = auto()
    TIME_LIMIT = auto()
    TOO_LARGE = auto()
    SINGULARITY = auto()
    ROUNDING = auto()
    OPAQUE = auto()
    COVARIANCE = auto()
    OBSERVED = auto()
    MAXIMIN = auto()
    SOLVER = auto()
    VARIANCES = auto()
    GAP = auto()
    RIVAL = auto()


@dataclass(frozen=True)
class Proof:
    """The lowest ceiling that is proved, or None if none was tried; and why it is not lower."""

    ceiling: float | None = None
    obstacle: Obstacle | None = Obstacle.NOT_ASKED
