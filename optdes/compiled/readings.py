"""Targets that are read off the mean along one factor: its area, its peak, and where it crosses."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from optdes.common.arrays import TINY, Array
from optdes.common.memory import batches
from optdes.compiled.curves import Curves
from optdes.compiled.domain import roots_of
from optdes.errors import OptdesError, unknown
from optdes.inputs.expressions import Expression, differentiate, literal, quote
from optdes.inputs.factors import Factor, describe
from optdes.models import Regression

KINDS = "area", "peak", "peak_at", "crossing"

_TERMS, _CHECKING_TERMS = 17, 24  # of each polynomial; the second shows the error of the first
_TOLERANCE = 1e-13  # of the curve's size, unless a solver leaves more
# The first panels, as shares of the range. They narrow towards its start, as a fast rise needs.
_EDGES = np.union1d(np.linspace(0, 1, 9), 4.0 ** -np.arange(2, 13))
_NUMBERS_PER_COLUMN = 20_000  # about what one guess's curve takes
_STEP, _AGREED = 1e-4, 1e-3  # of each parameter, and of the change that such steps make
_VALUE_NOISE = 1e-8  # relatively; the place of a peak has fewer digits than the curve


class Reading:
    """Call it on guesses for the quantity and its slopes in the coefficients; NaN if undefined.

    Attributes:
        error: The relative error of its slopes, at the model's own guess.
    """

    def __init__(self, call: ast.Call, regression: Regression, symbols: Sequence[str]) -> None:
        """`symbols` are the coefficients' names, as an expression holds them."""
        assert isinstance(call.func, ast.Name)
        self._kind, self._text = call.func.id, ast.unparse(call)
        self._regression, self._symbols = regression, list(symbols)
        variables, given = regression.variables, {x.arg or "": x.value for x in call.keywords}
        match call.args:
            case [ast.Name(name)]:
                self._factor = variables[name]
            case _:
                raise OptdesError(
                    f"In '{self._text}', name first the one factor along which the mean is read, "
                    "and then fix any others by name, as in area(t, dose=100)."
                )
        if self._factor.labels or self._factor.low == self._factor.high:
            raise OptdesError(
                f"'{self._text}' needs a range of numbers to read along, but the region has "
                f"{self._factor.describe()}. Name another factor, or give this one a range."
            )
        self._axis = variables.names.index(self._factor.name)
        if self._kind == "crossing":
            self._read_level(given)
        self._setting = self._fixed_setting(given)
        self._edges = self._first_edges()
        self._last = b"", np.empty(0)
        self.error = self._checked_error()

    def _read_level(self, given: dict[str, ast.expr]) -> None:
        self._is_rise = "rise" in given
        if self._is_rise == ("level" in given):
            raise OptdesError(
                f"'{self._text}' needs either the `level` that the mean is to reach, or its `rise` "
                "above its start, as in crossing(x, rise=0.2)."
            )
        level = Expression(given.pop("rise" if self._is_rise else "level"))
        self._level = level.check(self._symbols, {}, "parameter")

    def _fixed_setting(self, given: dict[str, ast.expr]) -> Array:
        regression, setting = self._regression, self._regression.variables.low.copy()
        others = [x for x in regression.variables if x.name != self._factor.name]
        for name in given.keys() - {factor.name for factor in others}:
            raise unknown(f"factor to fix in '{self._text}':", name, [x.name for x in others])
        is_text = regression.model._function_text is not None
        used = regression.model._variables + regression.nodes.variables.names
        for factor in others:
            if factor.name in given:
                place = regression.variables.names.index(factor.name)
                setting[place] = self._value_of(factor, given[factor.name])
            elif factor.low < factor.high and (factor.name in used or not is_text):
                example = repr(factor.labels[-1]) if factor.labels else f"{factor.high:g}"
                raise OptdesError(
                    f"The mean also depends on {factor.name}, so '{self._text}' must say at which "
                    f"value it is read, as in {self._text[:-1]}, {quote(factor.name)}={example})."
                )
        return setting

    def _value_of(self, factor: Factor, node: ast.expr) -> float:
        if not factor.labels:
            return float(Expression(node).check([], {}, "name")({}))
        label = node.id if isinstance(node, ast.Name) else str(literal(node))
        if label not in factor.labels:
            raise unknown(f"level of {factor.name}", label, factor.labels)
        return factor.labels.index(label)

    def _first_edges(self) -> Array:
        regression, factor = self._regression, self._factor
        known = regression.variables.setting(self._setting)
        known |= dict(zip(regression.names, regression.theta)) if regression.model.mean else {}
        del known[factor.name]
        edges = [factor.low + _EDGES * (factor.high - factor.low)]
        edges.append(roots_of(factor, regression.breaks, known))
        solver = regression.solver
        if solver is not None and solver.equations.time == self._axis:
            edges.append(solver.times_of_change(self._setting, regression.betas(regression.theta)))
        return np.unique(np.concatenate(edges).clip(factor.low, factor.high))

    def __call__(self, thetas: Array) -> Array:
        """Guesses that lack the variance parameters take the model's own."""
        key, found = self._last
        if key != thetas.tobytes():
            found = self._read(thetas, _TERMS)
            self._last = thetas.tobytes(), found
        return found

    def _read(self, thetas: Array, terms: int) -> Array:
        own = self._regression.theta[thetas.shape[1] :]
        thetas = np.hstack([thetas, np.broadcast_to(own, (len(thetas), len(own)))])
        runs = batches(len(thetas), _NUMBERS_PER_COLUMN * (1 + len(self._symbols)))
        with np.errstate(all="ignore"):
            return np.vstack([self._of_some(thetas[run], terms) for run in runs])

    def _mean(self, values: Array, thetas: Array) -> Array:
        points = np.tile(self._setting, (*values.shape, 1))
        points[..., self._axis] = values
        mean, slopes = self._regression.means(points, thetas)
        return np.concatenate([mean[..., None], slopes], axis=2)

    def _curves(self, thetas: Array, terms: int) -> Curves:
        solver = self._regression.solver
        tolerance = _TOLERANCE if solver is None else solver.accuracy.noise
        return Curves.of(
            lambda values, guesses: self._mean(values, thetas[guesses]),
            self._edges,
            len(thetas),
            terms,
            tolerance,
        )

    def _of_some(self, thetas: Array, terms: int) -> Array:
        curves = self._curves(thetas, terms)
        if self._kind == "crossing":
            found = curves.crossing(self._levels(thetas))
        else:
            found = getattr(curves, self._kind)()
        return np.where(curves.is_defined[:, None], found, np.nan)

    def _levels(self, thetas: Array) -> Array:
        at: dict[str, Any] = dict(zip(self._symbols, thetas.T))
        levels = np.column_stack(differentiate(self._level, at, (len(thetas),)))
        if self._is_rise:
            levels += self._mean(np.full((len(thetas), 1), self._factor.low), thetas)[:, 0]
        return levels

    def _checked_error(self) -> float:
        """The slopes hold only where the curve changes smoothly, which one difference shows."""
        theta, count = self._regression.theta, len(self._symbols)
        steps = np.zeros(len(theta))
        steps[:count] = _STEP * theta[:count] * np.random.default_rng(0).uniform(0.5, 1, count)
        own, up, down = self._read(np.array([theta, theta + steps, theta - steps]), _TERMS)
        parts = own[1:] * steps[:count]
        allowed = _AGREED * np.abs(parts).sum() + _VALUE_NOISE * abs(own[0])
        if abs((up[0] - down[0]) / 2 - parts.sum()) > allowed:
            raise OptdesError(
                f"The variance of '{self._text}' cannot be found from the curve. The mean has a "
                "jump or a corner that moves with the parameters, or it is level where it is "
                "read. If you can, write this target as an expression in the parameters."
            )
        other = self._read(theta[None], _CHECKING_TERMS)[0]
        change = np.abs((other - own)[1:] * steps[:count]).sum() / (np.abs(parts).sum() + TINY)
        return float(np.nan_to_num(change))

    def fault(self, theta: Array) -> str | None:
        """Why it has no value or no slopes at this guess, if that is so."""
        (found,), factor = self(theta[None]), self._factor
        if np.isfinite(found).all() and found[1:].any():
            return None
        guess = describe(dict(zip(self._regression.names, theta)))
        where = f"for {factor.name} from {factor.low:g} to {factor.high:g}, at {guess}"
        thetas = np.append(theta, self._regression.theta[len(theta) :])[None]
        with np.errstate(all="ignore"):
            curves = self._curves(thetas, _TERMS)
            if not curves.is_defined[0]:
                return (
                    f"'{self._text}' cannot be read, since the mean is undefined or unbounded "
                    f"somewhere {where}. Narrow that range."
                )
            if self._kind == "crossing" and np.isnan(found[0]):
                reach = "{:.4g} and {:.4g}".format(*curves.extremes())
                return (
                    f"'{self._text}' does not exist: the curve never crosses "
                    f"{self._levels(thetas)[0, 0]:.4g}. It stays between {reach} {where}. Change "
                    "the level, widen the range, or keep the parameters away from such values."
                )
        if self._kind == "peak_at":
            return (
                f"'{self._text}' is {found[0]:g} whatever the parameters, since the mean is "
                f"highest at an end or a corner {where}. If the peak lies beyond, widen the range."
            )
        return None
