"""Which integrator steps a flow. The choice follows from the structure of its field, and from what it declares."""

import functools
from typing import TYPE_CHECKING, Literal, NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import DENSE_LIMIT, remember
from .._jax.frozen import Data, Frozen, Types, freeze, stand_ins, types_of
from .._jax.programs import equations
from .._method.bound import BoundMethod
from .._method.flow import Flow
from .._method.hooks import first_state
from .._method.ledgers import Ledger
from .._method.levels import Levels
from .._operators.parts import Parts
from .._problems.problems import Statement
from .._problems.scales import parts_of
from .bdf import BDF
from .integrator import Integrator
from .jacobian_pattern import SPARSE_FLOW_FROM, pattern_of, sparse_jacobian
from .kept_inverses import KeptInverses
from .resolvent_steps import ResolventSteps
from .rosenbrock import Rosenbrock
from .sparse_factors import SparseFactors, SparseJacobian
from .switching import Switching

if TYPE_CHECKING:
    import diffrax

# Up to this many unknowns and multiplications, a new Jacobian at each step costs next to nothing.
_SMALL = 24
_CHEAP_JACOBIAN = 100_000
# For a matrix whose factors fill in, dense inverses are faster up to here.
_FILLED_FROM = 450
# A loop of unknown length has no reverse mode, and NumPy code has no cheap product with its Jacobian.
_OPAQUE = ("while", "pure_callback")


class Choice(NamedTuple):
    integrator: Integrator
    # The one that takes its place for a derivative, if that is another.
    differentiable: Integrator | None = None
    # Where the Jacobian has entries, for an integrator that uses that.
    pattern: SparseJacobian | None = None


def choose_integrator(
    bound: BoundMethod[Flow], solver: "diffrax.AbstractSolver | None", is_inclusion: bool, until: float
) -> Choice:
    if solver is not None:
        from .from_diffrax import adapted  # a script that does without Diffrax need not wait for it

        return Choice(adapted(solver, bound.is_transformed))
    if is_inclusion:
        return Choice(ResolventSteps())
    n = len(bound.start)
    statement = bound.setting.statement
    rodas = Rosenbrock(reversible=bound.is_transformed)
    if n <= _SMALL and n * _largest_array(statement) <= _CHEAP_JACOBIAN:
        return Choice(rodas)
    frozen, data = freeze(bound)
    kinks, state_size = _survey(frozen, types_of(data))
    # BDF is unstable on an oscillation that fades slowly, which a flow of second order is made for.
    if bound.method.second_order:
        return Choice(Switching(rodas, high_order=kinks == "none"))
    if kinks != "unknown":
        # The code of a user's flow, which has a reading, or of a scheme may bend the field in any way.
        is_plain = bound.reading is None and bound.method._wrapped is None
        is_affine = is_plain and all(parts_of(level).affine for level in statement.levels)
        # Sparse factors are on the host, one set for each run, so `jax.vmap` and the like must do without.
        if state_size == n >= SPARSE_FLOW_FROM and not bound.is_transformed:
            sparse = remember(statement, ("sparse jacobian", frozen), lambda: _sparse(bound, until))
            if sparse is not None:
                pattern, symmetric = sparse
                return Choice(BDF(SparseFactors(symmetric), is_affine and kinks != "wall"), pattern=pattern)
        if n <= DENSE_LIMIT and kinks != "wall":
            return Choice(BDF(KeptInverses(), is_affine), Switching(rodas) if bound.is_transformed else None)
    return Choice(Switching(rodas))


def has_exact_resolvent_on_range(bound: BoundMethod[Flow]) -> bool:
    """A huge penalty on a singular level drowns the identity in Newton's matrix, but not in this resolvent."""
    lower = bound.setting.lower_decomposition
    if not (isinstance(lower, Parts) and lower.decomposed) or bound.reading is not None:
        return False
    upper = bound.setting.statement.upper
    parts = Parts() if upper is None else parts_of(upper)
    has_steps = "backward" in bound.method._hooks
    return has_steps and parts.affine and parts.isotropic and not parts.linear


def _largest_array(statement: Statement) -> int:
    def find() -> int:
        return max((getattr(leaf, "size", 1) for leaf in jax.tree.leaves(statement.levels)), default=1)

    return remember(statement, "largest array", find)


@functools.lru_cache(maxsize=128)
def _survey(
    frozen: Frozen[BoundMethod[Flow]], types: Types
) -> tuple[Literal["none", "box", "wall", "unknown"], int]:
    """The field's kinks, and the state's size. They are known if the resolvents only clip, to boxes or to walls."""
    ledgers = []

    def field(data: Data) -> jax.Array:
        bound = frozen.thaw(data)
        ledgers.append(Ledger())
        levels = Levels(bound.setting, ledgers[0])
        t = jnp.asarray(bound.first)
        return bound.method.field(levels, t, first_state(bound.method, levels, t, bound.start))

    traced, change = jax.make_jaxpr(field, return_shape=True)(stand_ins(types))
    is_opaque = any(each.primitive.name in _OPAQUE for each in equations(traced.jaxpr))
    (ledger,) = ledgers
    if is_opaque or ledger.has_other_kinks or 0 < ledger.walls < len(ledger.free):
        return "unknown", change.size
    return "wall" if ledger.walls else "box" if ledger.free else "none", change.size


def _sparse(bound: BoundMethod[Flow], until: float) -> tuple[SparseJacobian, bool] | None:
    n = len(bound.start)
    levels = [parts_of(each) for each in bound.setting.statement.levels]
    patterns = [found for parts in levels if parts.affine and (found := pattern_of(parts, n)) is not None]
    if len(patterns) < len(levels):
        return None
    sparse = sparse_jacobian(bound, until, sum(patterns[1:], patterns[0]))
    return None if sparse is None or (sparse[0].fills and n < _FILLED_FROM) else sparse
