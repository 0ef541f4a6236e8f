"""Which backward step of a user's method takes the nonsmooth term h of the lower level, if the method does not say.

A term that enters twice, or with another weight than B, would lead to the solution of another problem. But a
linear h must act the same in the backward step as in B. So a few steps on such a problem show which choice is right.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._base.arrays import scrambled
from .._jax.tracing import is_traced, outside_transform, plain_values
from .._method.levels import Levels, Setting
from .._method.method import Flow, State, Step
from .._method.two_parts import Split
from .._problems.posed import Posed
from .._problems.problems import Statement
from ..bifunctions import Affine, Potential
from ..functions import L1Norm, SquaredDistance
from ..sets import Reals
from .own_methods import explaining, is_own

# The trial stays about this far inside the positive orthant, where ‖x‖₁ is linear.
_FAR = 1e3
# Enough for a memory of two steps to come into play.
_STEPS = 3
# Two trials agree if they differ by less than this share of their size.
_ROUNDING = 1e-12
_CHOICES = (Split(), Split(into_resolvent=True), Split(into_projection=True), Split(True, True))


def _trial(method: Any, setting: Setting, x: Any, first: float) -> tuple[np.ndarray, bool]:
    """What the method computes in a few steps, and whether it gave h a weight itself."""
    levels = Levels(setting)
    when = jnp.asarray(first + 1.0)
    if isinstance(method, Flow):
        levels = levels._at(method, when)
        result = method.field(levels, when, method.initial_state(levels, when, x))
    else:
        state = State(x, x, method.initial_memory(levels._at(method, when), when, x))
        for n in when + jnp.arange(_STEPS):
            step = method.update(levels._at(method, n), state, n)
            step = step if isinstance(step, Step) else Step(step, None, state.memory)
            state = State(step.x, state.x, step.memory)
        result = state.x
    return np.asarray(ravel_pytree(result)[0]), levels._ledger.was_given_weight


def _known(value: Any) -> Any:
    """Any number will do for one that a transformation hides."""
    if not is_traced(value):
        return value
    plain = plain_values(value)
    return np.full(value.shape, 0.5) if plain is None else plain


def split_for(method: Any, posed: Posed, first: float) -> Split:
    """For a method whose constants are filled in, and a run that begins at the time `first`."""
    if not is_own(method):
        return Split()
    method = jax.tree.map(_known, method)
    slope, upper_slope = (float(_known(each)) for each in (posed.forward_size, posed.upper_size))
    with outside_transform(), explaining(method):
        x = jnp.asarray(_FAR + scrambled(posed.dim, np))
        smooth = slope / 2 * SquaredDistance(np.full(posed.dim, _FAR))
        upper = Potential(upper_slope * SquaredDistance(np.full(posed.dim, _FAR + 1)))
        rest: tuple[Any, ...] = (
            Reals(),
            upper,
            *jax.tree.map(_known, (posed.statement.second, posed.statement.matrix)),
        )
        joined = Statement(Potential(smooth) + Affine(0.0, slope), *rest)
        apart = Statement(Potential(smooth + slope * L1Norm()), *rest)
        expected, says_itself = _trial(method, Setting(joined), x, first)
        if says_itself:
            return Split()
        for choice in _CHOICES:
            found, _ = _trial(method, Setting(apart, split=choice), x, first)
            if np.abs(found - expected).max() <= _ROUNDING * max(_FAR, np.abs(expected).max()):
                return choice
    raise ValueError(
        f"`lower` is not smooth, and it cannot be told which backward step of {type(method).__name__} should take "
        "its nonsmooth term h. Say so with `levels.upper.resolvent(x, step, penalty)`, the resolvent of "
        "g + penalty·h, or with `levels.lower.project(x, c)`, the prox of c·h."
    )
