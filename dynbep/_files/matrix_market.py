"""Matrix Market files.

SciPy's reader stops at the first character of a number that it does not know, so it reads 1D-3 and
1,5 as 1. The tokens are therefore checked and converted here.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .disk import check_shape
from .numerals import to_number

_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def parse_matrix_market(text: str) -> Any:
    banner, *lines = text.lstrip().split("\n")
    words = banner.lower().split()
    if len(words) != 5 or words[0].lstrip("%") != "matrixmarket" or words[2] not in ("coordinate", "array"):
        raise ValueError("its first line must read like '%%MatrixMarket matrix coordinate real general'")
    listed = words[2] == "coordinate"
    field = words[3]
    storage = words[4]
    if field not in ("real", "double", "integer", "unsigned-integer", "pattern") or storage not in _MIRRORS:
        raise ValueError(f"it holds a {field} {storage} matrix. Only real ones are read")
    body = [
        (number, line)
        for number, line in enumerate(lines, 2)
        if line.strip() and not line.lstrip().startswith("%")
    ]
    sizes = body[0][1].split() if body else []
    if len(sizes) != 2 + listed or not all(
        size.isascii() and size.isdigit() and len(size) < 19 for size in sizes
    ):
        raise ValueError(
            f"its size line must hold {'rows, columns and entries' if listed else 'rows and columns'}"
        )
    rows = int(sizes[0])
    columns = int(sizes[1])
    mirror = _MIRRORS[storage]
    count = int(sizes[2]) if listed else rows * (rows + mirror) // 2 if mirror else rows * columns
    check_shape((rows, columns), count)
    if mirror and rows != columns:
        raise ValueError(f"it is stored as {storage}, but is {rows} by {columns}")
    width = 1 if not listed else 2 if field == "pattern" else 3
    numbers = _numbers(body[1:])
    if len(numbers) != count * width:
        raise ValueError(
            f"it declares {count} entries but holds {len(numbers) / width:g}. It may be cut short"
        )
    if not listed and not mirror:
        return numbers.reshape((rows, columns), order="F")
    if listed:
        table = numbers.reshape(count, width)
        values = np.ones(count) if field == "pattern" else table[:, 2]
        bad = (
            (table[:, :2] < 1) | (table[:, :2] > (rows, columns)) | (table[:, :2] != np.floor(table[:, :2]))
        ).any(axis=1)
        if bad.any():
            raise ValueError(
                f"entry {np.argmax(bad) + 1} lies outside the {rows} by {columns} matrix. Indices start at 1"
            )
        i, j = table[:, :2].T.astype(np.int64) - 1
    else:
        j, i = np.triu_indices(rows, mirror < 0)
        values = numbers
    if mirror:
        if len(np.unique(np.maximum(i, j) * rows + np.minimum(i, j))) < len(np.unique(i * rows + j)):
            raise ValueError(
                f"it is stored as {storage}, but lists both triangles. Call it general, or keep one"
            )
        if mirror < 0 and values[i == j].any():
            raise ValueError("it is stored as skew-symmetric, but has entries on the diagonal")
        off = i != j
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror * values[off]]
    return scipy.sparse.coo_array((values, (i, j)), shape=(rows, columns))


def _numbers(lines: list[tuple[int, str]]) -> np.ndarray:
    text = " ".join(line for _, line in lines)
    if text.isascii() and "_" not in text:
        try:
            return np.array(text.split(), dtype=float)
        except ValueError:
            pass  # some token needs the slower reader, which can also say where it is
    values = []
    for number, line in lines:
        for token in line.split():
            values.append(to_number(token, "," if "," in token else "."))
            if values[-1] is None:
                raise ValueError(f"line {number}: {token!r:.40} is not a number")
    return np.array(values, dtype=float)
