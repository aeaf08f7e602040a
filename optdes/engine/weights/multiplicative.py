"""The multiplicative algorithm, as a baseline."""

import numpy as np

from optdes.common.monitor import Monitor
from optdes.engine.objective import CertifiedWeights, Objective
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.first_order import DenseDesign

_VANISHED = 1e-100  # such a weight would soon be subnormal, and those are slow


def multiplicative(
    objective: Objective, candidates: Candidates, tol: float, monitor: Monitor
) -> CertifiedWeights:
    """Multiply each weight by a power of its sensitivity (Silvey, Titterington and Torsney)."""
    design, steps = DenseDesign(objective, candidates, np.full(len(candidates), 1.0)), 0
    power = 1.0 if objective.order == 0 and not objective.partial else 0.5
    monitor.record(design.value, design.ceiling)
    while (stop := design.reason_to_stop(steps, tol, monitor.deadline)) is None:
        design.weights *= np.maximum(design.sensitivities - design.certificate.base, 0.0) ** power
        design.weights[design.weights < _VANISHED] = 0.0
        design.refresh()
        monitor.record(design.value, design.ceiling)
        steps += 1
    return design.certified(stop)
