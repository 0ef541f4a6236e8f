"""The one clock of a long call: the time spent, the progress on a terminal, and Ctrl-C."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.monitoring

# A call that ends sooner shows no progress.
_QUIET_SECONDS = 1.0
_WITH_BAR = "{l_bar}{bar}| {elapsed}{postfix}"
_WITHOUT_BAR = "{desc}{postfix}"

_last_compilation = threading.local()


def _note_compilation(event: str, *_: object, **__: object) -> None:
    if "compile" in event:
        _last_compilation.ended = time.perf_counter()


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


class Clock:
    """It starts when it is made. Without a `name`, it shows no progress."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name
        self.began = time.perf_counter()
        self._interrupted = False
        self._bar: Any = None

    @property
    def spent(self) -> float:
        return time.perf_counter() - self.began

    @property
    def spent_since_compiling(self) -> float:
        """A run compiles before its first step, so this is the time of its steps."""
        return time.perf_counter() - max(self.began, getattr(_last_compilation, "ended", self.began))

    @property
    def is_interrupted(self) -> bool:
        return self._interrupted

    def interrupt(self) -> None:
        """Pass Ctrl-C on to the other threads that read this clock, since only the main one hears it."""
        self._interrupted = True

    def tick(self, stage: str = "", share: float | None = None) -> None:
        """Hear an interruption, and show how far the work is. `share` is its part that is done, if that is known."""
        if self._interrupted:
            raise KeyboardInterrupt
        if self.name is None or self.spent < _QUIET_SECONDS or not (sys.stderr and sys.stderr.isatty()):
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = _WITHOUT_BAR if share is None else _WITH_BAR
            self._bar = tqdm(
                total=1.0, desc=self.name, postfix=stage, leave=False, bar_format=layout, miniters=0
            )
        self._bar.set_postfix_str(stage, refresh=False)
        self._bar.update((share or 0.0) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


@contextlib.contextmanager
def hearing_ctrl_c() -> Iterator[None]:
    """Ctrl-C inside a callback of compiled code comes back as an error of XLA's, with its traceback as text."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" not in str(error):
            raise
        raise KeyboardInterrupt from None
