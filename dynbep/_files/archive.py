"""Trajectories and solutions on disk: a NumPy .npz archive with a JSON header, and CSV."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._outcomes import Status, is_our_mistake
from .._running.stepper import code_of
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
_OPTIONAL = {"velocity": "velocity", "speed": "_speed"}


def _single(trajectory: Trajectory) -> None:
    if np.ndim(trajectory.t) != 1:
        raise ValueError("This trajectory is a batch from jax.vmap. Write its arrays, or use `sweep`.")


@write_archive.register
def _save(trajectory: Trajectory, path: Any) -> None:
    _single(trajectory)
    shape, trajectory = np.shape(trajectory.final), trajectory._flat()
    held = {**{name: name for name in _ARRAYS}, **_OPTIONAL}
    arrays = {
        name: each for name, attribute in held.items() if (each := getattr(trajectory, attribute)) is not None
    }
    header = {
        "content": _CONTENT,
        "format": FORMAT,
        "arrays": list(arrays),
        "shape": shape,
        "status": str(trajectory.status),
        **{name: getattr(trajectory, name) for name in ("message", "method", "kind", "title")},
        "stats": {
            key: value if isinstance(value, str) else np.asarray(value).item()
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
    if header["content"] == saved_solutions.CONTENT:
        return saved_solutions.unpacked(
            header, {name: read_member(archive, name) for name in header["arrays"]}
        )
    arrays: list[Any] = [read_member(archive, name) if name in header["arrays"] else None for name in _ARRAYS]
    t, x, y, work, final, average = arrays
    shape = np.shape(x)
    rows_agree = np.shape(t) == np.shape(work) == shape[:1] and (y is None or len(y) == shape[0])
    if len(shape) != 2 or not rows_agree or not np.shape(final) == np.shape(average) == shape[1:]:
        raise ValueError("its arrays do not fit together")
    velocity, speed = (read_member(archive, name) if name in header["arrays"] else None for name in _OPTIONAL)
    if (velocity is not None and velocity.shape != shape) or (speed is not None and speed.shape != shape[:1]):
        raise ValueError("its velocities do not fit its points")
    own = tuple(header.get("shape", shape[1:]))
    if len(own) > 1:
        x, y, velocity = (None if each is None else each.reshape(-1, *own) for each in (x, y, velocity))
        final, average = final.reshape(own), average.reshape(own)
    clock = "t" if header["kind"] == "flow" else "n"
    schedules = {name: _schedule(text, name, clock) for name, text in dict(header["schedules"]).items()}
    message, method, kind, title = (str(header[name]) for name in ("message", "method", "kind", "title"))
    code = code_of(Status(header["status"]))
    return Trajectory(
        t,
        x,
        y,
        work,
        final,
        average,
        dict(header["stats"]),
        code,
        message,
        method,
        kind,
        title,
        schedules,
        None,
        velocity,
        speed,
    )


def _schedule(text: str, name: str, clock: str) -> Schedule | str:
    try:
        return as_schedule(str(text), name, clock)
    except ValueError:  # a callable, of which only the name was saved
        return text


@write_csv.register
def _to_csv(trajectory: Trajectory, path: Any) -> None:
    _single(trajectory)
    flat = trajectory._flat()
    blocks = {
        letter: block
        for letter, block in zip("xyv", (flat.x, flat.y, flat.velocity), strict=True)
        if block is not None
    }
    names = ["t", *(f"{letter}{k + 1}" for letter, block in blocks.items() for k in range(block.shape[1]))]
    with replacing(path, text=True) as stream:
        np.savetxt(
            stream,
            np.column_stack([trajectory.t, *blocks.values()]),
            "%.17g",
            ",",
            header=",".join(names),
            comments="",
        )
