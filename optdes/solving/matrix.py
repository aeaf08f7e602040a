"""Optimal weights on a bare matrix of information rows."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optdes.common import caps, checks
from optdes.common.arrays import Array
from optdes.common.display import at_least, number
from optdes.common.estimability import estimable_aliases
from optdes.common.labelled import as_frame
from optdes.common.linalg import triangular_root
from optdes.common.monitor import Monitor
from optdes.common.spanning import prospect
from optdes.compiled.target import Target
from optdes.criteria import Criterion
from optdes.engine.objective import Objective, Part, precondition, stacks
from optdes.engine.optimise import DEFAULT_TOL
from optdes.engine.stopping import gap_for
from optdes.engine.weights import Candidates, Method, find_weights, read_method
from optdes.engine.weights.methods import is_baseline
from optdes.engine.weights.simplify import simplify_weights
from optdes.errors import OptdesError
from optdes.output.summary import Displayed, Summary
from optdes.solving.convergence import history_table, warn_if_short

_BLOCK = 8192  # rows factorised at a time, so that the matrix is never copied


@dataclass(frozen=True, eq=False, repr=False)
class WeightsResult(Displayed):
    """Optimal weights on the rows of a matrix, as `optimal_weights` returns them.

    Attributes:
        weights: A weight for each row, most of them zero.
        value: The criterion's value.
        efficiency_bound: The weights are proved to be at least this efficient.
        converged: Whether that bound reaches 1 - `tol`.
        method: The method that ran.
        history: The seconds, value and bound after each step.

    Example:
        >>> import optdes as od
        >>> result = od.optimal_weights([[1, -1], [1, 0], [1, 1]], "A", "newton")
        >>> round(result.value, 6), result.converged, result.method
        (2.0, True, 'newton')
    """

    weights: Array
    value: float
    efficiency_bound: float
    converged: bool
    method: str
    history: pd.DataFrame

    def summary(self) -> Summary:
        support = np.flatnonzero(self.weights)
        table = pd.DataFrame({"row": support, "weight": self.weights[support]})
        findings = {
            "Efficiency": f"at least {at_least(self.efficiency_bound)}",
            "Value": number(self.value),
            "Method": self.method if self.converged else f"{self.method} (not converged)",
        }
        return Summary(
            f"Optimal weights on {len(self.weights):,} rows",
            {},
            {"The rows that get weight": table},
            findings,
        )


def optimal_weights(
    rows: ArrayLike,
    criterion: str | Criterion = "D",
    method: Method = "auto",
    tol: float = DEFAULT_TOL,
    time_limit: float | None = None,
    progress: bool | None = None,
    *,
    m: int | None = None,
    shape: float | None = None,
    rate: float | None = None,
) -> WeightsResult:
    """Find weights on the rows g of a matrix, whose information is the weighted sum of g g'.

    Args:
        rows: An N x p array. Its columns are named b0, b1, ... unless it is a data frame; the
            first is the intercept for Ds. A float64 array is not copied.
        criterion: A name or a `Criterion`, whose targets are linear in the columns.
        method: "auto", "cvxpy", "newton", "fedorov-wynn", "multiplicative" or a `FedorovWynn`.
        tol: The search stops once the efficiency is at least 1 - `tol`.
        time_limit: Seconds after which the best weights so far are returned.
        progress: Whether to show a progress line, as in `solve`.
        m: The number of counts in a unit, for a Poisson-Gamma model. Give `shape` too, and the rows
            of the Poisson model, which must have an intercept.
        shape: The shape of that unit effect.
        rate: Its rate, by default the shape.

    Returns:
        A `WeightsResult`. If it misses `tol`, a `ConvergenceWarning` says why.

    Example:
        >>> import optdes as od
        >>> od.optimal_weights([[1, -1], [1, 0], [1, 1]]).weights.round(6).tolist()
        [0.5, 0.0, 0.5]
    """
    frame = as_frame(rows)
    matrix, criterion = _matrix(rows if frame is None else frame), Criterion.read(criterion)
    method, tol = read_method(method), checks.probability(tol, "tol")
    names = [f"b{j}" for j in range(matrix.shape[1])] if frame is None else list(map(str, frame))
    with Monitor(time_limit, progress).running() as monitor:
        start, first_scan = prospect(matrix)
        target = _target(criterion, names, matrix)
        transform, objective = _objective(target, names, matrix[start], m, shape, rate)
        candidates = Candidates(stacks.singles(matrix[None]), np.empty((len(matrix), 0)), transform)
        candidates.remember(*first_scan)
        del first_scan
        found, name = find_weights(objective, candidates, start, method, gap_for(tol), monitor)
        if not is_baseline(method):
            found = simplify_weights(objective, candidates, found, gap_for(tol), monitor.deadline)
    weights = np.zeros(len(matrix))
    weights[found.indices] = found.weights
    bound = objective.bound(found.value, found.ceiling)
    warn_if_short(bound, tol, found.stop, objective.rounding)
    value = partial(criterion.value, rank=target.rank)
    history = history_table(monitor, objective, value)
    reached = float(value(objective.reported(found.value)))
    return WeightsResult(weights, reached, bound, bound >= 1 - tol, name, history)


def _matrix(rows: ArrayLike) -> Array:
    """The rows as floats, without a copy where they already are."""
    try:
        matrix = np.asarray(rows)
        matrix = np.asarray(matrix, dtype=float) if matrix.dtype.kind in "biufO" else np.empty(0)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.size or matrix.shape[1] > caps.PARAMETERS:
        raise OptdesError(
            "rows must be an N x p array of real numbers, one row for each candidate, with p at "
            f"most {caps.PARAMETERS}."
        )
    return matrix


def _target(criterion: Criterion, names: list[str], matrix: Array) -> Target:
    if criterion.rival is not None:
        raise OptdesError("The T criterion needs a model and a region, so use `solve`.")
    if criterion.over is not None:
        raise OptdesError(
            "In optimal_weights the I criterion always averages over the rows. For another "
            "average, use the L criterion with its matrix B."
        )

    def over_rows(thetas: Array) -> tuple[Array, Array]:
        blocks = np.array_split(matrix, 1 + len(matrix) // _BLOCK)
        root = triangular_root(np.vstack([triangular_root(block) for block in blocks]))
        return root.T[None], np.array([-np.log(len(matrix))])

    prediction = over_rows if criterion.name == "I" else None
    target = Target(criterion, names, 0, np.zeros((1, len(names))), prediction)
    if not target.estimands.is_linear:
        raise OptdesError(
            "optimal_weights has no beta, so its targets must be linear in the columns."
        )
    return target


def _objective(
    target: Target,
    names: list[str],
    reference: Array,
    m: int | None,
    shape: float | None,
    rate: float | None,
) -> tuple[Array, Objective]:
    targets, log_factor = target(np.zeros((1, len(names))))
    remedy = "Drop a column that repeats others, or centre a factor that lies far from zero."
    aliases = estimable_aliases(
        reference, targets[0], names, "in these rows", remedy, attrgetter("is_clear")
    )
    columns = np.arange(len(names)) if aliases is None else aliases.kept
    unit, offsets = None, -log_factor
    if not (m is None and shape is None and rate is None):
        m, shape = checks.whole(m, "m"), checks.positive(shape, "shape")
        rate = shape if rate is None else checks.positive(rate, "rate")
        unit, offsets = (targets[:, 0], np.log([m / rate])), offsets + np.log(shape / rate)
    order, fixed = target.criterion.order, np.zeros((1, 0, len(columns)))
    raw = Part(
        targets[:, columns], fixed, offsets, np.ones(1), order, 0, target.rank < len(columns)
    )
    transform, objective = precondition(raw, stacks.singles(reference[None, :, columns]), unit)
    return np.eye(len(names))[:, columns] @ transform, objective
