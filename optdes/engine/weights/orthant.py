"""Steps among weights, which may not fall below zero."""

from optdes.common.arrays import Array

_EVEN_SHARE = 0.1  # spread over all rows, so that a start estimates whatever they can
_TO_BOUNDARY = 0.995  # the usual share of the way that an interior step may go
_NNLS_STEPS = 30  # for each unknown; scipy's default of 3 is too few where many tie


def interior(weights: Array) -> Array:
    """Weights near these, with none at zero."""
    return (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(weights)


def longest_step(values: Array, change: Array) -> float:
    """The step length, at most 1, that stays just inside the positive orthant."""
    return _TO_BOUNDARY / max(-float((change / values).min()), _TO_BOUNDARY)


def nearest_weights(matrix: Array, aim: Array, otherwise: Array) -> Array:
    """The w >= 0 with matrix @ w nearest the aim, on independent columns, scaled to sum to 1."""
    from scipy.optimize import nnls

    try:
        weights = nnls(matrix, aim, maxiter=_NNLS_STEPS * len(otherwise))[0]
    except RuntimeError:
        return otherwise
    return weights / weights.sum()
