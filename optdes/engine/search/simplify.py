"""Simplifying a certified design: fewer points, as far as its bound can spare them.

It adds two steps to those of `engine.weights.simplify`: dropping the lightest point while the
others move to make up for it, and merging neighbours.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.engine.objective import Certificate, CertifiedDesign
from optdes.engine.search.certify import certify_beside
from optdes.engine.search.polish import FIRM, Iterate
from optdes.engine.search.singular import made_singular
from optdes.engine.search.space import Space
from optdes.engine.search.support import (
    COINCIDENT,
    drop_dependent,
    merge_neighbours,
    move_support,
    rounded,
    support_on,
)
from optdes.engine.weights.simplify import ACCURACY, DUST, Support

_MOST_COORDINATES = 200  # in a larger support one point less is not worth a Newton run
_MOST_DROPPED = 20
_MOST_FAILURES = 3  # in a row
_MOST_CERTIFIED = 3  # of the smaller designs; each takes a search of the region
_SOFTNESS = 1e-3  # the other points have some way to go
_HOPELESS = 1e-5  # a smoothed value this far short will not be made up
_NEEDLESS = DUST / 10  # a heavier point stays, for the design's own gradient then certifies it
_MOST_MERGES = 3
_MERGE_RADII = (3e-2, 1e-2, COINCIDENT)  # the widest is what a gap near 1e-6 can still spare


def simplify_design(
    space: Space,
    design: CertifiedDesign,
    tol: float,
    deadline: Deadline,
    *,
    flat: bool,
    stationary: bool,
) -> CertifiedDesign:
    """A design with a gap of at most `tol`, like the one given, and with no more points.

    In a `flat` optimum even heavy points may be spare. A `stationary` one has no near copies. If
    it is neither, Newton's method has failed on it, and only its weights are changed.
    """
    if not stationary:
        design = _merge_and_shrink(space, design, tol)
        if not flat:
            return design
    smaller = _drop_lightest(space, design, tol, deadline, flat)
    trials = (
        certify_beside(space, trial, design, tol) for trial in smaller[::-1][:_MOST_CERTIFIED]
    )
    fewer = next((trial for trial in trials if trial.gap <= tol), None)
    found = fewer or design
    is_tidy = found.weights.min() > _NEEDLESS if stationary else fewer is None
    return found if is_tidy else _merge_and_shrink(space, found, tol)


def _drop_lightest(
    space: Space, design: CertifiedDesign, tol: float, deadline: Deadline, flat: bool
) -> list[Iterate]:
    """Ever smaller designs with the same value."""
    smaller, failures = [], 0
    points, weights = drop_dependent(space, design.points, design.weights)
    if len(points) < len(design.points):
        smaller.append(rounded(space, move_support(space, points, weights, FIRM, deadline)))
    least = space.objective.targets.shape[2] / space.stack  # points that can estimate the target
    while failures < min(_MOST_FAILURES, len(points) - 1) and len(smaller) < _MOST_DROPPED:
        lightest = np.argsort(weights, kind="stable")[failures]
        spare = (flat or weights[lightest] <= DUST) and len(points) - 1 >= least
        if not spare or points.size > _MOST_COORDINATES or deadline.expired:
            break
        rest, shares = np.delete(points, lightest, axis=0), np.delete(weights, lightest)
        needed = design.value - _HOPELESS
        trial = move_support(space, rest, shares / shares.sum(), _SOFTNESS, deadline, needed)
        trial = rounded(space, trial)
        if space.value(trial.points, trial.weights) >= design.value - ACCURACY * tol:
            points, weights, failures = trial.points, trial.weights, 0
            smaller.append(trial)
        else:
            failures += 1
    return smaller


def _merge_and_shrink(space: Space, design: CertifiedDesign, tol: float) -> CertifiedDesign:
    """Without the near copies and the dust that the bound can spare, and weighed afresh."""
    for _ in range(_MOST_MERGES):  # with dust gone, points may merge that could not before
        count, design = len(design.points), _merged_once(space, design, tol)
        if len(design.points) == count:
            break
    return design


def _merged_once(space: Space, design: CertifiedDesign, tol: float) -> CertifiedDesign:
    least = design.ceiling - tol
    for radius in _MERGE_RADII:
        points, weights = merge_neighbours(space, design.points, design.weights, radius)
        merged = len(points) < len(design.points)
        if merged:
            points, weights = _estimable(space, points, weights)
        support = support_on(space, points)
        weights = support.shrink(
            weights, design.certificate, ACCURACY * tol, partial(_reaches, support, least)
        )
        kept, value = weights > 0, support.value(weights)
        if value >= (least if kept.sum() < len(design.points) else design.value):
            return replace(design, points=points[kept], weights=weights[kept], value=value)
        if not merged:
            break
    return design


def _estimable(space: Space, points: Array, weights: Array) -> tuple[Array, Array]:
    """Near copies may have spanned a direction between them, which merging has lost.

    A singular design is moved until the target can do without it. Any other is offered the
    reference settings, which span it in a way that a study can realise.
    """
    if space.objective.partial:
        return made_singular(space, points, weights), weights
    if space.value(points, weights) > -np.inf:
        return points, weights
    offered = np.full(len(space.reference), DUST / len(space.reference))
    return np.vstack([points, space.reference]), np.append((1 - DUST) * weights, offered)


def _reaches(support: Support, least: float, weights: Array, _: Certificate) -> bool:
    return support.value(weights) >= least
