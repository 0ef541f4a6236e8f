"""Explicit steps while they are cheaper, and Rodas4 steps when those are.

A flow first crosses many faces of the domain, which keeps any method's steps short, and a Jacobian is
then wasted. Later it drifts, and stiff steps grow with t. So after a stretch of explicit steps, one
Rodas4 step is tried that is long enough to pay for itself. Rodas4 goes on for as long as its steps do.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import DENSE_LIMIT, Array
from .._numerics.fusion import FUSIBLE_BRANCH
from .rodas4 import Rodas4

_EXPLICIT, _STIFF = diffrax.Tsit5(), Rodas4()
_TABLEAU = _EXPLICIT.tableau
# Across a kink, Tsit5 underestimates its error several times more than Rodas4 does.
_CAUTION = 10.0
# The explicit steps between two trials cost as much as this many Rodas4 steps.
_PATIENCE = 8


class Gear(NamedTuple):
    stiff: Array
    # A Rodas4 step shorter than this does not pay.
    break_even: Array
    explicit_since: Array
    explicit_attempts: Array


FIRST_GEAR = Gear(False, 0.0, 0.0, 0.0)


def shift(gear: Gear, t: Array, next_t: Array, n: int) -> tuple[Gear, Array]:
    """The gear and the end of the next step, given the end that the controller proposes."""
    cost = max(14.0, n / 12) if n <= DENSE_LIMIT else 500.0  # of a Rodas4 step, in explicit steps
    attempts = jnp.where(gear.stiff, 0.0, gear.explicit_attempts + 1)
    since = jnp.where(gear.stiff, t, gear.explicit_since)
    # Far out, short steps are a passing kink, and explicit ones would never get anywhere.
    patience = jnp.where((gear.break_even > 0) & (t > 1e3 * gear.break_even), 1.0, _PATIENCE)
    trial = attempts >= patience * cost
    break_even = jnp.where(trial, (t - since) / patience, gear.break_even)
    next_t = jnp.where(trial, jnp.maximum(next_t, t + 1.5 * break_even), next_t)
    stiff = trial | (gear.stiff & (next_t - t > break_even / 2))
    return Gear(stiff, break_even, since, attempts), next_t


def _tsit5_stages(field: Callable[[Array, Array], Array], t: Array, h: Array, y: Array) -> Array:
    """Diffrax's tableau in a plain loop, which takes half as many operations as its general one."""
    count = _TABLEAU.num_stages
    rows = np.array([np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)])

    def stage(k: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        index, time, a = row
        return lax.dynamic_update_index_in_dim(k, h * field(t + time * h, y + a @ k), index, 0), None

    return lax.scan(stage, jnp.zeros((count, len(y))), (np.arange(count), np.r_[0.0, _TABLEAU.c], rows))[0]


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    stiff: Array
    infos: tuple[Any, Any]

    def evaluate(self, t0: Array, t1: Array = None, left: bool = True) -> Any:
        explicit, stiff = (
            solver.interpolation_cls(t0=self.t0, t1=self.t1, **info).evaluate(t0, t1)
            for solver, info in zip((_EXPLICIT, _STIFF), self.infos, strict=True)
        )
        return jnp.where(self.stiff, stiff, explicit)


class Switching(diffrax.AbstractAdaptiveSolver):
    """Tsit5 or Rodas4, as `args.stiff` says."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        blank = (
            {"y0": y0, "y1": y0, "k": jnp.zeros((_TABLEAU.num_stages, len(y0)))},
            dict.fromkeys(("y0", "y1", "second", "third"), y0),
        )

        def stiff_step() -> tuple[Any, ...]:
            y1, error, info, *_ = _STIFF.step(terms, t0, t1, y0, args, None, False)
            return y1, error, (blank[0], info)

        def explicit_step() -> tuple[Any, ...]:
            k = _tsit5_stages(lambda t, y: terms.vf(t, y, args), t0, t1 - t0, y0)
            y1 = y0 + _TABLEAU.b_sol @ k
            return y1, _CAUTION * _TABLEAU.b_error @ k, ({"y0": y0, "y1": y1, "k": k}, blank[1])

        with jax.named_scope(FUSIBLE_BRANCH):
            y1, error, infos = lax.cond(args.stiff, stiff_step, explicit_step)
        return y1, error, {"stiff": jnp.asarray(args.stiff), "infos": infos}, None, diffrax.RESULTS.successful
