"""The time that a host computation may take, with progress on a terminal and an ear for Ctrl-C."""

import concurrent.futures
import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_QUIET_SECONDS = 1.0
_POLL_SECONDS = 0.1


class OutOfTime(Exception):
    pass


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 (its library must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """NumPy and SciPy each keep a pool of threads, which spin against each other between small calls."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


class Budget:
    def __init__(self, seconds: float = np.inf, name: str | None = None) -> None:
        """Without a `name`, no progress is shown."""
        self.seconds = seconds
        self.name = name
        self.began = time.perf_counter()
        self.stage = ""
        # The latest iterate, for a caller that runs out of time before any route has ended.
        self.latest: np.ndarray | None = None
        self._bar: Any = None

    @property
    def left(self) -> float:
        return self.seconds - (time.perf_counter() - self.began)

    def check(self, latest: np.ndarray | None = None) -> None:
        if latest is not None and np.isfinite(latest).all():
            self.latest = latest
        spent = time.perf_counter() - self.began
        if spent > self.seconds:
            raise OutOfTime
        if self.name and spent > _QUIET_SECONDS and sys.stderr and sys.stderr.isatty():
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(leave=False, bar_format="{desc}")
            limit = f" of at most {self.seconds:g}" if np.isfinite(self.seconds) else ""
            self._bar.set_description_str(f"{self.name}: {self.stage}, {spent:.0f} s{limit}", refresh=False)
            self._bar.update()

    def wait_for(self, work: Callable[[], T], long: bool) -> T:
        """A library call hears neither the clock nor Ctrl-C, so one that may be `long` gets a thread."""
        if not long:
            return work()
        future: concurrent.futures.Future[T] = concurrent.futures.Future()

        def run() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            self.check()
        return future.result()

    def __enter__(self) -> "Budget":
        self._limits = one_thread()
        self._limits.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._limits.__exit__(None, None, None)
        if self._bar is not None:
            self._bar.close()
