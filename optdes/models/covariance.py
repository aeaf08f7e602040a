"""How the observations of one unit depend on each other, in the most general form.

With D the slopes of a unit's means and V = LL' the covariance of its responses, the unit has the
information D'V⁻¹D, and so the rows L⁻¹D. L is triangular, so the j-th row depends on the first j
observations only, and dropout just scales it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from optdes.common.arrays import Array, squared_norms

_REPEATED = 1e-12  # of an observation's variance: with less of its own, it repeats earlier ones


@dataclass(frozen=True)
class Observations:
    """A batch of units, each with its observations in order.

    Attributes:
        settings: For each factor, its values as units x observations.
        eta: The predictor, as guesses x units x observations.
        log_intensity: The log of λ, the family's intensity, likewise.
        is_made: Units x observations. A unit that is smaller than the others has False at its end.
    """

    settings: Mapping[str, Array]
    eta: Array
    log_intensity: Array
    is_made: Array


@dataclass(frozen=True)
class UnitCovariance:
    """The covariance of the `size` observations of a unit. Subclass it, and give its `matrix`.

    The size may be None where a problem's `Units` give it.
    """

    size: int | None

    @property
    def is_fixed(self) -> bool:
        """Whether each unit has an unknown level, so that only contrasts within units count."""
        return False

    @property
    def rows_per_observation(self) -> int:
        """How many rows `rows` gives for each observation."""
        return 1

    def matrix(self, observations: Observations) -> Array:
        """The covariance, with each response divided by the standard deviation of its family.

        For independent observations that is the identity. The last two axes are the observations',
        and those before them must broadcast to guesses x units.
        """
        raise NotImplementedError

    def rows(self, observations: Observations, rows: Array) -> Array:
        """The units' rows, from those that their observations would have if independent."""
        return whitened(self.root(observations), rows)

    def root(self, observations: Observations) -> Array:
        """L, for each guess and unit."""
        made, count = observations.is_made, observations.is_made.shape[1]
        matrix = np.where(
            made[:, :, None] & made[:, None], self.matrix(observations), np.eye(count)
        )
        return _cholesky(np.broadcast_to(matrix, (*observations.eta.shape, count)))


def _cholesky(matrices: Array) -> Array:
    """Unlike numpy's, it allows an observation that repeats earlier ones. Its column is 0."""
    root = np.zeros(matrices.shape)
    for j in range(matrices.shape[-1]):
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
