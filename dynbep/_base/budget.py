"""The time that a host computation may take."""

import concurrent.futures
import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import numpy as np

from .clock import Clock

T = TypeVar("T")
_POLL_SECONDS = 0.1
_QUIET_SECONDS = 2.0


class OutOfTime(Exception):
    pass


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 (its library must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


class _Limit:
    """The limit is the whole process's. So the first thread that asks sets it, and the last one to leave lifts it."""

    lock = threading.Lock()
    holders = 0
    setting: Any = None


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """NumPy and SciPy each keep a pool of threads, which spin against each other between small calls."""
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.setting = _thread_pools().limit(limits=1, user_api="blas")
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.setting.restore_original_limits()


def has_ended(future: concurrent.futures.Future[Any]) -> bool:
    """After a short wait at most. On Windows, a wait without a limit does not hear Ctrl-C."""
    with contextlib.suppress(Exception):  # an executor has its own class for a timeout
        future.result(_POLL_SECONDS)
    return future.done()


def result_of(future: concurrent.futures.Future[T], check: Callable[[], object] = lambda: None) -> T:
    """`check` is called now and then during the wait."""
    while not has_ended(future):
        check()
    return future.result()


def _explain_wait_at_exit(worker: threading.Thread) -> None:
    while worker.is_alive():
        has_exited = not threading.main_thread().is_alive()
        worker.join(_QUIET_SECONDS)
        if has_exited and worker.is_alive():
            print("dynbep: waiting for a factorisation to end, which cannot be stopped.", file=sys.stderr)
            return


class Budget(Clock):
    """A clock with a limit, in seconds."""

    def __init__(self, seconds: float = np.inf, name: str | None = None) -> None:
        super().__init__(name)
        self.seconds = seconds
        self.stage = ""
        # The latest iterate, for a caller that runs out of time before any route has ended.
        self.latest: np.ndarray | None = None

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def check(self, latest: np.ndarray | None = None) -> None:
        if latest is not None and np.isfinite(latest).all():
            self.latest = latest
        if self.left < 0:
            raise OutOfTime
        if self.name is not None:
            limit = f" of at most {self.seconds:g}" if self.seconds < np.inf else ""
            self.tick(f"{self.stage}, {self.spent:.0f} s{limit}")

    def wait_for(self, work: Callable[[], T], long: bool, cancel: Callable[[], object] = lambda: None) -> T:
        """A library call hears neither the clock nor Ctrl-C, so one that may be `long` gets a thread.

        If the wait is given up, `cancel` asks the library to stop. The thread is no daemon, so Python waits for
        it before it ends: it would else free the memory that the library is still working in.
        """
        if not long:
            return work()
        future: concurrent.futures.Future[T] = concurrent.futures.Future()

        def run() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        worker = threading.Thread(target=run, daemon=False)
        worker.start()
        try:
            return result_of(future, self.check)
        finally:
            if not future.done():
                cancel()
                threading.Thread(target=_explain_wait_at_exit, args=[worker], daemon=True).start()

    def __enter__(self) -> Self:
        self._limits = one_thread()
        self._limits.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._limits.__exit__(None, None, None)
        super().__exit__()
