"""The user's choices on reading a model, and the record of those that were made for them."""

from dataclasses import dataclass, field, fields

from ..._base.arguments import as_positive

ALLOWED = {
    "sense": ("min", "max", "negated"),
    "then_sense": ("min", "max"),
    "negative_upper": ("free", "zero"),
    "triangles": ("one", "both"),
    "vectors": ("first", "all"),
    "constant": ("negated", "plain"),
    "unlisted": ("keep", "refuse"),
}


@dataclass(frozen=True)
class Choices:
    """The options of `read_problem`, which describes them. None leaves a choice to the file."""

    then: str | None = None
    then_sense: str | None = None
    objective: str | None = None
    sense: str | None = None
    negative_upper: str | None = None
    triangles: str | None = None
    vectors: str | None = None
    constant: str | None = None
    unlisted: str | None = None
    infinity: float | None = None

    def __post_init__(self) -> None:
        for name, allowed in ALLOWED.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(
                    f"`{name}` must be one of {', '.join(allowed)}, but is {getattr(self, name)!r:.40}."
                )
        if self.infinity is not None:
            as_positive(self.infinity, "infinity")
        if self.then_sense is not None and self.then is None:
            raise ValueError("`then_sense` needs `then`, the row that it is the sense of.")

    def require_none(self) -> None:
        """For a problem that does not come from a model's file."""
        for each in fields(self):
            if getattr(self, each.name) is not None:
                raise ValueError(f"The option `{each.name}` is only for MPS and LP files.")


def how_to_choose(option: str) -> str:
    flag = "--" + option.replace("_", "-")
    values = " or ".join(f'"{value}"' for value in ALLOWED.get(option, ()))
    return f"Choose with {flag}, or in Python with {option}={values or '…'}."


@dataclass
class Readings:
    """How the file was read, where another tool might read it otherwise."""

    told: Choices
    # Another reading would change the answer, so each of these is warned of.
    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def doubt(self, text: str, option: str) -> None:
        self.doubts.append(f"{text}. {how_to_choose(option)}")

    def remark(self, text: str, option: str) -> None:
        self.remarks.append(f"{text}. {how_to_choose(option)}")


def some(names: list[str], most: int = 5) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
