"""The likelihood of counts with a Gamma factor for their unit and another for each count.

Given its unit's effect, a count is negative binomial. The effect is integrated out by the
trapezoid rule in its logarithm t, on nodes placed for each unit, and the derivatives follow from
Louis's identity: the mean of the information given t, less the variance of the score given t.
"""

import numpy as np
from scipy import special

from optdes.common.arrays import Array
from optdes.inference.likelihood import Linearise, unit_sums

_NODES = 48  # about nine digits, for shapes down to 0.05
_DROP = 25  # the nodes end where the log of the integrand has fallen by this much
_MODE_STEPS, _LONGEST_STEP, _AT_MODE = 100, 2.0, 1e-3  # of Newton's method, in t and in widths
_END_STEPS = 8  # concavity keeps each one outside the true end, so stopping early is safe
_EVEN_WIDTHS = 2.0  # so far from the mode the nodes are evenly spaced, and beyond it ever wider
_STIRLING = 1e3  # from this shape on, two terms of his series are exact and do not cancel
_NUMBERS_AT_ONCE = 4_000_000  # bounds the memory


class DoubleGamma:
    """A function of beta, the log of the shape, and the log of the size, 1 / overdispersion."""

    can_separate = False  # the Poisson fit that starts this one has ruled it out

    def __init__(self, linearise: Linearise, y: Array, units: Array) -> None:
        self._linearise, self._y, self._units = linearise, y, units
        self._last: tuple[Array, _Posterior] | None = None

    def _posterior(self, x: Array) -> "_Posterior":
        if self._last is None or not np.array_equal(self._last[0], x):
            eta, f = self._linearise(x[:-2])
            self._last = x, _Posterior(self._y, self._units, eta, f, *np.exp(x[-2:]))
        return self._last[1]

    def value(self, x: Array) -> float:
        return self._posterior(x).log_likelihood

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        posterior = self._posterior(x)
        scores, information = posterior.derivatives()
        return scores.sum(axis=0), information, posterior.f

    def scores(self, x: Array) -> Array:
        return self._posterior(x).derivatives()[0]


class _Posterior:
    """Each unit's log effect given its counts, as nodes and masses (units x nodes)."""

    def __init__(
        self, y: Array, units: Array, eta: Array, f: Array, shape: float, size: float
    ) -> None:
        self.f, self._y, self._units, self._shape, self._size = f, y[:, None], units, shape, size
        self._log_odds, self._by_unit = (eta - np.log(size))[:, None], unit_sums(units)
        self._parts = np.array_split(
            np.arange(_NODES), min(1 + f.size * _NODES // _NUMBERS_AT_ONCE, _NODES)
        )
        self._nodes, spacings = self._place_nodes()
        heights = np.hstack([self._height(self._nodes[:, part]) for part in self._parts])
        logs = heights + np.log(spacings)
        integrals = special.logsumexp(logs, axis=1, keepdims=True)
        self._masses = np.exp(logs - integrals)
        positive = y[y > 0]
        coefficients = -(special.betaln(size, positive) + np.log(positive)).sum()
        self.log_likelihood = float(
            integrals.sum() + len(integrals) * _log_gamma_constant(shape) + coefficients
        )

    def _height(self, t: Array) -> Array:
        """The log of the integrand, but for constants. It is concave."""
        odds = self._log_odds + t[self._units]
        counts = self._y * special.log_expit(odds) + self._size * special.log_expit(-odds)
        return self._by_unit @ counts + self._shape * (t - np.expm1(t))

    def _slope_and_curvature(self, t: Array) -> tuple[Array, Array]:
        _, residual, weight = self._given(self._log_odds + t[self._units])
        slope = self._by_unit @ residual - self._shape * np.expm1(t)
        return slope, self._by_unit @ weight + self._shape * np.exp(t)

    def _given(self, odds: Array) -> tuple[Array, Array, Array]:
        """mean / (mean + size), and a count's score and information for its predictor."""
        p, q = special.expit(odds), special.expit(-odds)
        return p, self._y * q - self._size * p, (self._y + self._size) * p * q

    def _mode(self) -> tuple[Array, Array]:
        """Where the integrand peaks, and its width there. Newton's method, kept in a bracket."""
        expected = self._by_unit @ (self._size * np.exp(self._log_odds))
        t = np.log((self._shape + self._by_unit @ self._y) / (self._shape + expected))
        low, high = np.full_like(t, -np.inf), np.full_like(t, np.inf)
        for _ in range(_MODE_STEPS):
            slope, curvature = self._slope_and_curvature(t)
            moving = np.abs(slope) > _AT_MODE * np.sqrt(curvature)
            if not moving.any():
                break
            low, high = np.where(slope > 0, t, low), np.where(slope < 0, t, high)
            aim = t + np.clip(slope / curvature, -_LONGEST_STEP, _LONGEST_STEP)
            t = np.where(moving, np.where((low < aim) & (aim < high), aim, (low + high) / 2), t)
        return t, np.minimum(curvature**-0.5, 1.0)  # e^t bends the sides of a wider one

    def _place_nodes(self) -> tuple[Array, Array]:
        """The nodes, and the length that each stands for. A unit of zeros has a long left tail."""
        mode, width = self._mode()
        floor, ends = self._height(mode) - _DROP, mode + np.sqrt(2 * _DROP) * width * [-1, 1]
        for _ in range(_END_STEPS):
            ends = ends - (self._height(ends) - floor) / self._slope_and_curvature(ends)[0]
        scale = _EVEN_WIDTHS * width
        first, last = np.arcsinh((ends - mode) / scale).T
        even, step = np.linspace(first, last, _NODES, axis=1, retstep=True)
        return mode + scale * np.sinh(even), scale * np.cosh(even) * step[:, None]

    def derivatives(self) -> tuple[Array, Array]:
        """Each unit's score, and the observed information."""
        y, f, shape, size = self._y, self.f, self._shape, self._size
        rising = size * (special.digamma(y + size) - special.digamma(size))
        count = f.shape[1] + 2
        scores, information = np.zeros((len(self._nodes), count)), np.zeros((count, count))
        for part in self._parts:
            t, masses = self._nodes[:, part], self._masses[:, part]
            odds, row_masses = self._log_odds + t[self._units], masses[self._units]
            p, residual, weight = self._given(odds)
            of_shape = shape * (np.log(shape) - special.digamma(shape) + t - np.expm1(t))
            of_size = rising + size * special.log_expit(-odds)
            columns = [self._by_unit @ (residual * column[:, None]) for column in f.T]
            given = np.stack([*columns, of_shape, self._by_unit @ (of_size - residual)], axis=2)
            scores += np.einsum("un,unk->uk", masses, given)
            rooted = (given * np.sqrt(masses)[:, :, None]).reshape(-1, count)
            information -= rooted.T @ rooted
            crossed = (row_masses * (weight - size * p)).sum(axis=1)
            information[:-2, :-2] += (f.T * (row_masses * weight).sum(axis=1)) @ f
            information[-1, :-2] -= crossed @ f
            information[:-2, -1] -= crossed @ f
            information[-1, -1] += crossed.sum() - (row_masses * (of_size + size * p)).sum()
        own = len(scores) * shape * (1 - shape * special.zeta(2, shape))
        information[-2, -2] -= scores[:, -2].sum() + own
        information[-1, -1] -= size**2 * (special.zeta(2, y + size) - special.zeta(2, size)).sum()
        return scores, information + scores.T @ scores


def _log_gamma_constant(shape: float) -> float:
    """The log density at 1 of a Gamma factor with mean 1."""
    if shape > _STIRLING:
        return float(np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape))
    return float(shape * np.log(shape) - shape - special.gammaln(shape))
