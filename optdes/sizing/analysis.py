"""The analysis of one simulated study: its fit, its statistics, and whether each test rejects."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optdes.common.arrays import Array
from optdes.compiled.layout import Layout
from optdes.errors import FitError
from optdes.inference.correlated import fit_correlated
from optdes.inference.estimation import estimate, has_own_fit
from optdes.inference.kinds import Cells
from optdes.inference.likelihood import Linearise
from optdes.inference.working import Satterthwaite, Scale, estimated_variances
from optdes.models import Regression
from optdes.models.links import LINKS
from optdes.sizing import tails
from optdes.sizing.freedom import Stratum
from optdes.sizing.likelihood_ratio import observed_statistics
from optdes.sizing.planned_test import PlannedTest, wald_statistics

_AS_GOOD_AS_ZERO = 1e-3  # the units' variance over that of one unit's mean; a fit stops short of 0


@dataclass(frozen=True)
class Runs:
    """They have the complete settings `points[codes]`, and belong to these `units`."""

    points: Array
    codes: Array
    units: Array | None

    @classmethod
    def of(cls, settings: Array, units: Array | None) -> "Runs":
        return cls(*np.unique(settings, axis=0, return_inverse=True), units)

    def only(self, seen: Array) -> "Runs":
        assert self.units is not None
        units = np.unique(self.units[seen], return_inverse=True)[1]
        return replace(self, codes=self.codes[seen], units=units)

    @property
    def unit_count(self) -> int:
        return 0 if self.units is None else int(self.units.max()) + 1


class _Analysis(NamedTuple):
    """The signed statistics (tests x comparisons), and what they are referred to."""

    statistics: Array
    covariance: Array  # of the tested quantities
    freedoms: Array  # for each test


class Analyst:
    """Analyses the data from one plan in the way that its power assumes."""

    def __init__(self, test: PlannedTest, layout: Layout) -> None:
        compiled, self._test, self._hypothesis = test.problem.compiled, test, test.hypothesis
        self._regression, self._columns = compiled.regression, compiled.fitted_columns
        self._places = [comparisons[0].places for comparisons in test.hypothesis.tests]
        self._strata = []
        if has_own_fit(self._regression) or self._regression.model._lone_intercept is not None:
            gradients = test.hypothesis.gradients
            self._strata = [Stratum.of(compiled, layout, gradients[:, x]) for x in self._places]
        places = estimated_variances(self._regression)
        is_known = test.known_sigma and self._regression.model.has_dispersion
        self._scale = Scale(self._regression, places[:0] if is_known else places)

    def rejects(self, theta: Array, runs: Runs, y: Array) -> Array:
        """For each test. The fit starts from the guess `theta`, and may raise `FitError`."""
        return self._rejects(self._analysis(theta, runs, y))

    def _analysis(self, theta: Array, runs: Runs, y: Array) -> _Analysis:
        if self._test.is_likelihood_ratio:
            return self._by_likelihood_ratio(theta, runs, y)
        if runs.units is None or has_own_fit(self._regression):
            return self._by_own_fit(theta, runs, y)
        return self._by_mixed_model(theta, runs, y)

    def _by_likelihood_ratio(self, theta: Array, runs: Runs, y: Array) -> _Analysis:
        hypothesis, estimates = self._hypothesis, self._test.estimates_variance
        statistics, information = observed_statistics(
            self._regression, hypothesis, runs.points[runs.codes], y, theta, estimates
        )
        covariance = hypothesis.gradients.T @ np.linalg.solve(information, hypothesis.gradients)
        return _Analysis(statistics, covariance, self._freedoms(runs))

    def _by_own_fit(self, theta: Array, runs: Runs, y: Array) -> _Analysis:
        regression, columns = self._regression, self._columns
        model, shape = (
            regression.model_at(theta, runs.points[runs.codes]),
            regression.shapes(theta[None]),
        )
        known, freedoms = None if self._test.estimates_variance else shape, self._freedoms(runs)
        linearise = self._linearise(theta, runs)
        found = estimate(model, linearise, y, runs.units, theta[columns], known, shape.item())
        analysis = self._by_wald(self._whole(theta, found.beta), found.covariance, freedoms)
        return analysis if found.between is None else self._rescaled(analysis, runs, found.between)

    def _rescaled(self, analysis: _Analysis, runs: Runs, between: float) -> _Analysis:
        """As an analysis of variance would judge an effect between units: by their mean square.

        `between` is the sum of their squared standardised residuals.
        """
        factors = [
            stratum.freedom(len(runs.codes), runs.unit_count) / between if stratum.is_between else 1
            for stratum in self._strata
        ]
        return analysis._replace(statistics=analysis.statistics * np.array(factors)[:, None])

    def _freedoms(self, runs: Runs) -> Array:
        test, units = self._test, runs.unit_count
        freedoms = np.full(len(self._strata), np.inf)
        for j, stratum in enumerate(self._strata):
            if test.estimates_variance or (stratum.is_between and test.has_few_units(units)):
                freedoms[j] = stratum.freedom(len(runs.codes), units)
        return freedoms

    def _by_mixed_model(self, theta: Array, runs: Runs, y: Array) -> _Analysis:
        regression, columns, test = self._regression, self._columns, self._test
        assert runs.units is not None
        cells = Cells.of(runs.points, runs.codes, runs.units, regression.is_ordered)
        freedoms = np.full(len(self._places), np.inf)
        is_estimated = test.estimates_variance or test.has_few_units(runs.unit_count)
        with np.errstate(all="ignore"):
            theta, model = fit_correlated(regression, cells, y, theta, columns, self._scale)
            if is_estimated and len(self._scale.places):
                gradients = self._hypothesis.estimands(theta[None])[1][0][columns]
                each = [Satterthwaite(model, gradients[:, places]) for places in self._places]
                freedoms = np.array([one.freedom() for one in each])
        analysis = self._by_wald(theta, model.root @ model.root.T, freedoms)
        if not self._strata or not len(self._scale.places):  # a known variance needs no correction
            return analysis
        between = _squares_at_boundary(regression, theta, runs, y)
        return analysis if between is None else self._rescaled(analysis, runs, between)

    def _by_wald(self, theta: Array, covariance: Array, freedoms: Array) -> _Analysis:
        values, (gradients,) = self._hypothesis.estimands(theta[None])
        covariance = gradients[self._columns].T @ covariance @ gradients[self._columns]
        statistics = wald_statistics(self._hypothesis, values, covariance[None])[0]
        return _Analysis(statistics, covariance, freedoms)

    def _linearise(self, theta: Array, runs: Runs) -> Linearise:
        """The fit has rate = shape, so the unit effect's mean enters as a known offset."""
        regression, offset = self._regression, self._regression.log_unit_mean(theta[None])

        def general(beta: Array) -> tuple[Array, Array]:
            (eta,), (f,) = regression.linearise(runs.points, self._whole(theta, beta)[None])
            return eta[runs.codes] + offset, f[runs.codes][:, self._columns]

        if regression.model.mean is not None:
            return general
        base, f = general(np.zeros(len(self._columns)))
        return lambda beta: (base + f @ beta, f)

    def _whole(self, theta: Array, beta: Array) -> Array:
        """The guess with these fitted coefficients; those that fixed blocks absorb stay."""
        theta = theta.copy()
        theta[self._columns] = beta
        return theta

    def _rejects(self, analysis: _Analysis) -> Array:
        """For each test."""
        hypothesis, freedoms = self._hypothesis, analysis.freedoms
        weakest = analysis.statistics.min(axis=1)
        if freedoms.min() < 1:
            raise FitError("No residual degree of freedom is left.")
        if not np.isfinite(weakest).all() or not np.isfinite(analysis.covariance).all():
            raise FitError("The test statistic is undefined.")
        if hypothesis.adjust == "dunnett" and len(hypothesis) > 1:
            largest = tails.LargestStatistic(analysis.covariance, hypothesis.sides)
            return (weakest > 0) & (largest.beyond(np.abs(weakest), freedoms) < hypothesis.alpha)
        chances = tails.beyond(np.abs(weakest), len(self._places[0]), freedoms)
        if hypothesis.sides == 1:
            chances = np.where(weakest > 0, chances / 2, 1 - chances / 2)
        return chances < hypothesis.alpha / (len(weakest) if hypothesis.adjust else 1)


def _squares_at_boundary(
    regression: Regression, theta: Array, runs: Runs, y: Array
) -> float | None:
    """The units' squared standardised residuals, if their variance was estimated as zero.

    They then differ by less than chance explains, and a test that ignored this would be cautious.
    """
    assert runs.units is not None
    points, link = runs.points[runs.codes], LINKS[regression.model.link]
    etas, f = regression.linearise(points, theta[None])
    (eta,), (logs,) = etas, regression.log_intensity(points, theta[None], etas, f)
    precisions = np.bincount(runs.units, np.exp(logs))
    if theta[regression.effects[0].sds[0]] ** 2 * precisions.mean() > _AS_GOOD_AS_ZERO:
        return None
    scores = np.bincount(runs.units, (y - link.mean(eta)) * np.exp(logs - link.log_slope(eta)))
    return float((scores**2 / precisions).sum())
