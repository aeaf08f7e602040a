"""A criterion on named parameters: its K at any guess."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdes.common.arrays import EPS, TINY, Array
from optdes.compiled.estimands import Estimands
from optdes.criteria import Criterion, read_targets
from optdes.errors import OptdesError, listing
from optdes.inputs.factors import describe
from optdes.models import Regression
from optdes.models.names import positions

_DEPENDENT = 1e-12  # the relative size below which a target adds nothing to the others
_TYPING_ERROR = 1e-9  # how far B, scaled to a unit diagonal, may miss symmetry or definiteness
_ZERO_EIGENVALUE = 1e-14  # of B's largest: rounding level


class Target:
    """Call it on guesses for K.

    Attributes:
        rank: The number of independent targets; the most, if that differs between guesses.
        least_rank: The fewest.
    """

    def __init__(
        self,
        criterion: Criterion,
        names: Sequence[str],
        intercept: int | None,
        thetas: Array,
        prediction: Callable[[Array], tuple[Array, Array]] | None = None,
        regression: Regression | None = None,
    ) -> None:
        """The ranks are judged at the guesses `thetas`.

        For the I criterion, `prediction` maps guesses to K and the log of a factor on C.
        Fixed blocks absorb the intercept, which is then no target by default.
        """
        self.criterion, self._prediction = criterion, prediction
        fixed_blocks = regression is not None and regression.has_fixed_blocks
        skipped = intercept if criterion.name == "Ds" or fixed_blocks else None
        wanted = [name for j, name in enumerate(names) if j != skipped]
        self.estimands = Estimands(
            wanted if criterion.of is None else read_targets(criterion.of, "of"), names, regression
        )
        count = len(self.estimands.labels)
        if not count or (criterion.name == "c" and count > 1):
            raise OptdesError(
                f"The {criterion.name} criterion needs {'one target' if count else 'a target'}, as "
                f"in Criterion('{criterion.name}', of=['{names[-1]}']); for several use A or DA."
            )
        self._mixing, self._mixing_error = np.eye(count), np.empty((count, 0))
        if criterion.B is not None:
            matrix = _in_order(criterion, self.estimands.labels)
            self._mixing, self._mixing_error = _root(matrix, count)
        if prediction is None and self.estimands.is_linear:
            thetas = thetas[:1]
        ranks = _ranks(self._as_stated(thetas)[0])
        self.rank, self.least_rank = int(ranks.max()), int(ranks.min())
        if not self.least_rank:
            raise OptdesError("The criterion is zero for every design; check `B` or `over`.")
        if self.least_rank < self.rank and (criterion.order != 1 or criterion.p):
            guess = describe(dict(zip(names, thetas[ranks.argmin()])))
            raise OptdesError(
                f"The targets {listing(self.estimands.labels)} depend on each other at {guess}, "
                f"but not at other guesses. The {criterion.name} criterion then has no value that "
                "can be compared between them. The A criterion does not have this problem."
            )

    def __call__(self, thetas: Array) -> tuple[Array, Array]:
        """K with independent columns (guesses x p x rank), and the log of a factor on C."""
        targets, log_factor = self._as_stated(thetas)
        if self.rank < targets.shape[2]:
            # Dependent targets add only zero eigenvalues to C, which every criterion ignores.
            targets = _rotated(targets)[:, :, : self.rank]
        return targets, log_factor

    def left_out(self, thetas: Array) -> Array:
        """D such that KK' is off by at most DD', from what was taken for rounding."""
        error = self.estimands(thetas)[1] @ self._mixing_error
        if self.rank == self._mixing.shape[1]:
            return error
        dependent = _rotated(self._as_stated(thetas)[0])[:, :, self.rank :]
        return np.concatenate([error, dependent], axis=2)

    def _as_stated(self, thetas: Array) -> tuple[Array, Array]:
        if self._prediction is not None:
            return self._prediction(thetas)
        return self.estimands.checked(thetas)[1] @ self._mixing, np.zeros(len(thetas))


def _scaled(targets: Array, axis: int) -> Array:
    return targets / (np.abs(targets).max(axis=axis, keepdims=True) + TINY)


def _ranks(targets: Array) -> Array:
    """The rank at each guess, whatever the units of the parameters and of the targets."""
    return np.linalg.matrix_rank(_scaled(_scaled(targets, 2), 1), rtol=_DEPENDENT)


def _rotated(targets: Array) -> Array:
    """K times a rotation, which puts the combinations of the targets that vanish last."""
    return targets @ np.linalg.svd(_scaled(targets, 2))[2].mT


def _in_order(criterion: Criterion, targets: list[str]) -> Array:
    """B in the order of the targets. Vectors have no names, so for them its own order stands."""
    matrix: Any = criterion.B
    given = () if criterion.of is None else read_targets(criterion.of, "of")
    are_vectors = len(given) > 0 and not any(isinstance(entry, str) for entry in given)
    if not isinstance(matrix, pd.DataFrame) or are_vectors:
        return np.asarray(matrix)
    rows, columns = (np.argsort(positions(axis, targets, "target in B")) for axis in matrix.axes)
    return matrix.to_numpy()[np.ix_(rows, columns)]


def _root(matrix: Array, count: int) -> tuple[Array, Array]:
    """R with RR' = B, and D such that it is off by at most DD'."""
    if matrix.shape != (count, count):
        raise OptdesError(f"B must be {count} x {count}, a row and a column for each target.")
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)
    unit = matrix / np.outer(scale, scale)
    sizes, axes = np.linalg.eigh(unit)
    if np.abs(unit - unit.T).max() > _TYPING_ERROR or sizes[0] < -_TYPING_ERROR or sizes[-1] <= 0:
        raise OptdesError("B must be symmetric, positive semidefinite and not zero.")
    kept = sizes > _ZERO_EIGENVALUE * sizes[-1]
    error = EPS * sizes[-1] + np.abs(sizes[~kept]).max(initial=0.0)
    root = scale[:, None] * axes[:, kept] * np.sqrt(sizes[kept])
    return root, np.diag(np.sqrt(error * np.abs(matrix.diagonal())))
