"""The number of threads that linear algebra uses."""

import functools
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController


@functools.cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (scipy brings a BLAS of its own, which must be loaded)

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """The matrices are small, so threads cost time and make the last digits vary by machine."""
    return _pools().limit(limits=1, user_api="blas")
