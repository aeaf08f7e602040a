"""Several responses from one run. A complete setting says which of them it is for."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdes.common import caps, checks
from optdes.common.arrays import Array
from optdes.common.frozen import FrozenDict
from optdes.common.labelled import by_label
from optdes.errors import OptdesError, listing, unknown
from optdes.inputs.expressions import Expression
from optdes.models.random import TYPING_ERROR, correlation_matrix, read_correlation
from optdes.models.variances import Variance, of_family

Correlation = float | tuple[tuple[float, ...], ...]


def read_means(given: Mapping[str, Any] | pd.Series) -> Mapping[str, str]:
    means = by_label(given)
    if not means or not all(isinstance(text, str) for text in means.values()):
        raise OptdesError(
            "Several responses must each have a name and a mean that is written as text, as in "
            "mean={'efficacy': 'a * x', 'toxicity': 'b * x**2'}."
        )
    if len(means) > caps.RESPONSES:
        raise OptdesError(f"There are more responses than the limit of {caps.RESPONSES}.")
    for text in means.values():
        Expression(text)  # refuse bad text now, before a region arrives
    return FrozenDict(means)


def read_by_response(given: Any, name: str, labels: Sequence[str]) -> Mapping[str, float]:
    """A `sigma` or `cv` for each response."""
    values = by_label(given) or {}
    if not labels:
        raise OptdesError(
            f"{name} is given by response, but the model has only one. Give one number, or give "
            "`mean` by response too."
        )
    for label in (label for label in values if label not in labels):
        raise unknown(f"response in {name}:", label, labels)
    missing = [label for label in labels if label not in values]
    if missing:
        raise OptdesError(f"{name} lacks {listing(missing)}. Give a value for every response.")
    return FrozenDict({x: checks.not_negative(values[x], f"The {name} of {x}") for x in labels})


def read_error_correlation(given: Any, labels: Sequence[str]) -> Correlation:
    correlation = read_correlation(given, dict.fromkeys(labels))
    if correlation == 0:
        return correlation
    if len(labels) < 2:
        raise OptdesError(
            "`correlation` is among the errors of several responses, but this model has one. For "
            "observations that are correlated within a unit, give `random`."
        )
    if not _are_regular(correlation_matrix(correlation, len(labels), "response")):
        raise OptdesError(
            "With these correlations, one response's error would be fully determined by the "
            "others. Give correlations that are further from 1 and -1."
        )
    return correlation


def _are_regular(matrices: Array) -> bool:
    return bool(np.linalg.eigvalsh(matrices).min() > TYPING_ERROR)


def by_response(column: Any, labels: Sequence[str], values: Sequence[Any]) -> Any:
    """At each setting, the value for the response that its `column` names."""
    if isinstance(column, str):
        return values[labels.index(column)]
    chosen = values[0]
    for label, value in zip(labels[1:], values[1:]):
        chosen = np.where(column == label, value, chosen)
    return chosen


class ResponseErrors:
    """The variance parameters that belong to single responses, or to pairs of them.

    They are consecutive entries of a guess, from `first` on.
    """

    def __init__(
        self, labels: Sequence[str], sizes: Mapping[str, Any], correlation: Any, first: int
    ) -> None:
        """The `sizes` are the model's arguments that are given by response."""
        self._labels, self._count = labels, len(labels)
        self.variances: list[Variance] = []
        self._firsts = {}
        for name, values in sizes.items():
            self._firsts[name] = first + len(self.variances)
            self.variances += [of_family(name, values[x], f"{name}({x})") for x in labels]
        start = first + len(self.variances)
        if correlation is not None:
            matrix = correlation_matrix(correlation, self._count, "response") if labels else None
            for (i, one), (j, other) in itertools.combinations(enumerate(labels), 2):
                self.variances.append(Variance.correlation(f"cor({one}, {other})", matrix[i, j]))  # type: ignore[index]
        self._pairs = slice(start, first + len(self.variances))

    def sizes(self, column: Any, theta: Sequence[Any]) -> dict[str, Any]:
        """Those arguments for the responses in this `column`, from the entries of a guess."""
        return {
            name: by_response(column, self._labels, theta[first : first + self._count])
            for name, first in self._firsts.items()
        }

    def correlations(self, thetas: Array) -> Array:
        """Among the errors of one run, at each guess."""
        matrices = np.tile(np.eye(self._count or 1, dtype=thetas.dtype), (len(thetas), 1, 1))
        if self._pairs.stop > self._pairs.start:
            rows, columns = np.triu_indices(self._count, 1)
            matrices[:, rows, columns] = matrices[:, columns, rows] = thetas[:, self._pairs]
        return matrices

    def whitener(self, thetas: Array) -> Array:
        """L⁻¹ for those correlations."""
        return np.linalg.inv(np.linalg.cholesky(self.correlations(thetas)))

    def check_guesses(self, thetas: Array) -> None:
        if not _are_regular(self.correlations(thetas)):
            raise OptdesError(
                "At some of the uncertain values, the correlations among the responses are "
                "impossible together, or reach 1. Narrow their prior or their ranges."
            )
