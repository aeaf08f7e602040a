"""Solve on a few rows, scan all of them, add the worst violators, and repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.common.monitor import Monitor
from optdes.engine.objective import Certificate, CertifiedWeights, Objective
from optdes.engine.stopping import Stop
from optdes.engine.weights.candidates import Candidates
from optdes.engine.weights.simplify import carrying

Solver = Callable[[Objective, Array, Array, Array, float, Deadline], tuple[Array, Certificate]]
_MOST_TIDIED = 6000  # rows


def maximise(
    objective: Objective,
    candidates: Candidates,
    start: Array,
    solver: Solver,
    tol: float,
    monitor: Monitor,
) -> CertifiedWeights:
    """The best weights found before the gap falls to `tol`, time runs out or progress stops.

    The rows in `start` must estimate the targets and allow weights that meet the limits.
    """
    active, weights = start, np.full(len(start), 1 / len(start))
    # With several certificates to choose from, a dropped row would only be violated again.
    keep_all = not objective.is_plain(candidates.costs)
    best: CertifiedWeights | None = None
    accuracy, proven, stalls = 0.03, 1.0, 0
    smallest, idle = np.inf, 0  # the least gap seen, and the rounds since it last halved
    while True:
        rows, costs = candidates.rows(active), candidates.costs[active]
        weights, certificate = solver(objective, rows, costs, weights, accuracy, monitor.deadline)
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
            value = objective.feasible_value(rows, weights, costs)
            found = CertifiedWeights(
                indices=active,
                weights=weights,
                value=value,
                certificate=certificate,
                ceiling=certificate.ceiling(largest),
            )
            before, best = best, found.combined(best) if keep_all else found.tighter(best)
            monitor.record(best.value, best.ceiling)
            stalls = stalls + 1 if before and best.gap > 0.99 * before.gap else 0
            stuck = stalls >= (3 if not len(fresh) else 40)
            if best.gap <= tol or monitor.deadline.expired or stuck:
                return replace(
                    best,
                    stop=Stop.CONVERGED
                    if best.gap <= tol
                    else Stop.TIME_LIMIT
                    if monitor.deadline.expired
                    else Stop.STALLED,
                )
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
