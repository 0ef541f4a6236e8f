"""A linear or quadratic program in an MPS or LP file, as a bilevel problem."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.sparse as sp

from .. import bifunctions, functions, sets
from .._base.outcomes import warn
from .._problems.problems import BilevelProblem
from .disk import MAX_TEXT_BYTES, read_text
from .models import meaning
from .models.choices import Choices, Readings, how_to_choose, some
from .models.listing import Listing
from .models.lp import parse_lp
from .models.mps import parse_mps
from .suggestions import suggest

ENDINGS = (".mps", ".qps", ".lp", ".gz")


@dataclass(frozen=True)
class Objective:
    """A row of the model as a level. `cost` is minimised, so for a maximum it is the row's negative."""

    row: str
    sense: Literal["minimum", "maximum"]
    cost: functions.Quadratic
    constant: float

    def value(self, x: np.ndarray) -> float:
        cost = float(self.cost(x))
        return self.constant + (-cost if self.sense == "maximum" else cost)


@dataclass(frozen=True)
class ModelFile:
    """The problem, and what is needed to report its answer in the model's terms."""

    problem: BilevelProblem
    names: list[str]
    objective: Objective
    # None stands for the least norm.
    then: Objective | None
    readings: Readings


def read_model(path: Path, choices: Choices) -> ModelFile:
    text, _ = read_text(path, MAX_TEXT_BYTES)
    # An editor may leave a typographic minus, a hard space, or an accent spelt in two ways.
    text = unicodedata.normalize("NFC", text).replace("−", "-").replace("\u00a0", " ")
    readings = Readings(choices)
    listing = _parse(path, text, readings)
    meaning.check_unlisted(listing, text, readings)
    rows = _matrix(listing)
    first = listing.objective if choices.objective is None else _row_named(listing, choices.objective)
    second = None if choices.then is None else _row_named(listing, choices.then)
    if idle := [name for row, name in _free_rows(listing).items() if row not in (first, second)]:
        readings.remark(
            f"Some free rows were not used ({some(idle)}). One can be the second objective", "then"
        )
    sense = meaning.sense_of(listing, text, readings)
    objective = _objective(listing, rows, first, sense, readings)
    then = None
    if second is not None:
        then = _objective(listing, rows, second, choices.then_sense or "min", readings)
    problem = BilevelProblem(
        lower=bifunctions.Potential(objective.cost),
        upper=bifunctions.Potential(then.cost if then else functions.SquaredDistance(0.0)),
        domain=_domain(listing, rows, readings),
        title=path.name,
    )
    for doubt in readings.doubts:
        warn(f"{path}: {doubt}")
    return ModelFile(
        problem=problem, names=list(listing.columns), objective=objective, then=then, readings=readings
    )


def _parse(path: Path, text: str, readings: Readings) -> Listing:
    named = Path(path.name.lower().removesuffix(".gz")).suffix
    is_mps = named in (".mps", ".qps") or (named != ".lp" and bool(re.search(r"^ROWS", text, re.MULTILINE)))
    last = "ENDATA" if is_mps else "End"
    if not re.search(rf"\b{last}\b", text, re.IGNORECASE):
        raise ValueError(
            f"it has no line {last}, so it is cut short or is not an {'MPS' if is_mps else 'LP'} file"
        )
    listing = parse_mps(text, readings) if is_mps else parse_lp(text)
    names = list(listing.columns)
    if not names:
        raise ValueError("it is not a valid model: it has no variables")
    if discrete := [names[column] for column in sorted(listing.discrete)]:
        raise ValueError(
            f"it has integer or semi-continuous variables ({some(discrete)}), so it is not convex"
        )
    return listing


def _matrix(listing: Listing) -> sp.csr_array:
    values, rows, columns = map(np.array, (listing.entry_values, listing.entry_rows, listing.entry_columns))
    for k in np.flatnonzero(~np.isfinite(values)):
        name = list(listing.columns)[columns[k]]
        raise ValueError(f"the coefficient of {name} in the row {listing.row_names[rows[k]]} is infinite")
    matrix = sp.csr_array((values, (rows, columns)), shape=(len(listing.row_names), len(listing.columns)))
    matrix.eliminate_zeros()
    return matrix


def _row_named(listing: Listing, name: str) -> int:
    if name not in listing.row_names:
        raise ValueError(f"it has no row {name!r:.40}. {suggest(str(name), _free_rows(listing).values())}")
    if listing.row_names.count(name) > 1:
        raise ValueError(f"several rows are named {name!r:.40}")
    return listing.row_names.index(name)


def _free_rows(listing: Listing) -> dict[int, str]:
    rows = enumerate(zip(listing.row_names, listing.row_lower, listing.row_upper, strict=True))
    return {row: name for row, (name, lower, upper) in rows if lower == -np.inf and upper == np.inf}


def _objective(
    listing: Listing, rows: sp.csr_array, row: int | None, sense: str, readings: Readings
) -> Objective:
    """Without a row, every feasible point is optimal."""
    sign = -1.0 if sense == "max" else 1.0
    costs = np.zeros(rows.shape[1]) if row is None else rows[[row]].toarray()[0]
    constant = 0.0 if row is None else meaning.constant_of(listing, row, readings)
    is_quadratic = row == listing.objective and listing.quadratic
    hessian = meaning.hessian_of(listing, readings) if is_quadratic else 0.0
    if not np.isfinite([constant, *listing.quadratic.values()]).all():
        raise ValueError("its objective holds an infinite number")
    try:
        cost = functions.Quadratic(sign * hessian, sign * costs)
    except ValueError:
        shape, verb = ("concave", "maximised") if sense == "max" else ("convex", "minimised")
        raise ValueError(f"its objective is {verb}, but is not {shape}. {how_to_choose('sense')}") from None
    return Objective(
        row="" if row is None else listing.row_names[row],
        sense="minimum" if sense == "min" else "maximum",
        cost=cost,
        constant=-constant if sense == "negated" else constant,
    )


def _domain(listing: Listing, rows: sp.csr_array, readings: Readings) -> sets.Polyhedron:
    lower, upper = meaning.column_bounds(listing, readings)
    limits = np.array([listing.row_lower, listing.row_upper], float)
    low, high = meaning.opened(limits, listing.row_names, readings, are_rows=True)
    equal = low == high
    above = np.isfinite(high) & ~equal
    below = np.isfinite(low) & ~equal
    inequalities = sp.vstack([rows[above], -rows[below]], format="csr")
    try:
        return sets.Polyhedron(
            inequalities, np.r_[high[above], -low[below]], rows[equal], high[equal], lower, upper
        )
    except ValueError:  # the shapes agree and the numbers are finite, which leaves one cause
        doubts = "".join(f" {doubt}" for doubt in readings.doubts)
        raise ValueError(
            f"the model is infeasible: no point meets its rows and bounds together.{doubts}"
        ) from None
