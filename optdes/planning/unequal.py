"""So many runs in so many units, whose sizes then differ by at most one."""

from dataclasses import replace

import numpy as np

from optdes.common import checks
from optdes.common.arrays import Array
from optdes.compiled.units.coding import Coding
from optdes.compound import Compound
from optdes.engine.exact.units import split
from optdes.errors import OptdesError, listing
from optdes.problem import Problem
from optdes.units import ImpliedUnits, Units


def with_runs_in_units(
    problem: Problem | Compound, runs: int, units: int
) -> tuple[Problem | Compound, Array]:
    """The problem with those sizes in place of its own, and the size of each unit."""
    if isinstance(problem, Problem):
        return _of_problem(problem, runs, units)
    each = {name: _of_problem(part, runs, units) for name, part in problem.problems.items()}
    parts, sizes = zip(*each.values())
    return replace(problem, problems=dict(zip(each, parts))), sizes[0]


def _of_problem(problem: Problem, runs: int, units: int) -> tuple[Problem, Array]:
    runs, units = checks.whole(runs, "runs"), checks.whole(units, "units")
    stated = problem.units
    if not problem.compiled.regression.has_units:
        raise OptdesError(
            "This model has no units, so give either runs or units, and not both. For blocks or "
            "whole plots, give the model m and unit_sigma."
        )
    if runs < units:
        raise OptdesError(f"{runs} runs cannot fill {units} units. Give more runs or fewer units.")
    sizes = runs // units + (np.arange(units) < runs % units)
    different = np.unique(sizes).tolist()
    if stated is None or isinstance(stated, ImpliedUnits):
        return replace(problem, units=Units(sizes=different)), sizes
    if stated.schedule or stated.retention is not None or stated.sequences is not None:
        raise OptdesError(
            "A schedule, a retention or sequences already say how many runs a unit has, so give "
            "either runs or units, and not both."
        )
    if stated.sizes is not None and not set(different) <= set(stated.sizes):
        raise OptdesError(
            f"{runs} runs in {units} units would need units of {listing(different)} runs, but "
            f"`sizes` allows only {listing(stated.sizes)}. Change the numbers, or leave `sizes` "
            "out."
        )
    return replace(problem, units=replace(stated, sizes=different)), sizes


def with_sizes(fixed: Array | None, sizes: Array, coding: Coding) -> Array:
    """An atom for each unit, whose counts are fixed too."""
    atoms = np.full((len(sizes), len(coding.sources)), np.nan)
    if fixed is not None:
        atoms[: len(fixed)] = fixed
    counts = np.pad(sizes[:, None], ((0, 0), (0, coding.slots - 1)))
    atoms[:, coding.sources < 0] = split(counts)[1]
    return atoms
