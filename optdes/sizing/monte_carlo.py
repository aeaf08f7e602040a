"""A plan simulated and refitted many times."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.common.linalg import triangular_root, whitening
from optdes.compiled.layout import Layout
from optdes.errors import FitError
from optdes.inference.estimation import estimate
from optdes.inference.likelihood import Linearise
from optdes.sizing.simulate import draw, means, still_seen
from optdes.sizing.wald import Alternative, WaldTest

_UNSPANNED = 1e-7  # of a whitened direction: with less, it does not vary within units


@dataclass(frozen=True)
class _Truth:
    """A guess, the means that it gives, and the fit's predictor in the fitted coefficients."""

    theta: Array
    mean: Array
    linearise: Linearise


class Study:
    """One plan, simulated and refitted. Each simulation has a seed of its own."""

    def __init__(self, wald: WaldTest, layout: Layout, alternative: Alternative, seed: int) -> None:
        compiled = wald.problem.compiled
        self._regression, self._columns = compiled.regression, compiled.fitted_columns
        self._estimands, self._alpha, self._points = wald.estimands, wald.alpha, layout.points
        self._thetas, self._masses, self._seed = alternative.thetas, alternative.masses, seed
        self._indices, units = layout.observations()
        self._units = units if self._regression.has_units else None
        self._retention = None if layout.seen is None else layout.seen[self._indices]
        self._strata = None
        if self._units is not None and self._regression.model.has_dispersion:
            self._strata = self._find_strata(self._units, compiled.scenario.centre)

    def run(self, numbers: range) -> tuple[int, int]:
        """How many of these simulations reject, and how many fits fail."""
        rejected, failed, truths = 0, 0, {}
        for number in numbers:
            rng = np.random.default_rng([self._seed, number])
            node = rng.choice(len(self._masses), p=self._masses) if len(self._masses) > 1 else 0
            if node not in truths:
                truths[node] = self._truth(self._thetas[node])
            try:
                rejected += self._rejects(truths[node], rng)
            except (FitError, np.linalg.LinAlgError):
                failed += 1
        return rejected, failed

    def _truth(self, theta: Array) -> _Truth:
        """The fit has rate = shape, so the unit effect's mean enters as a known offset."""
        regression, offset = self._regression, self._regression.model.log_unit_mean(theta[-1:])
        mean = means(regression, self._points, theta)[self._indices]

        def general(beta: Array) -> tuple[Array, Array]:
            (eta,), (f,) = regression.linearise(self._points, self._whole(theta, beta)[None])
            return eta[self._indices] + offset, f[self._indices][:, self._columns]

        if regression.model.mean is not None:
            return _Truth(theta, mean, general)
        base, f = general(np.zeros(len(self._columns)))
        return _Truth(theta, mean, lambda beta: (base + f @ beta, f))

    def _whole(self, theta: Array, beta: Array) -> Array:
        """The guess with these fitted coefficients; those that fixed blocks absorb stay."""
        theta = theta.copy()
        theta[self._columns] = beta
        return theta

    def _rejects(self, truth: _Truth, rng: np.random.Generator) -> bool:
        model, units, linearise = self._regression.model, self._units, truth.linearise
        y = draw(model, truth.mean, units, truth.theta, rng).astype(float)
        if self._retention is not None and units is not None:
            if not (seen := still_seen(self._retention, units, rng)).any():
                raise FitError("Every unit has dropped out.")
            y, units = y[seen], np.unique(units[seen], return_inverse=True)[1]
            linearise = _restricted(linearise, seen)
        found = estimate(model, linearise, y, units, truth.theta[self._columns])
        (values,), (gradients,) = self._estimands(self._whole(truth.theta, found.beta)[None, :-1])
        gradients = gradients[self._columns]
        statistic = values @ np.linalg.solve(gradients.T @ found.covariance @ gradients, values)
        freedom = found.residual_df
        if self._strata is not None and units is not None:
            freedom = self._strata.freedom(len(y), units.max() + 1)
        if not np.isfinite(statistic) or freedom < 1:
            raise FitError("The test statistic is undefined.")
        if freedom < np.inf:
            return bool(special.fdtrc(len(values), freedom, statistic / len(values)) < self._alpha)
        return bool(special.chdtrc(len(values), statistic) < self._alpha)

    def _find_strata(self, units: Array, theta: Array) -> "_Strata":
        f = self._truth(theta).linearise(theta[self._columns])[1]
        transform, firsts = whitening(f), np.unique(units, return_index=True)[1]
        _, sizes, axes = np.linalg.svd(triangular_root((f - f[firsts[units]]) @ transform))
        loads = axes @ transform.T @ self._estimands(theta[None, :-1])[1][0][self._columns]
        between = sizes <= _UNSPANNED
        is_within = np.linalg.norm(loads[between]) <= _UNSPANNED * np.linalg.norm(loads)
        return _Strata(int((~between).sum()), int(between.sum()), bool(is_within))


@dataclass(frozen=True)
class _Strata:
    """How many coefficients vary within units and how many do not, and which the test is on."""

    within: int
    between: int
    test_is_within: bool

    def freedom(self, runs: int, units: int) -> int:
        """The residual degrees of freedom of the test's stratum, as in a split-plot analysis."""
        return runs - units - self.within if self.test_is_within else units - self.between


def _restricted(linearise: Linearise, rows: Array) -> Linearise:
    def on_rows(beta: Array) -> tuple[Array, Array]:
        eta, f = linearise(beta)
        return eta[rows], f[rows]

    return on_rows
