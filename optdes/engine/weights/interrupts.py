"""Ctrl-C during a call into a compiled solver."""

import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_POLL_SECONDS = 0.002  # the longest that SCS keeps the signal from us
_ONE_AT_A_TIME = threading.Lock()  # calls that overlap would restore each other's handler


def interruptible(call: Callable[[], Any]) -> Any:
    """The result of `call`, which runs in another thread so that this one can hear Ctrl-C.

    SCS takes the signal for itself, and drops it while setting up or finishing. So Python's
    handler is put back every few milliseconds.
    """
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        with _ONE_AT_A_TIME:
            return call()
    outcome: Future[Any] = Future()

    def work() -> None:
        try:
            with _ONE_AT_A_TIME:
                outcome.set_result(call())
        except BaseException as error:  # Clarabel's panics are not Exceptions
            outcome.set_exception(error)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(_POLL_SECONDS)
        signal.signal(signal.SIGINT, handler)
    return outcome.result()
