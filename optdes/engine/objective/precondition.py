"""From the user's units to whitened coordinates, in which every solver is well conditioned."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from optdes.common.arrays import EPS, Array, triangular_root
from optdes.engine.objective import means
from optdes.engine.objective.objective import Objective
from optdes.errors import OptdesError, listing

_COLLINEAR = 1e-12  # the relative size below which a column adds nothing to the others


def _column_sizes(rows: Array) -> Array:
    sizes = np.abs(rows).max(axis=-2, initial=0.0)
    return np.where(sizes > 1e-280, sizes, 1.0)


def whitening(rows: Array) -> Array:
    """T such that rows @ T has orthonormal columns, for one matrix or a batch."""
    root = triangular_root(rows)
    sizes = _column_sizes(root)
    root /= sizes[..., None, :]
    # Directions that the rows miss get a token pivot, and so show up as singular later.
    pivots = np.einsum("...ii->...i", root)
    pivots[np.abs(pivots) < 1e-15] = 1e-15
    return np.linalg.inv(root) / sizes[..., :, None]


def spanning_rows(rows: Array) -> tuple[Array, float]:
    """Indices of p rows picked greedily for volume, and the log of that volume."""
    sizes = _column_sizes(rows)
    triangle, order = linalg.qr((rows / sizes).T, mode="r", pivoting=True, check_finite=False)
    pivots = np.maximum(np.abs(triangle.diagonal()), 1e-300)
    return order[: len(pivots)], float(np.log(pivots).sum() + np.log(sizes).sum())


def estimable_columns(rows: Array, targets: Array, names: Sequence[str], where: str) -> Array:
    """A full set of independent columns; collinear ones are refused if the targets need them."""
    sizes = _column_sizes(rows)
    _, values, axes = np.linalg.svd(triangular_root(rows / sizes))
    null = axes[values <= _COLLINEAR * values[0]]
    if not len(null):
        return np.arange(len(names))
    scaled = targets / sizes[:, None]
    missed = np.linalg.norm(null @ scaled, axis=0) > 1e-8 * np.linalg.norm(scaled, axis=0)
    if missed.any():
        tied = [names[j] for j in np.flatnonzero(np.linalg.norm(null, axis=0) > 1e-6).tolist()]
        fault = f"The terms {listing(tied)} are collinear"
        if len(tied) == len(null):
            fault = f"There is no information on {listing(tied)}"
        raise OptdesError(
            f"{fault} {where}, so the criterion's target cannot be estimated. Drop a term, widen "
            "the region, or centre a factor that lies far from zero."
        )
    spare = linalg.qr(null[:, ::-1], mode="r", pivoting=True)[1][: len(null)]
    return np.setdiff1d(np.arange(len(names)), len(names) - 1 - spare)


def precondition(
    raw: Objective, reference: Array, unit: tuple[Array, Array] | None = None
) -> tuple[Array, Objective]:
    """A transform that whitens the `reference` rows, and the objective in those coordinates.

    `unit` is Lemma 3.3's constant part of C, where the terms span the constant: a direction d
    (guesses x s) and the log of a variance v, so that C gains v d d'.
    """
    transform = whitening(raw.root(reference, np.full(reference.shape[1], 1 / reference.shape[1])))
    cancellation = (np.abs(reference) @ np.abs(transform)).max(axis=(1, 2))
    raw = replace(raw, rounding=EPS * float(raw.masses @ cancellation))
    if unit is None or not unit[0].any():
        return transform, raw.transformed(transform)
    direction, log_variance = unit
    with np.errstate(divide="ignore"):
        log_length = np.log(np.linalg.norm(direction, axis=1)) + log_variance / 2
    if raw.order == 1 and raw.pooling < np.inf:
        # Theorem 5.1: a constant in the trace moves no design, and would blunt the search.
        logs = raw.offsets - 2 * log_length + np.log(direction.shape[1])
        floor = -float(means.log_mean(np.minimum(logs, 1e300), raw.masses, 1))
        return transform, replace(raw.transformed(transform), log_floor=floor)
    whole = _with_unit_effect(raw, transform, direction, log_length)
    return np.pad(transform, ((0, 0), (0, 0), (0, 1))), whole


def _with_unit_effect(
    raw: Objective, transform: Array, direction: Array, log_length: Array
) -> Objective:
    """Append the unit effect as a coordinate with information 1, however large its variance."""
    count, size, rank = raw.targets.shape
    # Turned so that one target alone carries the effect, it cannot swamp the digits of the rest.
    turn = np.linalg.qr(direction[:, :, None], mode="complete")[0]
    targets = np.pad(transform.mT @ (raw.targets @ turn), ((0, 0), (0, 1), (0, 0)))
    shrink = np.maximum(log_length, 0.0)
    affected = 1 if raw.order == 0 else rank
    targets[:, :, :affected] *= np.exp(-shrink)[:, None, None]
    targets[:, size, 0] = np.exp(log_length - shrink)
    identity = np.broadcast_to(np.eye(size + 1), (count, size + 1, size + 1))
    offsets = raw.offsets - 2 * shrink * affected / rank
    whole = replace(raw, targets=targets, fixed=identity[:, size:], offsets=offsets)
    return replace(whole.transformed(identity), unit_effect=True)
