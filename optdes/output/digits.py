"""Settings printed with the digits that they need, so that a printed design is the design.

Seven digits usually do. A setting just below a jump needs more, and so does a singular design.
"""

import numpy as np
import pandas as pd

from optdes.common.arrays import Array
from optdes.common.display import ALL_DIGITS, number, with_digits
from optdes.compiled.problem import CompiledProblem
from optdes.design import Design

# The change in a row that rounding its setting may make. A singular design estimates its target
# only if its rows keep to it within 1e-7.
_UNNOTICED, _UNNOTICED_IF_SINGULAR = 1e-4, 1e-9


def printed_settings(compiled: CompiledProblem, points: Array) -> pd.DataFrame:
    """These settings as text, with a column for each factor."""
    frame = compiled.regression.factors.frame(points)
    return with_digits(frame, _needed_digits(compiled, points, _UNNOTICED))


def printed_design(compiled: CompiledProblem, points: Array, weights: Array) -> Design:
    """The design on these settings, which prints with the digits that it needs."""
    factors = compiled.regression.factors
    design = Design.sorted(factors, points, weights)
    is_singular = compiled.is_singular(design.encoded(factors))
    tolerance = _UNNOTICED_IF_SINGULAR if is_singular else _UNNOTICED
    design._digits = _needed_digits(compiled, design.encoded(factors), tolerance)
    return design


def _needed_digits(compiled: CompiledProblem, points: Array, tolerance: float) -> Array:
    """For each coordinate: the fewest with which its setting's rows and costs stay as they are."""
    regression, thetas = compiled.regression, compiled.scenario.representatives
    shifts = np.nan_to_num(regression.intensity(points, thetas)[1].max(axis=1), neginf=0.0)

    def rows(settings: Array) -> Array:
        f, logs = regression.intensity(regression.nodes.completed(settings), thetas, strict=False)
        with np.errstate(all="ignore"):
            each = f * np.exp((logs - shifts[:, None]) / 2)[:, :, None]
        each = each.reshape(len(each), len(settings), len(regression.nodes) * f.shape[2])
        return np.hstack([*each, compiled.limits.costs(settings, strict=False)])

    exact = rows(points)
    allowed = tolerance * np.abs(np.vstack([exact, rows(compiled.by_setting.anchors)])).max(axis=0)

    def is_changed(settings: Array, chosen: Array) -> Array:
        return ~(np.abs(rows(settings) - exact[chosen]) <= allowed).all(axis=1)

    digits = np.tile([factor.digits for factor in regression.factors], (len(points), 1))
    for j, factor in enumerate(regression.factors):
        while factor.levels and digits[0, j] < ALL_DIGITS:  # until each prints as its own level
            read = _read_back(points[:, j], digits[:, j])
            if (factor.nearest_level(read) == factor.nearest_level(points[:, j])).all():
                break
            digits[:, j] += 1
    chosen = np.arange(len(points))
    for _ in range(ALL_DIGITS):
        read = _read_back(points[chosen], digits[chosen])
        changed = is_changed(read, chosen)
        chosen, read = chosen[changed], read[changed]
        if not len(chosen):
            break
        # The coordinates that change the rows by themselves get a digit more, or else all do.
        is_blamed = read != points[chosen]
        alone = np.zeros_like(is_blamed)
        for j in np.flatnonzero(is_blamed.any(axis=0)).tolist():
            trial = points[chosen]
            trial[:, j] = read[:, j]
            alone[:, j] = is_changed(trial, chosen)
        digits[chosen] += np.where(alone.any(axis=1, keepdims=True), alone, is_blamed)
    return digits


def _read_back(values: Array, digits: Array) -> Array:
    """What a reader gets from these numbers, printed to so many digits."""
    texts = map(number, values.ravel().tolist(), digits.ravel().tolist())
    return np.array(list(map(float, texts))).reshape(values.shape)
