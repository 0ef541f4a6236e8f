"""Whether a method's explicit steps are too long for a problem."""

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._problems import scales
from .._problems.posed import Posed
from .._problems.structure import Structure

# A load that meets its limit only by rounding does not meet it.
_SAME = 1e-12
# A brief load is harmless while the product of its excesses, a rough measure of the run's growth, is below this.
_HARMLESS_GROWTH = 100.0


class Load(NamedTuple):
    """A quantity that a method must keep below a limit to be stable.

    Attributes
    ----------
    symbol : str
        How it is written in a warning.
    values : array
        Its values, at the times for which `loads` was given the parameters.
    limit : float
    may_be_brief : bool
        Whether a few steps beyond the limit are usual, as they are for an upper step that vanishes.
    constants : str
        The problem's constants that went into it, for the warning.
    """

    symbol: str
    values: np.ndarray
    limit: float
    may_be_brief: bool = False
    constants: str = ""


class Slopes:
    """The constants of a problem that limit explicit steps. `loads` gets one, and each is computed on demand."""

    def __init__(self, posed: Posed, structure: Structure, modulus: float | None = None) -> None:
        self._posed = posed
        self._structure = structure
        self._modulus = modulus

    def __repr__(self) -> str:
        return f"<Slopes L={self.lower:.4g}, G={self.upper:.4g}>"

    @property
    def lower(self) -> float:
        """L, the lower level's Lipschitz constant."""
        return float(self._posed.lipschitz.value)

    @property
    def lower_is_potential(self) -> bool:
        """Whether the lower level is a potential, as far as a quick look can tell."""
        return self._structure.lower.potential is not False

    @property
    def cocoercive(self) -> float:
        """The L for which the lower level is 1/L-cocoercive. Where there is none, its Lipschitz constant."""
        constant = self._structure.lower.cocoercivity
        return max(self.lower, 1 / constant) if constant else self.lower

    @property
    def upper(self) -> float:
        """G, the upper level's Lipschitz constant. It is 0 for a level that is missing or not smooth."""
        upper = self._structure.upper
        return float(self._posed.upper_size) if upper is not None and upper.smooth else 0.0

    @functools.cached_property
    def _upper_is_potential(self) -> bool:
        return self._structure.upper is None or self._structure.upper.potential is not False

    @functools.cached_property
    def modulus(self) -> float:
        """μ, the upper level's modulus of strong monotonicity, or 0 where none is known."""
        upper = self._posed.statement.upper
        if self._modulus is not None or upper is None:
            return self._modulus or 0.0
        return float(scales.modulus(upper, self._posed.dim))

    def upper_growth(self, step: np.ndarray, kept: np.ndarray | float = 1.0) -> np.ndarray:
        """The most by which x ↦ `kept`·x − `step`·A^g x can stretch a distance."""
        if self._upper_is_potential:
            return np.maximum(np.abs(kept), np.abs(kept - step * self.upper))
        slope = np.where(kept > 0, self.modulus, self.upper)
        return np.sqrt(np.abs(kept**2 - 2 * kept * step * slope + (step * self.upper) ** 2))

    @property
    def lipschitz_type(self) -> float:
        """2·max(c₁, c₂) of the lower level, or of a split problem's first half."""
        return float(self._posed.lipschitz_type.value)

    @property
    def second_lipschitz_type(self) -> float:
        """The same of a split problem's second half."""
        return float(self._posed.second.lipschitz_type.value)

    @property
    def matrix_norm(self) -> float:
        """‖A‖ of a split problem."""
        return float(self._posed.constant("A"))


def loads_of(method: Any, values: dict[str, Any], times: np.ndarray, slopes: Slopes) -> list[Load]:
    """The load that `stability_limit` bounds, and the method's further ones. `values` has its parameters."""
    with np.errstate(all="ignore"):
        further = method.loads(SimpleNamespace(**values), slopes)
        steps = None if method.stability_limit is None else method._explicit_steps(values, times)
        if steps is None:
            return further
        constant = slopes.cocoercive if "cocoercive" in method.requires else slopes.lower
        own = Load(
            method._load_symbol, steps * constant, method.stability_limit, constants=f"L = {constant:.4g}"
        )
        return [own, *further]


def ratios_of(load: Load, times: np.ndarray) -> np.ndarray:
    return np.broadcast_to(load.values, times.shape) / load.limit


def is_too_long(load: Load, times: np.ndarray) -> bool:
    if not load.may_be_brief:
        return bool(np.count_nonzero(np.divide(load.values, load.limit) >= 1 - _SAME))
    ratios = ratios_of(load, times)
    excess = np.log(np.where(ratios > 1 + _SAME, ratios, 1.0))
    return bool(excess[0] + excess[1:] @ np.diff(times) > np.log(_HARMLESS_GROWTH))


def step_warnings(method: Any, values: dict[str, Any], times: np.ndarray, slopes: Slopes) -> list[str]:
    """A warning for the first load that is too high at these `times`."""
    if any(each is None for each in values.values()):  # they are traced
        return []
    for load in loads_of(method, values, times, slopes):
        if is_too_long(load, times):
            constants = f" ({load.constants})" if load.constants else ""
            return [
                f"{load.symbol} reaches {np.nanmax(load.values):.4g}{constants}, and "
                f"{load.symbol} < {load.limit:.4g} is what keeps {type(method).__name__} stable. The run may diverge."
            ]
    return []
