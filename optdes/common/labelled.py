"""The one reading of values that may carry labels: data frames, series and mappings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optdes.common.frozen import FrozenDict


def as_frame(given: Any) -> pd.DataFrame | None:
    """Any library's data frame, or a structured array, in pandas; None for anything else."""
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, np.ndarray):
        return pd.DataFrame(given) if given.dtype.names and given.ndim == 1 else None
    if isinstance(given, str | Mapping | list | tuple | None):
        return None
    import narwhals

    frame = narwhals.from_native(given, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    native = frame.to_native()
    if isinstance(native, pd.DataFrame):
        return native
    # Column by column, since `to_pandas` would need pyarrow.
    return pd.DataFrame({name: _column(frame.get_column(name)) for name in frame.columns})


def _column(series: Any) -> Any:
    import narwhals

    if series.dtype.is_integer() or series.dtype.is_float():
        return series.to_numpy()
    if series.dtype == narwhals.Enum:
        return pd.Categorical(series.to_list(), series.dtype.categories)
    if series.dtype == narwhals.Categorical:
        return pd.Categorical(series.to_list())
    return pd.Series(series.to_list(), dtype=object).infer_objects()


def are_names(labels: Any) -> bool:
    """Whether labels name something, and do not just count it."""
    return len(labels) > 0 and all(isinstance(label, str) for label in labels)


def by_label(given: Any) -> dict[str, Any] | None:
    """The values of a mapping or a series by name; None if they are given by position."""
    if isinstance(given, pd.Series):
        return dict(zip(given.index, given.to_numpy())) if are_names(given.index) else None
    return dict(given) if isinstance(given, Mapping) and are_names(given) else None


def snapshot(given: Any) -> Any:
    """A table or a mapping as it is now, for a frozen object to keep."""
    frame = as_frame(given)
    if frame is not None:
        return frame.copy()
    if isinstance(given, Mapping):
        return FrozenDict({name: snapshot(values) for name, values in given.items()})
    if isinstance(given, list):
        return [snapshot(row) if isinstance(row, Mapping) else row for row in given]
    return given.copy() if isinstance(given, np.ndarray | pd.Series) else given
