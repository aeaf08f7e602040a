"""A problem's model, limits and constraints as one program."""

import numpy as np

from optdes.compiled.recorded import RecordedModel
from optdes.enclosures.program import Program
from optdes.engine.objective import Certificate
from optdes.engine.search.induced import InducedSpace
from optdes.regions import cells


def record(space: InducedSpace, certificate: Certificate) -> Program | None:
    """None if a callable does what cannot be recorded.

    The outputs are a setting's row, its unit effect's regressor, the weight of their outer
    products, what the limits charge for it, and its price.
    """
    compiled, model = space.compiled, space.compiled.recorded(space.thetas)
    region = compiled.by_setting.domain.region
    if model is None or (any(map(callable, region.constraints)) and cells.record(region) is None):
        return None
    if compiled.regression.responses:
        model = RecordedModel.of_all_responses(compiled.regression, space.thetas)
    graph, guesses = model.graph, np.c_[space.thetas, space.shifts]
    columns = compiled.regression.factors.symbols(graph)
    row = graph.node("stack", *model.terms, *[model.divisor] * compiled.grouping.nuisance)
    limits = zip(compiled.limits.expressions, certificate.multipliers, compiled.cost_scale)
    with np.errstate(all="ignore"):
        charge = sum(graph.symbol(cost(columns)) * factor / size for cost, factor, size in limits)
        price = 0 if compiled.rules is None else compiled.rules.observation_cost(columns)
        allowed = region.boundary.recorded(graph)
    outputs = [graph.symbol(x) for x in (row, model.divisor, model.weight, charge, price)]
    return Program(outputs, allowed, region.factors.continuous, guesses)
