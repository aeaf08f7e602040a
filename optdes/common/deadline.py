"""The time limit of one piece of work."""

import math
import time

from optdes.common import checks


class Deadline:
    """A stopwatch that expires after `time_limit` seconds, or by default never."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._start, self._limit = time.perf_counter(), math.inf
        if time_limit is not None and time_limit != math.inf:
            self._limit = checks.positive(time_limit, "time_limit, in seconds,")

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def expired(self) -> bool:
        return self.remaining <= 0
