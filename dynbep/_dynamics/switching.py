"""Explicit steps while they are cheaper, and Rodas4 steps when those are.

A flow first crosses many faces of the domain, which keeps any method's steps short, and a Jacobian is
then wasted. Later it drifts, and stiff steps grow with t. So after a stretch of explicit steps, one
Rodas4 step is tried that is long enough to pay for itself. Rodas4 goes on for as long as its steps do.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax

from .._operators.arrays import Array
from .rodas4 import Rodas4

_EXPLICIT, _STIFF = diffrax.Tsit5(), Rodas4()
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
    cost = min(max(4.0, n / 10), 100.0)  # of a Rodas4 step, in explicit steps
    attempts = jnp.where(gear.stiff, 0.0, gear.explicit_attempts + 1)
    since = jnp.where(gear.stiff, t, gear.explicit_since)
    trial = attempts >= _PATIENCE * cost
    break_even = jnp.where(trial, (t - since) / _PATIENCE, gear.break_even)
    next_t = jnp.where(trial, jnp.maximum(next_t, t + 1.5 * break_even), next_t)
    stiff = trial | (gear.stiff & (next_t - t > break_even / 2))
    return Gear(stiff, break_even, since, attempts), next_t


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array
    t1: Array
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
            {"y0": y0, "y1": y0, "k": jnp.zeros((_EXPLICIT.tableau.num_stages, len(y0)))},
            dict.fromkeys(("y0", "y1", "second", "third"), y0),
        )

        def by(solver: Any) -> tuple[Any, ...]:
            y1, error, info, *_ = solver.step(
                terms, t0, t1, y0, args, solver.init(terms, t0, t1, y0, args), False
            )
            return y1, error, (blank[0], info) if solver is _STIFF else (info, blank[1])

        y1, error, infos = lax.cond(args.stiff, lambda: by(_STIFF), lambda: by(_EXPLICIT))
        return y1, error, {"stiff": jnp.asarray(args.stiff), "infos": infos}, None, diffrax.RESULTS.successful
