"""Keeping work within memory, and saying so where that fails."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from optdes.errors import OptdesError

ROOM = 12_000_000  # numbers in one temporary array; several are alive at once
_BESIDE = 200 * 2**20  # bytes that Python and the libraries take


def batches(count: int, numbers_each: float) -> list[slice]:
    """Runs of items, at least one run, whose temporaries each fit the room."""
    step = max(int(ROOM / max(numbers_each, 1)), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


class _OutOfMemoryError(OptdesError, MemoryError):
    """Programs may catch it as either."""


def require(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that would hold so many numbers at once, if the process may not have them."""
    needed = 8 * numbers + _BESIDE
    allowed = _allowed()
    if needed > allowed:
        raise _OutOfMemoryError(
            f"{what} would take about {needed / 2**30:.1f} GB of memory, and this process can "
            f"have {allowed / 2**30:.1f} GB. {remedy}"
        )


def _allowed() -> float:
    """In bytes: the least of the machine's memory, its container's and the process's limit."""
    if sys.platform == "win32":  # which grows its page file instead
        return float("inf")
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except _OutOfMemoryError:
        raise
    except MemoryError as error:
        raise _OutOfMemoryError(
            "Out of memory. Use fewer terms, factors or prior draws, or a smaller grid or table."
        ) from error
