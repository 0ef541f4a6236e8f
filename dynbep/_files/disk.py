"""Reading bytes within limits, decoding text as people save it, and writing without losing the old file."""

import contextlib
import gzip
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from .._base.memory import NUMBERS_PER_UNKNOWN, require_memory
from .._base.outcomes import is_our_mistake

MEGABYTE = 2**20
MAX_PROBLEM_BYTES = 16 * MEGABYTE
MAX_TEXT_BYTES = 512 * MEGABYTE
MAX_BINARY_BYTES = 4096 * MEGABYTE
# Rows or columns of any array, and the stored entries of one.
MAX_SIDE = 20_000_000
MAX_ENTRIES = 250_000_000

# A free choice of code pages reads the minus of Windows-1252 as a letter, and a number then passes for a heading.
# They all agree with ASCII on digits, so this one stands for the others.
_LEGACY = "cp1252"
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _LEGACY)

FilePath: TypeAlias = str | os.PathLike[str]


def check_bytes(size: int, limit: int, verb: str = "has") -> None:
    if size > limit:
        raise ValueError(f"it {verb} {size / MEGABYTE:.0f} MB, and the limit is {limit // MEGABYTE} MB")


def check_file(path: Path, limit: int) -> None:
    check_bytes(path.stat().st_size, limit)
    if not path.is_file():
        raise ValueError("it is not a regular file")


def check_shape(shape: tuple[int, ...], entries: int) -> None:
    if max(shape, default=0) > MAX_SIDE or entries > MAX_ENTRIES or min((*shape, entries)) < 0:
        raise ValueError(
            f"it declares the shape {shape} with {entries:,} entries, and the limits are {MAX_SIDE:,} rows or "
            f"columns and {MAX_ENTRIES:,} entries"
        )
    if max(shape, default=0) > entries:  # then the file's own size says nothing of the problem's
        what = f"it declares the shape {shape}. Solving or running a problem of that size"
        require_memory(NUMBERS_PER_UNKNOWN * max(shape), what, "Check the declared size")


@contextlib.contextmanager
def blaming_the_file(message: str, *passed: type[Exception]) -> Iterator[None]:
    """Libraries meet a damaged file with all kinds of errors. Any but those `passed` becomes a ValueError."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (PermissionError, *passed)) or is_our_mistake(error):
            raise
        raise ValueError(f"{message} ({type(error).__name__}: {error}).") from None


def read_text(path: Path, limit: int) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed. A .gz file is unpacked."""
    import chardet

    check_file(path, limit)
    if path.suffix.lower() != ".gz":
        raw = path.read_bytes()
    else:
        with blaming_the_file("it is damaged, or not a .gz file"), gzip.open(path) as stream:
            raw = stream.read(limit + 1)
        check_bytes(len(raw), limit, "unpacks to more than")
    found = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS, compat_names=False)
    encoding = found["encoding"]
    text = encoding and raw.decode(encoding, "replace" if encoding == _LEGACY else "strict").rstrip("\0\x1a")
    if text is None or "\0" in text:
        raise ValueError(
            "it is not a text file in a known encoding. Save it as UTF-8, from a spreadsheet as CSV"
        )
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding == _LEGACY and not raw.isascii()


@contextlib.contextmanager
def replacing(path: FilePath, text: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only once it is complete."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it exists and is not a regular file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "x", encoding="utf-8", newline="") if text else open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
