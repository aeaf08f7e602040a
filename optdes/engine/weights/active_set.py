"""Weights on a few rows, by Newton steps that each solve a least-squares problem in w >= 0.

A step finds the whole support of the quadratic model, so two or three do where an interior point
needs seven. But it takes up the support one row at a time, which is slow for more than a few dozen.
"""

import numpy as np
from scipy.linalg import blas, lapack

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.engine.objective import Expansion, Objective, Solution
from optdes.engine.weights.orthant import interior, nearest_weights

_MOST_STEPS = 80  # a weight that is needed but tiny is only halved by each
_MOST_HALVINGS = 25
_STARVED = 30  # with such a gradient, a weight would take longer to double its way up
_ENOUGH = 0.1  # of the gain that the slope promises
_ROUNDING = 1e-14  # in a value
_STIFFNESS = 1e3  # of the total weight, beside curvatures of order 1
_RIDGE = 1e-10  # of each curvature; where many designs are optimal, it keeps the step short


def active_set_weights(
    objective: Objective,
    rows: Array,
    costs: Array,
    weights: Array,
    accuracy: float,
    deadline: Deadline,
) -> Solution:
    """For a smooth objective with a regular optimum. The first `weights` may have zeros."""
    at = Expansion(objective, rows, weights, costs)
    if not at.value > -np.inf or at.gradient.max() > _STARVED:
        weights = interior(weights)
        at = Expansion(objective, rows, weights, costs)
    if at.value == -np.inf:  # no weights on these rows estimate the targets
        return weights, objective.rough_certificate(costs)
    for _ in range(_MOST_STEPS):
        slopes = at.gradient - weights @ at.gradient
        if slopes.max() <= accuracy or deadline.expired:
            break
        change = _model_optimum(at, weights, slopes) - weights
        if not slopes @ change > 0:  # rounding has taken over
            break
        for _ in range(_MOST_HALVINGS):
            trial = Expansion(objective, rows, weights + change, costs)
            if trial.value >= at.value + _ENOUGH * (slopes @ change) - _ROUNDING:
                break
            change /= 2
        else:
            break
        at, weights = trial, weights + change
    return weights, at.certificate()


def _model_optimum(at: Expansion, weights: Array, slopes: Array) -> Array:
    """With R'R the curvature, the model falls with the square of R(w - weights) - R'⁻¹ slopes."""
    curvature = -at.hessian()
    diagonal = curvature.reshape(-1)[:: len(weights) + 1]
    diagonal += _RIDGE * (diagonal + 1)
    curvature += _STIFFNESS
    root, failed = lapack.dpotrf(curvature, overwrite_a=1)
    if failed:
        return weights
    return nearest_weights(root, root @ weights + blas.dtrsv(root, slopes, trans=1), weights)
