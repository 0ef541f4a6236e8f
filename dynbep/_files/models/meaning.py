"""Where tools disagree on what a model's file means: the reading that is taken, and the record of it."""

import difflib
import math
import re

import numpy as np
import scipy.sparse as sp

from ..._base.arrays import ROUNDING
from ..suggestions import plain
from .choices import Readings, how_to_choose, some
from .listing import Listing

# Every tool takes this for infinite. CPLEX and HiGHS do so from the second value on.
_INFINITE = 1e30
_PERHAPS_INFINITE = 1e20
_PULP_COMMENT = re.compile(r"^\*[ \t]*SENSE[ \t]*:[ \t]*(MAX|MIN)", re.IGNORECASE | re.MULTILINE)
# PuLP writes twelve decimals. Version 4 follows them with e0 or e-3, where version 3 has e+00 and e-03.
_PULP_NUMBER, _PULP_4_NUMBER = (re.compile(rf"[0-9]\.[0-9]{{12}}e{end}") for end in ("", r"-?[0-9]\b"))
# Names that are this alike, by difflib's ratio, may be one name mistyped.
_ALIKE = 0.8
# Each search for a like name goes through all columns.
_MOST_SEARCHES = 20
# Mirror images that were computed apart may differ in the last of six printed digits.
_LAST_DIGIT = 1e-5


def sense_of(listing: Listing, text: str, readings: Readings) -> str:
    """One of "min", "max", and "negated" for a maximum that is written as the minimum of its negative."""
    comment = _PULP_COMMENT.search(text) if listing.is_mps else None
    commented = comment[1].lower() if comment else None
    is_negated = commented == "max" and listing.sense is None and bool(_PULP_4_NUMBER.search(text))
    if readings.told.sense is not None:
        if is_negated and readings.told.sense == "max":
            readings.doubt(
                "Its costs were maximised as told, although PuLP 4 seems to have negated them", "sense"
            )
        return readings.told.sense
    if listing.sense is not None:
        if commented not in (None, listing.sense):
            readings.doubt("Its comment *SENSE contradicts OBJSENSE, which was followed", "sense")
        return listing.sense
    if commented != "max":
        return "min"
    taken = (
        "Its numbers are spelt as by PuLP 4, which negates the costs, so they were read as negated"
        if is_negated
        else "Its costs were maximised as they stand, as PuLP 3 means them. PuLP 4 negates them"
    )
    readings.doubt(f"Only the comment *SENSE:Maximize marks it as a maximum. {taken}", "sense")
    return "negated" if is_negated else "max"


def check_unlisted(listing: Listing, text: str, readings: Readings) -> None:
    """A name that is never introduced may be mistyped. But programs write such variables too."""
    if not listing.unlisted or readings.told.unlisted == "keep":
        return
    where = "not in COLUMNS" if listing.is_mps else "in no row and not in the objective"
    # PuLP and the writers of LP files give bounds to unused variables. Pyomo and HiGHS leave out of COLUMNS one that
    # has only quadratic terms.
    writes_unused = not listing.is_mps or bool(_PULP_COMMENT.search(text) and _PULP_NUMBER.search(text))
    for count, (name, line) in enumerate(listing.unlisted.items()):
        is_squared = (listing.columns[name],) * 2 in listing.quadratic
        meant = _like_name(name, listing) if count < _MOST_SEARCHES else None
        if meant or readings.told.unlisted == "refuse" or not (writes_unused or is_squared):
            hint = f" Did you mean {meant!r}?" if meant else ""
            raise ValueError(
                f"line {line}: the variable {name!r:.40} is {where}.{hint} {how_to_choose('unlisted')}"
            )
    readings.doubt(f"Some variables are {where} ({some(list(listing.unlisted))}). They were kept", "unlisted")


def _like_name(name: str, listing: Listing) -> str | None:
    """A like column that lacks what this name is given. Names such as x12 and x13 are of one family, and no slip."""
    family = re.sub("[0-9]+", "0", name)
    column = listing.columns[name]
    squared = {i for i, j in listing.quadratic if i == j}
    given = [each for each in (listing.lower, listing.upper, squared) if column in each]
    others = {
        plain(other): other
        for other, k in listing.columns.items()
        if other not in listing.unlisted
        and re.sub("[0-9]+", "0", other) != family
        and not any(k in each for each in given)
    }
    nearest = difflib.get_close_matches(plain(name), others, n=1, cutoff=_ALIKE)
    return others[nearest[0]] if nearest else None


def column_bounds(listing: Listing, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
    names = list(listing.columns)
    lower = np.zeros(len(names))
    upper = np.full(len(names), np.inf)
    lower[list(listing.lower)] = list(listing.lower.values())
    upper[list(listing.upper)] = list(listing.upper.values())
    lone = [column for column, value in listing.upper.items() if value < 0 and column not in listing.lower]
    if lone:
        fact = f"It gives a negative upper bound and no lower one to {some([names[k] for k in lone])}"
        # No tool frees the lower bound in an LP file.
        if (readings.told.negative_upper or ("free" if listing.is_mps else "zero")) == "zero":
            raise ValueError(
                f"{fact}. With the lower bound 0, it is infeasible. {how_to_choose('negative_upper')}"
            )
        if readings.told.negative_upper is None:
            readings.doubt(
                f"{fact}. The lower bound was taken as −∞, where some tools keep 0", "negative_upper"
            )
        lower[lone] = -np.inf
    return opened(np.array([lower, upper]), names, readings, are_rows=False)


def opened(
    limits: np.ndarray, names: list[str], readings: Readings, are_rows: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper limits, with ∞ for each number that stands for it."""
    lower, upper = limits
    reach = np.array([-lower, upper])
    if readings.told.infinity is not None:
        is_open = reach >= readings.told.infinity
    else:
        is_open = (reach >= _INFINITE) | ((reach == _PERHAPS_INFINITE) & (lower != upper))
        if kept := _named(names, (reach > _PERHAPS_INFINITE) & ~is_open):
            readings.doubt(f"A limit above 1e20 was kept for {kept}, where some tools drop it", "infinity")
        if dropped := _named(names, (reach == _PERHAPS_INFINITE) & is_open):
            # As a bound, 1e20 is the usual way to write ∞.
            record = readings.doubt if are_rows else readings.remark
            record(f"The limit 1e20 was taken as infinite for {dropped}", "infinity")
    lower = np.where(is_open[0], -np.inf, lower)
    upper = np.where(is_open[1], np.inf, upper)
    if crossed := _named(names, np.array([lower > upper, lower == np.inf, upper == -np.inf])):
        raise ValueError(f"the model is infeasible: no number lies between the limits of {crossed}")
    if unreachable := _named(names, (lower != upper) & (reach <= -_INFINITE) | (reach == -_INFINITE)):
        raise ValueError(f"the model is infeasible: its limits make {unreachable} infinite")
    return lower, upper


def _named(names: list[str], marks: np.ndarray) -> str:
    return some([names[k] for k in np.flatnonzero(marks.any(axis=0))])


def hessian_of(listing: Listing, readings: Readings) -> sp.csr_array:
    """The symmetric Q of ½xᵀQx."""
    n = len(listing.columns)
    places = np.array(list(listing.quadratic), int).reshape(-1, 2)
    listed = sp.csr_array((list(listing.quadratic.values()), tuple(places.T)), shape=(n, n), dtype=float)
    mirrored = listed + listed.T
    if listing.is_mps and (readings.told.triangles or _triangles(listing, readings)) == "one":
        return sp.csr_array(mirrored - sp.diags_array(listed.diagonal()))
    return sp.csr_array(mirrored / 2)


def _triangles(listing: Listing, readings: Readings) -> str:
    """QMATRIX should list both triangles, and QUADOBJ and QSECTION one."""
    entries = listing.quadratic
    section = listing.quadratic_section
    off_diagonal = [(i, j) for (i, j), value in entries.items() if i != j and value]
    paired = [(i, j) for i, j in off_diagonal if entries.get((j, i))]
    is_symmetric = all(_is_mirrored(entries, i, j) for i, j in off_diagonal)
    if section == "QMATRIX" and is_symmetric:
        return "both"
    if section != "QMATRIX" and not paired:
        return "one"
    if not is_symmetric:
        raise ValueError(
            f"{section} is neither a symmetric matrix nor, under the name QUADOBJ, one triangle of it. "
            + how_to_choose("triangles")
        )
    readings.doubt(
        f"{section} lists both triangles. It was read as the whole matrix, where some tools add them",
        "triangles",
    )
    return "both"


def _is_mirrored(entries: dict[tuple[int, int], float], i: int, j: int) -> bool:
    """Entries that should be 0 hold rounding errors of the size of the diagonal's."""
    rounding = ROUNDING * math.sqrt(abs(entries.get((i, i), 0.0) * entries.get((j, j), 0.0)))
    return math.isclose(entries[i, j], entries.get((j, i), 0.0), rel_tol=_LAST_DIGIT, abs_tol=rounding)


def constant_of(listing: Listing, row: int, readings: Readings) -> float:
    given = listing.constants.get(row, 0.0)
    if not listing.is_mps or not given or readings.told.constant == "plain":
        return given
    if readings.told.constant is None:
        fact = f"The right side {given:g} of {listing.row_names[row]} was read as the constant {-given:g}"
        readings.remark(f"{fact}. Its sign changes the value, and not the answer", "constant")
    return -given
