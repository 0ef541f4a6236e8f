"""Numbers as people and their programs write them."""

import functools
import re

_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−–‐‑", "-"),
        **dict.fromkeys("\u00a0\u202f\u2009", " "),
        "’": "'",
        **{chr(0xFEE0 + ord(narrow)): narrow for narrow in "0123456789.,+-eE"},  # full-width forms
    }
)
_INFINITY = re.compile(r"([+-]?)(?:inf|infinity|∞|1[.,]#inf0*|\.inf)", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_MISSING = re.compile(r"[+-]?nan|n/?a|null|none|missing|true|false|#[a-z/0!?]+|[-?.]+", re.IGNORECASE)
# Mostly digits and no word: a number with a typing error, a unit, or an unknown notation.
_NEARLY = re.compile(r"[\W_]*[0-9][^a-zA-Z]*(?:[a-zA-Z][^a-zA-Z]*){0,2}|[OlI][.,][0-9]+|=.*")


@functools.cache
def _pattern(decimal: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    group = re.escape("," if decimal == "." else ".")
    whole = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[0-9]+"
    return re.compile(rf"([+-]?)(?=[0-9]|{point}[0-9])({whole})?(?:{point}([0-9]*))?(?:[eEdD]([+-]?[0-9]+))?")


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The cell's value if it is a number with this decimal mark. Thousands may be grouped."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.translate(_SIGNS).strip()
    if infinite := _INFINITY.fullmatch(cell):
        return float(f"{infinite[1]}inf")
    if match := _pattern(decimal).fullmatch(cell):
        sign, whole, fraction, exponent = match.groups("0")
        return float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}e{exponent}")
    return None


def is_number(cell: str) -> bool:
    return to_number(cell) is not None or to_number(cell, ",") is not None


def is_word(cell: str) -> bool:
    """Whether the cell can be a label, and is not a number gone wrong."""
    return (
        bool(cell)
        and not is_number(cell)
        and not _MISSING.fullmatch(cell)
        and not _NEARLY.fullmatch(cell[:80].translate(_SIGNS))
    )
