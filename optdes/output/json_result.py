"""Results as JSON, format 1: one object with the result's attribute names."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optdes.design import Design

# Inputs, functions, timings, and a table that grows as the fourth power of the number of factors.
_LEFT_OUT = {"problem", "sensitivity", "history", "correlations"}


def to_json(result: Any, **more: Any) -> str:
    """JSON has no infinity, so a value that is not finite becomes null."""
    return json.dumps({"format": 1} | _plain(result) | _plain(more), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Design):
        points = value.points
        return {"factors": list(points), "points": _rows(points), "weights": _plain(value.weights)}
    if isinstance(value, int):  # a fit's `units` are a number first
        return value if isinstance(value, bool) else int(value)
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        if hasattr(value, "design") and "design" not in names:
            names.append("design")
        return {n: _plain(getattr(value, n)) for n in names if n[0] != "_" and n not in _LEFT_OUT}
    if isinstance(value, pd.DataFrame):
        if isinstance(value.index, pd.RangeIndex):
            return [dict(zip(value.columns, row)) for row in _rows(value)]
        if value.index.name in (
            "term",
            "part",
        ):  # whose rows would mean nothing without their names
            return _plain(value.to_dict("index"))
        return _rows(value)
    if isinstance(value, pd.Series | Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(frame: pd.DataFrame) -> list[list[Any]]:
    return [_plain(row) for row in frame.itertuples(index=False, name=None)]
