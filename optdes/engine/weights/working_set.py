"""Solve on a few rows, scan all of them, add the worst violators, and repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.monitor import Monitor
from optdes.compiled.feasibility import feasible_value
from optdes.engine.objective import Certificate, Expansion, Objective
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.simplify import carrying, reduced, settled
from optdes.engine.weights.solution import Solution

Solver = Callable[[Objective, Array, Array, Array, float, Monitor], tuple[Array, Certificate]]
_MOST_TIDIED = 6000  # rows


def maximise(
    objective: Objective,
    candidates: Candidates,
    start: Array,
    solver: Solver,
    tol: float,
    monitor: Monitor,
) -> Solution:
    """The best weights found before the gap falls to `tol`, time runs out or progress stops.

    The rows in `start` must estimate the targets and allow weights that meet the limits.
    """
    active, weights = start, np.full(len(start), 1 / len(start))
    # With several certificates to choose from, a dropped row would only be violated again.
    keep_all = not objective.is_plain(candidates.costs)
    best: Solution | None = None
    accuracy, proven, stalls = 0.03, 1.0, 0
    smallest, idle = np.inf, 0  # the least gap seen, and the rounds since it last halved
    while True:
        rows, costs = candidates.rows(active), candidates.costs[active]
        weights, certificate = solver(objective, rows, costs, weights, accuracy, monitor)
        sensitivities = certificate.sensitivity(rows, costs)
        level = float(sensitivities.max())
        most = max(
            4 * objective.size, 40, int(np.count_nonzero(weights > weights.max() / 100)) // 2
        )
        largest, fresh = candidates.glance(certificate, level, most)
        fresh = fresh[(fresh[:, None] != active).all(axis=1)]
        gap = float(np.log(largest / level)) if level > 0 else 0.0
        # A full scan pays only once the shortlist has little more to give.
        if (
            gap <= max(proven / 100, tol / 4)
            or not len(fresh)
            or idle > 5
            or monitor.deadline.expired
        ):
            largest, fresh = candidates.search(certificate, level, most)
            fresh = fresh[(fresh[:, None] != active).all(axis=1)]
            value = feasible_value(objective, rows, weights, costs)
            found = Solution(active, weights, value, certificate, certificate.ceiling(largest))
            before, best = best, found.better(best, mix=keep_all)
            monitor.record(best.value, best.ceiling)
            stalls = stalls + 1 if before and best.gap > 0.99 * before.gap else 0
            stuck = stalls >= (3 if not len(fresh) else 40)
            if best.gap <= tol or monitor.deadline.expired or stuck:
                return best
            gap = proven = min(found.gap, 1.0)
            if not len(fresh):
                accuracy, gap = accuracy / 10, 0.0
        smallest, idle = (gap, 0) if 0 < gap < smallest / 2 else (smallest, idle + 1)
        accuracy = min(accuracy, max(gap / 50 / (1 + idle), tol / 10))
        # Dropping boldly keeps the steps cheap; a row dropped in error returns with the next scan.
        kept = carrying(rows, weights / 30, sensitivities) | (weights > weights.max() / 10)
        if np.count_nonzero(kept) < 2 * objective.size:
            kept[np.argsort(-weights, kind="stable")[: 2 * objective.size]] = True
        if idle > 3:
            # Where many designs are optimal, dropped rows can come and go for ever.
            kept |= sensitivities > level * (1 - 100 * gap)
        if keep_all or stalls > 2:
            kept |= np.isin(active, start)
            kept[np.argsort(-sensitivities, kind="stable")[: (6 + stalls) * most]] = True
        active = np.concatenate([active[kept], fresh])
        weights = np.concatenate([weights[kept] / weights[kept].sum(), np.zeros(len(fresh))])


def tidied(
    objective: Objective, candidates: Candidates, found: Solution, tol: float, monitor: Monitor
) -> Solution:
    """The solution on a small support, certified again by its own gradient where it has one."""
    if len(found.support) > _MOST_TIDIED:
        return found
    rows, costs = candidates.rows(found.support), candidates.costs[found.support]
    enough = max(tol, found.gap + 1e-9)
    # Optimising again removes dust, but may drift to an optimum that these rows alone allow.
    for thorough in (True, False)[monitor.deadline.expired :]:
        if thorough:
            weights, value = settled(objective, rows, costs, found, tol)
        else:
            weights = reduced(rows, costs, found.weights, found.weights > 0)
            value = feasible_value(objective, rows, weights, costs)
        kept = weights > 0
        tidy = replace(found, support=found.support[kept], weights=weights[kept], value=value)
        own = _recertified(objective, candidates, tidy, tol)
        if own is not None and own.gap <= enough:
            return own
        if not objective.is_plain(costs) and tidy.gap <= enough:
            return tidy
    used = found.weights > 0
    return replace(found, support=found.support[used], weights=found.weights[used])


def _recertified(
    objective: Objective, candidates: Candidates, found: Solution, tol: float
) -> Solution | None:
    """The design with its own gradient for a certificate, or None if it is not regular."""
    rows, costs = candidates.rows(found.support), candidates.costs[found.support]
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
