"""Lipschitz constants and sizes, from which defaults take their scale.

The Lipschitz-type constants of a bifunction are from Mastroeni, "On auxiliary principle for equilibrium problems".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import DENSE_LIMIT, Array, Scalar, divide, namespace, norm, remember, scrambled
from .._jax.tiers import Tiered
from .._linalg import spectra
from .._linalg.host_matrices import HostMap
from .._linalg.krylov import Product, power_iteration
from .._linalg.linear import LinearMap, Skew
from .._linalg.measuring import kept, measured, positive_or, to_host
from .._operators.parts import Parts, Term
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import LinearInY, Mixed, Potential
from ..sets._base import ConvexSet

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


def _norm(owner: object, product: Product, host: Callable[[], HostMap], shape: tuple[int, int]) -> Constant:
    source = "exact" if max(shape) <= DENSE_LIMIT else "estimated"
    return Constant(spectra.norm_of(owner, product, host, shape), source)


def matrix_norm(matrix: LinearMap) -> Constant:
    return _norm(matrix, matrix.mv, matrix.host, matrix.shape)


def _affine_norm(parts: Parts, n: int) -> Constant:
    if not parts.linear:
        diagonal = 0.0 if parts.diagonal is None else parts.diagonal
        return Constant(namespace(diagonal).max(abs(diagonal)), "exact")
    weight, first = parts.linear[0]
    if len(parts.linear) == 1 and parts.diagonal is None and isinstance(first, Skew):
        value, source = matrix_norm(first.block)
        return Constant(weight * value, source)
    return _norm(parts.matrices, parts.linear_part, lambda: parts.host_matrix(n), (n, n))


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


@functools.partial(Tiered, static=2)
def _sampled_slope(mixed: bool, differentiable: bool, bifunction: Bifunction, region: Region) -> Array:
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


def _sampled(bifunction: Bifunction, region: Region, mixed: bool) -> Constant:
    def slope(differentiable: bool) -> Array:
        return _sampled_slope(mixed, differentiable, bifunction, region)

    def on_host() -> Scalar:
        # The entry holds the domain, so that its id cannot pass to another while the entry lives.
        key = (mixed, id(region.domain), np.asarray(region.center).tobytes(), float(region.radius))
        return remember(bifunction, key, lambda: (float(slope(differentiable=False)), region.domain))[0]

    found = measured(bifunction, region, on_host=on_host, traced=lambda: slope(differentiable=True))
    return Constant(_SAMPLING_MARGIN * found, "sampled")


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
        return _sampled(bifunction, region, mixed=False)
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
            piece = _sampled(term, region, mixed=True)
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
    for weight, term in parts.kinks:
        value = value + weight * jump_of(term, region.center, region.radius) / region.radius

    def force() -> Scalar:
        return positive_or(norm(parts.forward(jnp.asarray(region.center))) / region.radius, lambda: 1.0)

    return positive_or(value, force)


def modulus(bifunction: Bifunction, n: int) -> Scalar:
    """The affine part's modulus of strong monotonicity, as a scale: 0 where it is unknown or lost beside the norm."""
    parts = parts_of(bifunction)
    if parts.nonlinear:
        return 0.0
    if not parts.linear or n > DENSE_LIMIT:
        diagonal = to_host(0.0 if parts.diagonal is None else parts.diagonal)
        return positive_or(namespace(diagonal).min(diagonal), lambda: 0.0)
    matrix = parts.dense_matrix(n)
    xp = namespace(matrix)
    least = spectra.least_eigenvalue(matrix)
    return to_host(xp.where(least > spectra.SEMIDEFINITE_SLACK * xp.linalg.norm(matrix, 2), least, 0.0))
