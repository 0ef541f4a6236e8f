"""Resolvents, by the fastest exact route that the operator and the domain allow.

The resolvent of A on K at x is the z with 0 ∈ z − x + A(z) + N_K(z), where N_K is the normal cone. See Bauschke and
Combettes, "Convex Analysis and Monotone Operator Theory in Hilbert Spaces", chapter 23.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import DENSE_LIMIT, Array, Flag, PyTree, Scalar, remember
from .._jax.control import zeros_like_result
from .._linalg import factors, spectra
from .._linalg.host_matrices import to_dense
from .._linalg.measuring import measured
from .._linalg.sparse_resolvent import SparseDecomposition, sparse_sum
from . import active_set, dual_ascent, newton, projected_gradient, separable
from .on_range import OnRange
from .orthogonal_faces import OrthogonalFaces
from .parts import Parts
from .projected_gradient import NormBound
from .system import System
from .traits import Domain, HasParts, Wall

# Factors are sparse if their rows are no longer than this many times √n, as on a plane network.
_SPARSE_FACTORS = 5.0


class Resolved(NamedTuple):
    """A resolvent's value. Compilation drops whichever fields the caller does not read."""

    point: Array
    # point − x, formed without cancellation where the route allows.
    move: Array
    # The element of N_K(point) in the optimality condition.
    normal: Array
    ok: Flag = True
    warm: PyTree = None
    # Where the point is clipped to a box or a wall: the move before that. Its only kinks are where the two part.
    unclipped_move: Array | None = None
    wall: Wall | None = None
    # Whether it has no kinks but those.
    is_smooth: bool = False


class Shortcuts(NamedTuple):
    """Inner solvers for special structure. Where one fails its test, the run is made again with Newton's method."""

    # The domain, if it is a polyhedron that is no box.
    polyhedron: active_set.FactoredRows | OrthogonalFaces | None
    # The dual ascent and the projected gradient method have no derivative, so they are for schemes alone.
    first_order: bool
    # Whether the warm starts were found at this very point. The active rows then need no search.
    warm_is_exact: bool = False


def resolve(
    parts: Parts,
    domain: Domain,
    x: Array,
    step: Scalar,
    push: Scalar = 0.0,
    warm: PyTree = None,
    shortcuts: Shortcuts | None = None,
) -> Resolved:
    """The resolvent of step·parts on `domain`, at x + push."""
    parts = parts.scaled(step)
    if not parts.nonlinear:
        closed = (
            _linear_solve(parts, domain, x, push) if parts.linear else _closed_form(parts, domain, x, push)
        )
        if closed is None and shortcuts is not None and not parts.linear and parts.isotropic:
            closed = _by_shortcut(parts, domain, x, push, warm, shortcuts)
        if closed is not None:
            return closed
    if shortcuts is not None and shortcuts.first_order and parts.affine and _has_only_a_bound(parts):
        return _by_gradients_or_newton(parts, domain, x, push, warm)
    return _by_newton(parts, domain, x, push, warm)


def _has_only_a_bound(parts: Parts) -> bool:
    return parts.decomposed is not None and isinstance(parts.decomposed[1], NormBound)


def _by_gradients_or_newton(parts: Parts, domain: Domain, x: Array, push: Scalar, warm: PyTree) -> Resolved:
    """Its warm start is the last point, and that of Newton's method."""
    last_point, for_newton = warm or (x, zeros_like_result(lambda: _by_newton(parts, domain, x, push).warm))
    point, normal, has_settled = projected_gradient.resolvent(parts, domain, x + push, last_point)
    found = jax.lax.cond(
        has_settled,
        lambda: Resolved(point=point, move=point - x, normal=normal, warm=for_newton),
        lambda: _by_newton(parts, domain, x, push, for_newton),
    )
    return Resolved(
        point=found.point, move=found.move, normal=found.normal, ok=found.ok, warm=(found.point, found.warm)
    )


def _by_newton(parts: Parts, domain: Domain, x: Array, push: Scalar, warm: PyTree = None) -> Resolved:
    system, root, ok, warm = newton.solve(System.of(parts, domain, x, push), warm)
    point = system.project(root)[: len(x)] + jnp.where(ok, 0.0, jnp.nan)
    return Resolved(point=point, move=point - x, normal=system.normal(root), ok=ok, warm=warm)


def _unconstrained(parts: Parts, x: Array, push: Scalar) -> tuple[Scalar, Array, Array]:
    """The resolvent of the diagonal and the offset alone: its slope, its value, and its value less x."""
    curvature = 0.0 if parts.diagonal is None else parts.diagonal
    shrink = 1 / (1 + curvature)
    # With no 0 added, a resolvent at x + push has the very operations of a displacement by `push`.
    target = x if isinstance(push, float) and push == 0 else x + push
    if parts.offset is not None:
        target = target - parts.offset
        push = push - parts.offset
    return shrink, shrink * target, shrink * (push - curvature * x)


def _by_shortcut(
    parts: Parts, domain: Domain, x: Array, push: Scalar, warm: PyTree, shortcuts: Shortcuts
) -> Resolved | None:
    shrink, target, shift = _unconstrained(parts, x, push)
    if not parts.terms and shortcuts.polyhedron is not None:
        is_face_known = shortcuts.warm_is_exact and warm is not None
        move, ok, table = shortcuts.polyhedron.project(target, warm, is_face_known)
        move += jnp.where(ok, 0.0, jnp.nan)
        point = shortcuts.polyhedron.clipped(target + move)
        return Resolved(
            point=point, move=shift + move, normal=-move / shrink, ok=ok, warm=table, is_smooth=table is None
        )
    if len(parts.terms) != 1 or not shortcuts.first_order or domain._bounds is None:
        return None
    ((weight, term),) = parts.terms
    if not dual_ascent.suits(term):
        return None
    unclipped, ok, duals = dual_ascent.prox(term, shrink * weight, target, domain._bounds, warm)
    point = separable.clip(unclipped, *domain._bounds) + jnp.where(ok, 0.0, jnp.nan)
    return Resolved(point=point, move=point - x, normal=(unclipped - point) / shrink, ok=ok, warm=duals)


def _closed_form(parts: Parts, domain: Domain, x: Array, push: Scalar) -> Resolved | None:
    shrink, target, shift = _unconstrained(parts, x, push)
    bounds = domain._bounds
    point: Array
    if parts.terms:
        (weight, term), *others = parts.terms
        if others or term.function._matrix is not None or not term.function._direct:
            return None
        if term.coordinatewise and bounds is not None:
            free = term.function._outer_prox(target, shrink * weight, None)
            point = separable.clip(free, *bounds)
            force = (target - point) / shrink - weight * term.gradient(point)
            return Resolved(point=point, move=point - x, normal=jnp.where(free == point, 0.0, force))
        if not (parts.isotropic and domain._whole_space):
            return None
        point = term.function._outer_prox(target, shrink * weight, None)
        return Resolved(point=point, move=point - x, normal=jnp.zeros_like(point))
    if bounds is not None:
        point = separable.clip(target, *bounds)
        return Resolved(
            point=point,
            move=separable.clip(shift, bounds[0] - x, bounds[1] - x),
            normal=(target - point) / shrink,
            unclipped_move=None if domain._whole_space else shift,
            is_smooth=True,
        )
    if domain._direct and parts.isotropic:
        point = domain._project(target)
        wall = domain._wall(target)
        return Resolved(
            point=point,
            move=shift + (point - target),
            normal=(target - point) / shrink,
            unclipped_move=None if wall is None else shift,
            wall=wall,
            is_smooth=wall is not None,
        )
    return None


def _linear_solve(parts: Parts, domain: Domain, x: Array, push: Scalar) -> Resolved | None:
    if parts.decomposed is None or _has_only_a_bound(parts):
        return None
    weight, decomposition = parts.decomposed
    takes_its_diagonal = parts.isotropic or isinstance(decomposition, SparseDecomposition)
    if not (parts.affine and takes_its_diagonal and domain._whole_space):
        return None
    shift = 1.0 if parts.diagonal is None else 1 + parts.diagonal
    if isinstance(decomposition, spectra.SharedDecomposition):
        # Solving for the move keeps its digits when it is small. It never is under noise, and this spares a product.
        point = decomposition.solve(shift, weight, x + push - parts.forward(jnp.zeros(len(x))))
        return Resolved(point=point, move=point - x, normal=jnp.zeros_like(point), is_smooth=True)
    if isinstance(decomposition, OnRange):
        others = push - parts.replace(linear=()).forward(x)
        move = decomposition.solve(shift, weight, others, -Parts(linear=parts.linear).forward(x))
    else:
        move = decomposition.solve(shift, weight, push - parts.forward(x), lambda z: z + parts.linear_part(z))
    return Resolved(point=x + move, move=move, normal=jnp.zeros_like(move), is_smooth=True)


def _matrices_of(owner: HasParts) -> Parts | None:
    """Those of an affine level whose resolvent is a shifted solve with their sum."""
    parts = owner._parts()
    return Parts(linear=parts.linear) if parts.linear and parts.affine and parts.isotropic else None


def decompose(owner: HasParts, domain: Domain) -> spectra.Decomposition | None:
    """The decomposition that `resolve` can use for this function or bifunction, made once."""

    def compute() -> spectra.Decomposition | None:
        parts = _matrices_of(owner)
        if parts is None or (n := parts.linear[0][1].shape[0]) > DENSE_LIMIT:
            return None
        is_symmetric = all(term.symmetric for _, term in parts.linear)
        return spectra.Decomposition.of(to_dense(parts.host_matrix(n)), is_symmetric)

    return measured(owner, key="dense", on_host=compute, traced=lambda: None) if domain._whole_space else None


def sparse_decomposition(owner: object, levels: Sequence[HasParts]) -> SparseDecomposition | None:
    """The same for weighted sums of sparse levels on the whole space, whose factors stay sparse.

    It is kept with the `owner`, and serves runs outside JAX's transformations.
    """

    def compute() -> SparseDecomposition | None:
        matrices = []
        for parts in (level._parts() for level in levels):
            if not (parts.linear and parts.affine) or (matrix := sparse_sum(parts.linear)) is None:
                return None
            matrices.append(matrix)
        fill = factors.envelope(sum(map(abs, matrices[1:]), abs(matrices[0]))).sum()
        return (
            None if fill > _SPARSE_FACTORS * matrices[0].shape[0] ** 1.5 else SparseDecomposition.of(matrices)
        )

    return remember(owner, "sparse decomposition", compute)


def diagonal_form(owner: HasParts, n: int, most_growth: float = np.inf) -> Parts | None:
    """The same affine level with a diagonal, if that is all that its matrices add up to. It has closed forms."""

    def compute() -> Parts | None:
        parts = owner._parts()
        matrix = sparse_sum(parts.linear, most_growth) if parts.linear and parts.affine else None
        if matrix is None or matrix.count_nonzero() > np.count_nonzero(matrix.diagonal()):
            return None
        diagonal = matrix.diagonal() + (0.0 if parts.diagonal is None else parts.diagonal)
        return Parts(diagonal=diagonal if np.ptp(diagonal) else diagonal[0], offset=parts.host_constant(n))

    return measured(owner, key=("diagonal form", most_growth), on_host=compute, traced=lambda: None)


def with_decomposition(
    parts: Parts, decomposition: Parts | spectra.Decomposition | SparseDecomposition | NormBound | None
) -> Parts:
    """A `decomposition` that is itself in normal form stands for the whole."""
    if isinstance(decomposition, Parts):
        return decomposition
    return parts if decomposition is None else parts.replace(decomposed=(1.0, decomposition))
