"""Keeping work within memory, and saying so where that fails."""

import contextlib
from collections.abc import Iterator

from optdes.errors import OptdesError

ROOM = 12_000_000  # numbers in one temporary array; several are alive at once


def batches(count: int, numbers_each: float) -> list[slice]:
    """Runs of items, at least one run, whose temporaries each fit the room."""
    step = max(int(ROOM / max(numbers_each, 1)), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


class _OutOfMemoryError(OptdesError, MemoryError):
    """Programs may catch it as either."""


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise _OutOfMemoryError(
            "Out of memory. Use fewer terms, factors or prior draws, or a smaller grid or table."
        ) from None
