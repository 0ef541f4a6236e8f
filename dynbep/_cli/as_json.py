"""Results as strict JSON, in which a number that is not finite is null, or "inf"."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from .._checks.hypotheses import HypothesesReport
from .._experiments.compare import Comparison
from .._files.comparison_table import data_columns
from .._method.theorem import Theorem
from .._running.trajectory import Trajectory
from .._solving.solution import Solution
from .answers import fields_of

_PROPERTIES = {HypothesesReport: ("guaranteed", "guarantee", "summary"), Theorem: ("verdict", "verified")}


def plain(value: Any) -> Any:
    if isinstance(value, Trajectory):
        names = ("method", "kind", "status", "message", "final", "average", "stats")
        return {"t": plain(value.t[-1]), **{name: plain(getattr(value, name)) for name in names}}
    if isinstance(value, Comparison):
        columns = data_columns(value)
        rows = [{column.heading: column.values[k] for column in columns} for k in range(len(value.results))]
        return plain({"answer": value.answer, "rows": rows, "notes": value.notes})
    if isinstance(value, Solution):
        return plain(fields_of(value))
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return {name: plain(getattr(value, name)) for name in (*_PROPERTIES.get(type(value), ()), *fields)}  # type: ignore[arg-type]
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def dumps(value: Any) -> str:
    return json.dumps(plain(value), allow_nan=False)
