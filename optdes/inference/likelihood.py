"""Log likelihoods with their derivatives, on arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from optdes.common.arrays import Array, within_groups
from optdes.common.linalg import whitening
from optdes.models import Model
from optdes.models.links import LINKS

Linearise = Callable[[Array], tuple[Array, Array]]  # beta -> eta and its gradient f

_SAME = 1e-7  # of a whitened term: one that varies less within units is constant there
_SCORE_NODES = 16  # exact to rounding, as far as an estimate strays from the truth


def unit_sums(units: Array) -> Any:
    """A sparse matrix that sums the rows of each unit; `units` count from 0."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))


def rank_within(f: Array, units: Array) -> int:
    """How many of the coefficients can be estimated from differences within units."""
    return int(np.linalg.matrix_rank(within_groups(f, units) @ whitening(f), tol=_SAME))


class Likelihood(Protocol):
    """What `maximise` needs: a function of beta and any further parameters."""

    @property
    def can_separate(self) -> bool:
        """Whether responses at the end of their range can drive the estimate to infinity."""
        ...

    def value(self, x: Array) -> float: ...

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """The score, the information, and f."""
        ...

    def scores(self, x: Array) -> Array:
        """The score's independent parts: a row for each unit, or else for each observation."""
        ...


@dataclass(frozen=True)
class Independent:
    """Independent responses with unit dispersion: minus half the deviance, by Fisher scoring."""

    model: Model
    linearise: Linearise
    y: Array
    shape: float = 1.0
    weights: Array | float = 1.0  # how many observations each stands for

    @property
    def can_separate(self) -> bool:
        return bool(np.isin(self.y, self.model.means).any())

    def value(self, x: Array) -> float:
        mean = LINKS[self.model.link].mean(self.linearise(x)[0])
        return -float((self.weights * self.model.deviance(self.y, mean)).sum()) / 2

    def working(self, x: Array) -> tuple[Array, Array, Array]:
        """f, the intensity, and the residual times intensity over slope."""
        eta, f = self.linearise(x)
        return f, *self._at(eta)

    def _at(self, eta: Array) -> tuple[Array, Array]:
        link, shape = LINKS[self.model.link], np.full(1, self.shape)
        # The fit's predictor holds the mean of any unit effect, and the model's does not.
        log_intensity = self.model.log_intensity(eta - self.model.log_unit_mean(shape), shape)
        ratio = np.exp(log_intensity - link.log_slope(eta))
        ratio[np.isnan(ratio)] = 0.0  # where the mean has rounded to the end of its range
        residual = link.sign * (self.y - link.mean(eta)) * ratio
        return self.weights * np.exp(log_intensity), self.weights * residual

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        f, intensity, residual = self.working(x)
        return residual @ f, (f.T * intensity) @ f, f

    def scores(self, x: Array) -> Array:
        f, _, residual = self.working(x)
        return f * residual[:, None]

    def dispersion(self, x: Array) -> float:
        """Pearson's estimate."""
        f, intensity, residual = self.working(x)
        return float((residual**2 / intensity).sum() / np.float64(len(f) - f.shape[1]))


@dataclass(frozen=True, kw_only=True)
class Quasi(Independent):
    """The same for any family, from its variance alone: Wedderburn's quasi-likelihood.

    That is the integral of the score, here from the predictor `origin`.
    """

    origin: Array

    def value(self, x: Array) -> float:
        nodes, masses = special.roots_sh_legendre(_SCORE_NODES)
        step = self.linearise(x)[0] - self.origin
        return float(masses @ self._at(self.origin + nodes[:, None] * step)[1] @ step)


class SharedGamma:
    """Theorem 2.1 with rate = shape, in beta and the log of the shape.

    With every observation a unit of its own, this is the negative binomial.
    """

    can_separate = False  # the Poisson fit that starts this one has ruled it out

    def __init__(self, linearise: Linearise, y: Array, units: Array | None) -> None:
        self._linearise, self._y, self._units = linearise, y, units
        self.totals = self._by_unit(y)
        # The gamma functions are costly, and few different totals occur.
        self._distinct, self._repeats = np.unique(self.totals[self.totals > 0], return_counts=True)
        self._constant = (
            self._repeats @ special.gammaln(self._distinct) - special.gammaln(y + 1).sum()
        )

    def _by_unit(self, values: Array) -> Array:
        return values if self._units is None else np.bincount(self._units, values)

    def expected(self, beta: Array) -> Array:
        return self._by_unit(np.exp(self._linearise(beta)[0]))

    def poisson_value(self, beta: Array) -> float:
        eta, y = self._linearise(beta)[0], self._y
        return float(y[y > 0] @ eta[y > 0] - np.exp(eta).sum() - special.gammaln(y + 1).sum())

    def value(self, x: Array) -> float:
        eta, shape, y = self._linearise(x[:-1])[0], np.exp(x[-1]), self._y
        rising = special.betaln(shape, self._distinct) + self._distinct * x[-1]
        mixing = (shape + self.totals) @ np.log1p(self._by_unit(np.exp(eta)) / shape)
        return float(self._constant - self._repeats @ rising - mixing + y[y > 0] @ eta[y > 0])

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        (eta, f), shape, totals = self._linearise(x[:-1]), np.exp(x[-1]), self.totals
        mean = np.exp(eta)
        expected = self._by_unit(mean)
        room, surplus = shape + expected, (totals - expected) / (shape + expected)
        sums = np.transpose([self._by_unit(column * mean) for column in f.T])
        fitted = mean * (1 + (surplus if self._units is None else surplus[self._units]))
        shifted = shape + self._distinct
        first = self._repeats @ (special.digamma(shifted) - special.digamma(shape))
        first -= (np.log1p(expected / shape) + surplus).sum()
        second = self._repeats @ (special.zeta(2, shifted) - special.zeta(2, shape))
        second += ((expected / shape + surplus) / room).sum()
        information = np.empty((len(x), len(x)))
        information[:-1, :-1] = (f.T * fitted) @ f - (sums.T * ((1 + surplus) / room)) @ sums
        information[-1, :-1] = information[:-1, -1] = -shape * (surplus / room) @ sums
        information[-1, -1] = -shape * (first + shape * second)
        return np.append((self._y - fitted) @ f, shape * first), information, f

    def scores(self, x: Array) -> Array:
        (eta, f), shape, totals = self._linearise(x[:-1]), np.exp(x[-1]), self.totals
        expected = self._by_unit(np.exp(eta))
        surplus = (totals - expected) / (shape + expected)
        fitted = np.exp(eta) * (1 + (surplus if self._units is None else surplus[self._units]))
        rising = special.digamma(shape + totals) - special.digamma(shape)
        of_shape = shape * (rising - np.log1p(expected / shape) - surplus)
        return np.column_stack([*(self._by_unit(c * (self._y - fitted)) for c in f.T), of_shape])
