"""A plan simulated and refitted many times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.errors import FitError
from optdes.inference.correlated import fit_correlated
from optdes.inference.estimation import estimate, has_own_fit
from optdes.inference.kinds import Cells
from optdes.inference.likelihood import Linearise
from optdes.inference.working import Satterthwaite, Scale, estimated_variances
from optdes.sizing.draws import Responses, still_seen
from optdes.sizing.freedom import Stratum
from optdes.sizing.wald import Signal, WaldTest


@dataclass(frozen=True)
class _Truth:
    """A guess, its responses, and the fit's predictor in the fitted coefficients."""

    theta: Array
    responses: Responses
    linearise: Linearise


class _Fitted(NamedTuple):
    theta: Array
    covariance: Array
    freedom: float


class Study:
    """One plan, simulated and refitted. Each simulation has a seed of its own."""

    def __init__(self, wald: WaldTest, layout: Layout, signal: Signal, seed: int) -> None:
        compiled = wald.problem.compiled
        self._regression, self._columns = compiled.regression, compiled.fitted_columns
        self._hypothesis, self._points = wald.hypothesis, layout.points
        self._thetas, self._masses, self._seed = signal.thetas, signal.masses, seed
        self._estimates_variance, self._stratum = wald.estimates_variance, None
        if wald.estimates_variance and has_own_fit(self._regression):
            self._stratum = Stratum.of(compiled, layout, wald.hypothesis.gradients)
        places = estimated_variances(self._regression)
        is_known = wald.known_sigma and self._regression.model.has_dispersion
        self._scale = Scale(self._regression, places[:0] if is_known else places)
        self._indices, units = layout.observations()
        self._units = units if self._regression.has_units else None
        self._retention = None if layout.seen is None else layout.seen[self._indices]
        self._different, codes = np.unique(layout.points, axis=0, return_inverse=True)
        self._codes = codes[self._indices]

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
        responses = Responses(regression, self._different, self._codes, self._units, theta)

        def general(beta: Array) -> tuple[Array, Array]:
            (eta,), (f,) = regression.linearise(self._points, self._whole(theta, beta)[None])
            return eta[self._indices] + offset, f[self._indices][:, self._columns]

        if regression.model.mean is not None:
            return _Truth(theta, responses, general)
        base, f = general(np.zeros(len(self._columns)))
        return _Truth(theta, responses, lambda beta: (base + f @ beta, f))

    def _whole(self, theta: Array, beta: Array) -> Array:
        """The guess with these fitted coefficients; those that fixed blocks absorb stay."""
        theta = theta.copy()
        theta[self._columns] = beta
        return theta

    def _rejects(self, truth: _Truth, rng: np.random.Generator) -> bool:
        codes, units, linearise = self._codes, self._units, truth.linearise
        y = truth.responses(rng).astype(float)
        if self._retention is not None and units is not None:
            seen = still_seen(self._retention, units, rng)
            if not seen.any():
                raise FitError("Every unit has dropped out.")
            y, codes, units = y[seen], codes[seen], np.unique(units[seen], return_inverse=True)[1]
            linearise = _restricted(linearise, seen)
        y /= self._regression.trials(self._different)[codes]
        if units is None or has_own_fit(self._regression):
            found = self._fit(truth.theta, linearise, y, codes, units)
        else:
            found = self._fit_correlated(truth.theta, y, codes, units)
        if found.freedom < 1:
            raise FitError("No residual degree of freedom is left.")
        return self._p_value(*found) < self._hypothesis.alpha

    def _fit(
        self, theta: Array, linearise: Linearise, y: Array, codes: Array, units: Array | None
    ) -> _Fitted:
        regression, freedom = self._regression, np.inf
        if self._stratum is not None:
            freedom = self._stratum.freedom(len(y), 0 if units is None else units.max() + 1)
        model, shape = (
            regression.model_at(theta, self._different[codes]),
            regression.shapes(theta[None]),
        )
        known = None if self._estimates_variance else shape
        found = estimate(model, linearise, y, units, theta[self._columns], known, shape.item())
        return _Fitted(self._whole(theta, found.beta), found.covariance, freedom)

    def _fit_correlated(self, theta: Array, y: Array, codes: Array, units: Array) -> _Fitted:
        regression, columns, freedom = self._regression, self._columns, np.inf
        cells = Cells.of(self._different, codes, units, regression.is_ordered)
        with np.errstate(all="ignore"):
            theta, model = fit_correlated(regression, cells, y, theta, columns, self._scale)
            if self._estimates_variance and len(self._scale.places):
                gradients = self._hypothesis.estimands(theta[None])[1][0]
                freedom = Satterthwaite(model, gradients[columns]).freedom()
        return _Fitted(theta, model.root @ model.root.T, freedom)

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
