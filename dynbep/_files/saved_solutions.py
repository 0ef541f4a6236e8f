"""A `Solution` and its certificate as the header and the arrays of an archive."""

import dataclasses
from typing import Any

import numpy as np

from .._base.outcomes import Status
from .._solving.solution import Solution
from .._verifying.certificate import Certificate, Claim, Escape, Normal, Tikhonov

CONTENT = "dynbep solution"
_NUMBERS = ("x", "multiplier", "prices", "lower_residual", "upper_residual", "error_estimate", "_length")
# These need the problem, which is not saved, so they are worked out first.
_ANSWERS = ("is_unique", "prices_are_unique")
_EVIDENCE = {"tikhonov": Tikhonov, "normal": Normal, "escape": Escape}


def _numbers(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in ("claim", "evidence")]


def packed(solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    header = {"content": CONTENT, "status": str(solution.status), "message": solution.message}
    header |= {name: getattr(solution, name) for name in _ANSWERS}
    arrays = {name: getattr(solution, name) for name in _NUMBERS}
    if (certificate := solution.certificate) is not None:
        header["claim"] = str(certificate.claim)
        arrays |= {f"certificate_{name}": getattr(certificate, name) for name in _numbers(certificate)}
        if (evidence := certificate.evidence) is not None:
            header["evidence"] = type(evidence).__name__.lower()
            arrays |= {f"evidence_{name}": getattr(evidence, name) for name in _numbers(evidence)}
    return header, arrays


def unpacked(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Solution:
    def values(names: Any, prefix: str = "") -> dict[str, Any]:
        found = {name: arrays[prefix + name].astype(float) for name in names}
        return {name: each if each.ndim else float(each) for name, each in found.items()}

    certificate = evidence = None
    if "evidence" in header:
        kind = _EVIDENCE[header["evidence"]]
        evidence = kind(**values(_numbers(kind), "evidence_"))
    if "claim" in header:
        numbers = values(_numbers(Certificate), "certificate_")
        certificate = Certificate(claim=Claim(header["claim"]), evidence=evidence, **numbers)
    solution = Solution(
        status=Status(header["status"]),
        message=str(header["message"]),
        certificate=certificate,
        **values(_NUMBERS),
    )
    vars(solution).update({name: None if header[name] is None else bool(header[name]) for name in _ANSWERS})
    return solution
