"""Linear algebra on tall matrices of rows, whatever the units of their columns."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import linalg

from optdes.common.arrays import TINY, Array

Solve = Callable[[Array], Array]

_ZERO_COLUMN = 1e-280  # dividing by less would overflow
_TOKEN_PIVOT = 1e-15  # rounding level, for columns of size 1
_CACHED_BLOCK = 32_000  # numbers; such a block and its product stay in the processor's cache
_QR_BLOCK = 32  # columns that LAPACK may reflect at a time
_DAMPINGS = (2e-15, 1e-14, 1e-13, 1e-11, 1e-7, 1e-3, 10.0)  # of the diagonal; each costs digits


def triangular_root(rows: Array) -> Array:
    """A square triangle R with R'R = rows'rows, for one matrix or a batch."""
    missing = rows.shape[-1] - rows.shape[-2]
    if missing > 0:
        padding = np.zeros((*rows.shape[:-2], missing, rows.shape[-1]))
        rows = np.concatenate([rows, padding], axis=-2)
    size = rows.shape[-1]
    if not size or rows.size != rows.shape[-2] * size:
        return np.asarray(np.linalg.qr(rows, mode="r"))
    # For one small matrix, numpy's wrapper takes longer than the factorisation.
    factor = linalg.lapack.dgeqrf(rows.reshape(-1, size), lwork=_QR_BLOCK * size)[0][:size]
    return np.where(_is_upper(size), factor, 0.0).reshape(*rows.shape[:-2], size, size)


@cache
def _is_upper(size: int) -> Array:
    return ~np.tri(size, k=-1, dtype=bool)


def damped_solver(build: Callable[[], Array], added: Array) -> Solve:
    """Cholesky's method for a semidefinite matrix with `added` on its diagonal.

    Where rounding has spoilt the matrix, it is built again and its diagonal is raised.
    """
    for damping in _DAMPINGS:
        matrix = build()
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += added + damping * np.abs(diagonal)
        factor, failed = linalg.lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
        if not failed:
            break
    solve = partial(linalg.blas.dtrsv, factor, lower=1)  # for one vector, far quicker than dpotrs
    return lambda right: solve(solve(right), trans=1)


def scan(matrix: Array, directions: Array) -> Array:
    """The squared length of each row of matrix @ directions, a block at a time."""
    values, step = np.empty(len(matrix)), max(256, _CACHED_BLOCK // matrix.shape[1])
    across, ones = directions.T.copy(), np.ones(directions.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, len(matrix), step):
            block = across @ matrix[start : start + step].T
            block *= block
            np.dot(ones, block, out=values[start : start + step])  # quicker than any sum of rows
    return values


def column_sizes(rows: Array) -> Array:
    """The largest entry of each column, or 1 where all are zero."""
    sizes = np.abs(rows).max(axis=-2, initial=0.0)
    return np.where(sizes > _ZERO_COLUMN, sizes, 1.0)


def whitening(rows: Array) -> Array:
    """T such that rows @ T has orthonormal columns, for one matrix or a batch."""
    root = triangular_root(rows)
    sizes = column_sizes(root)
    root /= sizes[..., None, :]
    # Directions that the rows miss get a token pivot, and so show up as singular later.
    pivots = np.einsum("...ii->...i", root)
    pivots[np.abs(pivots) < _TOKEN_PIVOT] = _TOKEN_PIVOT
    return np.linalg.inv(root) / sizes[..., :, None]


def spanning_rows(rows: Array) -> tuple[Array, float]:
    """Indices of p rows picked greedily for volume, and the log of that volume."""
    sizes = column_sizes(rows)
    triangle, order = linalg.qr((rows / sizes).T, mode="r", pivoting=True, check_finite=False)
    pivots = np.maximum(np.abs(triangle.diagonal()), TINY)
    return order[: len(pivots)], float(np.log(pivots).sum() + np.log(sizes).sum())


def scaled_inverse(information: Array) -> Array:
    """The generalised inverse, taken at a unit diagonal so that the parameters' units drop out."""
    scale = np.outer(*[np.sqrt(np.abs(information.diagonal()) + TINY)] * 2)
    return np.linalg.pinv(information / scale, hermitian=True) / scale


def semidefinite_root(covariance: Array) -> Array:
    """R with RR' equal to it, even if it is singular; for one matrix or a batch."""
    sizes, axes = np.linalg.eigh(covariance.astype(float))
    return axes * np.sqrt(sizes.clip(0))[..., None, :]
