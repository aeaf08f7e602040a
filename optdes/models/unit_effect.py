"""The random effect that a unit's observations share, and the information it leaves.

One formula serves every such effect. With s the sum of λf over a unit's observations,

    I(unit) = Σ λff' − ss' / (Σ λ + κ),

where λ is the family's intensity and κ the effect's precision. For a Gamma effect on Poisson
counts this is Theorem 2.2. The two terms nearly cancel when counts are large, so the functions
here centre f within the unit and never subtract matrices.

In their arguments, `rows` (guesses x n x p) are √λ f, `roots` (guesses x n) are √λ, and
`precision` has κ for each guess.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import TINY, Array, squared_norms

_NO_EFFECT = 1e-50  # stands for a standard deviation of 0, and leaves a finite precision


@dataclass(frozen=True)
class UnitEffect(ABC):
    """A random shift of the predictor, shared by the `size` observations of a unit.

    The size may be None where a problem's `Units` give it.
    """

    size: int | None

    @property
    def is_fixed(self) -> bool:
        """Whether nothing is known of the effects, so that only contrasts within units count."""
        return False

    @abstractmethod
    def precision(self, shape: Array) -> Array:
        """κ, for each guess of the model's shape."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Array, units: Array, shape: float) -> Array:
        """Each observation's mean given an effect drawn for its unit; `units` count from 0."""


@dataclass(frozen=True)
class GammaEffect(UnitEffect):
    """A Gamma factor on the mean, with the model's shape."""

    def precision(self, shape: Array) -> Array:
        return shape

    def draw(self, rng: np.random.Generator, mean: Array, units: Array, shape: float) -> Array:
        return mean * rng.gamma(shape, 1 / shape, units.max() + 1)[units]


@dataclass(frozen=True)
class NormalEffect(UnitEffect):
    """A normal shift of the mean with standard deviation `sigma`, or with infinity any shift."""

    sigma: float

    @property
    def is_fixed(self) -> bool:
        return self.sigma == np.inf

    def precision(self, shape: Array) -> Array:
        return np.full_like(shape, max(self.sigma, _NO_EFFECT) ** -2.0)

    def draw(self, rng: np.random.Generator, mean: Array, units: Array, shape: float) -> Array:
        if self.is_fixed:
            return mean  # an analysis with fixed blocks is the same whatever they are
        return mean + rng.normal(0, self.sigma, units.max() + 1)[units]


def increments(rows: Array, roots: Array, precision: Array) -> Array:
    """The row whose outer product each observation adds to those before it in its unit.

    Here `rows` and `roots` have an axis over the units before that over their observations. As
    an observation adds the same whatever comes after it, dropout only scales its row.
    """
    after = precision[:, None, None] + np.cumsum(roots**2, axis=2)
    before = np.empty_like(after)
    before[:, :, 0], before[:, :, 1:] = precision[:, None], after[:, :, :-1]
    added = np.tri(roots.shape[2], k=-1) @ (rows * roots[..., None])  # twice as quick as cumsum
    added *= -(roots / (before + TINY))[..., None]
    added += rows
    added *= np.sqrt(before / (after + TINY))[..., None]
    return added


def unit_rows(rows: Array, roots: Array, units: Array, precision: Array) -> Array:
    """Rows whose outer products sum to the information of all the units.

    `units` number each observation's unit from 0. There is a row for each observation, and then
    one for each unit.
    """
    count = int(units.max()) + 1
    sums = np.zeros((count, len(rows), rows.shape[2]))
    totals = np.tile(precision, (count, 1))
    np.add.at(sums, units, (rows * roots[:, :, None]).swapaxes(0, 1))
    np.add.at(totals, units, roots.T**2)
    centres = (sums / totals[:, :, None]).swapaxes(0, 1)
    within = rows - roots[:, :, None] * centres[:, units]
    return np.concatenate([within, np.sqrt(precision)[:, None, None] * centres], axis=1)


def nuisance_columns(intensities: Array, units: Array, precisions: Array) -> tuple[Array, Array]:
    """The effects as parameters of their own, each scaled to have information 1.

    Returns each observation's regressors for them, and the root of what `precisions`
    (guesses x units) say of them beforehand. Eliminating them gives the formula above.
    """
    member = np.eye(precisions.shape[1])[units]
    totals = intensities @ member + precisions
    known = np.sqrt(precisions / totals)[:, :, None] * np.eye(precisions.shape[1])
    return member / np.sqrt(totals)[:, None, :], known


class Unit:
    """One unit's observations, at a batch of guesses."""

    def __init__(self, rows: Array, roots: Array, precision: Array) -> None:
        self._rows, self._roots, self._precision = rows, roots, precision
        self._total = precision + squared_norms(roots)
        self._centre = roots[:, None, :] @ rows / self._total[:, None, None]

    def information(self) -> Array:
        within, centre = self._rows - self._roots[:, :, None] * self._centre, self._centre
        return within.mT @ within + self._precision[:, None, None] * centre.mT @ centre

    def additions(self, rows: Array, roots: Array) -> Array:
        """For each further observation, the row whose outer product it adds to the information."""
        shrink = np.sqrt(self._total[:, None] / (self._total[:, None] + roots**2))
        return (rows - roots[:, :, None] * self._centre) * shrink[:, :, None]
