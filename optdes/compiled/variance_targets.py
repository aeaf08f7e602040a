"""Variance parameters among a criterion's targets: which a study estimates, and which it can."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from optdes.common.arrays import Array
from optdes.common.estimability import estimable_aliases
from optdes.compiled.estimands import Estimands
from optdes.compiled.grouping import Grouping
from optdes.compiled.information import UnitInformation
from optdes.criteria import Criterion, ReadTarget, read_targets
from optdes.errors import OptdesError, listing
from optdes.models import Normal, Regression

_REMEDY = (
    "Give each unit more observations, or take one of them out of the model. A standard deviation "
    "that is a target must be above 0."
)


def named_variances(wanted: Sequence[ReadTarget], regression: Regression) -> list[str]:
    """Those that these targets name. A coefficient's name comes first, if it looks the same."""
    texts = [entry for entry in wanted if isinstance(entry, str)]
    texts += [key for entry in wanted if isinstance(entry, Mapping) for key in entry]
    bare = " ".join(re.sub(r"\s", "", text) for text in texts)
    named = [
        variance.name
        for variance in regression.variances
        if re.search(rf"(?<!\w){re.escape(variance.name.replace(' ', ''))}(?![\w(])", bare)
    ]
    try:
        if named:
            Estimands(wanted, regression.names, regression)
    except OptdesError:
        return named
    return []


def with_variance_targets(regression: Regression, criterion: Criterion) -> Regression:
    """If one is a target, the study also estimates all the others that are not stated as 0."""
    wanted = () if criterion.of is None else read_targets(criterion.of, "of")
    named, model = named_variances(wanted, regression), regression.model
    if not named:
        return regression
    if (
        not isinstance(model, Normal)
        or model._redeclares("unit_effect")
        or regression.has_fixed_blocks
    ):
        raise OptdesError(
            f"{named[0]} describes the model's variability. A prior or a maximin range may name "
            "it, but it can be a target only for normal responses, without fixed blocks or a "
            f"covariance of your own. Here the targets can be {listing(regression.names)}."
        )
    places = [j for j, x in enumerate(regression.variances) if x.value or x.name in named]
    return regression.with_variances(len(regression.names) + np.array(places))


def variance_rows_at(
    regression: Regression, grouping: Grouping, points: Array, theta: Array, places: Array
) -> Array:
    """Rows that span what these atoms tell about the variances in these places."""
    information = UnitInformation(regression, theta[None], np.zeros(1), places)
    return grouping.stacks(information, points, None).reshape(-1, len(places))


def variance_columns(
    regression: Regression, grouping: Grouping, probe: Array, theta: Array, targets: Array
) -> Array:
    """A full set that can be told apart; others are refused if the `targets`, K, need them."""
    places = regression.estimated_variances
    rows = variance_rows_at(regression, grouping, probe, theta, places)
    names = [regression.parameters[j] for j in places]
    where = "in the units that are allowed" if regression.has_units else "on this region"
    aliases = estimable_aliases(rows, targets[places], names, where, _REMEDY, rewording=_REMEDY)
    return places if aliases is None else places[aliases.kept]
