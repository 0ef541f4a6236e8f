"""Which integrator steps a flow. The choice follows from the structure of its field, and never from its class."""

import functools
from typing import Any, Literal

import jax

from .._base.arrays import DENSE_LIMIT, remember
from .._jax.programs import equations
from .._jax.tracing import under_transform
from .._method.levels import Levels
from .._operators.parts import Parts
from .._problems.problems import Statement
from .._problems.scales import parts_of
from .._running.flow_stepper import FlowStepper
from .._running.loops import Frozen, Types, freeze, stand_ins, types_of
from .._running.setting import SPARSE_FLOW_FROM
from .bdf import BDF
from .jacobian_pattern import pattern_of, sparse_jacobian
from .kept_inverses import KeptInverses
from .resolvent_steps import ResolventSteps
from .sparse_factors import SparseFactors
from .switching import Switching

# Up to this many unknowns and multiplications, a new Jacobian at each step costs next to nothing.
_SMALL = 24
_CHEAP_JACOBIAN = 100_000
# For a matrix whose factors fill in, dense inverses are faster up to here.
_FILLED_FROM = 450
# A loop of unknown length has no reverse mode, and NumPy code has no cheap product with its Jacobian.
_OPAQUE = ("while", "pure_callback")


def with_integrator(stepper: FlowStepper, solver: Any) -> FlowStepper:
    """`stepper` has resolvent steps for an inclusion, and else Rodas4, which is right for a small flow."""
    if isinstance(stepper.integrator, ResolventSteps):
        if solver is not None:
            raise ValueError(
                f"With constraints or nonsmooth data, {type(stepper.flow).__name__} is an inclusion and not an "
                "ODE, so it moves by resolvent steps. Leave `solver` out."
            )
        return stepper
    if solver is not None:
        from .from_diffrax import adapted  # a script that does without Diffrax need not wait for it

        return stepper.replace(integrator=adapted(solver))
    if _has_exact_resolvent_on_range(stepper):
        return stepper.replace(integrator=ResolventSteps())
    n = len(stepper.start)
    statement = stepper.setting.statement
    if n <= _SMALL and n * _largest_array(statement) <= _CHEAP_JACOBIAN:
        return stepper
    frozen, data = freeze(stepper)
    kinks = _kinks(frozen, types_of(data))
    # BDF is unstable on an oscillation that fades slowly, which a flow of second order is made for.
    if stepper.flow.second_order:
        return stepper.replace(integrator=Switching(high_order=kinks == "none"))
    if kinks != "unknown":
        differentiable = Switching() if under_transform() else None
        # The code of a user's flow, which has a reading, may bend the field in any way.
        is_affine = stepper.reading is None and all(parts_of(level).affine for level in statement.levels)
        if (sparse := _sparse(stepper, frozen)) is not None:
            pattern, symmetric = sparse
            return stepper.replace(
                integrator=BDF(SparseFactors(symmetric), has_affine_pieces=is_affine), pattern=pattern
            )
        if n <= DENSE_LIMIT:
            return stepper.replace(
                integrator=BDF(KeptInverses(), has_affine_pieces=is_affine), differentiable=differentiable
            )
    return stepper.replace(integrator=Switching())


def _has_exact_resolvent_on_range(stepper: FlowStepper) -> bool:
    """A huge penalty on a singular level drowns the identity in Newton's matrix, but not in this resolvent."""
    lower = stepper.setting.lower_decomposition
    if not (isinstance(lower, Parts) and lower.decomposed) or stepper.reading is not None:
        return False
    upper = stepper.setting.statement.upper
    parts = Parts() if upper is None else parts_of(upper)
    return hasattr(stepper.flow, "_implicit") and parts.affine and parts.isotropic and not parts.linear


def _largest_array(statement: Statement) -> int:
    def find() -> int:
        return max((getattr(leaf, "size", 1) for leaf in jax.tree.leaves(statement.levels)), default=1)

    return remember(statement, "largest array", find)


@functools.lru_cache(maxsize=128)
def _kinks(frozen: Frozen, types: Types) -> Literal["none", "box", "unknown"]:
    """Those of the field's resolvents. They are known if each is a closed form that at most clips to a box."""
    ledgers = []

    def field(data: list[Any]) -> Any:
        stepper: Any = frozen.thaw(data)
        t = stepper._limits.since
        levels = Levels(stepper.setting)
        ledgers.append(levels._ledger)
        return stepper.flow.field(levels, t, stepper.flow.initial_state(levels, t, stepper.start))

    traced = jax.make_jaxpr(field)(stand_ins(types))
    is_opaque = any(each.primitive.name in _OPAQUE for each in equations(traced.jaxpr))
    if is_opaque or ledgers[0].has_other_kinks:
        return "unknown"
    return "box" if ledgers[0].free else "none"


def _sparse(stepper: FlowStepper, frozen: Frozen) -> Any:
    """The factors are on the host, one set for each run, so `jax.vmap` and the like must do without."""
    statement = stepper.setting.statement
    n = len(stepper.start)
    if (
        n < SPARSE_FLOW_FROM
        or under_transform()
        or jax.eval_shape(stepper.flow.initial, stepper.start).size != n
    ):
        return None

    def find() -> Any:
        levels = [parts_of(each) for each in statement.levels]
        patterns: list[Any] = [pattern_of(parts, n) if parts.affine else None for parts in levels]
        if any(each is None for each in patterns):
            return None
        found = sparse_jacobian(stepper, sum(patterns[1:], patterns[0]))
        return None if found is None or (found[0].fills and n < _FILLED_FROM) else found

    return remember(statement, ("sparse jacobian", frozen), find)
