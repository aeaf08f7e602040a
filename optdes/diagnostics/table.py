"""Each term's standard error, variance inflation and power."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from optdes.common.arrays import Array
from optdes.common.linalg import column_sizes, triangular_root
from optdes.compiled.layout import Layout
from optdes.diagnostics.space import Space
from optdes.diagnostics.terms import Term
from optdes.models import Normal
from optdes.problem import Problem
from optdes.sizing.cautions import remarks_on
from optdes.sizing.freedom import freedom_of
from optdes.sizing.hypothesis import Options
from optdes.sizing.planned_test import PlannedTest, Signal

_COLUMNS = ["standard_error", "vif", "power", "degrees_of_freedom"]


def sigma_of(problem: Problem) -> float | None:
    """The unit in which an effect is stated; None unless the model is linear, with one sigma."""
    compiled = problem.compiled
    model = compiled.regression.model_at(compiled.scenario.centre)
    if not isinstance(model, Normal) or model.mean is not None or model._cv is not None:
        return None
    return None if isinstance(model.sigma, str | Mapping) else float(model.sigma) or None


class TermTable:
    """The figures of one plan.

    Attributes:
        cautions: What `power` would say of the tests that use the model's beta.
    """

    def __init__(
        self, problem: Problem, layout: Layout, space: Space, effect: float, alpha: float
    ) -> None:
        compiled, sigma = problem.compiled, sigma_of(problem)
        self._problem, self._layout, self._space, self._alpha = problem, layout, space, alpha
        self._change = None if sigma is None else effect * sigma
        regression, self._theta = compiled.regression, compiled.scenario.centre[None]
        (self._root,) = layout.covariance_root(regression, self._theta, compiled.fitted_columns)
        (self._rows,) = layout.raw_rows(regression, self._theta)
        if regression.intercept is not None and not compiled.has_fixed_blocks:
            level = self._rows[:, [regression.intercept]]
            self._rows = self._rows - level @ np.linalg.lstsq(level, self._rows)[0]
        self.cautions: list[str] = []

    def frame(self, terms: list[Term]) -> pd.DataFrame:
        index = pd.Index([term.name for term in terms], name="term")
        return pd.DataFrame([self._row(term) for term in terms], index, _COLUMNS, dtype=float)

    def _row(self, term: Term) -> tuple[float, ...]:
        if not self._is_estimable(term.contrasts):
            return np.inf, np.nan, np.nan, np.nan
        is_single, widest = len(term.own) == 1, np.nan
        if self._change is not None or not is_single:
            # The standard error of the least well known change of the term within the region.
            root = triangular_root(self._root.T @ term.contrasts).T
            widest = self._space.widest(term.columns, root)
        error = self._error(term.own) if is_single else widest
        return error, self._inflation(term.own), *self._power(term, widest)

    def _is_estimable(self, contrasts: Array) -> bool:
        compiled = self._problem.compiled
        if not compiled.has_fixed_blocks:
            return True
        return bool(compiled.estimable(compiled.anchors, contrasts).all())

    def _error(self, own: Array) -> float:
        is_known = self._is_estimable(np.eye(len(self._root))[:, own])
        return float(np.linalg.norm(self._root[own])) if is_known else np.inf

    def _inflation(self, own: Array) -> float:
        """For several coefficients, Fox and Monette's ratio of determinants, per coefficient."""
        if not self._is_estimable(np.eye(len(self._root))[:, own]):
            return np.nan
        sizes = column_sizes(self._rows[:, own])
        both = self._rows[:, own] / sizes, self._root[own].T * sizes
        logs = [np.log(np.linalg.svd(each, compute_uv=False)).mean() for each in both]
        return float(np.exp(2 * sum(logs)))

    def _power(self, term: Term, widest: float) -> tuple[float, float]:
        """With the test's degrees of freedom, which are infinite for a large-sample test."""
        problem, layout = self._problem, self._layout
        if self._change is None and problem.model.beta is None and problem.robust is None:
            return np.nan, np.nan
        planned = PlannedTest(problem, term.contrasts.T.tolist(), Options(self._alpha))
        signal = planned.signal(layout) if self._change is None else self._signal(planned, widest)
        uses_t = planned.is_referred_to_t(layout.units)
        if (uses_t or planned.estimates_variance) and signal.freedom() < 1:
            return np.nan, 0.0
        if self._change is None:
            self.cautions += remarks_on(planned, layout, signal).texts
        return planned.power(signal), signal.freedom() if uses_t else np.inf

    def _signal(self, planned: PlannedTest, widest: float) -> Signal:
        """Of all coefficients that give the term this change, those hardest to detect.

        A change c between two settings has a noncentrality of at least (c / its standard error)².
        """
        assert self._change is not None
        compiled, layout = self._problem.compiled, self._layout
        freedom = freedom_of(compiled, layout, self._theta, planned.hypothesis.gradients)
        noncentrality = np.full((1, 1, 1), (self._change / widest) ** 2)
        return Signal(self._theta, np.ones(1), noncentrality, [freedom], layout.units, None)
