"""The time limit of one piece of work."""

import copy
import math
import time

from optdes.common import checks


class Deadline:
    """A stopwatch that expires after `time_limit` seconds, or by default never."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._start, self._limit = time.perf_counter(), math.inf
        if time_limit is not None and time_limit != math.inf:
            self._limit = checks.positive(time_limit, "time_limit, in seconds,")

    def part(self, share: float) -> "Deadline":
        """One that expires after this share of the time that is left."""
        sooner = copy.copy(self)
        if self.is_set:
            sooner._limit -= (1 - share) * max(self.remaining, 0.0)
        return sooner

    @property
    def is_set(self) -> bool:
        return self._limit < math.inf

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def expired(self) -> bool:
        return self.remaining <= 0
