"""Optimality criteria: how the covariance of the targets is summed up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.compiled.estimands import Estimands, entries
from optdes.errors import OptdesError

_ORDERS = {"D": 0, "Ds": 0, "DA": 0, "A": 1, "c": 1, "L": 1, "I": 1, "E": np.inf}
_MEANINGS = {0: "-log det C, maximised", 1: "tr C, minimised"}


@dataclass(frozen=True, eq=False)
class Criterion:
    """`name` is D, Ds, DA, A, c, L, I or E.

    Each entry of `of` is a parameter or term, a coefficient vector, or an expression in the
    parameters. `B` weights the L criterion, tr(B C). `over` is where the I criterion averages:
    ranges by factor, a Region, or a table of settings.
    """

    name: str = "D"
    of: Any = None
    B: Any = None
    over: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", checks.choice(self.name, "criterion", _ORDERS))
        for option, owner in (("B", "L"), ("over", "I")):
            if getattr(self, option) is not None and self.name != owner:
                raise OptdesError(f"Only the {owner} criterion takes `{option}`; leave it out.")
        if self.name == "I" and self.of is not None:
            raise OptdesError("The I criterion takes `over`, not `of`.")
        if self.of is not None:
            object.__setattr__(self, "of", entries(self.of, "of"))
        if self.B is not None:
            object.__setattr__(self, "B", checks.finite_array(self.B, "B", 2))

    @classmethod
    def read(cls, criterion: "str | Criterion") -> "Criterion":
        return criterion if isinstance(criterion, Criterion) else cls(criterion)

    @property
    def order(self) -> float:
        """Which power mean of the information's eigenvalues the criterion is."""
        return float(_ORDERS[self.name])

    @property
    def meaning(self) -> str:
        if self.name == "I":
            return "mean variance of the prediction, minimised"
        if self.B is not None:
            return "tr BC, minimised"
        return _MEANINGS.get(int(min(self.order, 2)), "least eigenvalue of inverse C, maximised")

    def value(self, log_information: Any, rank: int) -> Any:
        """The value that users read, from the log information of `rank` targets."""
        with np.errstate(over="ignore"):
            if self.order == 0:
                return rank * log_information
            return rank * np.exp(-log_information) if self.order == 1 else np.exp(log_information)


class Target:
    """A criterion on named parameters: its K at any guess."""

    def __init__(
        self,
        criterion: Criterion,
        names: Sequence[str],
        intercept: int | None,
        theta: Array,
        prediction: Callable[[Array], tuple[Array, Array]] | None = None,
    ) -> None:
        """For the I criterion, `prediction` maps guesses to K and the log of a factor on C."""
        self.criterion, self._prediction = criterion, prediction
        skipped = intercept if criterion.name == "Ds" else None
        wanted = criterion.of or [name for j, name in enumerate(names) if j != skipped]
        self.estimands = Estimands(wanted, names)
        count = len(self.estimands.labels)
        if not count or (criterion.name == "c" and count > 1):
            raise OptdesError(
                f"The {criterion.name} criterion needs {'one target' if count else 'a target'}, as "
                f"in Criterion('{criterion.name}', of=['{names[-1]}']); for several use A or DA."
            )
        self._mixing = np.eye(count) if criterion.B is None else _root(criterion.B, count)
        self._rank = None
        self._rank = self.rank = self(theta[None])[0].shape[2]

    def __call__(self, thetas: Array) -> tuple[Array, Array]:
        """K with independent columns (guesses x p x rank), and the log of a factor on C."""
        if self._prediction is not None:
            targets, log_factor = self._prediction(thetas)
        else:
            targets = self.estimands.checked(thetas[:, :-1])[1] @ self._mixing
            log_factor = np.zeros(len(thetas))
        rank = self._rank or _rank(targets[0])
        if not rank:
            raise OptdesError("The criterion is zero for every design; check `B` or `over`.")
        if rank < targets.shape[2]:
            # Dependent targets add only zero eigenvalues to C, which every criterion ignores.
            targets = targets @ np.linalg.svd(targets)[2][:, :rank].mT
        return targets, log_factor


def _rank(targets: Array) -> int:
    """The rank, whatever the units of the parameters and of the targets."""
    for axis in (1, 0):
        targets = targets / (np.abs(targets).max(axis=axis, keepdims=True) + 1e-300)
    return int(np.linalg.matrix_rank(targets, rtol=1e-12))


def _root(matrix: Array, count: int) -> Array:
    if matrix.shape != (count, count):
        raise OptdesError(f"B must be {count} x {count}, a row and a column for each target.")
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)
    unit = matrix / np.outer(scale, scale)
    sizes, axes = np.linalg.eigh(unit)
    if np.abs(unit - unit.T).max() > 1e-9 or sizes[0] < -1e-9 or sizes[-1] <= 0:
        raise OptdesError("B must be symmetric, positive semidefinite and not zero.")
    kept = sizes > 1e-14 * sizes[-1]
    return scale[:, None] * axes[:, kept] * np.sqrt(sizes[kept])
