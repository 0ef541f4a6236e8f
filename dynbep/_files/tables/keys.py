"""Errors that name a key of the problem file."""

from collections.abc import Mapping

from ..layout import TwoReadings
from ..suggestions import suggest


class Located(ValueError):
    """An error whose message already names its key."""


class WrongSize(Located):
    """An array does not have the size that the rest of the problem needs. Another reading of its file may."""


class Undecided(Located):
    """The file that `key` names has two readings."""

    def __init__(self, message: str, key: str, doubt: TwoReadings) -> None:
        super().__init__(message)
        self.key = key
        self.doubt = doubt


def sentence(error: Exception) -> str:
    return str(error) if str(error).endswith((".", "?")) else f"{error}."


def check_keys(table: Mapping[str, object], allowed: list[str], required: list[str], where: str) -> None:
    for key in table:
        if key not in allowed:
            is_top_level = key in ("start", "title", "until", "format")
            hint = " Top-level keys go above the first [table]." * is_top_level
            raise Located(f"the key `{join(where, key)}` is unknown. {suggest(key, allowed)}{hint}")
    for key in required:
        if key not in table:
            raise Located(f"the key `{join(where, key)}` is missing.")


def join(where: str, key: str) -> str:
    return f"{where}.{key}" if where else key
