"""Normal effects that each unit draws for itself, as a user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optdes.common import caps, checks
from optdes.common.arrays import Array
from optdes.common.frozen import FrozenDict
from optdes.common.labelled import are_names, by_label
from optdes.errors import OptdesError, listing
from optdes.models.names import parts, positions

TYPING_ERROR = 1e-9  # how far a correlation matrix may miss symmetry or definiteness


@dataclass(frozen=True)
class Random:
    """Normal effects that each unit draws for itself, on the scale of the predictor.

    A model's `random` takes one, or a list of them that are independent of each other.

    Args:
        sd: The standard deviation of a random intercept. A mapping from terms to standard
            deviations gives random coefficients; for a nonlinear mean its keys may be parameters.
            With `by`, a list has one for each level of that factor, in the region's order.
        correlation: A number or a matrix. It is among the terms of a mapping, and otherwise among
            the levels of `by`.
        by: A factor, for a fresh effect at each of its values within a unit. With a list of
            factors, there is one for each combination.
        decay: With `by`, two of those effects correlate as this number to the power of the
            distance between their values. Neighbouring categories are 1 apart.
        log: For the parameters of a nonlinear mean, whether each is multiplied by the exponential
            of its effect. Otherwise the effect is added to it.

    Example:
        >>> import optdes as od
        >>> slopes = od.Random({"Intercept": 7, "year": 4}, correlation=0.8)
        >>> model = od.Normal("arm*year", beta=[0, 0, 0, 1.5], sigma=3, random=slopes)
        >>> region = od.Region({"arm": od.Levels(0, 1), "year": (0, 2)})
        >>> units = od.Units(between=["arm"], schedule={"year": [0, 1, 2]})
        >>> od.sample_size(od.Problem(model, region, units=units), "arm:year", power=0.8).units
        288
    """

    sd: float | Sequence[float] | Mapping[str, float]
    correlation: float | ArrayLike = 0
    _: KW_ONLY
    by: str | Sequence[str] | None = None
    decay: float | None = None
    log: bool = False

    def __post_init__(self) -> None:
        sd = _standard_deviations(self.sd)
        checked = {
            "sd": sd,
            "correlation": read_correlation(self.correlation, sd),
            "by": _by(self.by),
            "decay": None if self.decay is None else _decay(self.decay),
            "log": checks.flag(self.log, "log"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_together()

    @property
    def _factors(self) -> tuple[str, ...]:
        return (self.by,) if isinstance(self.by, str) else tuple(self.by or ())

    @property
    def _is_among_levels(self) -> bool:
        """Whether the levels of `by` have their own standard deviations or correlations."""
        is_plain = isinstance(self.sd, float) and self.correlation == 0
        return not is_plain and not isinstance(self.sd, Mapping)

    @property
    def _intercept(self) -> float | None:
        """The standard deviation, if this is nothing but a random intercept."""
        sd = self.sd if isinstance(self.sd, Mapping) else {"Intercept": self.sd}
        if self.by is not None or self.log or list(map(parts, sd)) != [parts("Intercept")]:
            return None
        return next(iter(sd.values()))  # type: ignore[return-value]

    def _check_together(self) -> None:
        if self.decay is not None and len(self._factors) != 1:
            raise OptdesError(
                "`decay` needs one factor as `by`, along which the correlation fades, as in "
                "Random(1, by='week', decay=0.6)."
            )
        if self._is_among_levels and len(self._factors) != 1:
            raise OptdesError(
                "A list of standard deviations, or a correlation, must say what it is for. Name "
                "the terms, as in Random({'Intercept': 7, 'year': 4}, correlation=0.8), or give "
                "one factor as `by`, if the values are for its levels."
            )
        if self._is_among_levels and self.decay is not None and self.correlation != 0:
            raise OptdesError(
                f"Both `correlation` and `decay` say how the levels of '{self.by}' correlate; "
                "give one. For a part that fades and a part that lasts, give a list of two Random "
                "objects."
            )
        if isinstance(self.sd, Mapping) and len(self.sd) == 1 and self.correlation != 0:
            raise OptdesError(
                f"A correlation is among several terms, but this Random has only one, "
                f"{listing(self.sd)}. Name the others in the same mapping, or leave it out."
            )
        if self.log and not isinstance(self.sd, Mapping):
            raise OptdesError(
                "`log` is for the parameters of a nonlinear mean; name them, as in "
                "Random({'CL': 0.26}, log=True)."
            )
        if not isinstance(self.sd, float):
            self._matrix(len(self.sd))

    def _matrix(self, size: int) -> Array:
        """The correlations among so many terms or levels; refused unless they can be."""
        each = "term" if isinstance(self.sd, Mapping) else f"level of '{self.by}'"
        return correlation_matrix(self.correlation, size, each)


def correlation_matrix(correlation: Any, size: int, each: str) -> Array:
    """From a number or a matrix, which has a row for `each` of so many things."""
    matrix = np.array(correlation)
    if not matrix.ndim:
        matrix = np.where(np.eye(size), 1.0, matrix)
    if matrix.shape != (size, size):
        raise OptdesError(
            f"The correlation matrix must be {size} x {size}, with a row and a column for each "
            f"{each}, but it is {matrix.shape[0]} x {matrix.shape[1]}."
        )
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -TYPING_ERROR:
        raise OptdesError(
            f"No {size} variables can have these correlations: the correlation matrix is not "
            f"positive semidefinite (its least eigenvalue is {least:.3g}). Check its entries, "
            "or give them more digits."
        )
    return matrix


def read_random(given: Any) -> Random | tuple[Random, ...] | None:
    """A model's `random`, in a form that cannot change."""
    if given is None or isinstance(given, Random):
        return given
    if not isinstance(given, list | tuple) or not all(isinstance(x, Random) for x in given):
        raise OptdesError(
            "random must be an optdes.Random or a list of them, as in Random(0.5) or "
            f"Random({{'Intercept': 7, 'year': 4}}), not {str(given)[:80]}."
        )
    return tuple(given) or None


def _standard_deviations(given: Any) -> float | tuple[float, ...] | Mapping[str, float]:
    if checks.is_number(given):
        return checks.not_negative(given, "The standard deviation sd")
    named = by_label(given)
    if named is not None:
        return FrozenDict(
            {key: checks.not_negative(x, f"The sd of '{key}'") for key, x in named.items()}
        )
    is_list = np.iterable(given) and not isinstance(given, str | Mapping)
    listed = checks.at_most(given, caps.ORDERED_UNIT_SIZE, "sd") if is_list else []
    if not listed:
        raise OptdesError(
            "sd must be a standard deviation, a mapping of them by term, or a list of them for the "
            f"levels of `by`, not {str(given)[:80]}."
        )
    return tuple(checks.not_negative(x, "Each standard deviation in sd") for x in listed)


def read_correlation(given: Any, sd: object) -> float | tuple[tuple[float, ...], ...]:
    if checks.is_number(given):
        if not -1 <= given <= 1:
            raise OptdesError(f"A correlation must lie between -1 and 1, not {given}.")
        return float(given)
    if isinstance(given, str):
        raise OptdesError(f"correlation must be a number or a matrix, not the text {given!r}.")
    if isinstance(given, pd.DataFrame) and isinstance(sd, Mapping) and are_names(given.columns):
        order = np.argsort(positions(given.columns, list(sd), "term of the correlation matrix"))
        given = given.iloc[order, order] if len(given) == len(order) else given
    matrix = checks.finite_array(given, "correlation", 2)
    if matrix.shape[0] != matrix.shape[1] or np.abs(matrix - matrix.T).max() > TYPING_ERROR:
        raise OptdesError("The correlation matrix must be square and symmetric; check its entries.")
    if np.abs(matrix.diagonal() - 1).max() > TYPING_ERROR:
        raise OptdesError(
            "A correlation matrix has 1 all along its diagonal, and this one does not. If it is a "
            "covariance matrix, give the roots of its diagonal as `sd`, and divide it by them."
        )
    return tuple(map(tuple, matrix.tolist()))


def _by(given: Any) -> str | tuple[str, ...] | None:
    if given is None or isinstance(given, str):
        return given
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise OptdesError(f"`by` must be the name of a factor, not {str(given)[:80]}.")
    return given[0] if len(given) == 1 else tuple(given) or None


def _decay(given: Any) -> float:
    if not checks.is_number(given) or not 0 <= given <= 1:
        raise OptdesError(
            "decay is the correlation of two effects at a distance of 1, so it must lie between 0 "
            f"and 1, not {given!r}."
        )
    return float(given)
