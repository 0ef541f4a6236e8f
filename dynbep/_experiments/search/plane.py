"""A scheme's own `update`, run at once on many problems in which B and A^g multiply by complex numbers b and a."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import Array, Scalar
from ..._method.hooks import first_memory, step_of
from ..._method.method import Scheme, State
from ...sets import ConvexSet, Reals


class PlaneLevel:
    """It stands in for `Level`, with every resolvent in closed form. A point is a real vector of two entries."""

    smooth = True

    def __init__(self, real: Array, imaginary: Array) -> None:
        self.real = real
        self.imaginary = imaginary
        self.bifunction = self
        self.domain = Reals()

    def __call__(self, x: Array, y: Array) -> Array:
        return self.operator(x) @ (y - x)

    def value(self, x: Array) -> Array:
        return self.real * (x @ x) / 2

    def count(self, calls: Scalar = 1.0, resolvents: Scalar = 0.0) -> None:
        """The search counts nothing."""

    def operator(self, x: Array) -> Array:
        return self.real * x + self.imaginary * jnp.stack([-x[1], x[0]])

    def operator_change(self, x: Array, move: Array, value: Array) -> Array:
        return self.operator(move)

    def subgradient(self, at: Array, y: Array) -> Array:
        return self.operator(at)

    def resolvent(self, x: Array, step: Array, penalty: Scalar | None = None) -> Array:
        real = 1 + step * self.real
        imaginary = step * self.imaginary
        size = real**2 + imaginary**2
        return PlaneLevel(real / size, -imaginary / size).operator(x)

    def dual_start(self, x: Array) -> None:
        return None

    def primal_dual(self, x: Array, step: Array, duals: Any, ahead: Array, share: Array) -> tuple[Array, Any]:
        return self.resolvent(x, step), duals

    def displacement(self, x: Array, push: Array, step: Array, penalty: Scalar | None = None) -> Array:
        return self.resolvent(push - step * self.operator(x), step)

    def prox(self, at: Array, x: Array, step: Array, over: ConvexSet | None = None) -> Array:
        return (over or self.domain)._project(x - step * self.operator(at))

    def prox_and_halfspace(self, at: Array, x: Array, step: Array) -> tuple[Array, ConvexSet]:
        return self.prox(at, x, step), self.domain

    def defect(self, w: Array, y: Array, z: Array) -> Array:
        return self.operator(w - y) @ (z - y)

    def projected_move(self, x: Array, push: Array, step: Scalar | None = None) -> Array:
        return push + 0 * x

    def project(self, x: Array, step: Scalar | None = None) -> Array:
        return x


class PlaneLevels:
    """It stands in for `Levels`."""

    is_smooth = True

    def __init__(self, pair: Array) -> None:
        self.lower = PlaneLevel(pair[0], pair[1])
        self.upper = PlaneLevel(pair[2], pair[3])

    def uncounted(self) -> "PlaneLevels":
        return self

    def combined(self, lower: Scalar = 1.0, upper: Scalar = 1.0) -> PlaneLevel:
        f = self.lower
        g = self.upper
        return PlaneLevel(lower * f.real + upper * g.real, lower * f.imaginary + upper * g.imaginary)

    def implicit_step(self, field: Callable[[Array], Array], x: Array, h: Array) -> Array:
        return x + jnp.linalg.solve(jnp.eye(len(x)) - h * jax.jacfwd(field)(x), h * field(x))


class Radii(NamedTuple):
    """Each has a row for each stretch of steps, and a column for each problem."""

    last: np.ndarray  # ‖x‖ at its end
    peak: np.ndarray  # the largest ‖x‖ in it that was a number


@jax.jit
def _radii(scheme: Scheme, pairs: Array, ends: Array) -> tuple[Array, Array]:
    def begin(pair: Array) -> State:
        start = jnp.array([1.0, 0.0])
        return State(start, start, first_memory(scheme, PlaneLevels(pair), jnp.array(1.0), start))  # type: ignore[arg-type]

    def update(pair: Array, state: State, n: Array) -> State:
        step = step_of(scheme, PlaneLevels(pair), state, n)  # type: ignore[arg-type]
        return State(step.x, state.x, step.memory)

    def advance(n: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        # With the problems along the last axis, each operation runs over all of them in one loop.
        state = jax.vmap(update, (-1, -1, None), -1)(pairs, carry[0], n + 1.0)
        return state, jnp.fmax(carry[1], jnp.sum(state.x**2, axis=0))

    def stretch(state: State, span: Array) -> tuple[State, tuple[Array, Array]]:
        state, peak = jax.lax.fori_loop(span[0], span[1], advance, (state, jnp.zeros(pairs.shape[1])))
        return state, (jnp.hypot(*state.x), jnp.sqrt(peak))

    spans = jnp.stack([jnp.append(0, ends[:-1]), ends], axis=1)
    return jax.lax.scan(stretch, jax.vmap(begin, -1, -1)(pairs), spans)[1]


def radii(scheme: Scheme, b: np.ndarray, a: np.ndarray, ends: list[int]) -> Radii:
    """From x = 1, for a scheme whose constants are filled in. `ends` has the steps at which the stretches end."""
    pairs = np.stack([b.real, b.imag, a.real, a.imag])
    return Radii(*map(np.asarray, _radii(scheme, pairs, np.array(ends))))
