"""The multiplicative algorithm of Silvey, Titterington and Torsney.

Every weight is multiplied by a power of its sensitivity. It needs no second derivatives and finds
the last digits slowly, so it serves as a baseline, and for a rough optimum of a very large model.
"""

import numpy as np

from optdes.common.monitor import Monitor
from optdes.engine.objective import CertifiedWeights, Objective
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.first_order import DenseDesign

_VANISHED = 1e-100  # such a weight would soon be subnormal, and those are slow
_HIGHEST_ORDER = 4  # that E is taken to have, in the length of a step


def multiplicative(
    objective: Objective, candidates: Candidates, tol: float, monitor: Monitor
) -> CertifiedWeights:
    design = DenseDesign(objective, candidates, np.ones(len(candidates)))
    monitor.record(design.value, design.ceiling)
    steps = 0
    while (stop := design.reason_to_stop(steps, tol, monitor.deadline)) is None:
        multiply(design)
        monitor.record(design.value, design.ceiling)
        steps += 1
    return design.certified(stop)


def multiply(design: DenseDesign) -> None:
    """One step. With nuisance parameters the power of 1 that suits D could cycle."""
    order = min(design.objective.order, _HIGHEST_ORDER)
    if design.objective.partial:
        order = max(order, 1)
    slopes = np.maximum(design.sensitivities - design.certificate.base, 0.0)
    design.weights *= slopes ** (1 / (1 + order))
    design.weights[design.weights < _VANISHED] = 0.0
    design.refresh()
