"""Linear and quadratic programs in MPS and LP files, read by HiGHS."""

import gzip
import re
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import bifunctions, functions, sets
from .._problems.problems import BilevelProblem
from .disk import MAX_TEXT_BYTES, MEGABYTE, check_file, decoded
from .numerals import to_number

ENDINGS = (".mps", ".lp", ".gz")
# HiGHS goes on after these remarks, with a model that is not the one in the file.
_ALTERED = re.compile(r"ignor|not defined|not in|duplicate|same name|missing|unknown", re.IGNORECASE)


@dataclass(frozen=True)
class LinearModel:
    """The optimum of least norm as a bilevel problem, and what is needed to report it in the model's terms."""

    problem: BilevelProblem
    names: list[str]
    cost: functions.Quadratic
    sign: float
    constant: float

    def objective(self, x: np.ndarray) -> float:
        return self.sign * float(self.cost(x)) + self.constant


def read_model(path: Path) -> LinearModel:
    model = _parse(path)
    program, n = model.lp_, model.lp_.num_col_
    names = list(program.col_names_)
    discrete = [
        name for name, kind in zip(names, program.integrality_, strict=False) if kind.name != "kContinuous"
    ]
    if discrete:
        more = f" and {len(discrete) - 5} more" if len(discrete) > 5 else ""
        raise ValueError(
            f"it has integer or semi-continuous variables ({', '.join(discrete[:5])}{more}), so it is not convex"
        )
    stored, sign = program.a_matrix_, float(program.sense_.value)
    rows = sp.csc_array((stored.value_, stored.index_, stored.start_), (program.num_row_, n)).tocsr()
    low, high = np.array(program.row_lower_), np.array(program.row_upper_)
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    try:
        domain = sets.Polyhedron(
            sp.vstack([rows[above], -rows[below]], format="csr"),
            np.r_[high[above], -low[below]],
            rows[equal],
            high[equal],
            np.array(program.col_lower_),
            np.array(program.col_upper_),
        )
    except ValueError as error:
        if "empty" not in str(error):
            raise
        raise ValueError("the model is infeasible: no point meets its rows and bounds together") from None
    cost = functions.Quadratic(sign * _hessian(model.hessian_, n), sign * np.array(program.col_cost_))
    least_norm = bifunctions.Potential(functions.SquaredDistance(0.0))
    problem = BilevelProblem(bifunctions.Potential(cost), least_norm, domain, title=path.name)
    return LinearModel(problem, names, cost, sign, float(program.offset_))


def _hessian(stored: Any, n: int) -> Any:
    if not stored.dim_:
        return 0.0
    half = sp.csc_array((stored.value_, stored.index_, stored.start_), (stored.dim_, stored.dim_))
    half.resize((n, n))
    return (half + sp.tril(half, -1).T).tocsr()


def _unpacked(path: Path) -> str:
    check_file(path, MAX_TEXT_BYTES)
    if path.suffix.lower() != ".gz":
        return decoded(path.read_bytes())[0]
    try:
        with gzip.open(path) as stream:
            size = 0
            while size <= MAX_TEXT_BYTES and (chunk := stream.read(MEGABYTE)):
                size += len(chunk)
            if size > MAX_TEXT_BYTES:
                raise ValueError(
                    f"it unpacks to more than {MAX_TEXT_BYTES // MEGABYTE} MB, which is the limit"
                )
            stream.seek(0)
            return decoded(stream.read())[0]
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"it is damaged, or not a .gz file ({error})") from None


def _check_numbers(text: str) -> None:
    """HiGHS reads 1,5 and 1.O as 1, and a word as 0."""
    section = ""
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or line[0] == "*" or "'MARKER'" in words:
            continue
        if not line[0].isspace() and len(words) <= 2:
            section = words[0].upper()
            continue
        values = words[-1:] if section == "BOUNDS" and words[0].upper() in ("UP", "LO", "FX") else []
        if section in ("COLUMNS", "RHS", "RANGES"):
            # In the fixed format a name may hold blanks, and only the columns tell the fields apart.
            spaced = (
                any(" " in line[first : first + 8].strip() for first in (4, 14, 39))
                and not line[12:14].strip()
            )
            values = [words[-1], words[-3]] if len(words) in (4, 5) and not spaced else words[-1:]
        for value in values:
            if not value.isascii() or "," in value or to_number(value) is None:
                raise ValueError(f"line {number}: {value!r:.40} is not a number")


def _parse(path: Path) -> Any:
    import highspy

    text = _unpacked(path).replace("−", "-").replace("\u00a0", " ")
    named = Path(path.name.lower().removesuffix(".gz")).suffix
    is_mps = named == ".mps" or (named != ".lp" and bool(re.search(r"^ROWS", text, re.MULTILINE)))
    last = "ENDATA" if is_mps else "End"
    if not re.search(rf"^\s*{last}\b", text, re.MULTILINE | re.IGNORECASE):
        raise ValueError(
            f"it has no line {last}, so it is cut short or is not an {'MPS' if is_mps else 'LP'} file"
        )
    if is_mps:
        _check_numbers(text)
    reader = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder) / ("model.mps" if is_mps else "model.lp"), Path(folder) / "log"
        copy.write_text(text, encoding="utf-8")
        # By default HiGHS drops entries below 1e-9, and refuses those above 1e15.
        options = {
            "log_to_console": False,
            "log_file": str(log),
            "small_matrix_value": 1e-12,
            "large_matrix_value": np.inf,
        }
        for option, value in options.items():
            reader.setOptionValue(option, value)
        status = reader.readModel(str(copy))
        reader.setOptionValue("log_file", "")
        remarks = re.findall(r"^(?:WARNING|ERROR): *(.*)", log.read_text(errors="replace"), re.MULTILINE)
    remarks = [remark.replace(str(copy), path.name) for remark in remarks]
    altered = [remark for remark in remarks if _ALTERED.search(remark)]
    if status == highspy.HighsStatus.kError or altered or not reader.getNumCol():
        raise ValueError(f"it is not a valid model: {next(iter(altered or remarks), 'it has no variables')}")
    return reader.getModel()
