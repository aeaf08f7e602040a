"""A problem's model, limits and constraints as one program."""

import numpy as np

from optdes.common.arrays import spread_sample, squared_norms
from optdes.enclosures.program import Program
from optdes.enclosures.symbols import Graph
from optdes.engine.objective import Certificate
from optdes.engine.search.induced import InducedSpace
from optdes.regions import cells

_TRIAL_SETTINGS = 64
_AGREED = 1e-6  # relatively; a callable that looks at other settings than its own is far off


def record(space: InducedSpace, certificate: Certificate) -> Program | None:
    """None if a callable does what cannot be recorded.

    The outputs are a setting's row, its unit effect's regressor, the weight of their outer
    products, what the limits charge for it, and its price.
    """
    model, region = space.compiled.regression.model, space.compiled.by_setting.domain.region
    with np.errstate(all="ignore"):
        try:
            program = _program(space, certificate)
        except Exception:  # users' code fails on symbols in every way there is
            return None
        has_callable = any(map(callable, [model.formula, model.mean, *region.constraints]))
        return program if not has_callable or _agrees(program, space) else None


def _program(space: InducedSpace, certificate: Certificate) -> Program:
    compiled, graph = space.compiled, Graph()
    regression, region = compiled.regression, compiled.by_setting.domain.region
    columns, guesses = regression.factors.symbols(graph), np.c_[space.thetas, space.shifts]
    *theta, shift = (graph.node("parameter", detail=j) for j in range(guesses.shape[1]))
    terms, one, log_weight = regression.recorded(graph, columns, theta)
    row = graph.node("stack", *terms, *[one] * compiled.grouping.nuisance)
    limits = zip(compiled.limits.expressions, certificate.multipliers, compiled.cost_scale)
    charge = sum(graph.symbol(cost(columns)) * factor / size for cost, factor, size in limits)
    price = 0 if compiled.rules is None else compiled.rules.observation_cost(columns)
    outputs = [graph.symbol(x) for x in (row, one, np.exp(log_weight - shift), charge, price)]
    return Program(outputs, region.boundary.recorded(graph), region.factors.continuous, guesses)


def _agrees(program: Program, space: InducedSpace) -> bool:
    """Whether the record gives at some settings what the callables themselves do."""
    domain, regression = space.compiled.by_setting.domain, space.compiled.regression
    if cells.record(domain.region) is None:
        return False
    points = domain.grid[spread_sample(len(domain.grid), _TRIAL_SETTINGS)]
    row, _, weight, *_ = program.on_boxes(points.T, points.T)[0].values
    f, logs = regression.intensity(points, space.thetas, strict=False)
    expected = f.mT * np.exp((logs - space.shifts[:, None]) / 2)[:, None]
    found = (row.centre * np.sqrt(weight.centre)[..., None, :])[..., : f.shape[2], :]
    is_sharp = (row.error <= _AGREED * row.size).all(axis=-2) & (
        weight.error <= _AGREED * weight.size
    )
    size = np.sqrt(squared_norms(expected))[..., None]
    return not ((np.abs(found - expected) > 4 * _AGREED * size) & is_sharp[..., None, :]).any()
