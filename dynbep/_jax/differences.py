"""Functions that run on the host, inside compiled code and with derivatives by finite differences."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from .._base.arrays import DENSE_LIMIT, EPS, Array

Shape = tuple[int, ...]
HostFunction = Callable[[np.ndarray], np.ndarray]

# At this share of the length over which a function bends, truncation and rounding of a fourth-order rule are equal.
_STEP = 5e-4
# A shorter step than this share of |x| leaves fewer than five digits.
_SHORTEST = 1e-11


def host_call(function: Callable[..., np.ndarray], shape: Shape, *args: Array) -> Array:
    def call(*values: Array) -> np.ndarray:
        return function(*map(np.array, values))

    return jax.pure_callback(call, jax.ShapeDtypeStruct(shape, np.float64), *args, vmap_method="sequential")


def differentiable(function: HostFunction, shape: Shape) -> Callable[[Array], Array]:
    """A function of one vector as a JAX function that can be differentiated, forwards and backwards."""

    @jax.custom_jvp
    def call(x: Array) -> Array:
        return host_call(function, shape, x)

    def columns(x: np.ndarray) -> map:
        return map(
            functools.partial(_difference, function, x), (np.eye(1, x.size, k)[0] for k in range(x.size))
        )

    def jacobian(x: np.ndarray) -> np.ndarray:
        return np.stack(list(columns(x)), axis=-1)

    def pulled_back(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([np.vdot(column, y) for column in columns(x)])

    @call.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,) = primals
        (dx,) = tangents
        if not shape or x.size <= DENSE_LIMIT:
            return call(x), differentiable(jacobian, (*shape, x.size))(x) @ dx
        return call(x), linear_on_host(functools.partial(_difference, function), pulled_back, shape, dx, x)

    return call


def linear_on_host(
    product: Callable[..., np.ndarray],
    transposed: Callable[..., np.ndarray],
    shape: Shape,
    x: Array,
    *fixed: Array,
) -> Array:
    """`product(*fixed, x)`, which is linear in x, in a form that JAX can batch, differentiate and transpose."""
    # A linear solve is the one such form that takes both products from us. Its matrix is never applied.
    size = max(x.size, int(np.prod(shape)))

    def padded(function: Callable[..., np.ndarray], taken: int, given: Shape) -> Callable[..., Array]:
        def apply(_: object, vector: Array) -> Array:
            value = host_call(function, given, *fixed, vector[:taken]).ravel()
            return jax.numpy.pad(value, (0, size - value.size))

        return apply

    fixed = jax.lax.stop_gradient(fixed)
    solve = padded(product, x.size, shape)
    solve_transposed = padded(transposed, int(np.prod(shape)), x.shape)
    result = jax.lax.custom_linear_solve(
        lambda v: v, jax.numpy.pad(x, (0, size - x.size)), solve, solve_transposed
    )
    return result[: int(np.prod(shape))].reshape(shape)


def _difference(function: HostFunction, x: np.ndarray, along: np.ndarray) -> np.ndarray:
    """A directional derivative of fourth order; one-sided at the edge of the function's domain.

    The step shrinks until the function is nearly a parabola over it, so small units and kinks do no harm.
    """
    middle = function(x)
    size = np.abs(along).max()
    if size == 0:
        return np.zeros_like(middle)
    reach = np.abs(x[along != 0]).max()
    first = h = 2.0 ** np.round(np.log2(_STEP * max(1.0, reach) / size))
    while True:
        far_back, back, ahead, far_ahead = (function(x + k * h * along) for k in (-2, -1, 1, 2))
        near = ahead - back
        far = far_ahead - far_back
        bend = ahead + back - 2 * middle
        roughness = np.abs(far - 2 * near) + np.abs(far_ahead + far_back - 2 * middle - 4 * bend)
        allowed = 20 * _STEP * np.abs(bend) + 20 * _STEP**2 * np.abs(near) + 100 * EPS * np.abs(middle)
        if roughness.max() <= allowed.max() or h * size < 8 * _SHORTEST * (reach or 1e-3):
            break
        h /= 8
    central = (8 * near - far) / (12 * h)
    if np.isfinite(central).all():
        return central
    h = 1e-4 * first
    forward = (function(x + h * along) - middle) / h
    return forward if np.isfinite(forward).all() else (middle - function(x - h * along)) / h
