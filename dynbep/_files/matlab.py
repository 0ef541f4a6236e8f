"""One variable of a .mat file, of any version."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .disk import check_shape
from .extras import extra

_NOT_NUMERIC = ("cell", "struct", "object", "char", "function", "opaque", "function_handle", "string")
_HDF5 = b"\x89HDF"


def read_matlab(path: Path, choose: Callable[[list[str]], str]) -> np.ndarray | scipy.sparse.sparray:
    """`choose` picks a name from those in the file."""
    import scipy.io

    with open(path, "rb") as stream:
        head = stream.read(516)
    if _HDF5 in (head[:4], head[512:]):
        array = _read_hdf5(path, choose)
    else:
        contents = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
        name = choose(list(contents))
        shape, kind = contents[name]
        _require_numeric(name, kind)
        # The listing calls a sparse logical matrix "logical", as it does a full one.
        check_shape(shape, 0 if kind in ("sparse", "logical") else math.prod(shape))
        array = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
        check_shape(shape, array.size)
    if hasattr(array, "check_format"):
        array.check_format()
    return array


def _require_numeric(name: str, kind: str) -> None:
    if kind in _NOT_NUMERIC:
        raise ValueError(f"its variable {name!r} is a {kind}, not a numeric array")


def _read_hdf5(path: Path, choose: Callable[[list[str]], str]) -> np.ndarray | scipy.sparse.sparray:
    h5py = extra("h5py", "matlab", "reading a MATLAB 7.3 file")

    def member(group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"its variable {name!r} is missing, or is a link to somewhere else")
        return group[name]

    def stored(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("it keeps its numbers in other files, which are not opened")
        if dataset.dtype.kind not in "iufb":
            raise ValueError("it holds complex numbers, text, cells or structures, not real numbers")
        check_shape(dataset.shape[::-1] if dataset.ndim > 1 else (), dataset.size)
        return np.asarray(dataset[()])

    with h5py.File(path, "r") as file:
        name = choose([each for each in file if not each.startswith("#")])
        found = member(file, name)
        kind = found.attrs.get("MATLAB_class", b"")
        _require_numeric(name, kind.decode() if isinstance(kind, bytes) else str(kind))
        if found.attrs.get("MATLAB_empty"):
            raise ValueError(f"its variable {name!r} is empty")
        if "MATLAB_sparse" not in found.attrs:
            if isinstance(found, h5py.Group) or "MATLAB_object_decode" in found.attrs:
                _require_numeric(name, "object")
            return stored(found).T  # MATLAB stores by columns
        starts = stored(member(found, "jc")).ravel().astype(np.int64)
        shape = int(np.ravel(found.attrs["MATLAB_sparse"])[0]), len(starts) - 1
        check_shape(shape, int(starts[-1]))
        values, rows = (
            stored(member(found, key)).ravel() if starts[-1] else np.zeros(0) for key in ("data", "ir")
        )
        return scipy.sparse.csc_array((values.astype(float), rows.astype(np.int64), starts), shape=shape)
