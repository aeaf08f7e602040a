"""How names and labels are spelled in cells."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

_PADDING = " \t\n\r\f\v\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"

# A spreadsheet would run text that starts so. In CSV an apostrophe before it keeps it text.
FORMULA = re.compile(r"'*\s*[=+\-@]")

# What gets written for a label that nobody knows. "Na", "none" and "-" are real levels.
_ABSENT = re.compile(r"NA|na|<NA>|#[A-Z/0]+[!?]|(?i:#?n/a|n\.a\.?|nan|null|missing)|[.?]+")


def as_text(value: object) -> str:
    """A cell as it is displayed: trimmed, in one Unicode form, and 1.0 as "1"."""
    if isinstance(value, (float, np.floating)):
        return str(value + 0.0).removesuffix(".0")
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


def bare(label: str) -> str:
    """What is left of a label when slips of case, width, spacing or a last stop are ignored."""
    return fold(unicodedata.normalize("NFKC", label)).replace(" ", "").rstrip(".,")


def is_absent(label: str) -> bool:
    """Whether a label seems to stand for a missing one."""
    return _ABSENT.fullmatch(label) is not None


def names_nobody(label: str) -> bool:
    """The same for a unit's label, where "none" or a dash has no other sense."""
    return is_absent(label) or label.casefold().strip("-–—") in ("", "none")
