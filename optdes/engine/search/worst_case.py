"""The guesses at which a design is least efficient, searched for over a whole parameter set."""

from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.common.deadline import Deadline
from optdes.engine.search.assessment import LogInformation, design_information
from optdes.engine.search.local_optima import LocalOptima
from optdes.uncertainty import ParameterSet

_CONTENDER = 0.2  # in log efficiency: a descent from a grid point gains less than this
_MOST_COMPARED = 40  # starts, among which the copies are dropped
_MOST_DESCENTS = 8  # beside those from the hints
_STRETCH = 8  # L-BFGS-B's first step is as long as the gradient; a stretched box keeps it local
_DIFFERENCE = 1e-5  # of a range: long enough to show above the error of a local optimum
_LOWEST = -1e6  # stands for no information at all, and can be subtracted
# Each value costs a local optimum, and near a minimum the error is the square of the gradient.
_DESCENT = {"ftol": 1e-11, "gtol": 2e-6, "maxfun": 30}


@dataclass(frozen=True)
class WorstCases:
    """Local minima of a design's log efficiency, worst first, and the local optima's own gap."""

    thetas: Array
    values: Array
    gap: float


def worst_cases(
    design: LogInformation, optima: LocalOptima, box: ParameterSet, hints: Array, deadline: Deadline
) -> WorstCases:
    """Searches the whole set: every local minimum on a grid of it, and `hints`, are followed."""
    thetas = np.vstack([box.grid, hints])
    values = design(thetas) - optima.values(thetas)
    starts = np.flatnonzero(np.append(box.local_minima(values[: len(box.grid)]), [1] * len(hints)))
    starts = starts[np.argsort(values[starts], kind="stable")]
    starts = starts[values[starts] <= values.min() + _CONTENDER][: _MOST_COMPARED + len(hints)]
    distinct = box.leaders(thetas[starts]) == np.arange(len(starts))
    found = list(thetas[starts[distinct][: _MOST_DESCENTS + len(hints)]])
    if box.free.size and values.min() > -np.inf:
        found += [_descend(design, optima, box, theta) for theta in found if not deadline.expired]
    thetas = np.unique(found, axis=0)
    local = optima.at(thetas)
    values = design(thetas) - [optimum.value for optimum in local]
    order = np.argsort(values, kind="stable")
    return WorstCases(thetas[order], values[order], max(optimum.gap for optimum in local))


def _descend(design: LogInformation, optima: LocalOptima, box: ParameterSet, theta: Array) -> Array:
    from scipy.optimize import minimize

    free, low, width = box.free, box.low[box.free], (box.high - box.low)[box.free]
    origin = (theta[free] - low) / width

    def place(unit: Array) -> Array:
        thetas = np.tile(theta, (len(unit), 1))
        thetas[:, free] = np.where(unit == origin, theta[free], low + unit * width)
        return thetas

    def log_efficiency(stretched: Array) -> tuple[float, Array]:
        unit = stretched / _STRETCH
        steps = _DIFFERENCE * np.eye(len(unit))
        up, down = np.minimum(unit + steps, 1), np.maximum(unit - steps, 0)
        thetas = place(np.vstack([unit, up, down]))
        (local,) = optima.at(thetas[:1])
        # The envelope theorem spares the neighbours' optima, unless the optimum is singular.
        best = (
            design_information(optima.compiled, local.points, local.weights)
            if local.regular
            else optima.values
        )
        values = np.maximum(design(thetas), _LOWEST) - best(thetas)
        above, below = np.split(values[1:], 2)
        return values[0], (above - below) / (_STRETCH * (up - down).diagonal())

    answer = minimize(
        log_efficiency,
        _STRETCH * origin,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, _STRETCH)] * len(free),
        options=_DESCENT,
    )
    return place(answer.x[None] / _STRETCH)[0]
