"""A criterion on named parameters: its K at any guess."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdes.common.arrays import TINY, Array
from optdes.compiled.estimands import Estimands
from optdes.criteria import Criterion, read_targets
from optdes.errors import OptdesError
from optdes.models.names import positions

_DEPENDENT = 1e-12  # the relative size below which a target adds nothing to the others
_TYPING_ERROR = 1e-9  # how far B, scaled to a unit diagonal, may miss symmetry or definiteness
_ZERO_EIGENVALUE = 1e-14  # of B's largest: rounding level


class Target:
    """Call it on guesses for K. `rank` is the number of independent targets."""

    def __init__(
        self,
        criterion: Criterion,
        names: Sequence[str],
        intercept: int | None,
        theta: Array,
        prediction: Callable[[Array], tuple[Array, Array]] | None = None,
        fixed_blocks: bool = False,
    ) -> None:
        """For the I criterion, `prediction` maps guesses to K and the log of a factor on C.

        `fixed_blocks` absorb the intercept, which is then no target by default.
        """
        self.criterion, self._prediction = criterion, prediction
        skipped = intercept if criterion.name == "Ds" or fixed_blocks else None
        wanted = [name for j, name in enumerate(names) if j != skipped]
        self.estimands = Estimands(
            wanted if criterion.of is None else read_targets(criterion.of, "of"), names
        )
        count = len(self.estimands.labels)
        if not count or (criterion.name == "c" and count > 1):
            raise OptdesError(
                f"The {criterion.name} criterion needs {'one target' if count else 'a target'}, as "
                f"in Criterion('{criterion.name}', of=['{names[-1]}']); for several use A or DA."
            )
        self._mixing = np.eye(count)
        if criterion.B is not None:
            self._mixing = _root(_in_order(criterion, self.estimands.labels), count)
        self.rank = _rank(self._as_stated(theta[None])[0][0])
        if not self.rank:
            raise OptdesError("The criterion is zero for every design; check `B` or `over`.")

    def __call__(self, thetas: Array) -> tuple[Array, Array]:
        """K with independent columns (guesses x p x rank), and the log of a factor on C."""
        targets, log_factor = self._as_stated(thetas)
        if self.rank < targets.shape[2]:
            # Dependent targets add only zero eigenvalues to C, which every criterion ignores.
            targets = targets @ np.linalg.svd(targets)[2][:, : self.rank].mT
        return targets, log_factor

    def _as_stated(self, thetas: Array) -> tuple[Array, Array]:
        if self._prediction is not None:
            return self._prediction(thetas)
        return self.estimands.checked(thetas[:, :-1])[1] @ self._mixing, np.zeros(len(thetas))


def _rank(targets: Array) -> int:
    """The rank, whatever the units of the parameters and of the targets."""
    for axis in (1, 0):
        targets = targets / (np.abs(targets).max(axis=axis, keepdims=True) + TINY)
    return int(np.linalg.matrix_rank(targets, rtol=_DEPENDENT))


def _in_order(criterion: Criterion, targets: list[str]) -> Array:
    """B in the order of the targets. Vectors have no names, so for them its own order stands."""
    matrix: Any = criterion.B
    given = () if criterion.of is None else read_targets(criterion.of, "of")
    are_vectors = len(given) > 0 and not any(isinstance(entry, str) for entry in given)
    if not isinstance(matrix, pd.DataFrame) or are_vectors:
        return np.asarray(matrix)
    rows, columns = (np.argsort(positions(axis, targets, "target in B")) for axis in matrix.axes)
    return matrix.to_numpy()[np.ix_(rows, columns)]


def _root(matrix: Array, count: int) -> Array:
    if matrix.shape != (count, count):
        raise OptdesError(f"B must be {count} x {count}, a row and a column for each target.")
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)
    unit = matrix / np.outer(scale, scale)
    sizes, axes = np.linalg.eigh(unit)
    if np.abs(unit - unit.T).max() > _TYPING_ERROR or sizes[0] < -_TYPING_ERROR or sizes[-1] <= 0:
        raise OptdesError("B must be symmetric, positive semidefinite and not zero.")
    kept = sizes > _ZERO_EIGENVALUE * sizes[-1]
    return scale[:, None] * axes[:, kept] * np.sqrt(sizes[kept])
