"""The problems that are searched: which numbers b and a each class allows, and the real problem of a pair."""

import numpy as np
import scipy.linalg

from ..._base.arguments import require
from ..._method.method import parameters_of
from ..._method.scheme import Scheme
from ..._problems.posed import Posed, pose
from ..._problems.problems import BilevelProblem, EquilibriumProblem, Problem
from ..._running.schedules import check_range, schedules_in, with_constants
from ...bifunctions import Affine

LOWER_CLASSES = ("monotone", "cocoercive", "potential")
_DEGREES = np.array([0, 30, 60, 80, 90])
_RADII = np.array([1.0, 0.75, 0.5, 0.25])


def outer_values(lower: str) -> np.ndarray:
    """Points on the rim of the class's b, for L = 1. Those with Im b < 0 mirror these."""
    if lower not in LOWER_CLASSES:
        raise ValueError(
            f"`lower` must be one of {', '.join(map(repr, LOWER_CLASSES))}, but is {lower!r:.60}."
        )
    if lower == "potential":
        return np.array([1 + 0j])
    turns = np.exp(1j * np.radians(_DEGREES[::-1]))
    return np.round(turns if lower == "monotone" else (turns.real * turns)[1:], 15)


def lower_values(lower: str) -> np.ndarray:
    return np.r_[np.outer(_RADII, outer_values(lower)).ravel(), 0]


def upper_values(mu: float) -> np.ndarray:
    """Re a ≥ μ and |a| ≤ 1. The real part of each is among them."""
    real = mu + (1 - mu) * np.array([0.0, 0.1, 0.5, 1.0])
    return np.unique(real + 1j * np.outer([0, 1, -1, 0.5, -0.5], np.sqrt(1 - real**2)))


def _matrix(z: complex, further: list[float]) -> np.ndarray:
    return scipy.linalg.block_diag([[z.real, -z.imag], [z.imag, z.real]], *further) + 0.0


def _problem(scheme: Scheme, b: complex, a: complex, further: list[float]) -> Problem:
    """Each of the `further` values of a gets an unknown of its own, with b = 1, which rests at 0."""
    lower = Affine(_matrix(b, [1.0] * len(further)))
    start = np.eye(2 + len(further))[0]
    if scheme.solves != "bilevel":
        return EquilibriumProblem(lower, start=start, title=f"B = {_as_text(b)}")
    title = f"B = {_as_text(b)} and A = {_as_text(a)}"
    return BilevelProblem(lower, Affine(_matrix(a, further)), start=start, title=title)


def _reference(scheme: Scheme, mu: float) -> Posed:
    return pose(_problem(scheme, 1 + 0j, 1 + 0j, [mu]))


def real_problem(scheme: Scheme, b: complex, a: complex, mu: float) -> Problem:
    """One on which the constants that the scheme's formulas name are those of the search."""
    plain = _problem(scheme, b, a, [])
    reference = _reference(scheme, mu)
    named = {name for each in schedules_in(scheme) for _, name in each.unbound}
    own = pose(plain)
    if all(np.isclose(own.constant(name), reference.constant(name), rtol=1e-12, atol=0) for name in named):
        return plain
    return _problem(scheme, b, a, [1.0, mu])


def with_unit_constants(scheme: Scheme, mu: float) -> Scheme:
    """The scheme for L = G = 1 and this modulus."""
    require(
        scheme, Scheme, "scheme", "a scheme such as discrete.FBF(); `discrete.discretize` makes one of a flow"
    )
    if scheme.solves == "split":
        raise TypeError(f"{type(scheme).__name__} is for split problems, and the search has none.")
    filled = with_constants(scheme, _reference(scheme, mu))
    for field in parameters_of(filled):
        check_range(getattr(filled, field.name), field.name, field.metadata["must_be"], np.arange(32.0))
    return filled


def require_numbers(scheme: Scheme, last: np.ndarray, has_overflowed: bool | np.bool_) -> None:
    if np.isnan(last[0]).all() and not has_overflowed:
        raise ValueError(
            f"{type(scheme).__name__} gives NaN on every problem of the search. Check its `update`."
        )


def _as_text(z: complex) -> str:
    real = f"{z.real:.4g}"
    imaginary = "i" if abs(z.imag) == 1 else f"{abs(z.imag):.4g}i"
    if not z.imag:
        return real
    sign = "−" if z.imag < 0 else "+"
    return f"{real} {sign} {imaginary}" if z.real else sign.strip("+") + imaginary
