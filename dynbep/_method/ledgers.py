"""What stands behind a method's resolvents during one step.

A method calls resolvents as if they were plain functions. A ledger hands each inner solver the warm start that
it left at the last step, counts the calls, and collects failures.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._base.arrays import Array, Flag, PyTree, Scalar
from .._jax.tracing import current_trace
from .._operators.parts import Parts
from .._operators.resolvent import Resolved, Shortcuts, resolve
from ..sets._base import ConvexSet
from .draws import Draws

# A point and the operator there, from which the next secant begins.
Secant = tuple[Array, Array] | None
# What the inner solvers begin from, with an entry for each resolvent of a step.
Warm = tuple[PyTree, ...] | None


class Ledger:
    """What the resolvents of one step leave behind. `warm` is the last step's."""

    def __init__(self, warm: Warm = None, last_read: Secant = None, draws: Draws | None = None) -> None:
        self.draws = draws
        # When a scheme's iteration begins, if its time step changes.
        self.time: Scalar | None = None
        self._trace = current_trace()
        self._offered = iter(warm or ())
        self.warm: tuple[PyTree, ...] = ()
        self.ok: Flag = True
        self.events_accumulated: Flag = False
        self.operator_calls: Scalar = 0.0
        self.resolvent_calls: Scalar = 0.0
        # The steepest slope of a nonlinear lower operator from one reading to the next, and the last reading.
        self.slope: Scalar = 0.0
        self.last_read = last_read
        # For each resolvent that clips to a box, a 1 for each coordinate that it left free. One that has a
        # wall has a single such coordinate, along the normal.
        self.free: tuple[Array, ...] = ()
        self.walls = 0
        self.has_other_kinks = False
        self.took_subgradient = False
        # The problem's own domain, and the inner solvers that suit it.
        self.domain: ConvexSet | None = None
        self.shortcuts: Shortcuts | None = None

    def fresh(self) -> "Ledger":
        """One that solves as this does, and knows nothing of the step."""
        return type(self)()

    @property
    def open(self) -> bool:
        """False inside a method's own loop or branch, from which no value may leak out."""
        return bool(current_trace() == self._trace)

    def resolve(
        self, parts: Parts, domain: ConvexSet, x: Array, step: Scalar, push: Scalar = 0.0
    ) -> Resolved:
        shortcuts = self.shortcuts if domain is self.domain else None
        if not self.open:
            self.has_other_kinks = True
            return resolve(
                parts, domain, x, step, push, None, shortcuts and shortcuts._replace(first_order=False)
            )
        result = resolve(parts, domain, x, step, push, next(self._offered, None), shortcuts)
        self.warm += (result.warm,)
        self.resolvent_calls += 1
        self.has_other_kinks |= not result.is_smooth
        if result.wall is not None:
            self.free += (jnp.array([result.wall.is_inside], dtype=float),)
            self.walls += 1
        elif result.unclipped_move is not None:
            self.free += ((result.move == result.unclipped_move).astype(float),)
        if result.warm is not None:
            # NaN that came in is not the inner solver's failure.
            self.ok &= result.ok | ~jnp.isfinite(jnp.sum(x + push))
        return result


class OnPiece(Ledger):
    """A ledger for derivatives on a chosen piece of a field, whichever piece the point is on.

    `free` says which coordinates the clipping resolvents leave free, one after another. `kick` is added to their
    results, and `unclipped` keeps their arguments. So the two show what one coordinate's bound does to the field.
    """

    def __init__(self, warm: Warm, free: Array, kick: Array) -> None:
        super().__init__(warm)
        self._free = free
        self._kick = kick
        self.unclipped: Array = jnp.zeros(0)

    def fresh(self) -> Ledger:
        return Ledger()

    def resolve(
        self, parts: Parts, domain: ConvexSet, x: Array, step: Scalar, push: Scalar = 0.0
    ) -> Resolved:
        result = super().resolve(parts, domain, x, step, push)
        if result.unclipped_move is None or not self.open:
            return result
        own = slice(len(self.unclipped), len(self.unclipped) + len(self.free[-1]))
        free = self._free[own]
        kick = self._kick[own]
        shift = result.unclipped_move
        if result.wall is None:
            unclipped = x + shift
            point = free * unclipped + kick
            move = free * shift - (1 - free) * x + kick
        else:
            normal, share, _ = jax.lax.stop_gradient(result.wall)
            unclipped = (normal @ (x + shift))[None]
            across = normal * (kick - (1 - free) * unclipped)
            point = share * (x + shift + across)
            move = share * (shift + across) - (1 - share) * x
        self.unclipped = jnp.concatenate([self.unclipped, unclipped])
        return result._replace(
            point=_with_derivative(result.point, point), move=_with_derivative(result.move, move)
        )


def _with_derivative(value: Array, other: Array) -> Array:
    return jax.lax.stop_gradient(value) + (other - jax.lax.stop_gradient(other))


class Rehearsal(Ledger):
    """A ledger that solves nothing, so that a method's own code can be traced in a moment."""

    def __init__(self, draws: Draws | None = None) -> None:
        super().__init__(draws=draws)
        self.meets_domain = False
        # The functions of the terms that have entered a resolvent.
        self.functions: list[object] = []

    def resolve(
        self, parts: Parts, domain: ConvexSet, x: Array, step: Scalar, push: Scalar = 0.0
    ) -> Resolved:
        # Every number that the method has passed must show in the trace.
        numbers = [leaf for leaf in jax.tree.leaves((parts.terms, domain)) if eqx.is_array_like(leaf)]
        self.meets_domain |= domain is self.domain
        self.functions += [term.function for _, term in parts.terms]
        point = sum(map(jnp.sum, numbers), x + push + step * parts.forward(x))
        return Resolved(point=point, move=point, normal=point)
