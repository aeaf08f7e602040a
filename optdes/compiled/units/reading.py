"""Whole units from users' tables: a run sheet, or a population with shares."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from optdes.common import caps
from optdes.compiled.units.population import Population
from optdes.errors import OptdesError
from optdes.inputs.factors import Factors
from optdes.inputs.sheets import Sheet, spare_name
from optdes.inputs.tables import Table

Labelled = tuple[Population, Sequence[str]]  # and what the table calls each unit

_TYPED_SUM = 0.02  # shares typed to two digits may miss their total by this


def read_run_sheet(sheet: Sheet) -> Labelled:
    """A group for each unit, with its observations in the order of the rows."""
    source = sheet.table.source
    if "unit" not in sheet.headers:
        raise OptdesError(f"{source} needs a column `unit`, to say who gets what.")
    if "weight" in sheet.headers and "count" not in sheet.headers:
        raise OptdesError(f"{source} has both `unit` and `weight`; give units a `count`.")
    counts = sheet.counts().astype(int)
    if counts.sum() > caps.PLAN_RUNS:
        raise OptdesError(f"{source} has more runs than the limit of {caps.PLAN_RUNS:,}.")
    units, labels = pd.factorize(np.repeat(sheet.unit_labels(), counts))
    return Population.of_rows(np.repeat(sheet.points(), counts, axis=0), units), labels


def read_groups(table: Table, factors: Factors) -> Labelled | None:
    """A table like a result's `population`, or None if it has no `group` and `share`."""
    group, share = (spare_name(name, factors.names) for name in ("group", "share"))
    if not (table.find(group) and table.find(share)):
        return None
    groups, labels = pd.factorize(table.labels(group))
    stated = table.numbers(share, percent=True)
    shares = stated[np.unique(groups, return_index=True)[1]]
    for row in np.flatnonzero((stated != shares[groups]) | (stated <= 0))[:1]:
        raise OptdesError(
            f"{table.where(int(row), share)}: a group's share must be positive, and the same in "
            "all of its rows."
        )
    if min(abs(shares.sum() - 1), abs(shares.sum() / 100 - 1)) > _TYPED_SUM:
        raise OptdesError(
            f"In {table.source}, the groups' shares sum to {shares.sum():g}. Give shares of all "
            "units that sum to 1, or percentages."
        )
    return Population.of_rows(factors.encode(table), groups, shares / shares.sum()), labels
