"""Whole units from users' tables: a run sheet, or a population with shares."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from optdes.common import caps
from optdes.compiled.units.population import Population
from optdes.errors import OptdesError
from optdes.inputs.factors import Factors
from optdes.inputs.sheets import Sheet, spare_name
from optdes.inputs.tables import Table, TableSource
from optdes.inputs.tables.spelling import bare
from optdes.regions import Region

Labelled = tuple[Population, Sequence[str]]  # and what the table calls each unit


def read_run_sheet(sheet: Sheet) -> Labelled:
    """A group for each unit, with its observations in the order of the rows."""
    source = sheet.table.source
    if "unit" not in sheet.headers:
        raise OptdesError(f"{source} needs a column `unit`, to say who gets what.")
    sheet.check_whole_units()
    counts = sheet.counts.astype(int)
    if counts.sum() > caps.PLAN_RUNS:
        raise OptdesError(f"{source} has more runs than the limit of {caps.PLAN_RUNS:,}.")
    units, labels = pd.factorize(np.repeat(sheet.unit_labels, counts))
    return Population.of_rows(np.repeat(sheet.points(), counts, axis=0), units), labels


def read_sequences(source: TableSource, region: Region) -> Labelled:
    """The only units allowed."""
    sheet = Sheet(source, region.factors, "the sequences")
    if sheet.headers.keys() != {"unit"}:
        raise OptdesError(
            f"{sheet.table.source} must have a column `unit` and a row for each observation, "
            "with no weights or counts."
        )
    for row in np.flatnonzero(~region.allows(sheet.points()))[:1]:
        raise OptdesError(
            f"{sheet.table.where(int(row))} of the sequences lies outside the region "
            f"({region}). Correct it, or widen the region."
        )
    # Here NA is a fine label: N and then A.
    codes, labels = pd.factorize(sheet.table.labels(sheet.headers["unit"]))
    units = Population.of_rows(sheet.points(), codes)
    # Sequences may differ in length, so nothing else would show that a slip has cut one in two.
    first_alike: dict[str, int] = {}
    for i, label in enumerate(labels):
        twin = first_alike.setdefault(bare(label), i)
        if twin != i and units.sizes[[twin, i]].sum() <= units.sizes.max():
            raise OptdesError(
                f"In {sheet.table.source}, '{labels[twin]}' and '{label}' look like the parts of "
                "one unit. Spell them alike, or give them names that differ more."
            )
    return units, labels


def read_groups(table: Table, factors: Factors) -> Labelled | None:
    """A table like a result's `population`, or None if it has no `group` and `share`."""
    group, share = (spare_name(name, factors.names) for name in ("group", "share"))
    if not (table.find(group) and table.find(share)):
        return None
    groups, labels = pd.factorize(table.labels(group))
    stated, first = table.numbers(share, percent=True), np.unique(groups, return_index=True)[1]
    for row in np.flatnonzero((stated != stated[first][groups]) | (stated <= 0))[:1]:
        raise OptdesError(
            f"{table.where(int(row), share)}: a group's share must be positive, and the same in "
            "all of its rows."
        )
    return Population.of_rows(factors.encode(table), groups, table.shares(share, first)), labels
