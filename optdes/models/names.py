"""Coefficient names, matched across the spellings of patsy, formulaic and people."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from optdes.errors import OptdesError, listing, unknown

_PART = re.compile(r"(?P<variable>.*?)(?:\[(?P<level>[^\[\]]*)\])?", re.DOTALL)


def level_key(level: object) -> str:
    """65, 65.0 and '65' are one level."""
    try:
        return repr(float(str(level)))
    except ValueError:
        return str(level)


def _split(name: str) -> Iterable[str]:
    """The variables of an interaction: the name cut at each colon outside brackets."""
    depth = start = 0
    for i, character in enumerate(name):
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            yield name[start:i]
            start = i + 1
    yield name[start:]


def key(name: str) -> frozenset[tuple[str, str, str]]:
    """(variable, coding, level) of each part, free of spacing, quoting and order."""
    parts = set()
    for part in _split("Intercept" if name in ("const", "(Intercept)", "1") else name):
        match = _PART.fullmatch(part.strip())
        assert match  # the pattern accepts any text
        variable = re.sub(r"""Q\((['"])(.*?)\1\)""", r"\2", match["variable"])
        variable = re.sub(r"\s|`|\b(np|numpy)\.", "", variable).replace("^", "**").replace('"', "'")
        variable = re.sub(r"^C\((.*?)(,.*)?\)$", r"\1", variable)
        level = match["level"] or ""
        coding = level[0] if level[:2] in ("T.", "S.") else ""
        parts.add((variable, coding, level_key(level[2:] if coding else level)))
    return frozenset(parts)


def implied_baseline(factor: str, levels: Sequence[str], names: Iterable[str]) -> int:
    """The level that has no coefficient among `names`, since a fit may sort levels otherwise."""
    bare = re.sub(r"\s", "", factor)
    named = {level for name in names for v, coding, level in key(name) if v == bare and coding}
    missing = [i for i, level in enumerate(levels) if level_key(level) not in named]
    return missing[0] if len(missing) == 1 else -1


def position(name: str, names: Sequence[str], kind: str = "parameter") -> int:
    """Where `name`, in any spelling, stands among `names`."""
    if name in names:
        return names.index(name)
    for spelling in (str, str.lower):  # letter case counts only where it tells names apart
        found = [
            i for i, known in enumerate(names) if _spelt(known, spelling) == _spelt(name, spelling)
        ]
        if len(found) == 1:
            return found[0]
    raise unknown(kind, name, names)


def _spelt(name: object, spelling: Callable[[str], str]) -> set[tuple[str, ...]]:
    return {tuple(map(spelling, part)) for part in key(str(name))}


def term_positions(name: str, names: Sequence[str]) -> list[int]:
    """One coefficient, or every coefficient of a term such as a categorical factor."""
    if name not in names and not name.endswith("]"):
        wanted = {part[0] for part in key(name)}
        found = [i for i, known in enumerate(names) if {p[0] for p in key(known)} == wanted]
        if found:
            return found
    return [position(name, names)]


def in_order(beta: Mapping[str, float], names: Sequence[str]) -> list[float]:
    """The values of `beta` in the order of `names`."""
    found: dict[int, float] = {}
    for name, value in beta.items():
        index = position(name, names, "coefficient in beta")
        if index in found:
            raise OptdesError(f"beta gives '{names[index]}' twice; keep one.")
        found[index] = value
    missing = [name for i, name in enumerate(names) if i not in found]
    if missing:
        raise OptdesError(f"beta lacks {listing(missing)}. Expected: {listing(names, 100)}.")
    return [found[i] for i in range(len(names))]
