"""The results of Schmidt and Schwabe as code. No solver uses them: they are its check."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from optdes.common import checks
from optdes.common.arrays import EPS, Array
from optdes.compiled.estimands import Estimands
from optdes.compiled.information import UnitInformation
from optdes.compiled.layout import Layout
from optdes.criteria import Targets, read_targets
from optdes.design import Design, Points, read_points
from optdes.errors import NoClosedFormError, OptdesError
from optdes.models import Poisson, PoissonGamma
from optdes.models.formula import read_formula
from optdes.problem import Problem

_BOX_SLACK = 1e-12  # a box that ends at z* exactly still holds the design
_EVALUATE = "Use evaluate(problem, population).covariance, or a problem without Units."


def information(problem: Problem, design: Design) -> pd.DataFrame:
    """M(ξ; β), the information per observation of an individual design (section 3).

    Args:
        problem: Its model gives the information, at its own `beta`. It must not have `units`.
        design: The design that every unit gets.

    Returns:
        The matrix, labelled by the coefficients.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("x", beta=[0, -1], m=2, shape=1)
        >>> problem = od.Problem(model, od.Region({"x": (0, 10)}))
        >>> od.information(problem, od.Design([0])).Intercept.round(4).tolist()
        [0.3333, 0.0]
    """
    checks.instance(problem, Problem, "The problem")
    if problem.units is not None:
        raise OptdesError(
            "This function is for a design that every unit shares, and it would ignore the "
            f"problem's `units`. {_EVALUATE}"
        )
    count = problem.compiled.grouping.size
    return _information(problem, design, count) / count


def unit_information(problem: Problem, settings: Points) -> pd.DataFrame:
    """The Fisher information of one unit (Theorem 2.2).

    Args:
        problem: Its model gives the information, at its own `beta`.
        settings: A table or list with a row for each of the unit's observations, however many.

    Returns:
        The matrix, labelled by the coefficients.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("x", beta=[0, -1], m=2, shape=1)
        >>> problem = od.Problem(model, od.Region({"x": (0, 10)}))
        >>> od.unit_information(problem, [0, 0, 0]).Intercept.round(4).tolist()
        [0.75, 0.0]
    """
    table = read_points(settings)
    return _information(problem, Design(table, np.ones(len(table))), len(table))


def population_information(
    problem: Problem, designs: Sequence[Design], shares: ArrayLike | None = None
) -> pd.DataFrame:
    """M(ζ; β), the information per observation when units get different individual designs.

    Args:
        problem: Its model gives the information, at its own `beta`.
        designs: The individual designs.
        shares: The share of the units that get each; by default equal.

    Returns:
        The matrix, labelled by the coefficients.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("x", beta=[0, -1], m=2, shape=1)
        >>> problem = od.Problem(model, od.Region({"x": (0, 10)}))
        >>> apart = od.population_information(problem, [od.Design([0]), od.Design([2])])
        >>> together = od.information(problem, od.Design([0, 2]))
        >>> bool(apart.x.x < together.x.x)  # Theorem 3.5
        True
    """
    checks.instance(problem, Problem, "The problem")
    rules, count = problem.compiled.rules, problem.compiled.grouping.size
    if rules and (rules.retention is not None or rules.stated.has_costs or len(rules.sizes) > 1):
        raise OptdesError(f"This would ignore the units' dropout, costs or sizes. {_EVALUATE}")
    weights = Design(np.arange(len(designs)), shares)
    return sum(
        share * _information(problem, designs[index], count) / count
        for index, share in zip(weights.points[0], weights.weights)
    )


def _information(problem: Problem, design: Design, count: float) -> pd.DataFrame:
    checks.instance(problem, Problem, "The problem")
    checks.instance(design, Design, "The design")
    regression, design = problem.compiled.regression, design._on(problem.region.factors)
    counts = count * design.weights
    if regression.is_ordered:
        if not np.allclose(counts, 1):
            raise OptdesError(
                "This model's information depends on the order of a unit's observations, so give "
                "each of them a row of its own, with equal weights."
            )
        counts = np.ones(len(design))
    unit = Layout.of_one_unit(design.encoded(regression.factors), counts)
    thetas = regression.theta[None]
    shifts = np.nan_to_num(regression.intensity(unit.points, thetas)[1].max(axis=1), neginf=0.0)
    rows = unit.information_rows(UnitInformation(regression, thetas, shifts))[0] * np.exp(
        shifts / 2
    )
    return pd.DataFrame(rows.T @ rows, regression.names, regression.names)


def is_identifiable(problem: Problem, design: Design, of: Targets | None = None) -> bool:
    """Whether a design can estimate some targets (Theorem 3.2).

    Args:
        problem: The model and the region.
        design: Only its settings matter.
        of: The targets, as for a `Criterion`; by default those of the problem's.

    Returns:
        True if it can estimate all of them.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("x", beta=[0, -1], m=2, shape=1)
        >>> problem = od.Problem(model, od.Region({"x": (0, 10)}))
        >>> [od.is_identifiable(problem, od.Design([0]), of) for of in ("Intercept", "x")]
        [True, False]
    """
    checks.instance(design, Design, "The design")
    compiled, theta = problem.compiled, problem.compiled.scenario.centre
    estimands = compiled.target.estimands
    if of is not None:
        estimands = Estimands(read_targets(of, "of"), problem.parameters, compiled.regression)
    elif len(compiled.regression.estimated_variances):
        raise OptdesError(
            "Whether a variance can be estimated depends on more than a design's settings. Name "
            "the coefficients as `of`, or use `evaluate`, which judges the whole design."
        )
    factors = problem.region.factors
    points, targets = design._on(factors).encoded(factors), estimands(theta[None])[1][0]
    return bool(compiled.by_setting.estimable(points, targets).all())


def vertex_weight(size: int, log_ratio: float) -> float:
    """Theorem 4.2: the D-optimal weight of the one point off the hyperplane.

    `size` is p, and `log_ratio` is the log of (1 + m/b exp(eta there)) / (1 + m/b exp(c)).
    """
    return float(2 / (size + np.sqrt((size - 2) ** 2 + 4 * (size - 1) * np.exp(log_ratio))))


def closed_form(problem: Problem) -> Design:
    """The optimal design by the paper's Theorem 4.4 or 4.5, or its Poisson counterpart.

    Args:
        problem: A first-order Poisson or Poisson-Gamma model on a box, with D or Ds.

    Returns:
        The `Design`. Where no theorem applies, `NoClosedFormError` names the condition that fails.

    Example:
        >>> import optdes as od
        >>> model = od.PoissonGamma("x", beta=[0, -1], m=2, shape=1)
        >>> problem = od.Problem(model, od.Region({"x": (0, 10)}))
        >>> od.closed_form(problem).points.x.round(4).tolist()
        [0.0, 2.1582]
    """
    return closed_form_with_source(problem)[0]


def closed_form_with_source(problem: Problem) -> tuple[Design, str]:
    checks.instance(problem, Problem, "The problem")
    axes, factors = _covariates(problem), problem.region.factors
    regression, size = problem.compiled.regression, len(axes) + 1
    halves = {name: scale.half for name, scale in regression.scaling.scales.items()}
    slopes = regression.theta[1:size] / [halves.get(factors.names[axis], 1.0) for axis in axes]
    for j in np.flatnonzero(slopes == 0):
        raise _fails(f"the slope of {factors.names[axes[j]]} is zero")
    vertex = factors.low.copy()
    vertex[axes] = np.where(slopes > 0, factors.high[axes], factors.low[axes])
    model = problem.model
    # log(m/b exp(eta)) at the vertex leads from Poisson D (-inf) to Ds (+inf).
    if not _is_plain_d(problem):
        log_load, source = np.inf, "Schmidt and Schwabe's Theorem 4.5"
    elif isinstance(model, PoissonGamma):
        eta = regression.linearise(vertex[None], regression.theta[None])[0].item()
        log_load, source = (
            np.log(problem.compiled.grouping.size / model.rate) + eta,
            "Schmidt and Schwabe's Theorem 4.4",
        )
    else:
        log_load, source = -np.inf, "the known Poisson design"
    z, weight = _distance(size, log_load)
    room = np.abs(slopes) * (factors.high - factors.low)[axes]
    if z > room.min() * (1 + _BOX_SLACK):
        raise _fails(
            f"z* = {z:.6f} is too large for the box: it exceeds |slope| times range = "
            f"{room.min():.6g} for {factors.names[axes[room.argmin()]]}"
        )
    points = np.tile(vertex, (size, 1))
    points[np.arange(size - 1), axes] -= z / slopes
    weights = np.append(np.full(size - 1, (1 - weight) / (size - 1)), weight)
    design = Design.sorted(factors, np.clip(points, factors.low, factors.high), weights)
    return design, f"{source} (z* = {z:.7g})"


def _distance(size: int, log_load: float) -> tuple[float, float]:
    """z* and the vertex's weight, from equation (4.4) divided through by its two coefficients."""
    if log_load == -np.inf:
        return 2.0, 1 / size
    from scipy.optimize import brentq

    def weight(z: float) -> float:
        share = special.expit(log_load - z)
        return vertex_weight(size, np.log1p(share * np.expm1(z)))

    def equation(z: float) -> float:
        edge = (1 - weight(z)) / (size - 1)
        share = special.expit(log_load + np.log((size - 1) * edge * np.exp(-z) + weight(z)))
        return z * edge * (size - share) - 2

    z = brentq(equation, 2 * (size - 1) / size, 2 * size / (size - 1), xtol=4 * EPS)
    return z, weight(z)


def _fails(condition: str) -> OptdesError:
    return NoClosedFormError(f"No closed form applies: {condition}. Use solve instead.")


def _covariates(problem: Problem) -> Array:
    """The factor behind each slope, once the model and region are known to be the paper's."""
    model, region = problem.model, problem.region
    if not isinstance(model, Poisson | PoissonGamma):
        raise _fails(f"the family is {model.family}, not poisson or poisson-gamma")
    if isinstance(model, PoissonGamma) and model.overdispersion:
        raise _fails(
            f"the theorems have no overdispersion, and here it is {model.overdispersion:g}"
        )
    if model._random:
        raise _fails("the theorems have no normal random effects")
    if problem.observed is not None:
        raise _fails("the theorems have no observed variables")
    if problem.robust is not None or problem.limits:
        raise _fails("the theorems cover locally optimal designs without limits on the weights")
    if problem.units is not None:
        raise _fails("the theorems cover individual designs, and not whole units")
    if region.constraints or region.candidates is not None:
        raise _fails("the region is not a box")
    terms = read_formula(model.formula).terms if isinstance(model.formula, str) else ()
    names = [t[0].factor if len(t) == 1 and t[0].kind == "plain" else None for t in terms[1:]]
    varying = any(isinstance(x, str) for x in (model.offset, model.exposure))
    if not names or terms[0] or None in names or varying or read_formula(model.formula).offsets:  # type: ignore[arg-type]
        raise _fails("the formula is not first-order with an intercept, as in '1 + x1 + x2'")
    for factor in region.factors:
        if factor.levels if factor.name in names else factor.low < factor.high:
            raise _fails(f"the region is not a box of the formula's covariates (see {factor.name})")
    return np.array([region.factors.names.index(str(name)) for name in names])


def _is_plain_d(problem: Problem) -> bool:
    """True for D of all the parameters, False for Ds of the slopes, and otherwise an error."""
    target, size = problem.compiled.target, len(problem.parameters)
    name, targets = target.criterion.name, target(problem.compiled.scenario.centre[None])[0][0]
    if target.criterion.order == 0 and target.rank == size:
        return True
    determinant = target.criterion.order == 0 or target.rank == 1
    if determinant and target.rank == size - 1 and not targets[0].any():
        return False
    raise _fails(f"this {name} criterion is neither D, nor Ds for all the slopes")
