"""The words of an LP file, and which of them begin a section."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .listing import SENSE_WORDS, UNSIGNED_NUMBER

_SECTIONS = {
    **SENSE_WORDS,
    **dict.fromkeys(("subject to", "such that", "st", "s.t.", "st."), "rows"),
    **dict.fromkeys(("bounds", "bound"), "bounds"),
    **dict.fromkeys(("general", "generals", "gen", "integer", "integers"), "discrete"),
    **dict.fromkeys(("binary", "binaries", "bin", "semi-continuous", "semi", "semis"), "discrete"),
    **dict.fromkeys(("sos", "lazy constraints", "user cuts", "general constraints", "pwlobj"), "refused"),
    "end": "end",
}
_IN_NAME = r"[^\s\\:+<>^=*\[\]-]"
_PHRASES = "|".join(name.replace(" ", r"[ \t]+") for name in _SECTIONS if re.search("[ -]", name))
_TOKEN = re.compile(
    rf"""(?P<newline>\n)
    | (?P<comment>\\[^\n]* | /\*.*?\*/ | ;[ \t]*(?=\n|\\))
    | (?P<label>(?:{_PHRASES}|{_IN_NAME}(?:{_IN_NAME}|\[[^\s\[\]]*\])*))[ \t]*:
    | (?P<number>{UNSIGNED_NUMBER})
    | (?P<name>(?:{_PHRASES})(?!{_IN_NAME}) | (?![/,;]){_IN_NAME}(?:{_IN_NAME}|\[[^\s\[\]]*\])*(?<!;))
    | (?P<comparison>[<>]=? | =[<>=]?)
    | (?P<sign>[+-])
    | (?P<mark>\S)""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    starts_line: bool

    @property
    def section(self) -> str | None:
        """The section that it would begin, if it is not a variable's or a row's name here."""
        return _SECTIONS.get(" ".join(self.text.lower().split())) if self.kind in ("name", "label") else None


def tokens_of(text: str) -> Iterator[Token]:
    """After the text's last token, those of the kind "nothing" without end."""
    line = 1
    starts_line = True
    for found in _TOKEN.finditer(text):
        kind = str(found.lastgroup)
        if kind in ("newline", "comment"):
            breaks = found[0].count("\n")
            line += breaks
            starts_line |= breaks > 0
        else:
            yield Token(kind, found[kind], line, starts_line)
            starts_line = False
    while True:
        yield Token("nothing", "", line, True)
