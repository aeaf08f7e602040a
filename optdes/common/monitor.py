"""What a running verb hands down to the engine: its deadline, and where to report progress."""

import contextlib
import copy
from collections.abc import Iterator

from optdes.common import memory
from optdes.common.deadline import Deadline
from optdes.common.progress import ProgressLine
from optdes.common.threads import one_thread


class Monitor:
    """`history` has the seconds, the log information and its ceiling after each step."""

    def __init__(self, time_limit: float | None = None, progress: bool | None = False) -> None:
        self._line = ProgressLine(progress)
        self.deadline = Deadline(time_limit)
        self.history: list[tuple[float, float, float]] = []

    def inner(self) -> "Monitor":
        """The same deadline and progress line, for a step whose bounds are not the problem's."""
        inner = copy.copy(self)
        inner.history = []
        return inner

    def part(self, share: float) -> "Monitor":
        """As `inner`, for a step that may take only this share of the time that is left."""
        inner = self.inner()
        inner.deadline = self.deadline.part(share)
        return inner

    def record(self, value: float, ceiling: float) -> None:
        """Note the log information reached and the most that any design could reach."""
        self.history.append((self.deadline.elapsed, value, ceiling))
        self.show(f"step {len(self.history)}, at most {max(ceiling - value, 0):.1e} from optimal")

    def show(self, text: str) -> None:
        self._line.show(text, self.deadline.elapsed)

    @contextlib.contextmanager
    def running(self) -> Iterator["Monitor"]:
        """Work on one BLAS thread, and leave no progress line behind."""
        try:
            with one_thread(), memory.explained():
                yield self
        finally:
            self._line.clear()
