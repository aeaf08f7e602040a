"""The time limit, progress line and convergence record of one piece of work."""

import contextlib
import copy
import functools
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from threadpoolctl import ThreadpoolController

from optdes.common import checks
from optdes.errors import OptdesError

_QUIET_SECONDS = 1.0  # work shorter than this shows no progress unless asked


class Clock:
    def __init__(self, time_limit: float | None = None, progress: bool | None = False) -> None:
        if progress not in (None, True, False):
            raise OptdesError(f"progress must be True, False or None, not {progress!r}.")
        self._start = time.perf_counter()
        self._limit = float("inf")
        if time_limit is not None and time_limit != self._limit:
            self._limit = checks.positive(time_limit, "time_limit, in seconds,")
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        automatic = _QUIET_SECONDS if progress is None and watched else float("inf")
        self._line = _ProgressLine(0.0 if progress else automatic)
        self.steps: list[tuple[float, float, float]] = []

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    def inner(self) -> "Clock":
        """The same deadline and progress line, for a step whose bounds are not the problem's."""
        inner = copy.copy(self)
        inner.steps = []
        return inner

    def record(self, value: float, ceiling: float) -> None:
        """Note the log information reached and the most that any design could reach."""
        self.steps.append((self.elapsed, value, ceiling))
        self.show(f"step {len(self.steps)}, at most {max(ceiling - value, 0):.1e} from optimal")

    def show(self, text: str) -> None:
        self._line.show(text, self.elapsed)

    @contextlib.contextmanager
    def running(self) -> Iterator["Clock"]:
        """Work on one BLAS thread, and leave no progress line behind."""
        try:
            with one_thread():
                yield self
        finally:
            self._line.clear()


@dataclass
class _ProgressLine:
    """One line on standard error, rewritten a few times a second from `due` on."""

    due: float
    width: int = 0

    def show(self, text: str, elapsed: float) -> None:
        if elapsed >= self.due:
            line = f"optdes: {text} ({elapsed:.0f} s)"
            print("\r" + line.ljust(self.width), end="", file=sys.stderr, flush=True)
            self.due, self.width = elapsed + 0.2, len(line)

    def clear(self) -> None:
        if self.width:
            print("\r" + " " * self.width + "\r", end="", file=sys.stderr, flush=True)


@functools.cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (scipy brings a BLAS of its own, which must be loaded)

    return ThreadpoolController()


def one_thread() -> Any:
    """The matrices are small, so threads cost time and make the last digits vary by machine."""
    return _pools().limit(limits=1, user_api="blas")
