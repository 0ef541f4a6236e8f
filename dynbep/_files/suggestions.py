"""Names as people mistype them."""

import difflib
from collections.abc import Iterable


def plain(name: str) -> str:
    """A name without the case and the separators on which spellings differ."""
    return "".join(character for character in name.lower() if character not in "_- ")


def suggest(name: str, known: Iterable[str]) -> str:
    known = list(known)
    by_plain = {plain(each): each for each in known}
    nearest = difflib.get_close_matches(plain(name)[:80], by_plain, n=1)
    if nearest:
        return f"Did you mean {by_plain[nearest[0]]!r}?"
    return f"Use one of: {', '.join(known)}." if known else "None is expected here."
