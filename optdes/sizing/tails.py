"""Critical values, and the chances that test statistics pass them.

A `shift` is a noncentrality: the squared distance from the null value in standard errors. It is
negative on the wrong side of a one-sided test. Infinite `freedom` means a known variance.
"""

import functools

import numpy as np
from scipy import special

from optdes.common.arrays import TINY, Array
from optdes.common.linalg import semidefinite_root
from optdes.regions.grids import sobol

_SCALE_NODES = 64  # of Gauss's rule over the estimated standard deviation
_TAIL = 1e-12  # of its distribution, which that rule leaves out at each end
_DIRECTIONS, _BINS = 2**14, 256  # for Dunnett's critical value, which they give to about 1e-4
_LEAST_CRITICAL, _MOST_CRITICAL = 1e-9, 1e15  # they bracket that for any level below a half


def beyond(squares: Array, count: int, freedom: Array | float) -> Array:
    """The chance that `count` times F, or else a chi-square, exceeds these."""
    with np.errstate(all="ignore"):
        estimated = special.fdtrc(count, freedom, squares / count)
    return np.where(np.isinf(freedom), special.chdtrc(count, squares), estimated)


def two_sided(shift: Array, count: int, freedom: Array, alpha: Array) -> Array:
    if freedom.max() == np.inf:
        return 1 - special.chndtr(special.chdtri(count, alpha), count, shift.clip(0))
    from scipy import stats

    critical = stats.f.isf(alpha, count, freedom)
    return np.where(shift > 0, stats.ncf.sf(critical, count, freedom, shift.clip(0)), alpha)


def one_sided(shift: Array, freedom: Array, alpha: Array) -> Array:
    if freedom.max() == np.inf:
        return special.ndtr(distance(shift) + special.ndtri(alpha))
    from scipy import stats

    return stats.nct.sf(stats.t.isf(alpha, freedom), freedom, distance(shift))


def both_one_sided(shifts: Array, freedom: Array, alpha: Array) -> Array:
    """That two one-sided tests of one estimate both reject; `shifts` has a column for each.

    They share the estimated standard deviation, so the chance is an integral over that (Owen's Q).
    """
    lower, upper = distance(shifts).T[:, :, None]
    if freedom.max() == np.inf:
        critical, masses = -special.ndtri(alpha)[:, None], np.ones(1)
    else:
        from scipy import stats

        nu, t = freedom[:, None], stats.t.isf(alpha, freedom)[:, None]
        scale = stats.chi(nu, scale=nu**-0.5)
        low = scale.ppf(_TAIL)
        width = np.clip((lower + upper) / (2 * t), low, scale.isf(_TAIL)) - low
        nodes, masses = special.roots_sh_legendre(_SCALE_NODES)
        critical, masses = (
            t * (low + width * nodes),
            masses * width * scale.pdf(low + width * nodes),
        )
    chances = special.ndtr(lower - critical) - special.ndtr(critical - upper)
    return (chances.clip(0) * masses).sum(axis=1)


def distance(shift: Array) -> Array:
    """In standard errors, with the shift's sign."""
    return np.sign(shift) * np.sqrt(np.abs(shift))


class LargestStatistic:
    """The null distribution of the largest of several correlated t statistics, as Dunnett used it.

    Their vector is a random direction times a length whose square is a multiple of F. So only the
    directions need sampling.
    """

    def __init__(self, covariance: Array, sides: int) -> None:
        self._count, self._sides = len(covariance), sides
        spreads = np.sqrt(covariance.diagonal())
        root = semidefinite_root(covariance / np.outer(spreads, spreads))
        reached = _directions(self._count) @ root.T
        largest = (np.abs(reached) if sides == 2 else reached).max(axis=1).clip(0)
        self._largest = np.sort(largest).reshape(_BINS, -1).mean(axis=1) + np.sqrt(TINY)
        self._level = functools.cache(self._find_level)

    def beyond(self, squares: Array, freedom: Array) -> Array:
        """The chance that it exceeds the roots of these."""
        with np.errstate(over="ignore"):
            lengths = squares[..., None] / self._largest**2
        return beyond(lengths, self._count, freedom[..., None]).mean(axis=-1)

    def level_of_each(self, alpha: float, freedom: Array) -> Array:
        """The level of single tests at which the chance of any false finding is `alpha`."""
        return np.array([self._level(alpha, each) for each in freedom.tolist()])

    def _find_level(self, alpha: float, freedom: float) -> float:
        from scipy.optimize import brentq

        def excess(log_critical: float) -> float:
            return float(self.beyond(np.exp(np.array(2 * log_critical)), np.array(freedom))) - alpha

        critical = np.exp(brentq(excess, *np.log([_LEAST_CRITICAL, _MOST_CRITICAL])))
        return float(beyond(np.array(critical**2), 1, freedom)) * self._sides / 2


@functools.cache
def _directions(count: int) -> Array:
    normal = special.ndtri(sobol(_DIRECTIONS, count).clip(_TAIL, 1 - _TAIL))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)
