"""The number of threads that linear algebra uses."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (scipy brings a BLAS of its own, which must be loaded)

    return ThreadpoolController()


class _SharedLimit:
    """BLAS has one setting for the whole process, so the last call to end puts it back."""

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0
        self._limit: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._calls:
                self._limit = _pools().limit(limits=1, user_api="blas")
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if not self._calls:
                    self._limit.restore_original_limits()


# The matrices are small, so threads cost time and make the last digits vary by machine.
# threadpoolctl cannot see Apple's Accelerate; there this does nothing.
one_thread = _SharedLimit()
