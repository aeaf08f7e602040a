"""Dates, times of day and durations, as cells show them."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CLOCK = r"(?P<h>\d{1,2}):(?P<min>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?(?: ?(?P<half>[ap])m)?"
_THEN = rf"(?:(?:t|,? +){_CLOCK} ?(?:z|utc|(?P<zone>[-+]\d\d):?\d\d)?)?"
_MONTH = rf"(?P<name>{_MONTHS})[a-z]*\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
# `a` and `b` are the day and the month in an order that only the whole column can show.
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?P<y>\d{{4}})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_THEN}",
        rf"(?=\d\d\.\d\d\.|.*\d{{4}})(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?{_YEAR}{_THEN}",
        rf"(?P<a>\d\d?)(?:/|-(?=\d\d?-\d{{4}}))(?P<b>\d\d?)[-/]{_YEAR}{_THEN}",
        rf"(?P<d>\d\d?)[-. ]*{_MONTH}[- ]?{_YEAR}{_THEN}",
        rf"{_MONTH} (?P<d>\d\d?),? {_YEAR}{_THEN}",
        rf"(?:(?P<days>-?\d+) days?,? \+?)?{_CLOCK}",
    )
]
_RATIO = re.compile(r"[1-9]\d?:(?!00)\d\d")  # 1:10 is a dilution, unless other cells show a clock
_LAST_SHORT_YEAR = 68  # 69 is 1969, as POSIX has it
_HOUR, _DAY = 3600, 86_400


def as_shown(value: object) -> str:
    """A typed date or duration as text. A date at midnight is just the date."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.date) else str(value)


def seconds(cell: str, day_first: bool = True) -> float | None:
    """Where a cell lies in time; None if it is no date, time or duration."""
    match = next(filter(None, (form.fullmatch(cell.casefold()) for form in _FORMS)), None)
    if match is None:
        return None
    got = {name: text for name, text in match.groupdict().items() if text}
    hours = int(got.get("h", 0))
    if "half" in got:
        hours = hours % 12 + 12 * (got["half"] == "p")
    clock = _HOUR * (hours - int(got.get("zone", 0))) + 60 * int(got.get("min", 0))
    days = _ordinal(got, day_first) if "y" in got else int(got.get("days", 0))
    return None if days is None else _DAY * days + clock + float(got.get("s", 0))


def _ordinal(got: dict[str, str], day_first: bool) -> int | None:
    if "a" in got:
        got = got | dict(zip("dm" if day_first else "md", (got["a"], got["b"])))
    year, month = int(got["y"]), int(got.get("m") or _MONTHS.split("|").index(got["name"]) + 1)
    if len(got["y"]) == 2:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    try:
        return datetime.date(year, month, int(got["d"])).toordinal()
    except ValueError:
        return None


def orders(labels: Sequence[str]) -> list[list[str]]:
    """The labels in order of time: not at all if some are no times, and twice if that is open."""
    found: list[list[str]] = []
    for day_first in () if all(map(_RATIO.fullmatch, labels)) else (True, False):
        places = {}
        for label in labels:
            place = seconds(label, day_first)
            if place is None:
                break
            places[label] = place
        else:
            order = sorted(labels, key=places.__getitem__)
            if order not in found:
                found.append(order)
    return found
