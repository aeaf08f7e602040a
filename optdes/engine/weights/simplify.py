"""A small support with no dust, from weights that a solver has spread about."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from optdes.common.arrays import Array, squared_norms
from optdes.common.deadline import Deadline
from optdes.compiled.feasibility import within_limits
from optdes.engine.objective import Certificate, CertifiedWeights, Expansion, Objective, stacks
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.newton import newton_weights


def independent_weights(rows: Array, costs: Array, weights: Array) -> Array:
    """Weights with the same information and mean costs on independent rows (Carathéodory)."""
    gram = 1.0 + costs @ costs.T
    for matrix in stacks.flat(rows):
        gram += np.square(matrix @ matrix.T.copy()) / len(rows)
    lengths = np.sqrt(gram.diagonal())
    factor, order, rank, _ = lapack.dpstrf(gram / np.outer(lengths, lengths), tol=1e-13)
    if rank == len(weights):
        return weights
    from scipy.optimize import nnls

    moments = np.triu(factor[:rank])[:, np.argsort(order)] * lengths
    try:
        sparse = nnls(moments, moments @ weights, maxiter=30 * len(weights))[0]
    except RuntimeError:
        return weights
    return sparse / sparse.sum()


def carrying(rows: Array, weights: Array, sensitivities: Array) -> Array:
    """Which rows hold real weight: at the optimum either the weight or the slack vanishes."""
    influence = weights * np.maximum(squared_norms(stacks.end_to_end(rows)).max(axis=0), 1.0)
    return influence > np.maximum(1e-1 * (1 - sensitivities / sensitivities.max()), 1e-8)


def reduced(rows: Array, costs: Array, weights: Array, kept: Array) -> Array:
    """The weights on as few of the `kept` rows as carry their information, and zero elsewhere."""
    fewer = np.zeros(len(weights))
    fewer[kept] = independent_weights(
        rows[:, kept], costs[kept], weights[kept] / weights[kept].sum()
    )
    fewer[fewer < 1e-12] = 0.0
    return within_limits(fewer / fewer.sum(), costs)


def _selections(rows: Array, costs: Array, weights: Array, certificate: Certificate) -> list[Array]:
    """Guesses at the true support, the boldest first."""
    bold = carrying(rows, weights, certificate.sensitivity(rows, costs))
    return [kept for kept in (bold, weights > 1e-7, weights > 1e-11) if kept.any()]


def trimmed(
    objective: Objective,
    rows: Array,
    costs: Array,
    weights: Array,
    certificate: Certificate,
    tol: float,
) -> Array:
    """The same design, to within `tol`, with exact zeros for the rows it can do without."""
    value = objective.feasible_value(rows, weights, costs)
    for kept in _selections(rows, costs, weights, certificate):
        trial = reduced(rows, costs, weights, kept)
        if objective.feasible_value(rows, trial, costs) >= value - tol:
            return trial
    return weights


def settled(
    objective: Objective, rows: Array, costs: Array, found: CertifiedWeights, tol: float
) -> tuple[Array, float]:
    """Weights on a small support without dust that are as good as those found, and their value."""

    def optimised(start: Array, kept: Array) -> tuple[Array, float] | None:
        weights, g, a = np.zeros(len(start)), rows[:, kept], costs[kept]
        start = start[kept] / start[kept].sum()
        weights[kept], certificate = newton_weights(objective, g, a, start, tol / 100, Deadline())
        value = objective.feasible_value(g, weights[kept], a)
        # A row with little weight adds little value, but without it the gradient may not certify.
        gap = certificate.ceiling(certificate.sensitivity(rows, costs).max()) - value
        holds = gap < max(tol / 2, found.gap) or not objective.is_regular(g, weights[kept], a)
        return (weights, value) if value > found.value - tol / 50 and holds else None

    trials = (
        optimised(found.weights, kept)
        for kept in _selections(rows, costs, found.weights, found.certificate)
    )
    best = next(filter(None, trials), (found.weights, found.value))
    for _ in range(4):
        weights = reduced(rows, costs, best[0], best[0] > 0)
        if weights[best[0] > 0].min() > 1e-4 * weights.max():
            break
        choices = {
            kept.sum(): kept
            for share in (1e-4, 1e-6, 0)
            if (kept := weights > share * weights.max()).any()
        }
        fewer = (
            optimised(weights, kept)
            for count, kept in choices.items()
            if count < np.count_nonzero(best[0])
        )
        if (trial := next(filter(None, fewer), None)) is None:
            value = objective.feasible_value(rows, weights, costs)
            return (weights, value) if value > best[1] - tol / 100 else best
        best = trial
    return best


NO_WEIGHT = 1e-12
_MOST_TIDIED = 6000


def simplify_weights(
    objective: Objective,
    candidates: Candidates,
    found: CertifiedWeights,
    tol: float,
    deadline: Deadline,
) -> CertifiedWeights:
    """The solution on a small support, certified again by its own gradient where it has one."""
    if len(found.indices) > _MOST_TIDIED:
        return found
    rows, costs = candidates.rows(found.indices), candidates.costs[found.indices]
    enough = max(tol, found.gap + 1e-9)
    # Optimising again removes dust, but may drift to an optimum that these rows alone allow.
    for thorough in (True, False)[deadline.expired :]:
        if thorough:
            weights, value = settled(objective, rows, costs, found, tol)
        else:
            weights = reduced(rows, costs, found.weights, found.weights > 0)
            value = objective.feasible_value(rows, weights, costs)
        kept = weights > 0
        tidy = replace(found, indices=found.indices[kept], weights=weights[kept], value=value)
        own = _recertified(objective, candidates, tidy, tol)
        if own is not None and own.gap <= enough:
            return own
        if not objective.is_plain(costs) and tidy.gap <= enough:
            return tidy
    used = found.weights > 0
    return replace(found, indices=found.indices[used], weights=found.weights[used])


def _recertified(
    objective: Objective, candidates: Candidates, found: CertifiedWeights, tol: float
) -> CertifiedWeights | None:
    """The design with its own gradient for a certificate, or None if it is not regular."""
    rows, costs = candidates.rows(found.indices), candidates.costs[found.indices]
    at = Expansion(objective, rows, found.weights, costs)
    if min(found.value, at.value) == -np.inf or not objective.is_regular(
        rows, found.weights, costs
    ):
        return None
    own, before = at.certificate(), np.exp(found.ceiling - found.certificate.reference)
    largest = candidates.cap(own, found.certificate, before)
    if own.ceiling(largest) - found.value > tol / 2:
        largest, _ = candidates.search(own, own.sensitivity(rows, costs).max(), 1)
    return replace(found, certificate=own, ceiling=own.ceiling(largest))
