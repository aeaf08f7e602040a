"""The guesses at which a design is least efficient, searched for over a whole parameter set.

A good design's efficiency ripples, with a dip between any two of its points, while the optimum that
it is measured against changes smoothly. The first is cheap and the second dear. So the optimum is
interpolated for a dense scan, sketched along the descents, and solved for where they come to rest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.engine.search.assessment import LogInformation, design_information
from optdes.engine.search.local_optima import LocalOptima
from optdes.regions.grids import product, sobol
from optdes.uncertainty import ParameterSet

_SCAN_POINTS, _LEAST_SCAN_POINTS = 2000, 200  # over all finite choices, and for each
_MOST_SCAN_AXIS = 300
_CONTENDER = 0.2  # in log efficiency: a descent from the scan gains less than this
_CLOSE_CONTENDER = 0.02  # and from the bottom of the interpolated dip, less than this
_MOST_COMPARED = 100  # starts, among which the copies are dropped
_MOST_DESCENTS = 24  # beside those from the hints
_CHECKED_IN_HASTE = 3  # of their ends, once time has run out
_STRETCH = 8  # L-BFGS-B's first step is as long as the gradient; a stretched box keeps it local
_DIFFERENCE = 1e-5  # of a range: long enough to show above the error of a local optimum
_LOWEST = -1e6  # stands for no information at all, and can be subtracted
_DESCENT = {"ftol": 1e-13, "gtol": 1e-7, "maxfun": 40}
_MOST_CORRECTIONS = 12  # of the interpolation, each by a local optimum; two or three are usual
_SHRINK = 4  # of the trust radius, after a step that the interpolation had misjudged
_BEHIND = 10  # a descent is left once it trails the worst by so many times what it still promises


@dataclass(frozen=True)
class WorstCases:
    """Local minima of a design's log efficiency, worst first, and the local optima's own gap."""

    thetas: Array
    values: Array
    gap: float


def worst_cases(
    design: LogInformation,
    optima: LocalOptima,
    box: ParameterSet,
    hints: Array,
    accuracy: float,
    deadline: Deadline,
) -> WorstCases:
    """Searches the whole set to this `accuracy`. Every dip of a scan is followed, and `hints`.

    After the `deadline`, only those that might be the worst are.
    """
    thetas = np.vstack([box.grid, *filter(optima.knows, hints)])
    values = design(thetas) - optima.values(thetas)
    if box.free.size and values.min() > -np.inf:
        search = _Search(design, optima, box, accuracy, float(values.min()))
        starts = search.starts(thetas[values.argmin()], hints)
        bottoms = search.bottoms(starts)
        ends = [search.descend(t) for t in bottoms if not deadline.expired or search.contends(t)]
        thetas = np.unique(ends or thetas[[values.argmin()]], axis=0)
        if deadline.expired:
            values = design(thetas) - optima.floors(thetas)
            thetas = thetas[np.argsort(values, kind="stable")[:_CHECKED_IN_HASTE]]
    else:
        lowest = np.argsort(values, kind="stable")[: _MOST_DESCENTS + len(hints)]
        thetas = np.unique(thetas[lowest[values[lowest] <= values.min() + _CONTENDER]], axis=0)
    local = optima.at(thetas)
    values = design(thetas) - [optimum.value for optimum in local]
    order = np.argsort(values, kind="stable")
    return WorstCases(thetas[order], values[order], max(optimum.gap for optimum in local))


class _Search:
    """Over the ranges, scaled to the unit cube, for each choice of the other parameters."""

    def __init__(
        self,
        design: LogInformation,
        optima: LocalOptima,
        box: ParameterSet,
        accuracy: float,
        worst: float,
    ) -> None:
        from scipy.interpolate import RBFInterpolator

        self._design, self._optima, self._box = design, optima, box
        self._accuracy, self._worst, self._free = accuracy, worst, box.free
        self._low, self._width = box.low[box.free], (box.high - box.low)[box.free]
        choices, groups = np.unique(self._choice(box.grid), axis=0, return_inverse=True)
        self._standards: dict[bytes, Callable[[Array], Array]] = {}
        self._samples = []
        for group in range(len(choices)):
            nodes = np.unique(box.grid[groups == group], axis=0)
            fitted = RBFInterpolator(self._unit(nodes), optima.values(nodes), kernel="cubic")
            self._standards[self._choice(nodes)[0].tobytes()] = fitted
            self._samples.append(nodes[0])

    def _choice(self, thetas: Array) -> Array:
        return np.delete(thetas, self._free, axis=1)

    def _standard(self, theta: Array) -> Callable[[Array], Array]:
        """The interpolated optimum over the ranges, with this guess's other parameters."""
        return self._standards[self._choice(theta[None])[0].tobytes()]

    def _unit(self, thetas: Array) -> Array:
        return (thetas[:, self._free] - self._low) / self._width

    def _placed(self, theta: Array, unit: Array) -> Array:
        """The guess moved to these places; a coordinate that stays keeps every digit."""
        thetas, moved = np.tile(theta, (len(unit), 1)), self._low + unit * self._width
        thetas[:, self._free] = np.where(unit == self._unit(theta[None]), theta[self._free], moved)
        return thetas

    def _estimate(self, theta: Array, unit: Array) -> Array:
        """The log efficiency at these places, against the interpolated optimum."""
        standard = self._standard(theta)
        return np.maximum(self._design(self._placed(theta, unit)), _LOWEST) - standard(unit)

    def starts(self, lowest: Array, hints: Array) -> Array:
        """The lowest guess known, the hints, and the dips of a dense scan, without copies."""
        unit = _scan(len(self._free), max(_SCAN_POINTS // len(self._samples), _LEAST_SCAN_POINTS))
        near, dips, depths = _neighbours(unit), [], []
        for theta in self._samples:
            values = self._estimate(theta, unit)
            is_dip = values <= values[near].min(axis=1)
            dips.append(self._placed(theta, unit[is_dip]))
            depths.append(values[is_dip])
        values = np.concatenate(depths)
        order = np.argsort(values, kind="stable")[:_MOST_COMPARED]
        order = order[values[order] <= values.min() + _CONTENDER]
        starts = np.vstack([lowest, hints, np.vstack(dips)[order]])
        starts = starts[self._box.leaders(starts) == np.arange(len(starts))]
        return starts[: 1 + len(hints) + _MOST_DESCENTS]

    def bottoms(self, starts: Array) -> Array:
        """Where the estimate is least near each start, lowest first. A solved guess stays."""
        level = np.zeros(len(self._free))
        ends = [t if self._optima.knows(t) else self._step(t, level, 1.0)[0] for t in starts]
        thetas = np.array(sorted(ends, key=self._estimate_at))
        return thetas[self._box.leaders(thetas) == np.arange(len(thetas))]

    def contends(self, theta: Array) -> bool:
        return self._estimate_at(theta) < self._worst + _CLOSE_CONTENDER

    def _estimate_at(self, theta: Array) -> float:
        return float(self._estimate(theta, self._unit(theta[None]))[0])

    def descend(self, theta: Array) -> Array:
        """To the bottom of a dip. Each local optimum corrects the interpolation's slope."""
        (value, slope), radius = self._measure(theta), 1.0
        for _ in range(_MOST_CORRECTIONS):
            self._worst = min(self._worst, value)
            trial, promised = self._step(theta, slope, radius)
            if promised <= max(self._accuracy, (value - self._worst) / _BEHIND):
                break
            reached, other = self._measure(trial)
            if value - reached < promised / _SHRINK:
                radius = np.abs(self._unit(trial[None]) - self._unit(theta[None])).max() / _SHRINK
            if reached < value:
                theta, value, slope = trial, reached, other
        return theta

    def _measure(self, theta: Array) -> tuple[float, Array]:
        """The log efficiency against a sketch, and the slope by which the estimate is off."""
        (local,), optima = self._optima.sketches(theta[None]), self._optima
        # The envelope theorem spares the neighbours' optima, unless the optimum is singular.
        best = optima.values
        if local.regular:
            best = design_information(optima.compiled, local.points, local.weights)  # type: ignore[assignment]
        standard = self._standard(theta)
        _, slope = _with_slope(
            lambda x: standard(x) - best(self._placed(theta, x)), self._unit(theta[None])[0]
        )
        return float(self._design(theta[None])[0]) - local.value, slope

    def _step(self, theta: Array, slope: Array, radius: float) -> tuple[Array, float]:
        """The lowest point of the corrected estimate within this radius, and the fall to it."""
        from scipy.optimize import minimize

        origin = self._unit(theta[None])[0].clip(0, 1)

        def estimate(stretched: Array) -> tuple[float, Array]:
            unit = stretched / _STRETCH
            value, gradient = _with_slope(lambda x: self._estimate(theta, x), unit)
            return value + slope @ (unit - origin), (gradient + slope) / _STRETCH

        bounds = _STRETCH * np.c_[origin - radius, origin + radius].clip(0, 1)
        start = _STRETCH * origin
        answer = minimize(
            estimate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_DESCENT
        )
        fall = float(self._estimate(theta, origin[None])[0] - answer.fun)
        return self._placed(theta, answer.x[None] / _STRETCH)[0], fall


def _with_slope(function: Callable[[Array], Array], unit: Array) -> tuple[float, Array]:
    steps = _DIFFERENCE * np.eye(len(unit))
    up, down = np.minimum(unit + steps, 1), np.maximum(unit - steps, 0)
    values = function(np.vstack([unit, up, down]))
    above, below = np.split(values[1:], 2)
    return float(values[0]), (above - below) / (up - down).diagonal()


def _scan(size: int, count: int) -> Array:
    """About so many points of the unit cube, its faces included."""
    each = min(int(count ** (1 / size)), _MOST_SCAN_AXIS)
    if each >= 3:
        return product([np.linspace(0, 1, each)] * size)
    return np.unique((2 * sobol(count, size) - 0.5).clip(0, 1), axis=0)


def _neighbours(unit: Array) -> Array:
    from scipy.spatial import KDTree

    return KDTree(unit).query(unit, 2 * unit.shape[1] + 1)[1]
