"""The one form of every model and criterion, on bare matrices. See docs/mathematics.md."""

from optdes.engine.objective.certificate import Certificate
from optdes.engine.objective.expansion import Expansion
from optdes.engine.objective.objective import Objective
from optdes.engine.objective.precondition import precondition
from optdes.engine.objective.smoothing import Smoothing

__all__ = ["Certificate", "Expansion", "Objective", "Smoothing", "precondition"]
