"""Text for an output that cannot show Greek letters or mathematical signs, such as a Windows code page."""

import codecs
import sys
import unicodedata

_SPELLINGS = {
    **dict(zip("−–‖′·×≈…", ("-", "-", "||", "'", "*", "x", "~", "..."), strict=True)),
    **dict(
        zip(
            "→∞≤≥∫Σ√∈∋⟨⟩",
            ("->", "inf", "<=", ">=", "int ", "sum ", "sqrt", "in", "holds", "<", ">"),
            strict=True,
        )
    ),
    **dict(zip("²³⁻½¼±", ("^2", "^3", "^-", "1/2", "1/4", "+/-"), strict=True)),
}
HANDLER = "dynbep.spell"


def _spelled(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if (name := unicodedata.name(character, "")).startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(HANDLER, _spell)


def printable(text: str) -> str:
    """The text as standard output can show it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if encoding.lower().startswith("utf") else text.encode(encoding, HANDLER).decode(encoding)


def spell_out_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=HANDLER)
