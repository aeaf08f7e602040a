"""From an approximate optimum to the ground for a tabu search."""

from functools import partial
from itertools import pairwise

import numpy as np

from optdes.common.arrays import TINY, Array, spread_sample
from optdes.compiled.layout import Layout
from optdes.engine.exact.plan_space import PlanSpace
from optdes.engine.exact.tabu import Ground

_FEW_FACTORS = 4  # with more, a whole setting from a short menu is seldom what a plan lacks
_MENU, _SHORT_MENU, _MENU_FROM_A_TABLE = 200, 30, 1000
# An interval's stations are its ends and quantiles of the optimum. Polishing does the rest.
_STATIONS_IN_ALL, _LEAST_QUANTILES, _MOST_QUANTILES = 40, 5, 15
_WORTH_A_STATION = 0.03  # the share of the observations in the middle of a wide gap
_SAME_STATION = 0.03  # of the span of the quantiles; a walk would shuffle between nearer ones


def ground_for(
    plans: PlanSpace,
    settings: Array,
    shares: Array,
    per_unit: int,
    pinned: Array,
    max_replicates: int | None,
    existing: Layout | None,
) -> Ground:
    """`settings` are those of single observations, and `shares` how much the optimum uses each.

    The `pinned` factors keep to the values that they have in those settings.
    """
    space = plans.space
    compiled, rules = space.compiled, space.compiled.rules
    domain = compiled.by_setting.domain
    free, between = np.arange(len(domain.factors)), np.zeros(0, dtype=int)
    if rules is not None:
        free, between = rules.free, rules.between
    movable = domain.width.copy()
    movable[np.union1d(pinned, np.setdiff1d(np.arange(len(movable)), free)).astype(int)] = 0.0
    costs = partial(compiled.limits.costs, strict=False)
    scale = np.sqrt(shares @ np.square(costs(settings))) + TINY
    seen = np.ones(per_unit) if rules is None or rules.retention is None else rules.retention[0]
    taken = settings[:0]
    if existing is not None and max_replicates is not None and space.information.precision is None:
        taken = existing.points[existing.observations()[0]]

    is_table, quantiles = domain.region.candidates is not None, _STATIONS_IN_ALL // len(movable)
    stations = [
        column[:1] if is_table else np.array(factor.levels) if factor.levels
        else _stations(column, shares, int(np.clip(quantiles, _LEAST_QUANTILES, _MOST_QUANTILES)))
        for factor, column in zip(domain.factors, settings.T)
    ]  # fmt: skip
    if is_table:
        size = _MENU_FROM_A_TABLE
    elif len(domain.boundary) or 1 < len(free) <= _FEW_FACTORS:
        size = _MENU
    else:
        size = _SHORT_MENU * domain.has_intervals
    heavy = np.argsort(-shares, kind="stable")[: size // 2]
    menu = settings[np.union1d(heavy, spread_sample(len(settings), size // 2)) if size else heavy]
    return Ground(
        objective=plans.objective,
        observations=partial(plans.observations, strict=False),
        costs=lambda points: costs(points) / scale,
        least=plans.least,
        domain=domain,
        stations=stations,
        movable=movable,
        free=free,
        between=between,
        menu=np.unique(menu, axis=0),
        precision=space.information.precision,
        seen=seen,
        max_replicates=max_replicates,
        taken=taken,
    )


def _stations(values: Array, shares: Array, count: int) -> Array:
    """The least and the greatest of these values, some quantiles, and a middle that those miss."""
    quantiles = _quantiles(values, shares, count)
    stations = np.unique([values.min(), *quantiles, values.max()])
    # A quadratic in many factors puts so little at the centre that the median can pass it by.
    for low, high in pairwise(stations):
        is_middle = np.abs(values - (low + high) / 2) < (high - low) / 4
        if high - low > np.ptp(quantiles) / 2 and shares @ is_middle > _WORTH_A_STATION:
            stations = np.union1d(stations, _quantiles(values[is_middle], shares[is_middle], 1))
    near = _SAME_STATION * np.ptp(quantiles)
    is_apart = (np.diff(stations, prepend=-np.inf) > near) & (stations[-1] - stations > near)
    return np.append(stations[is_apart], stations[-1])


def _quantiles(values: Array, shares: Array, count: int) -> Array:
    order = np.argsort(values, kind="stable")
    levels = (np.arange(count) + 0.5) / count * shares.sum()
    return values[order].take(np.searchsorted(np.cumsum(shares[order]), levels), mode="clip")
