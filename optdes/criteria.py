"""Optimality criteria: how the covariance of the targets is summed up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.common.frozen import FrozenDict
from optdes.common.labelled import are_names, as_frame, by_label, snapshot
from optdes.errors import OptdesError
from optdes.inputs.factors import FactorSpec
from optdes.inputs.tables import TableSource
from optdes.models import Model
from optdes.regions import Region

Vector: TypeAlias = ArrayLike | Mapping[str, float]
# Each entry is a parameter or term, an expression in the parameters, or a coefficient vector.
Targets: TypeAlias = str | Sequence[str | Vector] | Vector
ReadTarget: TypeAlias = str | tuple[float, ...] | Mapping[str, float]

_ORDERS = {
    "D": 0,
    "Ds": 0,
    "DA": 0,
    "A": 1,
    "c": 1,
    "L": 1,
    "I": 1,
    "E": np.inf,
    "phi": None,
    "T": 1,
}
_OWNERS = {"B": "L", "over": "I", "p": "phi", "rival": "T", "ranges": "T"}


@dataclass(frozen=True, eq=False)
class Criterion:
    """What to optimise: a summary of the targets' covariance, C.

    Args:
        name: D, Ds or DA for the determinant of C; A, c or L for its trace; I for the mean
            variance of the prediction; E for its largest eigenvalue; phi for Kiefer's power
            mean of its eigenvalues. T is for telling the model from a `rival`.
        of: The targets. Each is a parameter, a whole term, an expression in the parameters, or a
            vector of coefficients. A vector may be a mapping such as {"a": 1, "b": -1}, and a data
            frame has one vector in each row. By default the targets are all the parameters, and for
            Ds all but the intercept.
        B: For L, the matrix in tr(B C). A data frame is matched to the targets by name.
        over: For I, where to average; by default over the problem's region. It may be a `Region`,
            or a table of settings with an optional `weight`. It may also be a mapping that gives
            some factors other ranges or single values, and keeps the rest of the region. A mapping
            that could be read either way, such as two pairs of numbers, is read as ranges.
        p: For phi, the order of that mean. At 1 it gives A's design, and it tends to D's as p
            falls to 0 and to E's as p grows.
        rival: For T, a model of the same family. The value is its least mean deviance from the
            problem's model. Only a nonlinear rival needs a `beta`, around which its fits start.
        ranges: For T, (low, high) for any of the rival's parameters. The others are free.

    Example:
        >>> import optdes as od
        >>> halfway = od.Criterion("c", of="-Intercept / x")
        >>> problem = od.Problem(od.Binomial("x", [-1, 2]), od.Region({"x": (-5, 5)}), halfway)
        >>> od.solve(problem).design.points.x.round(4).tolist()
        [0.5]
    """

    name: str = "D"
    of: Targets | None = None
    B: ArrayLike | None = None
    over: Region | Mapping[str, FactorSpec | float | str] | TableSource | None = None
    p: float | None = None
    rival: Model | None = None
    ranges: Mapping[str, tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", checks.choice(self.name, "criterion", _ORDERS))
        for option, owner in _OWNERS.items():
            if getattr(self, option) is not None and self.name != owner:
                raise OptdesError(f"Only the {owner} criterion takes `{option}`; leave it out.")
        if self.name == "I" and self.of is not None:
            raise OptdesError("The I criterion takes `over`, not `of`.")
        if self.name == "T":
            self._read_rival()
        if self.name == "phi":
            object.__setattr__(self, "p", _read_order(self.p))
        if self.of is not None:
            object.__setattr__(self, "of", read_targets(self.of, "of"))
        if self.B is not None:
            object.__setattr__(self, "B", _read_matrix(self.B))
        object.__setattr__(self, "over", snapshot(self.over))

    def _read_rival(self) -> None:
        if self.of is not None or not isinstance(self.rival, Model):
            raise OptdesError(
                "The T criterion takes no `of`, but needs a model as its `rival`, as in "
                "Criterion('T', rival=Normal('x'))."
            )
        named = {} if self.ranges is None else by_label(self.ranges)
        if named is None:
            raise OptdesError("`ranges` must be given by parameter, as in {'k': (0.1, 5)}.")
        ranges = {name: checks.interval(x, f"the range of {name}") for name, x in named.items()}
        object.__setattr__(self, "ranges", FrozenDict(ranges))

    @classmethod
    def read(cls, criterion: "str | Criterion") -> "Criterion":
        """The `criterion` itself, or the one of that name."""
        return criterion if isinstance(criterion, Criterion) else cls(criterion)

    @property
    def order(self) -> float:
        """Which power mean of the information's eigenvalues the criterion is."""
        return float(self.p or _ORDERS[self.name] or 0)

    @property
    def meaning(self) -> str:
        """What its value is, in words."""
        return self._meaning("the number of runs")

    def _meaning(self, size: str) -> str:
        if self.order == 0:
            return "-log det of the covariance; higher is better"
        if self.name == "E":
            return "the least eigenvalue of the information; higher is better"
        if self.name == "T":
            return "the closest rival's deviance for each observation; higher is better"
        if self.name == "phi":
            return (
                f"the power mean of order {self.p:g} of the covariance's eigenvalues, times "
                f"{size}; lower is better"
            )
        variance = {"c": "the variance", "I": "the mean prediction variance"}.get(self.name)
        if variance is None:
            variance = (
                "the total variance" if self.B is None else "the total variance weighted by B"
            )
        return f"{variance} times {size}; lower is better"

    def value(self, log_information: Array | float, rank: int) -> Array:
        """The value that users read, from the `log_information` of `rank` targets."""
        log_information = np.asarray(log_information)
        with np.errstate(over="ignore"):
            if self.order == 0:
                return rank * log_information
            if self.name == "phi":
                return np.exp(-log_information)
            if self.name in ("E", "T"):
                return np.exp(log_information)
            return rank * np.exp(-log_information)


def _read_order(given: Any) -> float:
    if given is None or (checks.is_number(given) and given in (0, np.inf)):
        raise OptdesError(
            "The phi criterion needs an order `p` between 0 and infinity, as in "
            "Criterion('phi', p=2). For p = 0 use the D criterion, and for infinity use E."
        )
    return checks.positive(given, "p")


def read_targets(given: Any, name: str) -> tuple[ReadTarget, ...]:
    """A list of texts and vectors; one alone need not be wrapped in a list."""
    checks.short_ranges(given, f"`{name}`")
    entries = _listed(given)
    if not entries:
        raise OptdesError(f"`{name}` must list parameter names, expressions or vectors.")
    return tuple(entry if isinstance(entry, str) else _vector(entry, name) for entry in entries)


def _listed(given: Any) -> list[Any]:
    frame = as_frame(given)
    if frame is not None:  # each row is a vector, unless only rows have names
        frame = frame.T if are_names(frame.index) and not are_names(frame.columns) else frame
        return [row for _, row in frame.iterrows()]
    if isinstance(given, str | Mapping):
        return [given]
    entries = list(given) if np.iterable(given) else []
    if entries and all(map(checks.is_number, entries)):
        return [given if isinstance(given, pd.Series) else entries]
    return entries


def _vector(entry: Any, name: str) -> tuple[float, ...] | Mapping[str, float]:
    named = by_label(entry)
    if named is None:
        return tuple(checks.finite_array(entry, f"Each vector in `{name}`", 1).tolist())
    return FrozenDict({key: checks.finite(x, f"'{key}' in `{name}`") for key, x in named.items()})


def _read_matrix(given: Any) -> Array | pd.DataFrame:
    """Read-only, and with its labels if they are names."""
    frame = as_frame(given)
    matrix = checks.finite_array(given if frame is None else frame, "B", 2)
    if frame is None or not are_names(frame.columns) or matrix.shape[0] != matrix.shape[1]:
        return matrix
    rows = frame.index if are_names(frame.index) else frame.columns
    return pd.DataFrame(matrix, rows, frame.columns, copy=False)
