"""Names as people mistype them."""

import difflib
from collections.abc import Collection, Iterable


def plain(name: str) -> str:
    """A name without the case and the separators on which spellings differ."""
    return "".join(character for character in name.lower() if character not in "_- ")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The question, or nothing if no name is like this one."""
    by_plain = {plain(each): each for each in known}
    nearest = difflib.get_close_matches(plain(name)[:80], by_plain, n=1)
    return f"Did you mean {by_plain[nearest[0]]!r}?" if nearest else ""


def suggest(name: str, known: Collection[str]) -> str:
    return did_you_mean(name, known) or (
        f"Use one of: {', '.join(known)}." if known else "None is expected here."
    )


def chosen(names: list[str], given: str | None, default: str, noun: str, example: str) -> str:
    """Of a file's variables or sheets: the one that is named, else the only one, else the default."""
    if given is None and len(names) != 1 and default not in names:
        raise ValueError(f'it holds the {noun}s {", ".join(names)}. Name one, as in "{example}"')
    if given is not None and given not in names:
        raise ValueError(f"it has no {noun} {given!r}. {suggest(given, names)}")
    return given or (names[0] if len(names) == 1 else default)
