"""A plan simulated and refitted many times."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.errors import FitError
from optdes.inference.correlated import UnitBatch
from optdes.inference.estimation import estimate
from optdes.inference.likelihood import Linearise
from optdes.sizing.simulate import draw, means, still_seen
from optdes.sizing.wald import Signal, WaldTest


@dataclass(frozen=True)
class _Truth:
    """A guess, the means that it gives, and the fit's predictor in the fitted coefficients."""

    theta: Array
    mean: Array
    linearise: Linearise


class Study:
    """One plan, simulated and refitted. Each simulation has a seed of its own."""

    def __init__(self, wald: WaldTest, layout: Layout, signal: Signal, seed: int) -> None:
        compiled = wald.problem.compiled
        self._regression, self._columns = compiled.regression, compiled.fitted_columns
        self._hypothesis, self._points = wald.hypothesis, layout.points
        self._thetas, self._masses, self._seed = signal.thetas, signal.masses, seed
        self._stratum, self._known_sigma = signal.stratum, wald.known_sigma
        self._indices, units = layout.observations()
        self._units = units if self._regression.has_units else None
        self._retention = None if layout.seen is None else layout.seen[self._indices]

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
        regression, offset = self._regression, self._regression.log_unit_mean(theta[None])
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
        regression, theta, linearise = self._regression, truth.theta, truth.linearise
        points, units = self._points[self._indices], self._units
        y = draw(regression, points, truth.mean, units, theta, rng).astype(float)
        if self._retention is not None and units is not None:
            seen = still_seen(self._retention, units, rng)
            if not seen.any():
                raise FitError("Every unit has dropped out.")
            y, points, units = y[seen], points[seen], np.unique(units[seen], return_inverse=True)[1]
            linearise = _restricted(linearise, seen)
        freedom = np.inf
        if self._stratum is not None:
            freedom = self._stratum.freedom(len(y), 0 if units is None else units.max() + 1)
        if freedom < 1:
            raise FitError("No residual degree of freedom is left.")
        shape, batch = regression.shapes(theta[None]), None
        if units is not None and regression.has_general_covariance:
            batch = UnitBatch(regression, points, units, theta)
        known = shape if self._known_sigma else None
        model, start = regression.model_at(theta), theta[self._columns]
        found = estimate(model, linearise, y, units, start, known, shape.item(), batch)
        fitted = self._whole(theta, found.beta)
        return self._p_value(fitted, found.covariance, freedom) < self._hypothesis.alpha

    def _p_value(self, theta: Array, covariance: Array, freedom: float) -> float:
        (values,), (gradients,) = self._hypothesis.estimands(theta[None])
        gradients, count, sign = gradients[self._columns], len(values), self._hypothesis.sign
        statistic = values @ np.linalg.solve(gradients.T @ covariance @ gradients, values)
        if not np.isfinite(statistic):
            raise FitError("The test statistic is undefined.")
        if freedom < np.inf:
            both_sides = float(special.fdtrc(count, freedom, statistic / count))
        else:
            both_sides = float(special.chdtrc(count, statistic))
        if not sign:
            return both_sides
        return both_sides / 2 if sign * values[0] > 0 else 1 - both_sides / 2


def _restricted(linearise: Linearise, rows: Array) -> Linearise:
    def on_rows(beta: Array) -> tuple[Array, Array]:
        eta, f = linearise(beta)
        return eta[rows], f[rows]

    return on_rows
