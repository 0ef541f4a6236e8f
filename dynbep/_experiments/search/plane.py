"""A scheme's own `update`, run at once on many problems in which B and A^g multiply by complex numbers b and a."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, Scalar
from ..._jax.tiers import Tiered
from ..._linalg.linear import LinearMap
from ..._method.hooks import first_memory, step_of
from ..._method.ledgers import Ledger
from ..._method.levels import Levels, Setting
from ..._method.scheme import Scheme, State
from ..._operators.parts import Parts
from ..._operators.resolvent import Resolved
from ..._problems.problems import Statement
from ...bifunctions import Affine
from ...sets import ConvexSet, Reals


class _Turn(LinearMap):
    """The product with a complex number. Under `vmap` it is far quicker than that with its matrix."""

    real: Scalar
    imaginary: Scalar

    @property
    def shape(self) -> tuple[int, int]:
        return 2, 2

    def mv(self, x: Array) -> Array:
        return self.real * x + self.imaginary * jnp.stack([-x[1], x[0]])

    def rmv(self, y: Array) -> Array:
        return _Turn(self.real, -self.imaginary).mv(y)

    def host(self) -> np.ndarray:
        return np.array([[self.real, -self.imaginary], [self.imaginary, self.real]])


class _ClosedForms(Ledger):
    """Every operator is affine here, and only a constant one meets a set."""

    def resolve(
        self, parts: Parts, domain: ConvexSet, x: Array, step: Scalar, push: Scalar = 0.0
    ) -> Resolved:
        move = push - step * parts.forward(x)
        if parts.nonlinear:  # the field of an implicit step, whose state may be longer than x
            move = jnp.linalg.solve(jnp.eye(len(x)) + step * jax.jacfwd(parts.forward)(x), move)
        elif parts.linear:
            turns = cast(tuple[tuple[Scalar, _Turn], ...], parts.linear)
            real = 1 + step * sum(weight * each.real for weight, each in turns)
            imaginary = step * sum(weight * each.imaginary for weight, each in turns)
            size = real**2 + imaginary**2
            move = _Turn(real / size, -imaginary / size).mv(move)
        point = domain._project(x + move)
        return Resolved(point=point, move=move, normal=x + move - point)


def plane_levels(pair: Array) -> Levels:
    """For the real and imaginary parts of b, and then of a."""
    lower, upper = (Affine(_Turn(pair[k], pair[k + 1]), check=False) for k in (0, 2))
    return Levels(Setting(Statement(lower, Reals(), upper)), _ClosedForms())


@Tiered
def _radii(scheme: Scheme, pairs: Array, ends: Array) -> tuple[Array, Array]:
    def begin(pair: Array) -> State:
        start = jnp.array([1.0, 0.0])
        return State(start, start, first_memory(scheme, plane_levels(pair), jnp.array(1.0), start))

    def update(pair: Array, state: State, n: jax.Array) -> State:
        step = step_of(scheme, plane_levels(pair), state, n)
        return State(step.x, state.x, step.memory)

    def advance(n: jax.Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        # With the problems along the last axis, each operation runs over all of them in one loop.
        state = jax.vmap(update, (-1, -1, None), -1)(pairs, carry[0], n + 1.0)
        return state, jnp.fmax(carry[1], jnp.sum(state.x**2, axis=0))

    def stretch(state: State, span: Array) -> tuple[State, tuple[Array, Array]]:
        state, peak = jax.lax.fori_loop(span[0], span[1], advance, (state, jnp.zeros(pairs.shape[1])))
        return state, (jnp.hypot(*state.x), jnp.sqrt(peak))

    spans = jnp.stack([jnp.append(0, ends[:-1]), ends], axis=1)
    return jax.lax.scan(stretch, jax.vmap(begin, -1, -1)(pairs), spans)[1]


def radii(scheme: Scheme, b: np.ndarray, a: np.ndarray, ends: list[int]) -> tuple[np.ndarray, ...]:
    """‖x‖ at the end of each stretch of steps, and the largest in it that was a number, with a column for each problem.

    It starts from x = 1, for a scheme whose constants are filled in. `ends` has the steps at which the stretches end.
    """
    pairs = np.stack([b.real, b.imag, a.real, a.imag])
    return tuple(map(np.asarray, _radii(scheme, pairs, np.array(ends))))
