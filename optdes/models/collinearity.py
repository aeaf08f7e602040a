"""Why terms are collinear at some settings, and what to do about it.

The settings are freed step by step, and the first step that parts the terms shows the cause.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array
from optdes.common.linalg import null_directions
from optdes.errors import OptdesError, listing
from optdes.inputs.factors import Factor
from optdes.models.regression import Regression

_SETTINGS_PER_TERM, _LEAST_SETTINGS = 4, 400  # enough, though some of them are undefined
_FAR = 10  # a factor this many of its ranges from zero loses digits in its powers
_SAME_SUM = 1e-9


@dataclass(frozen=True)
class Collinearity:
    """Call it on the columns that are tied at the `points`, for advice."""

    regression: Regression
    points: Array
    theta: Array

    def __call__(self, tied: Array) -> str:
        factors, rng = list(self.regression.factors), np.random.default_rng(0)
        count = max(_LEAST_SETTINGS, _SETTINGS_PER_TERM * len(self.regression.names))
        ties = self._ties(self.points, tied)

        def own(factor: Factor) -> Array:
            if factor.levels:
                return rng.choice(factor.levels, count)
            return rng.uniform(factor.low, factor.high, count)

        def between_levels(factor: Factor) -> Array:
            reach = factor.high - factor.low or abs(factor.high) or 1.0
            return rng.uniform(factor.low, factor.low + reach, count)

        def near_zero(factor: Factor) -> Array:
            return rng.uniform(0, 1, count) * max(factor.low, factor.high, key=abs)

        crossed = np.column_stack([own(factor) for factor in factors])

        def parting(chosen: list[Factor], draw: Callable[[Factor], Array]) -> str:
            """Those of the factors whose drawn values part some of the terms."""
            found = []
            for factor in chosen:
                trial = crossed.copy()
                trial[:, factors.index(factor)] = draw(factor)
                found += [factor.name] * (self._ties(trial, tied) < ties)
            return listing(found)

        if self._ties(crossed, tied) < ties:
            return self._for_combinations(tied)
        numeric = [factor for factor in factors if not factor.labels]
        if few := parting([factor for factor in numeric if factor.levels], between_levels):
            return f"There are too few values of {few}: add some, or drop a term."
        remote = [f for f in numeric if min(abs(f.low), abs(f.high)) > _FAR * (f.high - f.low)]
        if far := parting(remote, near_zero):
            return f"Digits are lost so far from zero: centre {far}, as in I((x - 2000)**2)."
        return self._for_the_model(tied)

    def _ties(self, points: Array, tied: Array) -> float:
        """How many combinations of these columns vanish there."""
        try:
            f = self.regression.linearise(points, self.theta[None])[1][0][:, tied]
        except OptdesError:  # a level that a factor does not have
            return np.inf
        return len(null_directions(f[np.isfinite(f).all(axis=1)]))

    def _for_combinations(self, tied: Array) -> str:
        if not _is_mixture(self.points):
            return "The factors occur in too few combinations: allow more, or drop a term."
        cause = "The parts of a mixture add up to a constant"
        if self.regression.intercept in tied:
            return f"{cause}, so it takes no intercept: start the formula with `0 +`."
        return f"{cause}, so one of these terms, such as a square, repeats the others: drop it."

    def _for_the_model(self, tied: Array) -> str:
        if self.regression.model.mean is not None:
            return (
                "At this guess the mean does not tell these parameters apart: fix or merge one, or "
                "change beta."
            )
        if len(tied) == 1:
            return "That term is zero throughout: drop it, or widen the region."
        if self.regression.intercept in tied and len(tied) > 2:
            return "The others add up to a constant: start the formula with `0 +`, or drop one."
        return "One of them repeats the others: drop it."


def _is_mixture(points: Array) -> bool:
    """Whether some factors have the same sum at every setting."""
    varying = points[:, np.ptp(points, axis=0) > 0]
    null = null_directions(np.column_stack([np.ones(len(points)), varying]))
    sums = varying[:, np.linalg.norm(null, axis=0)[1:] > _SAME_SUM].sum(axis=1)
    return bool(np.ptp(sums) < _SAME_SUM * np.abs(sums).max())
