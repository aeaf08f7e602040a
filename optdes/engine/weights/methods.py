"""The methods by name, and the choice that "auto" makes."""

from typing import Any

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.compiled.feasibility import slackest_weights
from optdes.engine.objective import Objective
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.conic import conic_weights
from optdes.engine.weights.fedorov_wynn import FedorovWynn, fedorov_wynn
from optdes.engine.weights.multiplicative import multiplicative
from optdes.engine.weights.newton import newton_weights
from optdes.engine.weights.solution import Solution
from optdes.engine.weights.working_set import maximise, tidied
from optdes.errors import OptdesError

Method = str | FedorovWynn


def read_method(method: Any) -> Method:
    if isinstance(method, FedorovWynn):
        return method
    names = ("auto", "cvxpy", "newton", "fedorov-wynn", "multiplicative")
    name = checks.choice(method, "method", names)
    return FedorovWynn() if name == "fedorov-wynn" else name


def _automatic(objective: Objective, candidates: Candidates) -> str:
    """cvxpy, unless it would take more than about a second."""
    guesses = len(objective.masses)
    if objective.order == np.inf or candidates.costs.shape[1]:
        ordinary = objective.size <= 22 and guesses <= 4
    else:
        ordinary = guesses * objective.size**2 <= 200 and guesses <= 4
        ordinary &= len(candidates) <= 2_000_000
    return "cvxpy" if ordinary else "newton"


def find_weights(
    objective: Objective,
    candidates: Candidates,
    start: Array,
    method: Method,
    tol: float,
    monitor: Monitor,
    *,
    tidy: bool = True,
) -> tuple[Solution, str]:
    """Optimal weights and the name of the method that ran. `start` estimates the targets."""
    if isinstance(method, FedorovWynn) or method == "multiplicative":
        if not objective.smooth or candidates.costs.shape[1]:
            raise OptdesError(
                "The Fedorov-Wynn and multiplicative methods need a smooth criterion: not E, "
                "maximin or limits on the weights. Use method='auto'."
            )
        if isinstance(method, FedorovWynn):
            return fedorov_wynn(method, objective, candidates, start, tol, monitor), "fedorov-wynn"
        return multiplicative(objective, candidates, tol, monitor), "multiplicative"
    if candidates.costs.shape[1]:
        start = np.union1d(start, np.flatnonzero(slackest_weights(candidates.costs)[0]))
    name = _automatic(objective, candidates) if method == "auto" else method
    solver = conic_weights if name == "cvxpy" else newton_weights
    found = maximise(objective, candidates, start, solver, tol, monitor)
    if method == "auto" and name == "cvxpy" and found.gap > tol and not monitor.deadline.expired:
        start = np.union1d(start, found.support)
        again = maximise(objective, candidates, start, newton_weights, tol, monitor)
        if again.gap < found.gap:
            found, name = again, "newton"
    return tidied(objective, candidates, found, tol, monitor) if tidy else found, name
