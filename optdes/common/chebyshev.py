"""Polynomials that interpolate a function at the Chebyshev points of a panel."""

import functools

import numpy as np
from numpy.polynomial import chebyshev

from optdes.common.arrays import Array


def nodes(low: Array, high: Array, count: int) -> Array:
    """So many points in each panel, along a new last axis. Neither end is among them."""
    shares = (chebyshev.chebpts1(count) + 1) / 2
    return low[..., None] + (high - low)[..., None] * shares


@functools.cache
def to_coefficients(count: int) -> Array:
    """The matrix that takes the values at the `nodes` to the polynomial's coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


def basis(shares: Array, count: int) -> Array:
    """The polynomials at these shares of the way across a panel, along a new last axis."""
    return chebyshev.chebvander(2 * shares - 1, count - 1)
