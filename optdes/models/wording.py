"""A model's random effects and the analysis that its information assumes, in words."""

from collections.abc import Sequence

from optdes.errors import listing
from optdes.models.effects import Effect
from optdes.models.families import Normal
from optdes.models.regression import Regression
from optdes.models.unit_effect import UnitEffect


def describe_effects(effects: Sequence[Effect]) -> str:
    return "each unit has " + "; and, independently, ".join(x.describe() for x in effects)


def analysis_of(regression: Regression) -> str | None:
    """None for plain maximum likelihood, and for a model that has only its family's own effect."""
    model, covariance = regression.model, regression.model.unit_effect
    is_weighted = isinstance(model, Normal) and model._cv is not None
    weights = "weights that follow the fitted mean"
    if not regression.effects and isinstance(covariance, UnitEffect | None):
        return f"weighted least squares, with {weights}" if is_weighted else None
    assert covariance is not None
    if isinstance(covariance, UnitEffect):
        covariance = model._general_effects()
    text = covariance.analysis + (f", with {weights}" if is_weighted else "")
    if any(effect.has_parameters for effect in regression.effects):
        text += "; the mean is linearised in the effects"
    return text


def information_of(regression: Regression) -> str | None:
    """What the information of a population model rests on; None for any other model."""
    parts, places = [], regression.estimated_variances
    is_linearised = any(effect.has_parameters for effect in regression.effects)
    if is_linearised:
        parts.append("by first-order linearisation, at effects of zero")
    if is_linearised or len(places):
        parts.append(
            "block-diagonal, so the spread of the responses is taken to tell nothing about the "
            "coefficients"
        )
    if len(places):
        parts.append(
            f"the study also estimates {listing(regression.parameters[j] for j in places)}"
        )
    return "; ".join(parts) or None
