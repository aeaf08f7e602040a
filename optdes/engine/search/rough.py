"""A rough optimum, for a model so large that the true one would take minutes.

Its support runs to thousands of settings, which no second-order method can afford. A few steps of
the multiplicative algorithm on a large sample come within some percent, and certify as much.
"""

import math
from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.common.monitor import Monitor
from optdes.engine.objective import CertifiedDesign
from optdes.engine.search.certify import certify
from optdes.engine.search.space import Space
from optdes.engine.weights import Candidates
from optdes.engine.weights.first_order import DenseDesign
from optdes.engine.weights.multiplicative import multiply
from optdes.regions.grids import product

_WORK = 1.2e8  # settings times q², for a step of some hundredths of a second
_MOST_SAMPLED = 20_000
_LEAST_PER_COLUMN = 60  # settings; chance adds about 5 * sqrt(2 / settings) to the gap
_ROUNDS, _STEPS, _STEPS_IF_DEAR = 4, 12, 3
_NEW_SHARE = 0.01  # of the weight, for the peaks that join the sample after a round
_SOFTNESS = 0.05  # for E, and for the ridge that a target with nuisance parameters needs
_PEAKS = 30
# A prior makes each peak dear, and its sample is small. Only the last search sets the bound.
_PEAKS_UNDER_A_PRIOR, _NEW_SHARE_UNDER_A_PRIOR = (2, 12), 0.15


def rough_design(space: Space, monitor: Monitor, near: Array | None = None) -> CertifiedDesign:
    """It ignores any limits, so its ceiling holds, but its weights may break them.

    Settings `near` the support, if some are known, take the place of the sample.
    """
    size, has_prior = space.objective.size, space.objective.guesses > 1
    affordable = min(int(_WORK / size**2), _MOST_SAMPLED) // space.objective.guesses
    count = max(affordable, _LEAST_PER_COLUMN * size)
    points = _sample(space, count) if near is None else near[spread_sample(len(near), count // 2)]
    steps = _STEPS if len(points) < 2 * affordable or has_prior else _STEPS_IF_DEAR
    early, last = _PEAKS_UNDER_A_PRIOR if has_prior else (_PEAKS, _PEAKS)
    rows, weights = space.candidates(points).matrix, np.full(len(points), 1 / len(points))
    for rounds_left in reversed(range(_ROUNDS)):
        free = Candidates(rows, np.empty((len(points), 0)))
        design = DenseDesign(space.objective, free, weights, _SOFTNESS)
        for _ in range(steps):
            if not monitor.deadline.expired:
                multiply(design)
        weights = design.weights
        certificate = replace(design.certificate, multipliers=np.zeros(len(space.compiled.limits)))
        if not rounds_left or monitor.deadline.expired:
            break
        peaks = certify(space, points, weights, certificate, early)[1]
        points, rows = np.vstack([points, peaks]), np.hstack([rows, space.rows(peaks)])
        share = _NEW_SHARE_UNDER_A_PRIOR if has_prior else _NEW_SHARE
        weights = np.append((1 - share) * weights, np.full(len(peaks), share / len(peaks)))
    return certify(space, points, weights, certificate, last)[0]


def _sample(space: Space, count: int) -> Array:
    """Settings of the levels, ends and middles, with a spread of the rest of the region."""
    domain, rng = space.domain, np.random.default_rng(0)
    spread = domain.grid[
        rng.permutation(len(domain.grid))[: count if domain.is_listed else count // 8]
    ]
    if domain.is_listed:
        return np.vstack([space.reference, spread])
    axes = [f.levels or np.linspace(f.low, f.high, 3) for f in domain.factors]
    if math.prod(map(len, axes)) <= count:
        drawn = product(axes)
    else:
        drawn = np.column_stack([rng.choice(axis, count) for axis in axes])
        # Optimal points favour vertices and edges, which even draws would seldom reach.
        is_pushed = rng.random(drawn.shape) < rng.random((count, 1))
        ends = np.where(rng.random(drawn.shape) < 0.5, domain.factors.low, domain.factors.high)
        drawn = np.unique(np.where(is_pushed & domain.factors.continuous, ends, drawn), axis=0)
    drawn, inside = domain.pull(drawn, domain.width)
    return np.vstack([space.reference, spread, drawn[inside]])
