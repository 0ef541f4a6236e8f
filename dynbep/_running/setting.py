"""What compiled code gets of a problem: its statement, and the factors that are made once for all steps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import DENSE_LIMIT, Array, largest, remember
from .._jax.tracing import is_traced, under_transform
from .._linalg.given_matrices import packed_where_sparse
from .._linalg.sparse_resolvent import sparse_sum
from .._method.levels import Setting
from .._operators import dual_ascent, projected_gradient
from .._operators.active_set import Polyhedron, factored
from .._operators.constraints import Constraints
from .._operators.on_range import range_form
from .._operators.orthogonal_faces import OrthogonalFaces, has_mixed_units
from .._operators.projected_gradient import NormBound
from .._operators.resolvent import Shortcuts, decompose, diagonal_form, sparse_decomposition
from .._problems.posed import Posed
from .._problems.problems import Statement
from .._problems.scales import lipschitz, parts_of

# Below this many unknowns, two dense products are quicker than a sparse solve on the host.
_SPARSE_FROM = 300
# Below this many, a flow's dense inverses are faster than sparse factors on the host.
SPARSE_FLOW_FROM = 150
# The norm of a large matrix is estimated from below.
_NORM_MARGIN = 1.05


def setting_for(posed: Posed, *, is_explicit: bool, has_constant_steps: bool, is_scheme: bool) -> Setting:
    """An explicit method takes no resolvent of the lower level, so it needs no factors of it."""
    lower = posed.statement.lower
    upper = posed.statement.upper
    lower_decomposition: Any
    if is_explicit:  # a mask, as in inpainting, is still quicker as a diagonal
        lower_decomposition = diagonal_form(lower, posed.dim, most_growth=1.0)
    else:
        lower_decomposition = _decomposition(lower, posed, has_constant_steps)
    upper_decomposition = None if upper is None else _decomposition(upper, posed, has_constant_steps)
    has_bound = any(isinstance(each, NormBound) for each in (lower_decomposition, upper_decomposition))
    return Setting(
        statement=_for_products(posed),
        lower_decomposition=lower_decomposition,
        upper_decomposition=upper_decomposition,
        lower_edges=_edges(lower, posed),
        upper_edges=_edges(upper, posed),
        shortcuts=_shortcuts(posed, is_scheme, has_bound),
    )


def on_range(setting: Setting, posed: Posed) -> Setting:
    """For a singular lower level under a huge penalty. The form is dense, so a sparse level keeps its own."""
    lower = posed.statement.lower
    linear = parts_of(lower).linear
    if not linear or (posed.dim >= SPARSE_FLOW_FROM and sparse_sum(linear) is not None):
        return setting
    form = range_form(lower, posed.dim)
    return setting if form is None else setting._replace(lower_decomposition=form)


def _for_products(posed: Posed) -> Statement:
    """The statement in the form that is quickest to multiply by."""
    statement = posed.statement

    def pack() -> Statement | None:
        levels = packed_where_sparse((statement.lower, statement.upper))
        return levels and dataclasses.replace(statement, lower=levels[0], upper=levels[1])

    return statement if under_transform() else remember(statement, "packed", pack) or statement


def _decomposition(level: Any, posed: Posed, has_constant_steps: bool) -> Any:
    """A dense one serves every step. Sparse factors serve one, so they are for large problems or a constant step."""
    domain = posed.statement.domain
    if (diagonal := diagonal_form(level, posed.dim)) is not None:
        return diagonal
    sparse_pays = posed.dim > DENSE_LIMIT or (posed.dim >= _SPARSE_FROM and has_constant_steps)
    if sparse_pays and not under_transform() and (sparse := sparse_decomposition(level, domain)) is not None:
        return sparse
    return decompose(level, domain) if domain._whole_space else _norm_bound(level, posed)


def _norm_bound(level: Any, posed: Posed) -> NormBound | None:
    """For a level and a domain that suit the projected gradient method."""
    if posed.dim < projected_gradient.SIZE_FROM or not posed.statement.domain._direct or under_transform():
        return None
    parts = parts_of(level)
    if not (parts.linear and parts.affine and all(term.symmetric for _, term in parts.linear)):
        return None
    return NormBound(norm=_NORM_MARGIN * float(lipschitz(level, posed.region).value))


def _projector(constraints: Constraints, n: int) -> Polyhedron | OrthogonalFaces | None:
    found = factored(constraints, n)
    return OrthogonalFaces(found) if found and len(found.rows) and has_mixed_units(constraints, n) else found


def _shortcuts(posed: Posed, is_scheme: bool, has_bound: bool) -> Shortcuts | None:
    """A run under a transformation cannot be made again, so it takes none."""
    if under_transform():
        return None
    domain = posed.statement.domain
    n = posed.dim
    polyhedron = None
    if not domain._direct and domain._bounds is None:
        polyhedron = remember(domain, ("factored", n), lambda: _projector(domain._constraints(n), n))
    terms = [term for level in posed.statement.levels for _, term in parts_of(level).terms]
    first_order = is_scheme and (has_bound or any(map(dual_ascent.suits, terms)))
    return Shortcuts(polyhedron=polyhedron, first_order=first_order) if polyhedron or first_order else None


@jax.jit
def _finite_outside(bifunction: Any, lower: Array, upper: Array, start: Array) -> Array:
    """Whether the operator is finite just below the lower bounds, and just above the upper ones."""

    def beyond(bound: Array, side: int) -> Array:
        margin = 1e-300 + 1e-12 * (jnp.abs(bound) + largest(start))
        return jnp.where(jnp.isfinite(bound), bound + side * margin, start)

    values = jax.lax.map(bifunction._parts().forward, jnp.stack([beyond(lower, -1), beyond(upper, 1)]))
    return ~jnp.isnan(values).any()


def _edges(level: Any, posed: Posed) -> Any:
    """The domain's bounds, if the level is not defined beyond them."""
    if level is None or not parts_of(level).nonlinear:
        return None
    constraints = posed.statement.domain._constraints(posed.dim)
    lower, upper = (np.float64(0) + each for each in (constraints.lower, constraints.upper))
    if not is_traced(lower, upper) and np.isinf(lower).all() and np.isinf(upper).all():
        return None
    defined = _finite_outside(level, lower, upper, posed.start)
    if is_traced(defined):
        return jnp.where(defined, -np.inf, lower), jnp.where(defined, np.inf, upper)
    return None if defined else (lower, upper)
