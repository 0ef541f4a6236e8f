"""Where an array's file has two readings and only one fits the sizes of the other data, that one is meant."""

from pathlib import Path
from typing import Any

from ..._base.outcomes import warn
from ..._problems.problems import Problem
from .builder import Builder
from .keys import Located, Undecided, WrongSize
from .values import Values

# Each file with two readings doubles the work of finding those that fit.
_MOST_GUESSES = 6


def problem_that_fits(
    folder: Path, document: dict[str, Any], layouts: dict[str, Any], guesses: int = 0
) -> Problem:
    try:
        return Builder(Values(folder, layouts)).problem(document, "")
    except Undecided as error:
        undecided = error
    key = undecided.key
    doubt = undecided.doubt
    # A reading with the right sizes fits even if it fails, since that mistake is the user's to see.
    fitting: list[Problem | Located] = []
    misfits: list[WrongSize] = []
    for value in doubt.values[: 1 if guesses >= _MOST_GUESSES else 2]:
        tried = {**layouts, key: {**layouts.get(key, {}), doubt.option: value}}
        try:
            fitting.append(problem_that_fits(folder, document, tried, guesses + 1))
        except Undecided:
            raise
        except WrongSize as error:
            misfits.append(error)
        except Located as error:
            fitting.append(error)
        if fitting and doubt.usual:
            break
    return _only_reading(undecided, fitting, misfits)


def _only_reading(
    undecided: Undecided, fitting: list[Problem | Located], misfits: list[WrongSize]
) -> Problem:
    """The first that fits, if that is the usual reading or the other is ruled out."""
    doubt = undecided.doubt
    if not fitting:
        raise misfits[0]
    fail_alike = len(fitting) == 2 and isinstance(fitting[0], Located) and str(fitting[0]) == str(fitting[1])
    if not (doubt.usual or misfits or fail_alike):
        raise undecided
    if isinstance(fitting[0], Located):
        raise fitting[0]
    if misfits and doubt.caution:
        warn(f"`{undecided.key}`: {doubt.caution}.")
    return fitting[0]
