"""Settings around a region, where runs that were made earlier may lie."""

import numpy as np

from optdes.common.arrays import Array
from optdes.errors import OptdesError
from optdes.inputs.factors import Factor
from optdes.models import Regression
from optdes.regions import Region
from optdes.regions.conditions import comparisons, read

_SETTINGS_PER_TERM, _LEAST_SETTINGS = 4, 400  # enough, though some of them are undefined


def telling_count(regression: Regression) -> int:
    """How many random settings show which terms are collinear."""
    return max(_LEAST_SETTINGS, _SETTINGS_PER_TERM * len(regression.names))


def outlying_terms(regression: Regression, region: Region, points: Array, theta: Array) -> Array:
    """f at these points, and at others whose factors are freed from the region.

    Terms that are collinear even there are so by the formula's fault, and no runs can part them.
    """
    rng, tied = np.random.default_rng(0), _tied_by_equalities(region)
    count = telling_count(regression)
    moved = np.resize(points, (count, points.shape[1]))
    for axis, factor in enumerate(region.factors):
        for values in [] if factor.name in tied else _values_around(factor, count, rng):
            trial = moved.copy()
            trial[:, axis] = values
            try:
                regression.linearise(trial, theta[None])
            except OptdesError:  # a level or a spline that exists only in the region
                continue
            moved = trial
            break
    f = regression.linearise(np.vstack([points, moved]), theta[None])[1][0]
    return f[np.isfinite(f).all(axis=1)]


def _values_around(factor: Factor, count: int, rng: np.random.Generator) -> list[Array]:
    """Draws that go beyond the factor's range, and draws that keep to it."""
    low, high = factor.low, factor.high
    own = rng.choice(factor.levels, count) if factor.levels else rng.uniform(low, high, count)
    if factor.labels:
        return [own]
    reach = high - low or abs(high) or 1.0
    return [
        np.where(rng.random(count) < 0.5, own, rng.uniform(low - reach, high + reach, count)),
        own,
    ]


def _tied_by_equalities(region: Region) -> set[str]:
    """The parts of a mixture and the like: their equation holds for any run there could be."""
    texts = [text for text in region.constraints if isinstance(text, str)]
    leaves = [leaf for text in texts for leaf in comparisons(read(text)) if leaf.relation == "=="]
    named = [set(getattr(leaf.margin, "numeric", ())) for leaf in leaves]
    return {name for names in named if len(names) > 1 for name in names}
