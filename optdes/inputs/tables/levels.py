"""The levels that a column's labels stand for: their order, and those that look alike."""

import re

import pandas as pd

from optdes.common.arrays import Array
from optdes.inputs.tables import times
from optdes.inputs.tables.spelling import as_text, is_absent

_PADDED = re.compile(r"0\d")  # a leading zero, as codes have it


def declared_order(series: pd.Series, used: set[str]) -> list[str] | None:
    """That of a pandas categorical."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return None
    return [label for label in dict.fromkeys(map(as_text, series.cat.categories)) if label in used]


def orders_in_time(series: pd.Series, used: set[str]) -> list[list[str]]:
    """Each order of time that the labels can have, with those that look missing at its end."""
    if isinstance(series.dtype, pd.PeriodDtype):
        return [[as_text(period) for period in sorted(series.unique())]]
    absent = sorted(filter(is_absent, used))
    return [order + absent for order in times.orders(sorted(used.difference(absent)))]


def padded_twins(cells: list[str], values: Array) -> tuple[str, str] | None:
    """Two cells such as 01 and 1, which are one number but may be two codes."""
    numbers = dict(zip(cells, values.tolist()))
    plain = {value: cell for cell, value in numbers.items() if not _PADDED.match(cell)}
    padded = (cell for cell, value in numbers.items() if _PADDED.match(cell) and value in plain)
    return next(((cell, plain[numbers[cell]]) for cell in padded), None)
