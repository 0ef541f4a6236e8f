"""What compiled code gets of a problem: its statement, and the factors that are made once for all steps."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import DENSE_LIMIT, Array, PyTree, largest, namespace, remember
from .._integrators.jacobian_pattern import SPARSE_FLOW_FROM
from .._jax.tiers import Tiered
from .._linalg.given_matrices import packed_where_sparse
from .._linalg.sparse_resolvent import SparseDecomposition, sparse_sum
from .._linalg.spectra import Decomposition, SharedDecomposition
from .._method.levels import Edges, Setting
from .._method.method import Method
from .._method.scheme import Scheme
from .._method.two_parts import takes_apart
from .._operators import dual_ascent, projected_gradient
from .._operators.active_set import FactoredRows, factored
from .._operators.constraints import Constraints
from .._operators.on_range import range_form
from .._operators.orthogonal_faces import OrthogonalFaces, has_mixed_units
from .._operators.parts import Parts
from .._operators.projected_gradient import NormBound
from .._operators.resolvent import Shortcuts, decompose, diagonal_form, sparse_decomposition
from .._problems.posed import Posed
from .._problems.problems import Statement
from .._problems.scales import lipschitz, parts_of
from .._schedules.formula import names_in
from ..bifunctions._base import Bifunction
from .schedules import has_huge_penalty, schedules_in, underlying_method

# Below this many unknowns, two dense products are quicker than a sparse solve on the host.
_SPARSE_FROM = 300
# The norm of a large matrix is estimated from below.
_NORM_MARGIN = 1.05


def setting_for(posed: Posed, method: Method, times: np.ndarray, is_transformed: bool) -> Setting:
    """For a method whose constants are filled in, and whose schedules are read at about these times.

    A run under a transformation can neither call the host nor be made again, so it does without all that needs either.
    """
    lower = posed.statement.lower
    upper = posed.statement.upper
    domain = posed.statement.domain
    inner = underlying_method(method)

    def decomposition(level: Bifunction) -> PyTree:
        found = diagonal_form(level, posed.dim)
        if found is None and not is_transformed:
            found = _for_a_plain_run(level, posed, method)
        return decompose(level, domain) if found is None and domain._whole_space else found

    is_explicit = inner.stability_limit is not None
    if is_explicit:
        # An explicit method takes no resolvent of the lower level. A mask is still quicker as a diagonal.
        of_lower = diagonal_form(lower, posed.dim, most_growth=1.0)
    elif (
        is_transformed
        or not has_huge_penalty(inner, posed, times)
        or (of_lower := _on_range(lower, posed.dim)) is None
    ):
        of_lower = decomposition(lower)
    of_upper = None if upper is None else decomposition(upper)
    of_both = None if is_transformed or is_explicit else _of_both(posed, (of_lower, of_upper))
    has_bound = any(isinstance(each, NormBound) for each in (of_lower, of_upper))
    return Setting(
        statement=posed.statement if is_transformed else _for_products(posed.statement),
        lower_decomposition=of_lower,
        upper_decomposition=of_upper,
        joint_decomposition=of_both,
        lower_edges=_edges(lower, posed, is_transformed),
        upper_edges=_edges(upper, posed, is_transformed),
        shortcuts=None if is_transformed else _shortcuts(posed, isinstance(method, Scheme), has_bound),
        takes_apart=takes_apart(method, lower),
    )


def for_noisy_runs_abreast(setting: Setting) -> Setting:
    def shared(found: PyTree) -> PyTree:
        is_diagonal = isinstance(found, Decomposition) and found.reduced.ndim == 1
        return SharedDecomposition(found.basis, found.reduced) if is_diagonal else found

    lower, upper = map(shared, (setting.lower_decomposition, setting.upper_decomposition))
    return dataclasses.replace(setting, lower_decomposition=lower, upper_decomposition=upper)


def _on_range(lower: Bifunction, n: int) -> Parts | None:
    """For a singular lower level under a huge penalty. The form is dense, so a sparse level keeps its own."""
    linear = parts_of(lower).linear
    if not linear or (n >= SPARSE_FLOW_FROM and sparse_sum(linear) is not None):
        return None
    return range_form(lower, n)


def _for_products(statement: Statement) -> Statement:
    """The statement in the form that is quickest to multiply by."""

    def pack() -> Statement | None:
        levels = packed_where_sparse((statement.lower, statement.upper))
        return levels and dataclasses.replace(statement, lower=levels[0], upper=levels[1])

    return remember(statement, "packed", pack) or statement


def _may_factor(posed: Posed) -> bool:
    """Whether sparse factors pay, for a level that has them."""
    return posed.dim >= SPARSE_FLOW_FROM and posed.statement.domain._is_nearly_separable


def _for_a_plain_run(level: Bifunction, posed: Posed, method: Method) -> PyTree:
    """Dense factors serve every step. Sparse ones serve one, so they are for large problems or a constant step."""
    if not posed.statement.domain._whole_space:
        sparse = sparse_decomposition(level, [level]) if _may_factor(posed) else None
        bound = _norm_bound(level, posed)
        return sparse if bound is None else bound._replace(sparse=sparse)
    has_constant_steps = not any(names_in(each.shape) for each in schedules_in(method))
    sparse_pays = posed.dim > DENSE_LIMIT or (posed.dim >= _SPARSE_FROM and has_constant_steps)
    return sparse_decomposition(level, [level]) if sparse_pays else None


def _of_both(posed: Posed, own: Sequence[PyTree]) -> SparseDecomposition | None:
    """For sums of the two levels, where their `own` decompositions do not serve and Newton's method would."""
    statement = posed.statement
    if statement.upper is None or not _may_factor(posed):
        return None
    levels = statement.lower, statement.upper
    forms = [
        each if isinstance(each, Parts) else parts_of(level) for each, level in zip(own, levels, strict=True)
    ]
    with_matrix = [level for level, parts in zip(levels, forms, strict=True) if parts.linear]
    if not with_matrix or (len(with_matrix) == 1 and all(parts.isotropic for parts in forms)):
        return None
    return sparse_decomposition(statement, with_matrix)


def _norm_bound(level: Bifunction, posed: Posed) -> NormBound | None:
    """For a level and a domain that suit the projected gradient method."""
    if posed.dim < projected_gradient.SIZE_FROM or not posed.statement.domain._direct:
        return None
    parts = parts_of(level)
    if not (parts.linear and parts.affine and all(term.symmetric for _, term in parts.linear)):
        return None
    return NormBound(norm=_NORM_MARGIN * float(lipschitz(level, posed.region).value))


def _projector(constraints: Constraints, n: int) -> FactoredRows | OrthogonalFaces | None:
    found = factored(constraints, n)
    return OrthogonalFaces(found) if found and len(found.rows) and has_mixed_units(constraints, n) else found


def _shortcuts(posed: Posed, is_scheme: bool, has_bound: bool) -> Shortcuts | None:
    domain = posed.statement.domain
    n = posed.dim
    polyhedron = None
    if not domain._direct and domain._bounds is None:
        polyhedron = remember(domain, ("factored", n), lambda: _projector(domain._constraints(n), n))
    terms = [term for level in posed.statement.levels for _, term in parts_of(level).terms]
    first_order = is_scheme and (has_bound or any(map(dual_ascent.suits, terms)))
    return Shortcuts(polyhedron=polyhedron, first_order=first_order) if polyhedron or first_order else None


@Tiered
def _finite_outside(bifunction: Bifunction, lower: Array, upper: Array, start: Array) -> Array:
    """Whether the operator is finite just below the lower bounds, and just above the upper ones."""

    def beyond(bound: Array, side: int) -> Array:
        margin = 1e-300 + 1e-12 * (jnp.abs(bound) + largest(start))
        return jnp.where(jnp.isfinite(bound), bound + side * margin, start)

    values = jax.lax.map(bifunction._parts().forward, jnp.stack([beyond(lower, -1), beyond(upper, 1)]))
    return ~jnp.isnan(values).any()


def _edges(level: Bifunction | None, posed: Posed, is_transformed: bool) -> Edges:
    """The domain's bounds, if the level is not defined beyond them."""
    if level is None or not parts_of(level).nonlinear:
        return None
    constraints = posed.statement.domain._constraints(posed.dim)
    lower, upper = (np.float64(0) + each for each in (constraints.lower, constraints.upper))
    if namespace(lower, upper) is np and np.isinf(lower).all() and np.isinf(upper).all():
        return None
    defined = _finite_outside(level, lower, upper, posed.start)
    if is_transformed:
        return jnp.where(defined, -np.inf, lower), jnp.where(defined, np.inf, upper)
    return None if defined else (lower, upper)
