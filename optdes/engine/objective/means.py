"""Power means, in logarithms: (sum of mass * v^-order)^(-1/order) along the last axis.

Order 0 is the geometric mean, 1 the harmonic mean and infinity the minimum. Over eigenvalues of
the information these are D, A and E; over parameter values, Bayesian and maximin designs.
"""

from typing import Any

import numpy as np

from optdes.common.arrays import TINY, Array


def log_mean(logs: Array, masses: Any, order: float) -> Array:
    if logs.shape[-1] == 1:
        return logs[..., 0]
    if order == 0:
        return (logs * masses).sum(axis=-1)
    if order == np.inf:
        return logs.min(axis=-1)
    if abs(order) < 1:
        return _log_mean_of_low_order(logs, masses, order)
    least = np.maximum(logs.min(axis=-1), -1 / TINY)
    with np.errstate(over="ignore"):
        return (
            least
            - np.log((masses * np.exp(order * (least[..., None] - logs))).sum(axis=-1)) / order
        )


def _log_mean_of_low_order(logs: Array, masses: Any, order: float) -> Array:
    """It keeps its digits as the order tends to 0, from either side. The masses sum to 1."""
    leading = np.maximum(logs.min(axis=-1) if order > 0 else logs.max(axis=-1), -1 / TINY)
    with np.errstate(over="ignore", divide="ignore"):
        excess = (masses * np.expm1(order * (leading[..., None] - logs))).sum(axis=-1)
        return leading - np.log1p(np.maximum(excess, -1)) / order


def softened(order: float, sharpness: float) -> float:
    """A minimum becomes a mean of order `sharpness`. Any other mean is smooth as it is."""
    return sharpness if order == np.inf else order


def shares(logs: Array, masses: Any, order: float) -> Array:
    """The gradient of `log_mean` for a finite order; it sums to 1."""
    scaled = masses * np.exp(-order * (logs - logs.min(axis=-1, keepdims=True)))
    return scaled / scaled.sum(axis=-1, keepdims=True)


def log_mean_and_shares(logs: Array, masses: Array, order: float) -> tuple[float, Array]:
    """Both at once, for one vector."""
    if len(logs) == 1:
        return float(logs[0]), masses
    return float(log_mean(logs, masses, order)), shares(logs, masses, order) if order else masses


def curvature_from_slopes(slopes: Array, shares: Array, order: float) -> Array:
    """What the mean adds to its terms' second derivatives, given a row of first ones for each."""
    centred = (slopes - shares @ slopes) * np.sqrt(shares)[:, None]
    return -order * centred.T @ centred


def log_polar(logs: Array, masses: Any, order: float) -> Array:
    """The log of the largest c with sum(a * v) >= c * mean(v) for every v, given log a."""
    if logs.shape[-1] == 1:
        return logs[..., 0]
    if order == 0:
        return ((logs - np.log(masses)) * masses).sum(axis=-1)
    if order == 1:
        return 2 * np.logaddexp.reduce((logs + np.log(masses)) / 2, axis=-1)
    if order == np.inf:
        return np.logaddexp.reduce(logs, axis=-1)
    return log_mean(logs - np.log(masses), masses, -order / (1 + order))  # Hölder's inequality
