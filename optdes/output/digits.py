"""Settings printed with the digits that they need, so that a printed design is the design.

Four digits usually do. A setting beside a jump needs more, as does one that rounding would move out
of the region. So do a singular design, and one that only just meets a limit.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from optdes.common.arrays import Array
from optdes.common.display import (
    ALL_DIGITS,
    DECIMALS,
    FEW_DECIMALS,
    first_digits,
    number,
    with_digits,
)
from optdes.compiled.problem import CompiledProblem
from optdes.design import Design
from optdes.inputs.factors import Factor

# The change in a row that rounding its setting may make. At an optimum the loss is about its
# square. A singular design estimates its target only if its rows keep to it within 1e-7.
_UNNOTICED, _UNNOTICED_IF_SINGULAR = 2e-3, 1e-9
_UNNOTICED_IN_A_LIMIT = 1e-5  # a tenth of the amount by which `evaluate` lets a design miss one
_SLACK = 0.01  # a limit that is met with this much room survives any rounding


def printed_settings(compiled: CompiledProblem, points: Array) -> pd.DataFrame:
    """These settings as text, with a column for each factor."""
    frame = compiled.regression.factors.frame(points)
    return with_digits(frame, _needed_digits(compiled, points, _UNNOTICED))


def printed_design(parts: Sequence[CompiledProblem], points: Array, weights: Array) -> Design:
    """The design on these settings, which prints with the digits that any of the parts needs."""
    compiled, factors = parts[0], parts[0].regression.factors
    design = Design.sorted(factors, points, weights)
    costs = compiled.limits.costs(points, strict=False)
    is_tight = bool((weights @ costs > -_SLACK * (weights @ np.abs(costs))).any())
    settings, digits = design.encoded(factors), []
    for part in parts:
        is_singular = part.rival is None and part.is_singular(settings)
        tolerance = _UNNOTICED_IF_SINGULAR if is_singular else _UNNOTICED
        digits.append(_needed_digits(part, settings, tolerance, is_tight))
    design._digits = np.max(digits, axis=0)
    design._decimals = DECIMALS if is_tight else FEW_DECIMALS
    return design


def _needed_digits(
    compiled: CompiledProblem, points: Array, tolerance: float, is_tight: bool = True
) -> Array:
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
    tolerances = np.full(exact.shape[1], tolerance)
    if is_tight:  # a limit may be only just met
        costs = slice(exact.shape[1] - len(compiled.limits.sources), None)
        tolerances[costs] = min(tolerance, _UNNOTICED_IN_A_LIMIT)
    allowed = tolerances * np.abs(np.vstack([exact, rows(compiled.by_setting.anchors)])).max(axis=0)
    region = (compiled.rules or compiled.domain).region

    def is_changed(settings: Array, chosen: Array) -> Array:
        # Beside a jump even a step away from it loses efficiency, so both directions are tried.
        changed = np.zeros(len(chosen), dtype=bool)
        for moved in (settings, 2 * points[chosen] - settings):
            changed |= ~(np.abs(rows(moved) - exact[chosen]) <= allowed).all(axis=1)
        if not region.is_finite and not (settings == points[chosen]).all():
            changed |= ~region.allows(settings) & region.allows(points[chosen])
        return changed

    digits = np.column_stack(list(map(_least_digits, regression.factors, points.T)))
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
    for j in () if compiled.rules is None else compiled.rules.gaps.axes:
        # With the same decimals, two values that just meet a gap still meet it.
        leading = np.floor(np.log10(np.where(points[:, j], np.abs(points[:, j]), 1))).astype(int)
        is_rounded = _read_back(points[:, j], digits[:, j]) != points[:, j]
        decimals = (digits[:, j] - leading)[is_rounded].max(initial=0)
        digits[is_rounded, j] = np.minimum(decimals + leading[is_rounded], ALL_DIGITS)
    return digits


def _least_digits(factor: Factor, values: Array) -> Array:
    """The usual digits for each value. A level gets enough to be told from the others."""
    if not factor.levels:
        is_end = (values == factor.low) | (values == factor.high)
        return np.where(
            is_end, factor.digits, first_digits(values.tolist(), factor.low, factor.high)
        )
    digits = np.full(len(values), factor.digits)
    while digits[0] < ALL_DIGITS:
        if (factor.nearest_level(_read_back(values, digits)) == factor.nearest_level(values)).all():
            break
        digits += 1
    return digits


def _read_back(values: Array, digits: Array) -> Array:
    """What a reader gets from these numbers, printed to so many digits."""
    texts = map(number, values.ravel().tolist(), digits.ravel().tolist())
    return np.array(list(map(float, texts))).reshape(values.shape)
