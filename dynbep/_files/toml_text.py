"""The text of a problem file: its encoding, its syntax and its format version."""

import re
import tomllib
from pathlib import Path

from .._base.outcomes import warn
from .disk import MAX_PROBLEM_BYTES, read_text

_VERSION = 1
MAX_NESTING = 32


def parse_document(path: Path) -> dict[str, object]:
    text, guessed = read_text(path, MAX_PROBLEM_BYTES)
    if guessed:
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. Its numbers are safe, but check its title."
        )
    # Outside strings and comments, a word processor's minus sign or space can mean only one thing.
    pieces = re.split(
        r"(\"\"\".*?\"\"\"|'''.*?'''|\"(?:[^\"\\\n]|\\.)*+\"|'[^'\n]*+'|#[^\n]*+)", text, flags=re.DOTALL
    )
    pieces[::2] = [_tidy(piece) for piece in pieces[::2]]
    _check_nesting("".join(pieces[::2]))
    try:
        document = tomllib.loads("".join(pieces))
    except tomllib.TOMLDecodeError as error:
        hint = ' Text needs straight quotes ("), numbers a decimal point, and paths forward slashes.'
        hint = " It is not UTF-8 either: save it so." if guessed else hint
        raise ValueError(f"it is not valid TOML: {error}.{hint}") from None
    version = document.pop("format", _VERSION)
    version = int(version) if isinstance(version, str) and re.fullmatch("[0-9]{1,9}", version) else version
    if type(version) is int and version > _VERSION:
        raise ValueError(
            f"it has format {version}, which is newer than this dynbep reads ({_VERSION}). Upgrade dynbep"
        )
    if type(version) is not int or version < 1:
        raise ValueError(f"`format` must be the whole number {_VERSION}, but is {version!r:.40}")
    return document


def _tidy(bare: str) -> str:
    bare = bare.replace("−", "-").replace("\u00a0", " ")
    bare = re.sub(r"(?<=[0-9])[dD](?=[-+]?[0-9]+\s*(?:[,\]}\n]|$))", "e", bare)
    return re.sub(r"\b(?:Inf|INF|[Ii]nfinity)\b|∞", "inf", bare)


def _check_nesting(bare: str) -> None:
    depth = deepest = 0
    for bracket in re.findall(r"[][{}]", bare):
        depth += 1 if bracket in "[{" else -1
        deepest = max(deepest, depth)
    if deepest > MAX_NESTING or re.search(rf"(?:\.[\w\- \t]*+){{{MAX_NESTING}}}", bare):
        raise ValueError(f"it nests more than {MAX_NESTING} levels deep, which is the limit")
