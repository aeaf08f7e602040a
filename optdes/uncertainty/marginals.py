"""A scipy.stats distribution of one parameter, in the frozen style or the newer one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from optdes.common.arrays import GOLDEN, Array
from optdes.common.display import rough
from optdes.errors import OptdesError

_ATOM = 1e-6  # of the mass; less is the error of a numerical quantile


@dataclass(frozen=True)
class Marginal:
    """`below` and `above` give the value with a share of the distribution on that side."""

    name: str
    below: Callable[[Any], Any]
    above: Callable[[Any], Any]

    @classmethod
    def of(cls, key: object, given: Any) -> "Marginal":
        """`key` names the parameter for messages."""
        is_single = not isinstance(key, tuple) or len(key) == 1
        if is_single and hasattr(getattr(given, "dist", None), "pdf"):
            found = cls(given.dist.name, given.ppf, given.isf)
        elif is_single and _is_new_and_continuous(given):
            kind = type(given).__name__.lower()
            name = kind if kind in ("normal", "uniform") else " ".join(str(given).split())
            found = cls(name, given.icdf, given.iccdf)
        else:
            raise OptdesError(
                f"The prior of {key!r} must be a continuous scipy.stats distribution, such as "
                "stats.gamma(2) or stats.Normal(mu=0, sigma=1), or a frozen multivariate normal. "
                "Give any other prior as draws."
            )
        median = found.below(0.5)
        if np.ndim(median) or not np.isfinite(median):
            raise OptdesError(f"The distribution of {key!r} has invalid arguments.")
        return found

    def at(self, z: Array) -> Array:
        """The values at these standard normal quantiles, each tail to its own digits."""
        return np.where(z < 0, self.below(special.ndtr(z)), self.above(special.ndtr(-z)))

    def describe(self) -> str:
        low, middle, high = map(rough, self.below(np.array([0.025, 0.5, 0.975])))
        return f"{self.name}, median {middle}, 95% between {low} and {high}"


def _is_new_and_continuous(given: Any) -> bool:
    if isinstance(given, type) or not hasattr(given, "icdf"):
        return False
    # Only where there is no atom does a quantile lead back to its share.
    return not np.any(given.cdf(given.icdf(GOLDEN)) > GOLDEN + _ATOM)
