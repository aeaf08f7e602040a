"""The errors and warnings that optdes raises."""

import difflib
from collections.abc import Iterable


class OptdesError(ValueError):
    """Input that optdes cannot use. The message names the cause and the remedy.

    Example:
        >>> import optdes as od
        >>> od.Region({"x": (1, 0)})
        Traceback (most recent call last):
        optdes.errors.OptdesError: The bounds of the factor 'x' are reversed; write (0, 1).
    """


class NoClosedFormError(OptdesError):
    """None of the paper's theorems applies to the problem.

    Example:
        >>> import optdes as od
        >>> od.closed_form(od.Problem(od.Normal("x"), od.Region({"x": (0, 1)})))
        Traceback (most recent call last):
        optdes.errors.NoClosedFormError: No closed form applies: the family is normal, ...
    """


class FitError(OptdesError):
    """The data have no finite maximum likelihood estimate.

    Example:
        >>> import optdes as od
        >>> od.fit("y ~ x", {"x": [0, 0, 1, 1], "y": [3, 5, 0, 0]}, "poisson")
        Traceback (most recent call last):
        optdes.errors.FitError: The data are separated: the estimate of x is infinite, ...
    """


class OptdesWarning(UserWarning):
    """A result that stands but needs a second look.

    Example:
        >>> import optdes as od
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=od.OptdesWarning):
        ...     od.fit("y ~ 1", {"y": [4, 5, 4, 5]}, "negative-binomial")
        Traceback (most recent call last):
        optdes.errors.OptdesWarning: The counts show no overdispersion: ...
    """


class ConvergenceWarning(OptdesWarning):
    """The returned design misses the tolerance; its bound is still true.

    Example:
        >>> import optdes as od
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=od.ConvergenceWarning):
        ...     od.solve(od.load("paper.toml"), time_limit=1e-9)  # in docs/examples
        Traceback (most recent call last):
        optdes.errors.ConvergenceWarning: ... The time limit was reached; raise time_limit.
    """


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
