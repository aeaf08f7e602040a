"""Anchors: settings that span the information, found even where a steep intensity hides them."""

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.common.linalg import spanning_rows
from optdes.common.spanning import prospect
from optdes.compiled.domain import Domain
from optdes.compiled.grouping import Grouping
from optdes.compiled.information import LOG_RANGE, UnitInformation
from optdes.compiled.maximisation import find_peaks
from optdes.errors import OptdesError
from optdes.models import Regression

_PROBE_POINTS = 200
_BLOCK = 16_384  # settings at a time, so that no temporary is as large as the result
_LISTED_AT_ONCE = 1_000_000  # numbers in the rows; fresh memory for more costs as much as the work
_MOST_FACTORISED = 5_000_000  # numbers; pivoting among more takes seconds
_MOST_PASSES = 12  # and one for each parameter, since a pass may move just one anchor
_WORTHWHILE_GAIN = 0.05  # in log volume per anchor; they only have to condition the rows
_FINEST_SHARE = 1e-12  # of a range: the first step of a line through an anchor
_FINEST_DIGITS = 1e-11  # of a coordinate; shorter steps would differ by rounding alone
_STEEP = 30  # over this range of log intensity the grid's best row drowns the rest in rounding
_SUMMITS = 16  # starts of the climb to the top of a steep intensity, and 1 over its first step
_LOWEST_LOG = -1e100  # stands for a zero intensity, and can be subtracted
_BESIDE_POLE = 1e-9  # of the range: where a term's value on a break is compared
_POLE_RATIO = 1e4  # no bounded term grows by this much over that distance


def probe_points(domain: Domain, anchors: Array) -> Array:
    """The anchors and a sample of the grid, which show what terms are collinear."""
    return np.vstack([domain.grid[spread_sample(len(domain.grid), _PROBE_POINTS)], anchors])


def relative_rows(regression: Regression, points: Array, theta: Array) -> tuple[Array, float]:
    """Information rows over the root of the largest intensity, and the log of that intensity.

    Each setting has a row for every node of the observed variables.
    """
    nodes, points = regression.nodes, regression.nodes.completed(points)
    rows, logs = np.empty((len(points), len(regression.names))), np.empty(len(points))
    for start in range(0, len(points), _BLOCK):
        part = slice(start, start + _BLOCK)
        f, log_intensity = regression.intensity(points[part], theta[None])
        rows[part], logs[part] = f[0], log_intensity[0]
    if len(nodes) > 1:
        logs += np.resize(np.log(nodes.masses), len(logs))
    shift = float(np.nan_to_num(logs.max(), neginf=0.0))
    rows *= np.exp((logs - shift) / 2)[:, None]
    return rows, shift


def find_anchors(regression: Regression, domain: Domain, theta: Array) -> Array:
    """About p settings that span the information at this guess with a large volume."""
    if domain.is_listed:
        return _spanning(regression, domain.grid, theta)
    pool = np.vstack([domain.grid, _summits(regression, domain, theta)])
    anchors, log_volume = pool[:0], -np.inf
    for _ in range(_MOST_PASSES + len(regression.names)):
        rows, shift = relative_rows(regression, pool, theta)
        pool = regression.nodes.repeated(pool)
        if rows.size > _MOST_FACTORISED:
            spanning = prospect(rows)[0]
            pool, rows = pool[spanning], rows[spanning]
        chosen, reached = spanning_rows(rows)
        reached += len(chosen) * shift / 2
        if reached < log_volume + _WORTHWHILE_GAIN * len(chosen):
            break
        anchors, log_volume = pool[chosen], reached
        # The strongest come first, in case there is no room for lines through all.
        through = anchors[np.argsort(-np.abs(rows[chosen]).max(axis=1), kind="stable")]
        finest = np.maximum(_FINEST_SHARE * domain.width, _FINEST_DIGITS * np.abs(through))
        pool = domain.around(through, finest, ratio=4)
    return anchors


def _spanning(regression: Regression, points: Array, theta: Array) -> Array:
    """Anchors among these settings; for a long list, among the anchors of its parts."""
    parts = len(points) * len(regression.nodes) * len(regression.names) // _LISTED_AT_ONCE
    if parts > 1:
        chosen = [_spanning(regression, part, theta) for part in np.array_split(points, parts)]
        points = np.vstack(chosen)
    return points[prospect(relative_rows(regression, points, theta)[0])[0] // len(regression.nodes)]


def spanning_units(regression: Regression, grouping: Grouping, units: Array, theta: Array) -> Array:
    """A few of these atoms that span their information at this guess with a large volume."""
    logs = regression.intensity(grouping.settings(units), theta[None])[1]
    shifts = np.clip(logs.max(axis=1), -LOG_RANGE, LOG_RANGE)
    columns = np.append(np.arange(len(regression.names)), regression.estimated_variances)
    information = UnitInformation(regression, theta[None], shifts, columns)
    rows = grouping.stacks(information, units, None)[0].reshape(-1, len(columns))
    # Rounding that centring leaves in a term must not pass for information.
    rows[:, : len(regression.names)] *= grouping.contrasts_at(regression, units, theta).any(axis=0)
    return units[np.unique(prospect(rows)[0] // grouping.stack)]


def _summits(regression: Regression, domain: Domain, theta: Array) -> Array:
    """The peaks of a steep intensity. In logarithms its slope shows from any distance."""

    def height(points: Array, strict: bool = True) -> Array:
        return np.maximum(regression.intensity(points, theta[None], strict)[1][0], _LOWEST_LOG)

    def scales(points: Array) -> Array:
        return np.tile(domain.width / _SUMMITS, (len(points), 1))

    if np.ptp(height(domain.grid)) < _STEEP:
        return domain.grid[:0]
    return find_peaks(domain, height, scales, domain.grid[:0], _SUMMITS)[0]


def check_poles(regression: Regression, domain: Domain, theta: Array) -> None:
    """Refuse a term that is infinite between two floats, where evaluating it cannot tell."""

    def sizes(points: Array) -> Array:
        f = regression.linearise(regression.for_each_response(points), theta[None])[1][0]
        return np.abs(f).reshape(len(points), regression.responses_per_run, f.shape[1]).max(axis=1)

    for axis, roots in domain.breaks.items():
        on_break = domain.grid[np.isin(domain.grid[:, axis], roots)]
        step = _BESIDE_POLE * domain.width * (np.arange(len(domain.width)) == axis)
        beside = np.fmax(sizes(on_break + step), sizes(on_break - step))
        for row, term in np.argwhere((sizes(on_break) > _POLE_RATIO * beside) & (beside > 0))[:1]:
            remedy = regression.coding_reminder([term]) or "Narrow the region or shift the term."
            raise OptdesError(
                f"The term {regression.names[term]} is infinite at "
                f"{domain.factors.describe(on_break[row])}. {remedy}"
            )
