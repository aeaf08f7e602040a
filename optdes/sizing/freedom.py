"""The degrees of freedom of a test whose variance is estimated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import TINY, Array, squared_norms, within_groups
from optdes.common.linalg import triangular_root, whitening
from optdes.compiled.layout import Layout
from optdes.compiled.problem import CompiledProblem
from optdes.inference.estimation import has_own_fit
from optdes.inference.kinds import Kinds
from optdes.inference.working import Satterthwaite, Scale, WorkingModel, estimated_variances

Freedom = Callable[[float], Array]  # for so many copies of a plan, at each guess or at all alike

FEW_UNITS = 30  # or degrees of freedom: with fewer, t's quantile is over 4% above the normal's
_UNSPANNED = 1e-7  # of a whitened direction: with less, it does not vary within units
_MOST_GUESSES = 64  # degrees of freedom change slowly, so further guesses take their neighbours'


def freedom_of(
    compiled: CompiledProblem, layout: Layout, thetas: Array, gradients: Array
) -> Freedom | None:
    """For a test of the functions with these gradients; None if there is nothing to estimate."""
    regression, columns = compiled.regression, compiled.fitted_columns
    if regression.responses:  # their variances differ, so the test is a large-sample one
        return None
    if has_own_fit(regression):
        stratum, (runs, units) = Stratum.of(compiled, layout, gradients), layout.expected_size()
        if not stratum.is_between and not regression.model.has_dispersion:
            return None
        return lambda copies: np.array([stratum.freedom(copies * runs, copies * units)])
    scale = Scale(regression, estimated_variances(regression))
    if not len(scale.places):
        return None
    kinds = Kinds.expected(layout.over_nodes(regression.nodes))
    chosen, nearest = _representatives(thetas[:, scale.places])
    each = [
        Satterthwaite(WorkingModel(regression, kinds, theta, columns, scale), gradients[columns])
        for theta in thetas[chosen]
    ]
    return lambda copies: np.array([one.freedom(copies) for one in each])[nearest]


def _representatives(variances: Array) -> tuple[Array, Array]:
    """Some guesses with different variances, and for every guess the nearest among them."""
    distinct = np.unique(variances, axis=0, return_index=True)[1]
    spaced = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_GUESSES))
    chosen = distinct[spaced.round().astype(int)]
    scaled = variances / (np.ptp(variances, axis=0) + TINY)
    return chosen, squared_norms(scaled[:, None] - scaled[chosen]).argmin(axis=1)


@dataclass(frozen=True)
class Stratum:
    """The residuals that judge a test: all of them, or as in a split plot those of its level.

    Its size is `per_run` times the runs plus `per_unit` times the units, and `fitted` coefficients
    are estimated within it.
    """

    per_run: int
    per_unit: int
    fitted: int

    @classmethod
    def of(cls, compiled: CompiledProblem, layout: Layout, gradients: Array) -> "Stratum":
        """For a test of the functions with these gradients."""
        regression, columns = compiled.regression, compiled.fitted_columns
        if not regression.has_units:
            return cls(1, 0, len(columns))
        layout = layout.over_nodes(regression.nodes)
        f = compiled.model_columns(layout.points)[:, columns]
        transform = whitening(f)
        _, sizes, axes = np.linalg.svd(triangular_root(within_groups(f, layout.kinds) @ transform))
        loads, between = axes @ transform.T @ gradients[columns], sizes <= _UNSPANNED
        if np.linalg.norm(loads[between]) <= _UNSPANNED * np.linalg.norm(loads):
            return cls(1, -1, int((~between).sum()))
        return cls(0, 1, int(between.sum()))

    @property
    def is_between(self) -> bool:
        return not self.per_run

    def freedom(self, runs: float, units: float) -> float:
        return self.per_run * runs + self.per_unit * units - self.fitted
