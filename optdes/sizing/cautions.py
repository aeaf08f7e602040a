"""What a statistician would add to a power or a standard error."""

import warnings
from dataclasses import dataclass

import numpy as np

from optdes.common.display import rough
from optdes.compiled.layout import Layout
from optdes.errors import OptdesWarning
from optdes.inference.remarks import ROBUST_EXCESS
from optdes.models import Binomial, NegativeBinomial
from optdes.planning.remarks import exposure_notes
from optdes.sizing.freedom import FEW_UNITS
from optdes.sizing.linearity import check_kinks, curvature_warning
from optdes.sizing.marginality import places
from optdes.sizing.planned_test import PlannedTest, Signal

_FEW_EVENTS = 10  # behind a fitted mean: with fewer, its logarithm is far from normal


@dataclass(frozen=True)
class Remarks:
    """What is printed with a figure. The `concerns` are warnings too."""

    concerns: list[str]
    notes: list[str]

    @property
    def texts(self) -> tuple[str, ...]:
        return *self.concerns, *self.notes

    def warn(self) -> None:
        for concern in self.concerns:
            warnings.warn(concern, OptdesWarning, stacklevel=3)


def remarks_on(planned: PlannedTest, layout: Layout, signal: Signal | None) -> Remarks:
    """On the power with this `signal`, or without one on a standard error."""
    check_kinks(planned, layout)
    hypothesis, concerns = planned.hypothesis, list(planned.problem.model.caveats)
    notes = exposure_notes(planned.problem, layout)
    for place in places(planned.problem.compiled, hypothesis.gradients):
        (concerns if place.is_outside else notes).append(place.text)
    ratio = hypothesis.robust_ratio or 1.0
    if ratio > ROBUST_EXCESS:
        notes.append(
            f"The pilot's robust standard error was {rough(ratio, 2)} times the model's. If that "
            f"holds in the new study, it needs about {rough(ratio**2, 2)} times this size for the "
            "same precision."
        )
    if signal is None:
        return Remarks(concerns, notes)
    curved = curvature_warning(planned, layout, signal.thetas, signal.masses)
    if curved:
        concerns.append(curved)
    return Remarks(concerns, notes + _cautions(planned, layout, signal))


def _cautions(planned: PlannedTest, layout: Layout, signal: Signal) -> list[str]:
    notes, hypothesis = [], planned.hypothesis
    cause = _too_small(planned, layout, signal)
    if cause is not None:
        check = "Check it by simulation, with simulations=1000 (--simulations 1000) in `power`."
        if planned.problem.compiled.regression.responses:
            check = "Simulated power is not offered for several responses, but `simulate` is."
        notes.append(f"This plan may be too small for the large-sample figure: {cause}. {check}")
    if signal.masses @ (signal.noncentrality < 0).any(axis=(1, 2)) > 1 / 2:
        where = "on the wrong side" if hypothesis.sign else "outside the margins"
        notes.append(
            f"The effect assumed lies {where}, so the figure given as the power is the chance of "
            "a false finding."
        )
    if hypothesis.has_margin and not hypothesis.sign:
        notes.append(
            "A two-sided test rejects on either side of the margin. To show non-inferiority, set "
            "`alternative` to less or greater."
        )
    if np.any(
        getattr(planned.problem.compiled.regression.model_at(signal.thetas), "overdispersion", 0)
    ):
        notes.append(
            "With overdispersion the figure is that of a quasi-likelihood (GEE) analysis. Maximum "
            "likelihood does at least as well in large samples."
        )
    return notes


def _too_small(planned: PlannedTest, layout: Layout, signal: Signal) -> str | None:
    model = planned.problem.model
    if planned.is_exact:
        return None
    freedom = signal.freedom()
    if freedom < FEW_UNITS and planned.estimates_variance:
        return f"its variance is estimated with only {freedom:.0f} degrees of freedom"
    if model.unit_effect is not None and layout.units < FEW_UNITS:
        return f"the variation between units is estimated from only {layout.units} of them"
    if isinstance(model, NegativeBinomial) and layout.size < FEW_UNITS:
        return f"the shape is estimated from only {layout.size:.0f} counts"
    if model.counts or isinstance(model, Binomial):
        events = _events(planned, layout)
        if events < _FEW_EVENTS:
            return f"a typical fitted mean is based on only about {events:.2g} events"
    return None


def _events(planned: PlannedTest, layout: Layout) -> float:
    """One over the variance of a fitted predictor, averaged by leverage.

    For groups of Poisson counts it is the harmonic mean of their expected totals.
    """
    compiled = planned.problem.compiled
    regression, theta = compiled.regression, compiled.scenario.centre[None]
    spread = layout.over_nodes(regression.nodes)
    (f,), (logs,) = regression.intensity(spread.points, theta)
    variances = np.vecdot(f @ layout.covariance(regression, theta, compiled.fitted_columns)[0], f)
    leverages = spread.totals * np.exp(logs) * variances
    return float(leverages.sum() / (leverages @ variances))
