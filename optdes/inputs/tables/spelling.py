"""How names and labels are spelled in cells."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from optdes.common import checks
from optdes.inputs.tables import times

_PADDING = " \t\n\r\f\v\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"

# A spreadsheet would run text that starts so. In CSV an apostrophe before it keeps it text.
FORMULA = re.compile(r"'*\s*[=+\-@]")

# What gets written for a label that nobody knows. "Na", "none" and "-" are real levels.
_ABSENT = re.compile(r"NA|na|<NA>|#[A-Z/0]+[!?]|(?i:#?n/a|n\.a\.?|nan|null|missing)|[.?]+")

_DECIMAL = r"[-+]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"({_DECIMAL})|np\.\w+\(({_DECIMAL})\)", re.ASCII)
# How statsmodels names a level that pandas.cut has made.
_INTERVAL = re.compile(r"Interval\((.*), (.*), closed='(left|right|both|neither)'\)")
_BRACKETS = {"left": ("[", ")"), "right": ("(", "]"), "both": ("[", "]"), "neither": ("(", ")")}


def as_text(value: object) -> str:
    """A cell as it is displayed: trimmed, in one Unicode form, and 1.0 as "1"."""
    if isinstance(value, (float, np.floating)):
        return str(value + 0.0).removesuffix(".0")
    if isinstance(value, checks.TIMES):
        return times.as_shown(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip(_PADDING))


def as_name(value: object) -> str:
    """A header cell, which may be wrapped over several lines."""
    return " ".join(as_text(value).split())


def fold(value: object) -> str:
    """What is left when letter case, stray spaces and Unicode form are ignored."""
    return as_name(value).casefold().replace("\u2212", "-")


def by_fold(names: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(fold(name), []).append(name)
    return groups


def level_key(level: str) -> str:
    """What a level means: 65 and 65.0 are one, and so are two spellings of a date. 01 is not 1."""
    level = {"False": "0", "True": "1"}.get(level, level)
    number = _NUMBER.fullmatch(level)
    if number is not None:
        value = float(number[1] or number[2])
        # A level that has been in single precision shows digits that were never meant.
        is_single = value % 1 > 0 and float(np.float32(value)) == value
        return repr(checks.as_written(np.float32(value)) if is_single else value + 0.0)
    ends = _INTERVAL.fullmatch(level)
    if ends is not None:
        left, right = _BRACKETS[ends[3]]
        return f"{left}{ends[1]}, {ends[2]}{right}"
    date = level.removeprefix("Timestamp('").removesuffix("')")
    if date[:4].isdigit() and (moment := times.seconds(date)) is not None:
        return f"{moment} s"
    return level


def only_match(
    wanted: str, known: Sequence[str], spellings: Iterable[Callable[[str], object]]
) -> int | None:
    """Where `wanted` stands, by the first of the spellings under which just one is like it."""
    for spelling in spellings:
        key = spelling(wanted)
        found = [i for i, name in enumerate(known) if spelling(name) == key]
        if len(found) == 1:
            return found[0]
    return None


def find_level(wanted: str, levels: Sequence[str]) -> int | None:
    """Where a level stands: by its spelling, or failing that by its meaning or in any case."""
    return only_match(wanted, levels, (str, level_key, fold))


def bare(label: str) -> str:
    """What is left of a label when slips of case, width, spacing or a last stop are ignored."""
    return fold(unicodedata.normalize("NFKC", label)).replace(" ", "").rstrip(".,")


def is_absent(label: str) -> bool:
    """Whether a label seems to stand for a missing one."""
    return _ABSENT.fullmatch(label) is not None


def names_nobody(label: str) -> bool:
    """The same for a unit's label, where "none" or a dash has no other sense."""
    return is_absent(label) or label.casefold().strip("-–—") in ("", "none")
