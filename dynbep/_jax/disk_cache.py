"""Compiled code on disk, for the length of a call into the package. JAX's settings are put back after it."""

import contextlib
import functools
import glob
import os
import re
import threading
import warnings
import zlib
from pathlib import Path
from typing import Any, cast

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 256 * 2**20
_FOLDER = "jax_compilation_cache_dir"
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
_JAX_LEAST_TIME = 1.0
_COMPLAINT = re.compile(
    "Error (?P<verb>reading|writing) persistent compilation cache entry for '(?P<name>[^']*)'"
)


@functools.cache
def usable_folder(named: str) -> str | None:
    """The folder, made and pruned, unless it cannot be written or others could plant code in it."""
    try:
        folder = Path(named).expanduser()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        size = 0
        for entry in sorted(
            folder.glob("jit_*-cache"), key=lambda each: -max(each.stat().st_atime, each.stat().st_mtime)
        ):
            if (size := size + entry.stat().st_size) > MOST_BYTES:
                entry.unlink(missing_ok=True)
        return str(folder) if os.access(folder, os.W_OK) else None
    except (OSError, RuntimeError):
        return None


def _is_whole(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True


def _drop_damaged(folder: Path, name: str) -> None:
    """JAX writes no entry over another. It names only the function, so where no damage shows, all of its entries go."""
    entries = list(folder.glob(f"{glob.escape(name)}-*-cache"))
    for entry in [each for each in entries if not _is_whole(each)] or entries:
        with contextlib.suppress(OSError):
            entry.unlink()


class _Scope(contextlib.ContextDecorator):
    """Calls may nest and overlap in threads. The first opens the cache and the last closes it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.depth = 0
        self.undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            self.depth += 1
            if self.depth == 1 and getattr(jax.config, _FOLDER) is None:
                self._open()

    def _open(self) -> None:
        named = os.environ.get(
            "DYNBEP_CACHE", os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "dynbep")
        )
        if not named or (folder := usable_folder(named)) is None:
            return
        self.undo.callback(compilation_cache.reset_cache)
        for option, default, value in ((_FOLDER, None, folder), (_LEAST_TIME, _JAX_LEAST_TIME, 0.0)):
            if getattr(jax.config, option) == default:
                jax.config.update(option, value)
                self.undo.callback(jax.config.update, option, default)
        compilation_cache.reset_cache()
        self._intercept_complaints(Path(folder))

    def _intercept_complaints(self, folder: Path) -> None:
        """A damaged entry or a full disk only means compiling again. JAX says so in a warning, and nowhere else."""
        show = warnings.showwarning

        def intercept(message: Warning | str, *details: Any, **more: Any) -> None:
            complaint = _COMPLAINT.match(str(message))
            if complaint is None:
                show(message, *details, **more)
            elif complaint["verb"] == "reading":
                _drop_damaged(folder, complaint["name"])

        def restore() -> None:
            if warnings.showwarning is intercept:
                warnings.showwarning = show
            if always in filters:
                filters.remove(always)

        # `filterwarnings` would make old warnings repeat.
        always = ("always", _COMPLAINT, UserWarning, None, 0)
        filters = cast(list[Any], warnings.filters)
        filters.insert(0, always)
        warnings.showwarning = intercept
        self.undo.callback(restore)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0:
                self.undo.close()


CACHE_ON_DISK = _Scope()
