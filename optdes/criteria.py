"""Optimality criteria: what is to be estimated, and how its covariance is summed up."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optdes import checks
from optdes.arrays import Array
from optdes.errors import OptdesError, listing
from optdes.expressions import Expression, differentiate
from optdes.models.names import term_positions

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


def entries(given: Any, name: str) -> tuple[str | tuple[float, ...], ...]:
    """A list of texts and vectors; one alone need not be wrapped in a list."""
    if isinstance(given, Mapping) or not np.iterable(given) or not len(given := _listed(given)):
        raise OptdesError(f"`{name}` must list parameter names, expressions or vectors.")
    if all(checks.is_number(entry) for entry in given):
        given = [given]
    return tuple(
        entry
        if isinstance(entry, str)
        else tuple(checks.finite_array(entry, f"Each vector in `{name}`", 1).tolist())
        for entry in given
    )


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else list(given)


class Estimands:
    """Functions of the parameters, with their gradients as the columns of K."""

    def __init__(self, wanted: Sequence[str | tuple[float, ...]], names: Sequence[str]) -> None:
        self._names = list(names)
        self.labels: list[str] = []
        self._parts: list[Array | Expression] = []
        for entry in wanted:
            if isinstance(entry, str):
                self._add_text(entry.strip())
            elif len(entry) != len(names):
                raise OptdesError(
                    f"The vector {list(entry)} needs one coefficient for each of "
                    f"{listing(names, 100)}."
                )
            else:
                self.labels.append("(" + ", ".join(f"{value:g}" for value in entry) + ")")
                self._parts.append(np.array(entry))

    def _add_text(self, text: str) -> None:
        try:
            positions = term_positions(text, self._names)
        except OptdesError:
            # Names such as lot[T.B] or I(x ** 2) are not syntax, so they are quoted first.
            odd = sorted((n for n in self._names if not n.isidentifier()), key=len, reverse=True)
            source = text
            if odd:
                spaced = [r"\s*".join(map(re.escape, name.replace(" ", ""))) for name in odd]
                pattern = (
                    r"`[^`]*`|(?<![\w\]])(?:" + "|".join(f"({s})" for s in spaced) + r")(?!\w)"
                )
                source = re.sub(
                    pattern, lambda m: f"`{odd[m.lastindex - 1]}`" if m.lastindex else m[0], text
                )
            if source == text and re.search(r"[\[:]", text):
                raise
            self._parts.append(Expression(source).check(self._names, {}, "parameter"))
            self.labels.append(text)
        else:
            self._parts += list(np.eye(len(self._names))[positions])
            self.labels += [self._names[j] for j in positions]

    @property
    def is_linear(self) -> bool:
        first, second = self(np.random.default_rng(0).random((2, len(self._names))))[1]
        return np.array_equal(first, second)

    def __call__(self, betas: Array) -> tuple[Array, Array]:
        """The values (guesses x s) and K (guesses x p x s)."""
        values = np.empty((len(betas), len(self._parts)))
        gradients = np.empty((*betas.shape, len(self._parts)))
        for j, part in enumerate(self._parts):
            if isinstance(part, Expression):
                at = dict(zip(self._names, betas.T))
                values[:, j], gradients[:, :, j] = differentiate(part, at, (len(betas),))
            else:
                values[:, j], gradients[:, :, j] = betas @ part, part
        return values, gradients

    def checked(self, betas: Array) -> tuple[Array, Array]:
        values, gradients = self(betas)
        usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
        for node, j in np.argwhere(~usable)[:1]:
            guess = listing(f"{name} = {value:g}" for name, value in zip(self._names, betas[node]))
            raise OptdesError(
                f"The target '{self.labels[j]}' is undefined, or does not depend on the "
                f"parameters, at {guess}. Change the target or the guess."
            )
        return values, gradients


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
