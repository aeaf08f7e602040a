"""From the user's units to whitened coordinates, in which every solver is well conditioned."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import EPS, TINY, Array
from optdes.common.linalg import whitening
from optdes.engine.objective import means, stacks
from optdes.engine.objective.objective import Objective
from optdes.engine.objective.part import Part


def precondition(
    raw: Part, reference: Array, unit: tuple[Array, Array] | None = None, is_pooled: bool = False
) -> tuple[Array, Objective]:
    """A transform that whitens the `reference` rows, and the objective in those coordinates.

    `unit` is Lemma 3.3's constant part of C, where the terms span the constant: a direction d
    (guesses x s) and the log of a variance v, so that C gains v d d'. It is set aside where that
    moves no design, but never in a part that `is_pooled` with others.
    """
    transform = whitening(raw.root(reference, np.full(reference.shape[1], 1 / reference.shape[1])))
    cancellation = (np.abs(stacks.flat(reference)) @ np.abs(transform)).max(axis=(1, 2))
    raw = replace(raw, rounding=raw.rounding + EPS * float(raw.masses @ cancellation))
    if unit is None or not unit[0].any():
        return transform, Objective([raw.transformed(transform)])
    direction, log_variance = unit
    with np.errstate(divide="ignore"):
        log_length = np.log(np.linalg.norm(direction, axis=1)) + log_variance / 2
    if raw.order == 1 and raw.pooling < np.inf and not is_pooled:
        # Theorem 5.1: a constant in the trace moves no design, and would blunt the search.
        logs = raw.offsets - 2 * log_length + np.log(direction.shape[1])
        floor = -float(means.log_mean(np.minimum(logs, 1 / TINY), raw.masses, 1))
        return transform, Objective([raw.transformed(transform)], log_floor=floor)
    whole = _with_unit_effect(raw, transform, direction, log_length)
    return np.pad(transform, ((0, 0), (0, 0), (0, 1))), Objective([whole])


def _with_unit_effect(raw: Part, transform: Array, direction: Array, log_length: Array) -> Part:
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
    return whole.transformed(identity)
