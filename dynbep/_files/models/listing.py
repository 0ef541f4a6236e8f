"""What a model's file says, before any doubt about its meaning is settled."""

import math
from array import array
from dataclasses import dataclass, field

SENSE_WORDS = {stem + ending: stem for stem in ("min", "max") for ending in ("", "imize", "imise", "imum")}
UNSIGNED_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


@dataclass
class Listing:
    """The objective is one of the rows. Rows and columns are numbered in the order of the file."""

    is_mps: bool
    columns: dict[str, int] = field(default_factory=dict)
    row_names: list[str] = field(default_factory=list)
    row_lower: list[float] = field(default_factory=list)
    row_upper: list[float] = field(default_factory=list)
    entry_rows: array = field(default_factory=lambda: array("q"))
    entry_columns: array = field(default_factory=lambda: array("q"))
    entry_values: array = field(default_factory=lambda: array("d"))
    # Only the bounds that the file gives.
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    objective: int | None = None
    sense: str | None = None
    # By free row: its constant in an LP file, and its right side in an MPS file.
    constants: dict[int, float] = field(default_factory=dict)
    # Entries of Q in ½xᵀQx, and the MPS section that lists them.
    quadratic: dict[tuple[int, int], float] = field(default_factory=dict)
    quadratic_section: str = ""
    discrete: set[int] = field(default_factory=set)
    # Columns first met where columns are not introduced, as among the bounds, each with its line.
    unlisted: dict[str, int] = field(default_factory=dict)

    def add_row(self, name: str, lower: float = -math.inf, upper: float = math.inf) -> int:
        self.row_names.append(name)
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        return len(self.row_names) - 1

    def add_entry(self, row: int, column: int, value: float) -> None:
        self.entry_rows.append(row)
        self.entry_columns.append(column)
        self.entry_values.append(value)

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def known_column(self, name: str, line: int) -> int:
        if name not in self.columns:
            self.unlisted[name] = line
        return self.column(name)
