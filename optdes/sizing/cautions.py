"""What a statistician would add to a power or a standard error."""

import warnings
from dataclasses import dataclass

import numpy as np

from optdes.common.display import rough
from optdes.compiled.layout import Layout
from optdes.errors import OptdesWarning
from optdes.inference.remarks import ROBUST_EXCESS
from optdes.models import Binomial, NegativeBinomial
from optdes.sizing.linearity import check_kinks, curvature_warning
from optdes.sizing.marginality import places
from optdes.sizing.wald import Signal, WaldTest

_FEW = 30  # units or degrees of freedom: with fewer, t's quantile is over 4% above the normal's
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


def remarks_on(wald: WaldTest, layout: Layout, signal: Signal | None) -> Remarks:
    """On the power with this `signal`, or without one on a standard error."""
    check_kinks(wald, layout)
    hypothesis, concerns = wald.hypothesis, list(wald.problem.model.caveats)
    notes: list[str] = []
    for place in places(wald.problem.compiled, hypothesis.gradients):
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
    curved = curvature_warning(wald, layout, signal.thetas, signal.masses)
    if curved:
        concerns.append(curved)
    return Remarks(concerns, notes + _cautions(wald, layout, signal))


def _cautions(wald: WaldTest, layout: Layout, signal: Signal) -> list[str]:
    notes, hypothesis = [], wald.hypothesis
    cause = _too_small(wald, layout, signal)
    if cause is not None:
        notes.append(
            f"This plan may be too small for the large-sample figure: {cause}. Check it with "
            "simulations."
        )
    if signal.masses @ (signal.noncentrality < 0) > 1 / 2:
        notes.append(
            "The effect assumed lies on the wrong side, so this is the chance of a false finding."
        )
    if hypothesis.has_margin and not hypothesis.sign:
        notes.append(
            "A two-sided test rejects on either side of the margin. To show non-inferiority, set "
            "`alternative` to less or greater."
        )
    if np.any(
        getattr(wald.problem.compiled.regression.model_at(signal.thetas), "overdispersion", 0)
    ):
        notes.append(
            "With overdispersion the figure is that of a quasi-likelihood (GEE) analysis. Maximum "
            "likelihood does at least as well in large samples."
        )
    return notes


def _too_small(wald: WaldTest, layout: Layout, signal: Signal) -> str | None:
    model = wald.problem.model
    if wald.is_exact:
        return None
    freedom = signal.freedom()
    if freedom < _FEW:
        return f"its variance is estimated with only {freedom:.0f} degrees of freedom"
    if model.unit_effect is not None and layout.units < _FEW:
        return f"the variation between units is estimated from only {layout.units} of them"
    if isinstance(model, NegativeBinomial) and layout.size < _FEW:
        return f"the shape is estimated from only {layout.size:.0f} counts"
    if model.counts or isinstance(model, Binomial):
        events = _events(wald, layout)
        if events < _FEW_EVENTS:
            return f"a typical fitted mean rests on the worth of only {events:.2g} events"
    return None


def _events(wald: WaldTest, layout: Layout) -> float:
    """One over the variance of a fitted predictor, averaged by leverage.

    For groups of Poisson counts it is the harmonic mean of their expected totals.
    """
    compiled = wald.problem.compiled
    regression, theta = compiled.regression, compiled.scenario.centre[None]
    (f,), (logs,) = regression.intensity(layout.points, theta)
    variances = np.vecdot(f @ layout.covariance(regression, theta, compiled.fitted_columns)[0], f)
    leverages = layout.totals * np.exp(logs) * variances
    return float(leverages.sum() / (leverages @ variances))
