"""The criterion on bare matrices: its value, derivatives and certificate.

docs/mathematics.md derives this one form of every model and criterion.
"""

from optdes.engine.objective.certificate import Certificate
from optdes.engine.objective.certified import CertifiedDesign, CertifiedWeights, Solution
from optdes.engine.objective.expansion import Expansion
from optdes.engine.objective.objective import Objective
from optdes.engine.objective.part import Part
from optdes.engine.objective.precondition import precondition
from optdes.engine.objective.smoothing import Smoothing

__all__ = [
    "Certificate",
    "CertifiedDesign",
    "CertifiedWeights",
    "Expansion",
    "Objective",
    "Part",
    "Smoothing",
    "Solution",
    "precondition",
]
