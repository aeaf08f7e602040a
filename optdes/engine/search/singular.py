"""Making a nearly singular design exactly so.

The value is not continuous at a singular design. Settings that miss a common level by 1e-8 estimate
one more term, very badly, and may then tell far less about the target.
"""

import numpy as np
from scipy import linalg

from optdes.common.arrays import Array
from optdes.compiled.stencil import Stencil
from optdes.engine.objective import stacks
from optdes.engine.objective.part import UNREACHED
from optdes.engine.search.space import Space

_NEARLY_NULL = 1e-5  # of a whitened direction; Newton's method comes nearer than this
_FLATTERY = 1e-6  # in log information: what a target that is barely missed may seem to gain
_MOST_STEPS = 3  # each gains about as many digits as a slope has
_LEAST_SLOPE = 1e-6  # relatively; a smaller singular value is the error of the differences


def made_singular(space: Space, points: Array, weights: Array) -> Array:
    """The points, moved by Gauss-Newton steps until the directions that they barely reach are null.

    Those are kept clear of the target. The points stay as they are if that loses value.
    """
    if not space.objective.partial or not space.domain.has_intervals:
        return points
    root = space.objective.root(space.rows(points), weights)[0]
    null = int(np.count_nonzero(linalg.svdvals(root) < _NEARLY_NULL))
    nuisance = linalg.null_space(space.objective.targets[0].T)
    if not 0 < null <= nuisance.shape[1] or linalg.svdvals(root @ nuisance)[-null] < UNREACHED:
        return points
    moved = points
    for _ in range(_MOST_STEPS):
        moved = _step(space, moved, weights, nuisance, null)
    return (
        moved if space.value(moved, weights) > space.value(points, weights) - _FLATTERY else points
    )


def _step(space: Space, points: Array, weights: Array, nuisance: Array, null: int) -> Array:
    """The shortest move that, to first order, leaves so many `nuisance` directions null."""
    stencil = Stencil(space.domain, points, space.scales(points), space.noise)
    rows = space.rows(stencil.flat_nodes, strict=False)[0]
    rows = rows.reshape(-1, len(points), *rows.shape[1:]) * np.sqrt(weights)[:, None, None]
    whole = np.vstack([stacks.flat(rows[0]), space.objective.fixed[0]]) @ nuisance
    left, _, right = np.linalg.svd(whole)
    # What lies along the other directions' images is made up by turning the null ones.
    rank = nuisance.shape[1] - null
    spare, directions = left[:, rank:], right[rank:].T
    residual = spare.T @ whole @ directions
    own = spare[: len(points) * space.stack].reshape(len(points), space.stack, -1)
    basis, slopes = stencil.along_walls(), stencil.slopes(rows @ (nuisance @ directions))
    jacobian = np.einsum("psa,pksn,pkj->anpj", own, slopes, basis, optimize=True)
    jacobian = jacobian.reshape(residual.size, len(points) * stencil.size)
    lengths = linalg.lstsq(jacobian, -residual.ravel(), _LEAST_SLOPE, lapack_driver="gelsy")[0]
    return stencil.move(np.einsum("pkj,pj->pk", basis, lengths.reshape(len(points), -1))[None])[0]
