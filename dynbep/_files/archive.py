"""Results on disk: a NumPy .npz archive with a JSON header, CSV and LaTeX."""

import collections
import dataclasses
import functools
import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base.arrays import Array, PyTree
from .._base.outcomes import Status
from .._experiments.compare import Comparison, write_latex
from .._running.reports import code_of
from .._running.trajectory import Trajectory, write_archive, write_csv
from .._schedules.schedule import Schedule, as_schedule, exact_text
from .._solving.solution import Solution
from .._verifying.certificate import Certificate, Claim, Escape, Normal, Tikhonov
from .array_files import read_member
from .disk import MAX_BINARY_BYTES, FilePath, blaming_the_file, check_file, replacing

FORMAT = 1
_TRAJECTORY = "dynbep trajectory"
_SOLUTION = "dynbep solution"
# A trajectory's arrays, each with its attribute. A reader ignores those that it does not know.
_ARRAYS = {
    **{name: name for name in ("t", "x", "y", "work", "final", "average", "velocity", "error_estimate")},
    "speed": "_speed",
    "motion": "_motion",
    "events": "events",
    "averages": "_averages",
    "clock": "_clock",
}
_END = "end_"
_TEXTS = ("message", "method", "kind", "title")
_NUMBERS = ("x", "multiplier", "prices", "lower_residual", "upper_residual", "error_estimate", "_length")
# These need the problem, which is not saved, so they are worked out first.
_UNIQUENESS = ("is_unique", "prices_are_unique")
_EVIDENCE = {"tikhonov": Tikhonov, "normal": Normal, "escape": Escape}


def _outline(tree: PyTree, arrays: dict[str, Array]) -> object:
    """The tree as JSON, with the names of its arrays, which are added to `arrays`. Any other node becomes a tuple."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | jax.Array):
        name = next((name for name, each in arrays.items() if each is tree), f"part{len(arrays)}")
        name = "x" if np.array_equal(tree, arrays["x"]) else name
        arrays.setdefault(name, tree)
        return name
    if isinstance(tree, dict):
        keys = [key if isinstance(key, int) else str(key) for key in tree]
        return {"keys": keys, "items": [_outline(each, arrays) for each in tree.values()]}
    items = tree if isinstance(tree, list | tuple) else jax.tree.leaves(tree)
    outline = {"items": [_outline(each, arrays) for each in items], "is_list": isinstance(tree, list)}
    return outline | ({"fields": tree._fields} if hasattr(tree, "_fields") else {})


def _tree(outline: dict[str, Any] | str | None, archive: zipfile.ZipFile, rows: int) -> PyTree:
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
def _save(trajectory: Trajectory, path: FilePath) -> None:
    if np.ndim(trajectory.t) != 1:
        raise ValueError("This trajectory is a batch from jax.vmap. Write its arrays, or use `sweep`.")
    shape = np.shape(trajectory.final)
    trajectory = trajectory._flat()
    arrays = {name: each for name, own in _ARRAYS.items() if (each := getattr(trajectory, own)) is not None}
    trees = {"state": trajectory.state, "looser": trajectory._looser}
    # A released reader takes `y` to have the shape of x.
    if "y" in arrays and getattr(arrays["y"], "shape", None) != trajectory.x.shape:
        trees["y"] = arrays.pop("y")
    outlines = {name: _outline(tree, arrays) for name, tree in trees.items()}
    arrays |= {f"{_END}{name}": each for name, each in (trajectory._end or {}).items()}
    header = {
        "content": _TRAJECTORY,
        "shape": shape,
        "trees": outlines,
        "seconds": trajectory._seconds,
        "compiled": trajectory._is_compiled,
        "status": str(trajectory.status),
        **{name: getattr(trajectory, name) for name in _TEXTS},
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


def _numbers_in(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in ("claim", "evidence")]


@write_archive.register
def _save_solution(solution: Solution, path: FilePath) -> None:
    header = {name: getattr(solution, name) for name in ("status", "message", *_UNIQUENESS)}
    arrays = {name: getattr(solution, name) for name in _NUMBERS}
    if (certificate := solution.certificate) is not None:
        header["claim"] = certificate.claim
        arrays |= {f"certificate_{name}": getattr(certificate, name) for name in _numbers_in(Certificate)}
        if (evidence := certificate.evidence) is not None:
            header["evidence"] = type(evidence).__name__.lower()
            arrays |= {f"evidence_{name}": getattr(evidence, name) for name in _numbers_in(type(evidence))}
    _write(path, {"content": _SOLUTION, **header}, arrays)


def _write(path: FilePath, header: dict[str, object], arrays: dict[str, Any]) -> None:
    text = json.dumps({**header, "format": FORMAT, "arrays": list(arrays)})
    with replacing(path) as stream:
        np.savez(stream, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def load(path: FilePath) -> Any:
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
    with blaming_the_file(f"{path} is damaged, or is not a saved trajectory or solution", FileNotFoundError):
        check_file(Path(path), 4 * MAX_BINARY_BYTES)
        with zipfile.ZipFile(path) as archive:
            header = json.loads(read_member(archive, "header").tobytes())
            if header["content"] not in (_TRAJECTORY, _SOLUTION) or header["format"] < 1:
                raise ValueError("its header describes something else")
            if (version := header["format"]) <= FORMAT:
                return (_trajectory if header["content"] == _TRAJECTORY else _solution)(archive, header)
    raise ValueError(
        f"{path} has format {version}, which is newer than this dynbep reads ({FORMAT}). Upgrade dynbep."
    )


def _solution(archive: zipfile.ZipFile, header: dict[str, Any]) -> Solution:
    def values(names: Iterable[str], prefix: str = "") -> dict[str, Any]:
        found = {name: read_member(archive, prefix + name).astype(float) for name in names}
        return {name: each if each.ndim else float(each) for name, each in found.items()}

    certificate = evidence = None
    if "evidence" in header:
        kind = _EVIDENCE[header["evidence"]]
        evidence = kind(**values(_numbers_in(kind), "evidence_"))
    if "claim" in header:
        numbers = values(_numbers_in(Certificate), "certificate_")
        certificate = Certificate(claim=Claim(header["claim"]), evidence=evidence, **numbers)
    status = Status(header["status"])
    solution = Solution(
        status=status, message=str(header["message"]), certificate=certificate, **values(_NUMBERS)
    )
    vars(solution).update(
        {name: None if header[name] is None else bool(header[name]) for name in _UNIQUENESS}
    )
    return solution


def _check_shapes(arrays: dict[str, np.ndarray]) -> None:
    """Points are stored flat, with a row for each time."""
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    points = shapes["x"]
    has_own_rows = shapes.get("y", points)[:1] != points[:1]
    rows_agree = shapes["t"] == shapes["work"] == points[:1] and not has_own_rows
    if len(points) != 2 or not rows_agree or not shapes["final"] == shapes["average"] == points[1:]:
        raise ValueError("its arrays do not fit together")
    expected = {
        "velocity": points,
        "motion": points,
        "averages": points,
        "clock": (*points[:1], 2),
        "speed": points[:1],
        "error_estimate": points[:1],
    }
    if any(shapes.get(name, shape) != shape for name, shape in expected.items()):
        raise ValueError("its velocities or errors do not fit its points")


def _trajectory(archive: zipfile.ZipFile, header: dict[str, Any]) -> Trajectory:
    arrays = {name: read_member(archive, name) for name in _ARRAYS if name in header["arrays"]}
    _check_shapes(arrays)
    if len(shape := header.get("shape", ())) > 1:
        for name in arrays.keys() & {"x", "y", "velocity", "final", "average"}:
            arrays[name] = arrays[name].reshape(*arrays[name].shape[:-1], *shape)
    trees = {name: _tree(each, archive, len(arrays["t"])) for name, each in header.get("trees", {}).items()}
    fields: dict[str, Any] = {own: trees.get(name, arrays.get(name)) for name, own in _ARRAYS.items()}
    fields |= {name: str(header[name]) for name in _TEXTS}
    fields["events"] = arrays.get("events", np.zeros(0))
    if f"{_END}clock" in header["arrays"]:
        fields["_end"] = {
            name: read_member(archive, _END + name) for name in ("clock", "origin", "previous", "state")
        }
    clock = "t" if header["kind"] == "flow" else "n"
    return Trajectory(
        **fields,
        stats={
            key: np.array(each) if isinstance(each, list) else each for key, each in header["stats"].items()
        },
        _code=code_of(Status(header["status"])),
        schedules={name: _schedule(text, name, clock) for name, text in dict(header["schedules"]).items()},
        state=trees.get("state"),
        _looser=trees.get("looser"),
        _seconds=None if header.get("seconds") is None else float(header["seconds"]),
        _is_compiled=bool(header.get("compiled", True)),
    )


def _schedule(text: str, name: str, clock: str) -> Schedule | str:
    try:
        return as_schedule(str(text), name, clock)
    except ValueError:  # a callable, of which only the name was saved
        return text


@write_csv.register
def _to_csv(trajectory: Trajectory, path: FilePath) -> None:
    columns = trajectory._columns()
    table = np.column_stack(list(columns.values()))
    with replacing(path, text=True) as stream:
        np.savetxt(stream, table, "%.17g", ",", header=",".join(columns), comments="")


@write_csv.register
def _write_table(comparison: Comparison, path: FilePath, style: str = "csv") -> None:
    with replacing(path, text=True) as stream:
        stream.write(comparison.table(style))


write_latex.register(Comparison, functools.partial(_write_table, style="latex"))
