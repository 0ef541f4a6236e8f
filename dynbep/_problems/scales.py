"""Lipschitz constants and sizes, from which defaults take their scale.

The Lipschitz-type constants of a bifunction are from Mastroeni, "On auxiliary principle for equilibrium problems".
"""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import DENSE_LIMIT, Array, Scalar, divide, namespace, norm, remember, scrambled
from .._jax.tracing import is_traced, outside_transform, under_transform
from .._linalg import spectra
from .._linalg.krylov import power_iteration
from .._linalg.linear import LinearMap, Skew
from .._operators.parts import Parts, Term
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import LinearInY, Mixed, Potential
from ..sets._base import ConvexSet

T = TypeVar("T")

# Sampling finds a lower bound, and a step that trusts it to the last digit is too long.
_SAMPLING_MARGIN = 1.05
# The `spread` of each sample: the centre itself (−1), its projection, points out to the radius, and points from there
# to the edge of a bounded domain.
_SPREADS = np.r_[-1.0, 0.0, np.linspace(0.1, 1, 6), np.ones(4), np.linspace(1.2, 2, 4), np.full(8, 2.0)]
# A domain is bounded in a direction if a point the first number of radii away projects to within the second.
_FAR = 1e6
_BOUNDED = 1e5


class Constant(NamedTuple):
    value: Scalar
    source: str  # "exact", "given", "estimated" (Lanczos) or "sampled"


class Region(NamedTuple):
    """Where a run is expected to go: the part of the domain within about `radius` of `center`."""

    domain: ConvexSet
    center: Array
    radius: Scalar

    def sample(self, key: Array, spread: Array) -> Array:
        """A point of the domain: anywhere in it if it is bounded and `spread` is above 1."""
        direction = jax.random.normal(key, self.center.shape)
        direction *= self.radius / norm(direction)
        reach = jnp.stack([jnp.minimum(spread, 1.0), _FAR])[:, None]
        near, far = lax.map(lambda x: self.domain._project(x), self.center[None] + reach * direction[None])
        stopped = (spread > 1) & (norm(far - self.center) < _BOUNDED * self.radius)
        return jnp.where(stopped, near + (spread - 1) * (far - near), near)


def matrix_norm(matrix: LinearMap) -> Constant:
    source = "exact" if max(matrix.shape) <= DENSE_LIMIT else "estimated"
    if is_traced(matrix):
        traced = spectra.traced_two_norm(lambda x: matrix.mv(x), lambda y: matrix.rmv(y), matrix.shape[1])
        return Constant(traced, source)
    with jax.ensure_compile_time_eval():
        value = remember(matrix, "norm", lambda: spectra.two_norm(matrix.host()))
    return Constant(value, source)


def _affine_norm(parts: Parts, n: int) -> Constant:
    if not parts.linear:
        diagonal = 0.0 if parts.diagonal is None else parts.diagonal
        return Constant(namespace(diagonal).max(abs(diagonal)), "exact")
    weight, first = parts.linear[0]
    if len(parts.linear) == 1 and parts.diagonal is None and isinstance(first, Skew):
        value, source = matrix_norm(first.block)
        return Constant(weight * value, source)
    source = "exact" if n <= DENSE_LIMIT else "estimated"
    if is_traced(parts.diagonal, parts.linear):
        transposed = jax.linear_transpose(lambda x: parts.linear_part(x), jnp.zeros(n))
        value = spectra.traced_two_norm(lambda x: parts.linear_part(x), lambda y: transposed(y)[0], n)
        return Constant(value, source)
    with jax.ensure_compile_time_eval():
        return Constant(spectra.two_norm(parts.host_matrix(n)), source)


def slope_at(function: Callable[[Array], Array], x: Array) -> Array:
    """The 2-norm of the Jacobian at `x`."""
    value, forward = jax.linearize(function, x)
    try:
        jax.eval_shape(jax.linear_transpose(forward, x), value)
        transposed = jax.linear_transpose(forward, x)
    except (NotImplementedError, ValueError, AssertionError):  # a host callback or a while loop inside

        def transposed(y: Array) -> tuple[Array]:  # type: ignore[misc]
            return (y,)

    def unit(v: Array) -> Array:
        return divide(v, norm(v))

    steepest = power_iteration(lambda v: transposed(unit(forward(v)))[0], len(x), steps=25)
    return norm(forward(unit(steepest)))


@functools.partial(jax.jit, static_argnames=("mixed", "differentiable"))
def _sampled_slope(bifunction: Bifunction, region: Region, mixed: bool, differentiable: bool) -> Array:
    """The steepest slope found of the operator or, if `mixed`, of x ↦ ∂₂f(x, y)."""

    def at_sample(draw: tuple[Array, Array]) -> Array:
        key, spread = draw
        x = jnp.where(spread < 0, region.center, region.sample(key, jnp.maximum(spread, 0.0)))
        if not mixed:
            return slope_at(lambda z: bifunction._parts().single_valued(z), x)
        return slope_at(lambda z: bifunction._section(z).forward(x), x)

    keys = jax.random.split(jax.random.key(0), len(_SPREADS))
    slopes = lax.stop_gradient(lax.map(at_sample, (keys, _SPREADS)))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    if not differentiable:
        return jnp.max(slopes)
    # Only the steepest sample is differentiated, since another may have no finite derivative.
    steepest = jnp.argmax(slopes)
    return jnp.where(jnp.max(slopes) > 0, at_sample((keys[steepest], jnp.asarray(_SPREADS)[steepest])), 0.0)


def _sampled(bifunction: Bifunction, region: Region, mixed: bool) -> Scalar:
    if is_traced(bifunction, region):
        return _sampled_slope(bifunction, region, mixed, differentiable=True)

    def compute() -> Array:
        with outside_transform():
            return _sampled_slope(bifunction, region, mixed, differentiable=False)

    # The entry holds the domain, so that its id cannot pass to another while the entry lives.
    key = (mixed, id(region.domain), np.asarray(region.center).tobytes(), float(region.radius))
    return remember(bifunction, key, lambda: (float(compute()), region.domain))[0]


def kept(owner: object, key: Hashable, compute: Callable[[], T]) -> T:
    """`remember`, except under a transformation, whose traced values must not outlive it."""
    return compute() if under_transform() else remember(owner, key, compute)


def parts_of(bifunction: Bifunction) -> Parts:
    """The normal form. It is kept only where it does not refer back to its owner, which it would keep alive."""

    def keepable() -> Parts | None:
        parts = bifunction._parts()
        return None if parts.nonlinear else parts

    return kept(bifunction, "parts", keepable) or bifunction._parts()


def _stretch(term: Term) -> Scalar:
    """‖C‖, for the term h(Cx)."""
    return 1.0 if term.function._matrix is None else matrix_norm(term.function._matrix).value


def lipschitz(bifunction: Bifunction, region: Region) -> Constant:
    """The Lipschitz constant of the operator's single-valued part."""
    parts = parts_of(bifunction)
    n = len(region.center)
    given = [weight * term.lipschitz for weight, term in parts.nonlinear if term.lipschitz is not None]
    if len(given) < len(parts.nonlinear):
        return Constant(_SAMPLING_MARGIN * _sampled(bifunction, region, mixed=False), "sampled")
    value, source = kept(bifunction, "norm", lambda: _affine_norm(parts, n))
    value = value + sum(given)
    for weight, term in parts.terms:
        if term.function._slope is not None:
            value = value + weight * term.function._slope * _stretch(term) ** 2
    return Constant(value, "given" if parts.nonlinear else source)


def lipschitz_type(bifunction: Bifunction, region: Region) -> Constant:
    """2·max(c₁, c₂), for the constants in f(x,z) − f(x,y) − f(y,z) ≤ c₁‖x−y‖² + c₂‖y−z‖²."""
    pieces = []
    for weight, term in bifunction._terms():
        if isinstance(term, Potential):
            piece = Constant(0.0, "exact")
        elif isinstance(term, LinearInY):
            piece = lipschitz(term, region)
        elif isinstance(term, Mixed):
            piece = _affine_norm(term._coupling(), len(region.center))
        else:
            piece = Constant(_SAMPLING_MARGIN * _sampled(term, region, mixed=True), "sampled")
        pieces.append((weight * piece.value, piece.source))
    least_sure = max((source for _, source in pieces), key=("exact", "given", "estimated", "sampled").index)
    return Constant(sum(value for value, _ in pieces), least_sure)


def jump_of(term: Term, center: Array, radius: Scalar) -> Scalar:
    """The norm of a nonsmooth term's subgradients within about `radius` of `center`."""
    n = len(center)
    if term.function._jump is None:
        return norm(term.gradient(center + radius * scrambled(n) / np.sqrt(n)))
    return term.function._jump * _stretch(term) * (np.sqrt(n) if term.function._separable else 1.0)


def size(bifunction: Bifunction, region: Region) -> Scalar:
    """A positive number in the units of a Lipschitz constant, also for nonsmooth or constant operators."""
    parts = parts_of(bifunction)
    value = lipschitz(bifunction, region).value
    if not parts.kinks and not is_traced(value) and value > 0:
        return value
    for weight, term in parts.kinks:
        value = value + weight * jump_of(term, region.center, region.radius) / region.radius
    if is_traced(value) or not value > 0:
        force = norm(parts.forward(jnp.asarray(region.center))) / region.radius
        value = jnp.where(value > 0, value, jnp.where(force > 0, force, 1.0))
    return value if is_traced(value) else float(value)


def modulus(bifunction: Bifunction, n: int) -> Scalar:
    """A lower bound on the modulus of strong monotonicity, from the affine part. It is 0 where none is known."""
    parts = parts_of(bifunction)
    if parts.nonlinear:
        return 0.0
    if not parts.linear or n > DENSE_LIMIT:
        if parts.diagonal is None:
            return 0.0
        if is_traced(parts.diagonal):
            return jnp.maximum(jnp.min(parts.diagonal), 0.0)
        return max(float(np.min(parts.diagonal)), 0.0)
    if is_traced(parts.diagonal, parts.linear):
        matrix = jax.vmap(lambda x: parts.linear_part(x))(jnp.eye(n))
        least = jnp.linalg.eigvalsh((matrix + matrix.T) / 2)[0]
        return jnp.where(least > spectra.SEMIDEFINITE_SLACK * jnp.linalg.norm(matrix, 2), least, 0.0)
    with jax.ensure_compile_time_eval():
        matrix = parts.host_matrix(n)
        least = spectra.least_eigenpair(matrix)[0]
        return least if least > spectra.SEMIDEFINITE_SLACK * spectra.two_norm(matrix) else 0.0
