"""The one form of every model and criterion, on bare matrices. See docs/mathematics.md."""

from optdes.objective.certificate import Certificate
from optdes.objective.expansion import Expansion
from optdes.objective.objective import Objective
from optdes.objective.precondition import (
    estimable_columns,
    precondition,
    spanning_rows,
    whitening,
)
from optdes.objective.smoothing import Smoothing

__all__ = [
    "Certificate",
    "Expansion",
    "Objective",
    "Smoothing",
    "estimable_columns",
    "precondition",
    "spanning_rows",
    "whitening",
]
