"""The errors and warnings that optdes raises."""

import difflib
from collections.abc import Iterable


class OptdesError(ValueError):
    """Input that optdes cannot use. The message names the cause and the remedy."""


class NoClosedFormError(OptdesError):
    """None of the paper's theorems applies to the problem."""


class FitError(OptdesError):
    """The data have no finite maximum likelihood estimate."""


class OptdesWarning(UserWarning):
    """A result that stands but needs a second look."""


class ConvergenceWarning(OptdesWarning):
    """The returned design misses the tolerance; its bound is still true."""


def listing(names: Iterable[object], most: int = 30) -> str:
    """Names for a message, cut short when there are many."""
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[object]) -> OptdesError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    choices = {str(choice).casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(name)[:200].casefold(), choices, n=1)
    hint = f" Did you mean '{choices[close[0]]}'?" if close else ""
    options = f" Choose from: {listing(choices.values())}." if choices else ""
    return OptdesError(f"Unknown {kind} '{str(name)[:200]}'.{hint}{options}")
