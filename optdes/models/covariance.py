"""How the observations of one unit depend on each other, in the most general form.

With D the slopes of a unit's means and V = LL' the covariance of its responses, the unit has the
information D'V⁻¹D, and so the rows L⁻¹D. L is triangular, so the j-th row depends on the first j
observations only, and dropout just scales it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from optdes.common.arrays import EPS, Array, squared_norms
from optdes.errors import OptdesError
from optdes.inputs.factors import describe

_REPEATED = 1e-12  # of an observation's variance: with less of its own, it repeats earlier ones


@dataclass(frozen=True)
class Observations:
    """A batch of units, each with its observations in order.

    Attributes:
        settings: For each factor, its values as units x observations.
        eta: The predictor, as guesses x units x observations.
        log_intensity: The log of λ, the family's intensity, likewise.
        counts: Units x observations: how many replicates each stands for, which is at most 1
            unless the covariance `is_exchangeable`. A smaller unit has 0 at its end.
        shifts: The covariance of the predictors' shifts by the model's `Random` effects.
        is_checked: Whether to compute in a second way, which shows the error of the first.
        error_correlations: At each guess, those among several responses, or else None. A run's
            responses are then consecutive observations.
    """

    settings: Mapping[str, Array]
    eta: Array
    log_intensity: Array
    counts: Array
    shifts: Array
    is_checked: bool = False
    error_correlations: Array | None = None

    @property
    def is_made(self) -> Array:
        return self.counts > 0


@dataclass(frozen=True)
class UnitCovariance:
    """The covariance of the `size` observations of a unit. Subclass it, and give its `matrix`.

    The size may be None where a problem's `Units` give it.

    Attributes:
        is_exchangeable: Whether only the settings count, and not their order.
        analysis: The one whose information the rows give, in words.
        rows_per_observation: How many rows `rows` gives for each observation.
    """

    size: int | None

    is_exchangeable: ClassVar[bool] = False
    analysis: ClassVar[str] = "generalised least squares"
    rows_per_observation: ClassVar[int] = 1

    @property
    def is_fixed(self) -> bool:
        """Whether each unit has an unknown level, so that only contrasts within units count."""
        return False

    def matrix(self, observations: Observations) -> Array:
        """The covariance, with each response divided by the standard deviation of its family.

        For independent observations that is the identity. The last two axes are the observations',
        and those before them must broadcast to guesses x units.
        """
        raise NotImplementedError

    def rows(self, observations: Observations, f: Array) -> Array:
        """The units' rows, from their terms f (guesses x units x observations x columns)."""
        sqrt_lambda = np.exp(observations.log_intensity / 2) * observations.is_made
        return whitened(self.root(observations), f * sqrt_lambda[..., None])

    def root(self, observations: Observations) -> Array:
        """L, for each guess and unit."""
        made, count = observations.is_made, observations.counts.shape[1]
        matrix = np.where(
            made[:, :, None] & made[:, None], self.matrix(observations), np.eye(count)
        )
        return _cholesky(np.broadcast_to(matrix, (*observations.eta.shape, count)), observations)


def regular_root(matrix: Array, observations: Observations, repeats: Array) -> Array:
    """L. An observation with no variance of its own, as those in `repeats` are, is refused."""
    root = _cholesky(matrix, observations)
    for _, unit, place in np.argwhere(repeats | (root.diagonal(axis1=2, axis2=3) == 0))[:1]:
        counts = observations.counts[unit].astype(int)
        settings = {
            name: x[unit].repeat(counts).tolist() for name, x in observations.settings.items()
        }
        raise OptdesError(
            f"The covariance is singular for a unit with {describe(settings)[:300]}: observation "
            f"{counts[: place + 1].sum()} would be fully determined by the others. If sigma is 0, "
            "give the size of the measurement error as sigma, or rule out such units by a "
            "schedule or sequences. Otherwise check that beta and the standard deviations are in "
            "the factors' units."
        )
    return root


def _cholesky(matrices: Array, observations: Observations) -> Array:
    """Unlike numpy's, it allows an observation that repeats earlier ones. Its column is 0."""
    root, count = np.zeros(matrices.shape), matrices.shape[-1]
    if observations.is_checked:  # by as much as the rounding of the entries and the sums can
        matrices = matrices * (1 + 4 * count * EPS * np.eye(count))
    for j in range(count):
        earlier = root[..., j, :j]
        own = matrices[..., j, j] - squared_norms(earlier)
        pivot = np.sqrt(np.where(own <= _REPEATED * matrices[..., j, j], np.inf, own))
        column = matrices[..., j:, j] - np.vecdot(root[..., j:, :j], earlier[..., None, :])
        root[..., j:, j] = column / pivot[..., None]
    return root


def whitened(root: Array, rows: Array) -> Array:
    """L⁻¹ times the rows, by forward substitution. An observation that repeats others adds 0."""
    found = np.empty(np.broadcast_shapes((*root.shape[:-1], 1), rows.shape))
    for j in range(root.shape[-1]):
        explained = (root[..., j, None, :j] @ found[..., :j, :])[..., 0, :]
        pivot = root[..., j, j, None]
        found[..., j, :] = (rows[..., j, :] - explained) / np.where(pivot == 0, np.inf, pivot)
    return found
