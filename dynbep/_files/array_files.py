"""An array from any supported file. No file is ever unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse

from .delimited import parse_table
from .disk import (
    MAX_BINARY_BYTES,
    MAX_TEXT_BYTES,
    blaming_the_file,
    check_bytes,
    check_file,
    check_shape,
    read_text,
)
from .layout import Layout
from .matlab import read_matlab
from .matrix_market import parse_matrix_market
from .suggestions import chosen
from .workbooks import WORKBOOKS, read_sheet

_TEXT = (".csv", ".txt", ".tsv", ".dat", ".mtx")
CONTAINERS = (".mat", ".npz", *WORKBOOKS)


def read_array(
    path: Path,
    vector: bool,
    variable: str | None = None,
    default_variable: str = "",
    layout: Layout | None = None,
) -> np.ndarray | scipy.sparse.sparray:
    """A vector if `vector` is set, else a matrix. A single number stays a number where a vector is asked for."""
    suffix = path.suffix.lower()
    if suffix not in (*_TEXT, *CONTAINERS, ".npy"):
        known = "Use .csv, .txt, .xlsx, .ods, .npy, .mtx, .mat or .npz"
        advice = "Save it as .xlsx" if suffix == ".xls" else known
        raise ValueError(f"files of the kind {suffix or 'without an ending'!r} are not read. {advice}")
    if variable is not None and suffix not in CONTAINERS:
        raise ValueError("only .mat and .npz files have named variables, and only workbooks have sheets")
    if suffix in _TEXT:
        text, _ = read_text(path, MAX_TEXT_BYTES)
        market = suffix == ".mtx" or text.lstrip()[:14].lower() == "%%matrixmarket"
        array = parse_matrix_market(text) if market else parse_table(text, vector, layout)
    elif suffix in WORKBOOKS:
        check_file(path, MAX_TEXT_BYTES)
        array = read_sheet(path, vector, variable, default_variable, layout or {})
    else:
        check_file(path, MAX_BINARY_BYTES)
        with blaming_the_file(f"it is damaged, or not a {suffix} file", ValueError):
            array = _read_binary(path, suffix, variable, default_variable)
    if array.dtype.kind not in "iufb":
        found = "complex numbers" if array.dtype.kind == "c" else "text, cells or structures"
        raise ValueError(f"it holds {found}, not real numbers")
    array = array.astype(float, copy=False)  # unsigned and logical entries must not wrap around in sums
    if not vector or not array.ndim:
        return array
    if sum(side > 1 for side in array.shape) > 1:
        raise ValueError(f"it holds a table of shape {array.shape}, where one row or one column is needed")
    flat = np.ravel(array if isinstance(array, np.ndarray) else array.toarray())
    return flat[0] if len(flat) == 1 else flat


def _read_binary(
    path: Path, suffix: str, variable: str | None, default: str
) -> np.ndarray | scipy.sparse.sparray:
    choose = functools.partial(chosen, given=variable, default=default, noun="variable", example="data.mat:M")
    if suffix == ".mat":
        return read_matlab(path, choose)
    if suffix == ".npy":
        with open(path, "rb") as stream:
            return _read_npy(stream)
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if variable is not None or not {"format", "shape", "data"} <= set(names):
            return read_member(archive, choose(names))
        sizes = {name: read_member(archive, name).size for name in names}  # each is held to the limits
        check_shape(tuple(read_member(archive, "shape").tolist()), sizes["data"])
    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return matrix


def read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as stream:
        array = _read_npy(stream)
        stream.read()  # reaching the end is what checks the checksum
        return array


def _read_npy(stream: IO[bytes]) -> np.ndarray:
    """The header is checked before any memory is taken on its word."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded. Save plain numbers")
    check_bytes(math.prod(shape) * dtype.itemsize, MAX_BINARY_BYTES, f"declares the shape {shape}, or")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
