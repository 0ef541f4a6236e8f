"""Matrix Market files.

SciPy's reader stops at the first character of a number that it does not know, so it reads 1D-3 and
1,5 as 1. The tokens are therefore checked and converted here.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .disk import check_shape
from .numerals import to_number

_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Banner(NamedTuple):
    # Whether each entry comes with its row and column.
    listed: bool
    field: str
    storage: str

    @property
    def mirror(self) -> int:
        """The factor between an entry and its mirror image, or 0 if all are stored."""
        return _MIRRORS[self.storage]

    @property
    def numbers_per_entry(self) -> int:
        return 1 if not self.listed else 2 if self.field == "pattern" else 3


class _Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def parse_matrix_market(text: str) -> Any:
    first, *lines = text.lstrip().split("\n")
    banner = _banner(first)
    body = [
        (number, line)
        for number, line in enumerate(lines, 2)
        if line.strip() and not line.lstrip().startswith("%")
    ]
    shape, count = _sizes(body[0][1] if body else "", banner)
    numbers = _numbers(body[1:])
    if len(numbers) != count * banner.numbers_per_entry:
        held = len(numbers) / banner.numbers_per_entry
        raise ValueError(f"it declares {count} entries but holds {held:g}. It may be cut short")

    if banner.listed:
        entries = _listed(numbers.reshape(count, banner.numbers_per_entry), shape)
    elif banner.mirror:  # the lower triangle, column by column
        columns, rows = np.triu_indices(shape[0], banner.mirror < 0)
        entries = _Entries(rows=rows, columns=columns, values=numbers)
    else:
        return numbers.reshape(shape, order="F")
    if banner.mirror:
        entries = _mirrored(entries, banner, shape[0])
    return scipy.sparse.coo_array((entries.values, (entries.rows, entries.columns)), shape=shape)


def _banner(line: str) -> _Banner:
    words = line.lower().split()
    if len(words) != 5 or words[0].lstrip("%") != "matrixmarket" or words[2] not in ("coordinate", "array"):
        raise ValueError("its first line must read like '%%MatrixMarket matrix coordinate real general'")
    field, storage = words[3:]
    if field not in ("real", "double", "integer", "unsigned-integer", "pattern") or storage not in _MIRRORS:
        raise ValueError(f"it holds a {field} {storage} matrix. Only real ones are read")
    return _Banner(listed=words[2] == "coordinate", field=field, storage=storage)


def _sizes(line: str, banner: _Banner) -> tuple[tuple[int, int], int]:
    """The shape, and the number of stored entries."""
    words = line.split()
    are_counts = all(word.isascii() and word.isdigit() and len(word) < 19 for word in words)
    if len(words) != 2 + banner.listed or not are_counts:
        wanted = "rows, columns and entries" if banner.listed else "rows and columns"
        raise ValueError(f"its size line must hold {wanted}")
    rows, columns = map(int, words[:2])
    unlisted = rows * (rows + banner.mirror) // 2 if banner.mirror else rows * columns
    count = int(words[2]) if banner.listed else unlisted
    check_shape((rows, columns), count)
    if banner.mirror and rows != columns:
        raise ValueError(f"it is stored as {banner.storage}, but is {rows} by {columns}")
    return (rows, columns), count


def _listed(table: np.ndarray, shape: tuple[int, int]) -> _Entries:
    places = table[:, :2]
    is_outside = ((places < 1) | (places > shape) | (places != np.floor(places))).any(axis=1)
    if is_outside.any():
        raise ValueError(
            f"entry {np.argmax(is_outside) + 1} lies outside the {shape[0]} by {shape[1]} matrix. Indices start at 1"
        )
    rows, columns = places.T.astype(np.int64) - 1
    has_values = table.shape[1] > 2
    return _Entries(rows=rows, columns=columns, values=table[:, 2] if has_values else np.ones(len(table)))


def _mirrored(entries: _Entries, banner: _Banner, n: int) -> _Entries:
    i, j, values = entries
    places_up_to_mirroring = np.unique(np.maximum(i, j) * n + np.minimum(i, j))
    if len(places_up_to_mirroring) < len(np.unique(i * n + j)):
        raise ValueError(
            f"it is stored as {banner.storage}, but lists both triangles. Call it general, or keep one"
        )
    if banner.mirror < 0 and values[i == j].any():
        raise ValueError("it is stored as skew-symmetric, but has entries on the diagonal")
    off = i != j
    return _Entries(
        rows=np.r_[i, j[off]], columns=np.r_[j, i[off]], values=np.r_[values, banner.mirror * values[off]]
    )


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
