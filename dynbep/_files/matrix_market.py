"""Matrix Market files. SciPy reads them, after guards against what it would misread without a word."""

import io
import re

import numpy as np
import scipy.sparse

from .disk import check_shape
from .numerals import to_number

_HEAD = re.compile(
    r"\s*%*matrixmarket +\S+ +(coordinate|array) +(\S+) +(\S+) *\n(?:\s|%.*)*+(.*)", re.IGNORECASE
)
_REAL = ("real", "double", "integer", "unsigned-integer", "pattern")
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
# SciPy stops at the first character of a number that it does not know, so it reads 1D-3 and 1,5 as 1.
_SAFE_NUMBER = r"-?[0-9]++(?:\.[0-9]*+)?(?:[eE][+-]?[0-9]++)?"


def parse_matrix_market(text: str) -> np.ndarray | scipy.sparse.coo_array:
    from scipy.io import mmread

    text = text.replace("\t", " ")
    if not (head := _HEAD.match(text)):
        raise ValueError("its first line must read like '%%MatrixMarket matrix coordinate real general'")
    form, field, storage, sizes = (each.lower() for each in head.groups())
    if field not in _REAL or storage not in _MIRRORS:
        raise ValueError(f"it holds a {field} {storage} matrix. Only real ones are read")
    is_listed = form == "coordinate"
    if not re.fullmatch(rf"(?:0*[1-9][0-9]{{0,17}} +){{2}}{'[0-9]+ +' * is_listed}", sizes + " "):
        wanted = "rows, columns and entries" if is_listed else "rows and columns"
        raise ValueError(f"its size line must hold {wanted}")
    rows, columns, *listed = map(int, sizes.split())
    mirror = _MIRRORS[storage]
    count = listed[0] if listed else rows * (rows + mirror) // 2 if mirror else rows * columns
    check_shape((rows, columns), count)
    if mirror and rows != columns:
        raise ValueError(f"it is stored as {storage}, but is {rows} by {columns}")

    above = text.count("\n", 0, head.end())
    body = _respelt("\n" * above + text[head.end() :], indices=2 * is_listed, has_value=field != "pattern")
    if (held := len(re.findall(r"\n *[^ \n]", body))) != count:
        raise ValueError(f"it declares {count} entries but holds {held}. It may be cut short")
    # As an integer, 1.5 would be read as 1. The comments keep the numbers of the lines.
    banner = f"%%MatrixMarket matrix {form} {field if field == 'pattern' else 'real'} {storage}\n"
    safe = banner + "%\n" * (above - 1) + sizes + body[above:] + "\n"
    try:
        matrix = mmread(io.BytesIO(safe.encode()), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise ValueError(str(error).replace("out of bounds", "outside the matrix. They start at 1")) from None
    if is_listed and mirror and matrix.tocsr().nnz < matrix.nnz:  # SciPy adds them up
        raise ValueError(f"it is stored as {storage}, but lists both triangles, or an entry twice. Keep one")
    if mirror < 0 and matrix.diagonal().any():
        raise ValueError("it is stored as skew-symmetric, but has entries on the diagonal")
    return matrix


def _respelt(body: str, indices: int, has_value: bool) -> str:
    """Without comments, and with one entry on each line in a spelling that is safe."""
    safe = " +".join(["[0-9]++"] * indices + [_SAFE_NUMBER] * has_value)

    def respell(found: re.Match[str]) -> str:
        words = [] if found[0].lstrip().startswith("%") else found[0].split()
        numbers = [to_number(word, "," if "," in word else ".") for word in words]
        values = [each for each in numbers if each is not None]
        is_whole = len(values) == indices + has_value and all(map(float.is_integer, values[:indices]))
        if None in numbers or (words and indices and not is_whole):
            line = body.count("\n", 0, found.end()) + 1
            wanted = "a row, a column" + " and a number" * has_value if indices else "a number"
            raise ValueError(f"line {line}: {found[0].strip()!r:.60} is not {wanted}")
        return "\n" + (" " if indices else "\n").join(f"{each:.17g}" for each in values)

    return re.sub(rf"\n(?! *{safe} *$).+", respell, body, flags=re.MULTILINE)
