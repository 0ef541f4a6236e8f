"""Trajectories and solutions on disk: a NumPy .npz archive with a JSON header, and CSV."""

import collections
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base.outcomes import Status, is_our_mistake
from .._running.reports import code_of
from .._running.trajectory import Trajectory, write_archive, write_csv
from .._schedules.schedule import Schedule, as_schedule, exact_text
from .._solving.solution import Solution
from . import saved_solutions
from .array_files import read_member
from .disk import MAX_BINARY_BYTES, check_file, replacing

FORMAT = 1
_CONTENT = "dynbep trajectory"
_ARRAYS = ("t", "x", "y", "work", "final", "average")
# Arrays that a file need not have, under their attributes' names. A reader ignores those that it does not know.
_OPTIONAL = {
    "velocity": "velocity",
    "speed": "_speed",
    "motion": "_motion",
    "error_estimate": "error_estimate",
}


def _single(trajectory: Trajectory) -> None:
    if np.ndim(trajectory.t) != 1:
        raise ValueError("This trajectory is a batch from jax.vmap. Write its arrays, or use `sweep`.")


def _outline(tree: Any, arrays: dict[str, Any]) -> Any:
    """The tree as JSON, with the names of its arrays, which are added to `arrays`. Any other node becomes a tuple."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | jax.Array):
        name = next((name for name, each in arrays.items() if each is tree), f"part{len(arrays)}")
        name = "x" if np.array_equal(tree, arrays["x"]) else name
        arrays.setdefault(name, tree)
        return name
    if isinstance(tree, dict):
        return {
            "keys": [_plain_key(key) for key in tree],
            "items": [_outline(each, arrays) for each in tree.values()],
        }
    items = tree if isinstance(tree, list | tuple) else jax.tree.leaves(tree)
    outline = {"items": [_outline(each, arrays) for each in items], "is_list": isinstance(tree, list)}
    return outline | ({"fields": tree._fields} if hasattr(tree, "_fields") else {})


def _plain_key(key: Any) -> str | int:
    return key if isinstance(key, int) else str(key)


def _tree(outline: Any, archive: zipfile.ZipFile, rows: int) -> Any:
    if outline is None:
        return None
    if isinstance(outline, str):
        array = read_member(archive, outline)
        if array.shape[:1] != (rows,):
            raise ValueError("its states do not fit its points")
        return array
    items = [_tree(each, archive, rows) for each in outline["items"]]
    if "keys" in outline:
        return dict(zip(outline["keys"], items, strict=True))
    if "fields" in outline:
        return collections.namedtuple("Saved", outline["fields"], rename=True)(*items)  # type: ignore[misc]
    return items if outline["is_list"] else tuple(items)


@write_archive.register
def _save(trajectory: Trajectory, path: Any) -> None:
    _single(trajectory)
    shape = np.shape(trajectory.final)
    trajectory = trajectory._flat()
    held = {**{name: name for name in _ARRAYS}, **_OPTIONAL}
    arrays = {
        name: each for name, attribute in held.items() if (each := getattr(trajectory, attribute)) is not None
    }
    trees = {"state": trajectory.state, "looser": trajectory._looser}
    # A released reader takes `y` to have the shape of x.
    if "y" in arrays and getattr(arrays["y"], "shape", None) != trajectory.x.shape:
        trees["y"] = arrays.pop("y")
    outlines = {name: _outline(tree, arrays) for name, tree in trees.items()}
    header = {
        "content": _CONTENT,
        "format": FORMAT,
        "arrays": list(arrays),
        "shape": shape,
        "trees": outlines,
        "seconds": trajectory._seconds,
        "status": str(trajectory.status),
        **{name: getattr(trajectory, name) for name in ("message", "method", "kind", "title")},
        "stats": {
            key: value if isinstance(value, str) else np.asarray(value).tolist()
            for key, value in trajectory.stats.items()
        },
        "schedules": {
            name: exact_text(each) if isinstance(each, Schedule) else each
            for name, each in trajectory.schedules.items()
        },
    }
    _write(path, header, arrays)


@write_archive.register
def _save_solution(solution: Solution, path: Any) -> None:
    header, arrays = saved_solutions.packed(solution)
    _write(path, {**header, "format": FORMAT, "arrays": list(arrays)}, arrays)


def _write(path: Any, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    with replacing(path) as stream:
        np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


class _Newer(Exception):
    pass


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `Trajectory.save` or `Solution.save` wrote.

    Parameters
    ----------
    path : path

    Returns
    -------
    Trajectory or Solution

    Raises
    ------
    ValueError
        If the file is damaged, or of a newer format.
    """
    try:
        check_file(Path(path), 4 * MAX_BINARY_BYTES)
        with zipfile.ZipFile(path) as archive:
            return _read(archive)
    except _Newer as newer:
        raise ValueError(
            f"{path} has format {newer}, which is newer than this dynbep reads ({FORMAT}). Upgrade dynbep."
        ) from None
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # zip, NumPy and JSON each have errors of their own for a damaged file
        if is_our_mistake(error):
            raise
        raise ValueError(
            f"{path} is damaged, or is not a saved trajectory or solution ({type(error).__name__}: {error})."
        ) from None


def _read(archive: zipfile.ZipFile) -> Trajectory | Solution:
    header = json.loads(read_member(archive, "header").tobytes())
    if header["content"] not in (_CONTENT, saved_solutions.CONTENT) or header["format"] < 1:
        raise ValueError("its header describes something else")
    if header["format"] > FORMAT:
        raise _Newer(header["format"])
    if header["content"] == _CONTENT:
        return _trajectory(archive, header)
    return saved_solutions.unpacked(header, {name: read_member(archive, name) for name in header["arrays"]})


def _check_shapes(arrays: dict[str, Any]) -> None:
    """Points are stored flat, with a row for each time."""
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    points = shapes["x"]
    has_own_rows = arrays["y"] is not None and shapes["y"][:1] != points[:1]
    rows_agree = shapes["t"] == shapes["work"] == points[:1] and not has_own_rows
    if len(points) != 2 or not rows_agree or not shapes["final"] == shapes["average"] == points[1:]:
        raise ValueError("its arrays do not fit together")
    expected = {"velocity": points, "motion": points, "speed": points[:1], "error_estimate": points[:1]}
    if any(arrays[name] is not None and shapes[name] != shape for name, shape in expected.items()):
        raise ValueError("its velocities or errors do not fit its points")


def _trajectory(archive: zipfile.ZipFile, header: dict[str, Any]) -> Trajectory:
    arrays: dict[str, Any] = {
        name: read_member(archive, name) if name in header["arrays"] else None
        for name in (*_ARRAYS, *_OPTIONAL)
    }
    _check_shapes(arrays)
    shape = tuple(header.get("shape", arrays["x"].shape[1:]))
    if len(shape) > 1:
        for name in ("x", "y", "velocity"):
            arrays[name] = None if arrays[name] is None else arrays[name].reshape(-1, *shape)
        for name in ("final", "average"):
            arrays[name] = arrays[name].reshape(shape)
    rows = len(arrays["t"])
    trees = {name: _tree(outline, archive, rows) for name, outline in header.get("trees", {}).items()}
    clock = "t" if header["kind"] == "flow" else "n"
    return Trajectory(
        t=arrays["t"],
        x=arrays["x"],
        y=trees.get("y", arrays["y"]),
        work=arrays["work"],
        final=arrays["final"],
        average=arrays["average"],
        stats={
            key: np.array(each) if isinstance(each, list) else each for key, each in header["stats"].items()
        },
        _code=code_of(Status(header["status"])),
        message=str(header["message"]),
        method=str(header["method"]),
        kind=str(header["kind"]),
        title=str(header["title"]),
        schedules={name: _schedule(text, name, clock) for name, text in dict(header["schedules"]).items()},
        velocity=arrays["velocity"],
        _speed=arrays["speed"],
        state=trees.get("state"),
        _motion=arrays["motion"],
        error_estimate=arrays["error_estimate"],
        _looser=trees.get("looser"),
        _seconds=None if header.get("seconds") is None else float(header["seconds"]),
    )


def _schedule(text: str, name: str, clock: str) -> Schedule | str:
    try:
        return as_schedule(str(text), name, clock)
    except ValueError:  # a callable, of which only the name was saved
        return text


@write_csv.register
def _to_csv(trajectory: Trajectory, path: Any) -> None:
    columns = trajectory._columns()
    with replacing(path, text=True) as stream:
        np.savetxt(
            stream,
            np.column_stack(list(columns.values())),
            "%.17g",
            ",",
            header=",".join(columns),
            comments="",
        )
