"""How closely a model's differential equations must be solved, and the error that is left."""

from dataclasses import replace

import numpy as np

from optdes.common.arrays import Array, spread_sample
from optdes.common.linalg import column_sizes, whitening
from optdes.errors import OptdesError, listing
from optdes.models import Regression

# A state is followed ever further down only if that matters, as under a proportional error, or
# where a population grows back from very little. Each further decade costs steps.
_FLOORS = 1e-5, 1e-9, 1e-15, 1e-30, 1e-60, 1e-120
_GOAL = 1e-8  # in an observation's information, relative to the largest
_WORTHWHILE = 3  # the least fall in the error for which a lower floor is kept
_LOST = 1e-3  # with a larger error the solution has not been found yet, or a design would be noise
_SETTINGS = 1000


def accurate_enough(regression: Regression, grid: Array, thetas: Array) -> Regression:
    """With the highest floor at which a tighter solve changes the information no more."""
    if regression.solver is None:
        return regression
    points = regression.nodes.completed(
        grid[spread_sample(len(grid), _SETTINGS // len(regression.nodes) + 1)]
    )
    best, least = regression, _change(regression, points, thetas)
    for floor in _FLOORS:
        if least <= _GOAL:
            break
        trial = regression.with_accuracy(replace(regression.solver.accuracy, floor=floor))
        try:
            change = _change(trial, points, thetas)
        except OptdesError:  # rounding in the rates allows no lower floor
            break
        if change < least / _WORTHWHILE:
            best, least = trial, change
        elif least < _LOST:
            break
    return best


def _rows(regression: Regression, points: Array, thetas: Array) -> tuple[Array, Array]:
    """Those of the usual solve and of the tighter, with each column scaled to a size of 1."""
    (f, logs), (fine, fine_logs) = (
        x.intensity(points, thetas, strict=False) for x in (regression, regression.tighter)
    )
    with np.errstate(all="ignore"):
        shifts = np.where(np.isfinite(fine_logs), fine_logs, -np.inf).max(axis=1, keepdims=True)
        rows = f * np.exp((logs - shifts) / 2)[..., None]
        fine = fine * np.exp((fine_logs - shifts) / 2)[..., None]
    sizes = column_sizes(np.nan_to_num(fine, posinf=0.0, neginf=0.0))[:, None]
    return rows / sizes, fine / sizes


def _change(regression: Regression, points: Array, thetas: Array) -> float:
    rows, fine = _rows(regression, points, thetas)
    is_defined, stays_defined = np.isfinite(rows), np.isfinite(fine)
    if (is_defined != stays_defined).any() or not rows[is_defined].any():
        return np.inf
    return float(np.abs(rows[is_defined] ** 2 - fine[is_defined] ** 2).max())


def solver_error(regression: Regression, anchors: Array, thetas: Array, columns: Array) -> float:
    """The error of the anchors' whitened rows. A model that it ruins is refused."""
    if regression.solver is None:
        return 0.0
    points = regression.nodes.completed(anchors)
    rows, fine = (x[:, :, columns] for x in _rows(regression, points, thetas))
    transform = whitening(rows)
    errors = np.nan_to_num(np.linalg.norm((fine - rows) @ transform, axis=2), nan=np.inf)
    guess, place = np.unravel_index(errors.argmax(), errors.shape)
    if errors.max() < _LOST:
        return float(errors.max())
    changed = regression.describe(thetas[guess])
    when = f" when the parameters are {changed}" if changed else ""
    if np.abs(fine - rows).max() < _LOST:
        weakest = np.linalg.svd(rows[guess])[2][-1]
        tied = listing(regression.names[j] for j in columns[np.abs(weakest) > _LOST])
        raise OptdesError(
            f"The parameters {tied} change the mean in the same way{when}, to within the error of "
            "solving the equations, so no design can tell them apart. Replace one of them by a "
            "number, combine them into one, or change beta."
        )
    raise OptdesError(
        "The equations cannot be solved accurately at "
        f"{regression.variables.describe(points[place])}{when}: a tighter solve gives another "
        "answer. That happens where a state has all but vanished and the error is in proportion "
        "to it, or where the solution is chaotic. Give an error that remains at a mean of 0, or "
        "shorten the range of time."
    )
