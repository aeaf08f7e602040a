"""A user's Python function: calling it, checking it, and differentiating it."""

import sys
import traceback
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError, OptdesWarning, listing
from optdes.inputs.factors import Factors

_FIRST_STEP, _STEP_RATIO = 1e-3, 1 / 8  # of a parameter, for differences
_STEPS, _STEPS_AT_ZERO = 13, 24  # down to rounding level; a parameter of 0 shows no scale
_AGREED, _NEARLY_AGREED = 1e-9, 1e-5  # two differences in a row; the second will do if they part
_SAME_ANSWER = 1e-6  # of the largest; sums that are taken in another order differ by far less
_ODE_SOLVERS = ("scipy.integrate._ivp", "scipy.integrate._ode")
_USE_ODE = "State the differential equations with optdes.ODE instead, as the model's `ode`."


def call_user(function: Callable[..., Any], role: str, *args: Any) -> Any:
    """Run a user's callable, turning its failure into an error that says whose it is."""
    try:
        with np.errstate(all="ignore"):
            return function(*args)
    except Exception as error:
        advice = f"It is given a mapping with one array for each of {listing(args[0])}."
        if any(_is_ode_solver(frame) for frame, _ in traceback.walk_tb(error.__traceback__)):
            advice = _USE_ODE
        raise OptdesError(
            f"The {role} callable raised {type(error).__name__}: {error}. {advice}"
        ) from error


def _is_ode_solver(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith(_ODE_SOLVERS)


def check_callable(
    answers: Callable[[Array], Array], role: str, factors: Factors, probe: Array
) -> None:
    """Refuse a function whose `answers` at a setting depend on the order of the `probe`.

    One that solves differential equations gets a warning.
    """
    order, modules = np.random.default_rng(0).permutation(len(probe)), []
    profiler = sys.getprofile()
    if profiler is None:  # another profiler cannot always be put back
        sys.setprofile(lambda frame, *_: modules.append(_is_ode_solver(frame)))
    try:
        first = answers(probe)[order]
    finally:
        if profiler is None:
            sys.setprofile(None)
    second, integrates = answers(probe[order]), any(modules)
    sizes = np.abs(np.nan_to_num(first, posinf=0.0, neginf=0.0)).max(axis=0)
    is_same = np.isclose(first, second, rtol=0, atol=_SAME_ANSWER * sizes, equal_nan=True)
    for row, *_ in np.argwhere(~is_same)[:1]:
        remedy = (
            "Compute each answer from its own setting alone. If the function sorts the settings, "
            "put its answers back in their order."
        )
        raise OptdesError(
            f"The {role} callable gave another answer at {factors.describe(probe[order[row]])} "
            f"when the same settings came in another order. {_USE_ODE if integrates else remedy}"
        )
    if integrates:
        warnings.warn(
            f"The {role} callable solves differential equations itself. That is slow, and the "
            "bound cannot allow for its solver's error, so the design may be worse than the bound "
            f"says. {_USE_ODE}",
            OptdesWarning,
            stacklevel=2,
        )


def difference(function: Callable[[Array], Array], beta: Array, index: int) -> tuple[Array, Array]:
    """A fourth-order difference, and how it differs from the one before.

    Its step is shrunk until two in a row agree best.
    """

    def slope(size: float) -> Array:
        h = np.eye(len(beta))[index] * ((beta[index] + size) - beta[index])
        near, far = (function(beta + k * h) - function(beta - k * h) for k in (1, 2))
        return (8 * near - far) / (12 * h[index])

    count = _STEPS if beta[index] else _STEPS_AT_ZERO
    steps = _FIRST_STEP * (abs(beta[index]) or 1.0) * _STEP_RATIO ** np.arange(count)
    best = last = slope(steps[0])
    least, error = np.inf, 0 * best
    for size in steps[1:]:
        this = slope(size)
        known = np.isfinite(this)
        change = np.abs(this - last)[known].max(initial=0) / np.abs(this[known]).max(initial=0)
        if change < least:
            best, least, error = this, change, this - last
        if least < _AGREED or (least < _NEARLY_AGREED and change > least):
            break
        last = this
    return best, error
