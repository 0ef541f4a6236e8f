"""The longest step on the lower level at which a scheme does not grow."""

import copy

import numpy as np

from ..._base.searches import bisect, halvings_for
from ..._jax.entry import entry_point
from ..._method.method import parameters_of
from ..._method.scheme import Scheme
from ..._schedules.schedule import Schedule
from .family import outer_values, require_numbers, with_unit_constants
from .plane import radii

# The largest ‖x‖ in the last stretch is held against that in the second, so that a beat is not taken for growth.
_ENDS = [1800, 2000, 3800, 4000]
# Rounding changes ‖x‖ by less than this share over those steps.
_UNCHANGED = 1e-9
_TURNS = 1j * np.linspace(-2, 2, 81)
# Growth at the first of these means that no step is stable, and none at the last that all are.
_TRIAL_PRODUCTS = 2.0 ** np.r_[-10, -6, -4:5, 8, 12]
_ACCURACY = 1e-7


def _with_unit_steps(scheme: Scheme) -> tuple[Scheme, float]:
    """The scheme with λ = β = 1, and the length of its step on the lower level."""
    names = {field.name for field in parameters_of(scheme)}
    unit = copy.copy(scheme)
    if "step" not in names or scheme.adapts_step:
        raise TypeError(
            f"{type(scheme).__name__} has no `step` of a given length, so it has no limit on one."
        )
    for name in names & {"step", "penalty"}:
        object.__setattr__(unit, name, Schedule(1.0))
    length = unit.explicit_step()
    lengths = np.ones(1) if length is None else length.values(np.arange(_ENDS[-1]))
    if np.ptp(lengths) > _UNCHANGED * lengths[0]:
        raise ValueError(
            f"The step of {type(scheme).__name__} on the lower level, {length}, must be constant."
        )
    return unit, float(lengths[0])


@entry_point
def find_stability_limit(scheme: Scheme, *, lower: str = "monotone", with_upper: bool = True) -> float:
    """The largest λβL at which a scheme does not grow on any rotation or scaling of the plane.

    The scheme's `step` and `penalty` are replaced by constants, and its other parameters are kept. For a scheme
    without a penalty the limit is on step·L. A true limit can only be lower.

    Parameters
    ----------
    scheme : Scheme
    lower : {"monotone", "cocoercive", "potential"}
        The class of the lower level.
    with_upper : bool
        Whether λA^g ranges over the rotations up to 2i, or is 0. An explicit step on such an upper level grows
        however short the lower step is, so leave it out for a scheme that takes one.

    Returns
    -------
    float
        It is 0 if every step grows, and infinite if none does.

    Raises
    ------
    TypeError
        If `scheme` is a flow, is for split problems, or has no step of a given length.
    ValueError
        If `lower` is unknown.

    Examples
    --------
    >>> import discrete, dynbep
    >>> round(dynbep.find_stability_limit(discrete.FBF()), 4)
    1.0
    """
    unit, length = _with_unit_steps(with_unit_constants(scheme, 0.0))
    has_upper = with_upper and scheme.solves == "bilevel"

    def grows(product: float) -> bool:
        # The two rotations resonate where they are alike, so half of the grid shrinks with the step.
        uppers = np.r_[_TURNS, min(product, 1.0) * _TURNS] if has_upper else np.zeros(1, complex)
        b, a = (each.ravel() for each in np.meshgrid(outer_values(lower), uppers))
        last, peak = radii(unit, product / length * b, a, _ENDS)
        require_numbers(scheme, last, has_overflowed=np.isinf(peak).any())
        return bool((np.isinf(peak).any(axis=0) | (peak[3] > (1 + _UNCHANGED) * peak[1])).any())

    first_unstable = next((k for k, product in enumerate(_TRIAL_PRODUCTS) if grows(product)), None)
    if not first_unstable:
        return np.inf if first_unstable is None else 0.0
    low, high = _TRIAL_PRODUCTS[first_unstable - 1 : first_unstable + 1]
    return float(bisect(grows, low, high, halvings_for(high - low, _ACCURACY * low))[0])
