"""The multiplicative algorithm, as a baseline."""

import numpy as np

from optdes.common.monitor import Monitor
from optdes.engine.objective import Objective
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.first_order import Run, steps
from optdes.engine.weights.solution import Solution


def multiplicative(
    objective: Objective, candidates: Candidates, tol: float, monitor: Monitor
) -> Solution:
    """Multiply each weight by a power of its sensitivity (Silvey, Titterington and Torsney)."""
    run = Run(objective, candidates, np.full(len(candidates), 1.0))
    power = 1.0 if objective.order == 0 and not objective.partial else 0.5
    monitor.record(run.value, run.ceiling)
    for _ in steps(monitor):
        if run.ceiling - run.value <= tol:
            break
        run.weights *= np.maximum(run.sensitivities - run.certificate.base, 0.0) ** power
        run.weights[run.weights < 1e-100] = 0.0  # subnormal numbers are slow
        run.refresh()
        monitor.record(run.value, run.ceiling)
    return run.solution()
