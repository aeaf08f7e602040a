"""A line on standard error that shows how long work is getting on."""

import math
import sys

from optdes.errors import OptdesError

_QUIET_SECONDS = 1.0  # work shorter than this shows no progress unless asked
_REDRAW_SECONDS = 0.2  # slow enough to read


class ProgressLine:
    """One line, rewritten in place. With `progress=None` it shows only where someone watches."""

    def __init__(self, progress: bool | None) -> None:
        if progress not in (None, True, False):
            raise OptdesError(f"progress must be True, False or None, not {progress!r}.")
        self._due, self._width = math.inf, 0
        if progress:
            self._due = 0.0
        elif progress is None and _is_watched():
            self._due = _QUIET_SECONDS

    def show(self, text: str, elapsed: float) -> None:
        if elapsed >= self._due:
            line = f"optdes: {text} ({elapsed:.0f} s)"
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._due, self._width = elapsed + _REDRAW_SECONDS, len(line)

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
