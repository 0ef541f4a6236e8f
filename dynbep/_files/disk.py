"""Reading bytes within limits, decoding text as people save it, and writing without losing the old file."""

import codecs
import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .._base.memory import NUMBERS_PER_UNKNOWN, require_memory

MEGABYTE = 2**20
MAX_PROBLEM_BYTES = 16 * MEGABYTE
MAX_TEXT_BYTES = 512 * MEGABYTE
MAX_BINARY_BYTES = 4096 * MEGABYTE
# Rows or columns of any array, and the stored entries of one.
MAX_SIDE = 20_000_000
MAX_ENTRIES = 250_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, limit: int) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("it is not a regular file")
    if size > limit:
        raise ValueError(
            f"it has {size / MEGABYTE:.0f} MB, and the limit for this kind of file is {limit // MEGABYTE} MB"
        )


def check_shape(shape: tuple[int, ...], entries: int) -> None:
    if max(shape, default=0) > MAX_SIDE or entries > MAX_ENTRIES or min((*shape, entries)) < 0:
        raise ValueError(
            f"it declares the shape {shape} with {entries:,} entries, and the limits are {MAX_SIDE:,} rows or "
            f"columns and {MAX_ENTRIES:,} entries"
        )
    if max(shape, default=0) > entries:  # then the file's own size says nothing of the problem's
        what = f"it declares the shape {shape}. Solving or running a problem of that size"
        require_memory(NUMBERS_PER_UNKNOWN * max(shape), what, "Check the declared size")


def read_text(path: Path, limit: int) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be guessed."""
    check_file(path, limit)
    return decoded(path.read_bytes())


def decoded(raw: bytes) -> tuple[str, bool]:
    guessed = False
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    head = raw[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"it is not valid {encoding.upper()} text ({error.reason})") from None
        # Every legacy code page agrees with ASCII on digits, so the guess can touch words alone.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        guessed = True
    text = text.rstrip("\0\x1a")
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise ValueError("it is not a text file. From a spreadsheet, save as CSV")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace(
        "\r", "\n"
    ), guessed


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], text: bool = False) -> Iterator[IO[Any]]:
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
