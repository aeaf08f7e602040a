"""Checks of scalar and array arguments, with the messages users see."""

import datetime
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optdes.common import caps
from optdes.common.arrays import Array
from optdes.errors import OptdesError, unknown

TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
TIME_REMEDY = "Convert it to a number in a unit of your choice, such as days since the start."


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def as_written(values: Any) -> Any:
    """Single precision as the decimals that it shows: 0.1, and not 0.10000000149."""
    dtype = getattr(values, "dtype", None)
    is_single = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    if not is_single:
        return values
    distinct, places = np.unique(values, return_inverse=True)
    decimals = distinct.astype(str).astype(float)[places.ravel()].reshape(np.shape(values))
    return decimals if decimals.ndim else float(decimals)


def finite(value: Any, name: str) -> float:
    value = as_written(value)
    if isinstance(value, TIMES):
        raise OptdesError(f"{name} is {value}, a date, time or duration. {TIME_REMEDY}")
    if not is_number(value) or abs(value) > 1e308 or math.isnan(value):
        raise OptdesError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    value = as_written(value)
    if not is_number(value) or not 0 < value < 1e308:
        raise OptdesError(f"{name} must be a positive finite number, not {value!r}.")
    return float(value)


def not_negative(value: Any, name: str) -> float:
    value = as_written(value)
    if not is_number(value) or not 0 <= value < 1e308:
        raise OptdesError(f"{name} must be a finite number, 0 or more, not {value!r}.")
    return float(value)


def probability(value: Any, name: str) -> float:
    value = as_written(value)
    if not is_number(value) or not 0 < value < 1:
        raise OptdesError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def whole(value: Any, name: str, least: int = 1) -> int:
    if not is_number(value) or not least <= value < 2**63 or value != int(value):
        kind = "a positive whole number" if least == 1 else f"a whole number of at least {least}"
        raise OptdesError(f"{name} must be {kind}, not {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptdesError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def optional_flag(value: Any, name: str) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise OptdesError(f"{name} must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def at_most(values: Iterable[Any], most: int, name: str) -> list[Any]:
    """The values as a list. A range or an iterator is not read beyond the limit."""
    listed = list(itertools.islice(values, most + 1))
    if len(listed) > most:
        raise OptdesError(f"{name} has more values than the limit of {most:,}. Give fewer.")
    return listed


def short_ranges(values: Any, name: str) -> None:
    """Refuse a range, or a mapping's column that is one, that would fill the memory if listed."""
    for column in values.values() if isinstance(values, Mapping) else [values]:
        if isinstance(column, range) and column[caps.GRID_POINTS :]:
            raise OptdesError(f"There are more than {caps.GRID_POINTS:,} values in {name}.")


def finite_array(values: Any, name: str, ndim: int) -> Array:
    """A read-only float copy with `ndim` axes and no NaN or infinity."""
    shape = "a list of numbers" if ndim == 1 else "a matrix of numbers"
    short_ranges(values, name)
    try:
        array = as_written(np.array(values))
        if array.dtype.kind not in "iufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise OptdesError(f"{name} must be {shape}, not {str(values)[:80]}.") from None
    if array.ndim != ndim:
        raise OptdesError(f"{name} must be {shape}, not {str(values)[:80]}.")
    if not np.isfinite(array).all():
        where = ", ".join(str(i + 1) for i in np.argwhere(~np.isfinite(array))[0])
        raise OptdesError(f"{name} has NaN or infinity at entry {where}; give finite numbers.")
    array.flags.writeable = False
    return array


def interval(value: Any, name: str) -> tuple[float, float]:
    if not isinstance(value, (list, tuple, np.ndarray)) or len(value) != 2:
        raise OptdesError(f"{name} must be a pair (low, high), not {value!r}.")
    low, high = (finite(end, f"Each bound of {name}") for end in value)
    if low > high:
        raise OptdesError(f"The bounds of {name} are reversed; write ({high:g}, {low:g}).")
    return low, high


def choice(value: Any, kind: str, known: Iterable[str]) -> str:
    """The entry of `known` that `value` spells, in any letter case and with - or _."""
    spellings = {option.casefold(): option for option in known}
    key = str(value).strip().casefold().replace("_", "-").replace(" ", "-")
    if key not in spellings:
        raise unknown(kind, value, spellings.values())
    return spellings[key]


def instance(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        given, remedy = type(value).__name__, getattr(value, "_elsewhere", "")
        raise OptdesError(f"{name} must be an optdes.{kind.__name__}, not {given}.{remedy}")
