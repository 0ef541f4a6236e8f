"""The compiled loops that run a stepper: a stretch of one run, or a batch of whole runs."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, Count, Flag, PyTree
from .._jax.bundles import Bundling
from .._jax.frozen import Data, Frozen, Types, stand_ins, types_of
from .._jax.programs import equations
from .._jax.tiers import tiered_loop
from .._jax.tracing import without_collector
from .layout import Row
from .reports import RUNNING, Plan
from .stepper import Progress, Stepper

T = TypeVar("T")


class _Filling(NamedTuple):
    carry: Progress
    rows: Array
    done: Count
    # Whether the last row fell short of its target. It is then the point reached, and ends the stretch.
    fell_short: Flag


def _fill(stepper: Stepper, carry: Progress, plan: Plan) -> tuple[Progress, Array, Array]:
    """Save rows until the plan's rows or attempts run out. The row after those is the point reached."""
    deadline = carry.effort + plan.attempts

    def save_next(filling: _Filling) -> _Filling:
        position = jnp.where(plan.saves_each_step, 0, filling.done)
        target = lax.dynamic_index_in_dim(plan.targets, position, keepdims=False)

        def is_behind(carry: Progress) -> Array:
            return jnp.where(plan.saves_each_step, carry.t <= filling.carry.t, carry.t < target)

        def must_step(carry: Progress) -> Array:
            can_step = (carry.code == RUNNING) & (carry.effort < deadline)
            return is_behind(carry) & (carry.t < target) & can_step

        carry = lax.while_loop(must_step, stepper.advance, filling.carry)
        row = stepper.observe(carry, jnp.minimum(target, carry.t)).packed()
        return _Filling(
            carry=carry,
            rows=lax.dynamic_update_index_in_dim(filling.rows, row, filling.done, 0),
            done=filling.done + ~is_behind(carry),
            fell_short=is_behind(carry),
        )

    width = Row.width(stepper.packing)
    empty = _Filling(carry=carry, rows=jnp.zeros((len(plan.targets), width)), done=0, fell_short=False)
    filled = lax.while_loop(lambda each: (each.done < plan.rows) & ~each.fell_short, save_next, empty)
    return filled.carry, filled.rows, stepper.report(filled.carry, filled.done).packed()


@functools.lru_cache(maxsize=256)
def calls_host(frozen: Frozen, types: Types) -> bool:
    """Whether a step does, as it would for sparse factors or a user's NumPy code."""
    traced = jax.make_jaxpr(lambda data: frozen.thaw(data).advance(begin(frozen, data)))(stand_ins(types))
    return any("callback" in each.primitive.name for each in equations(traced.jaxpr))


def strong(carry: T) -> T:
    """Without weak types, which would make the second stretch compile again."""
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), carry)


@functools.partial(jax.jit, static_argnums=0)
def begin(frozen: Frozen, data: Data) -> Progress:
    return strong(frozen.thaw(data).begin())


@functools.partial(jax.jit, static_argnums=0)
def _fill_frozen(frozen: Frozen, data: Data, carry: Progress, plan: Array) -> tuple[Progress, Array, Array]:
    return _fill(frozen.thaw(data), carry, Plan.unpacked(plan))


@functools.lru_cache(maxsize=256)
@without_collector()
def bundling_of(frozen: Frozen, types: Types) -> Bundling:
    """That of the carry, between two stretches."""
    return Bundling(begin.eval_shape(frozen, stand_ins(types)))


@tiered_loop
def stretch(
    kernel: Callable[..., PyTree], frozen: Frozen, data: Data, bundles: list[Array], plan: Array
) -> tuple[list[Array], Array, Array]:
    """One stretch of a run: the bundled carry, the rows saved, and the packed `Report`.

    The first one makes its own carry, so that a short run is a single call.
    """
    bundling = bundling_of(frozen, types_of(data))
    carry = lax.cond(
        Plan.unpacked(plan).is_first, lambda: begin(frozen, data), lambda: bundling.parted(bundles)
    )
    carry, rows, report = kernel(_fill_frozen, frozen, data, carry, plan)
    return strong(bundling.joined(carry)), rows, report


@functools.partial(jax.jit, static_argnums=0)
def _whole_run(frozen: Frozen, data: Data, plan: Array) -> tuple[Array, Array]:
    _, rows, report = _fill(frozen.thaw(data), begin(frozen, data), Plan.unpacked(plan))
    return rows, report


@tiered_loop
def batch(
    kernel: Callable[..., PyTree], layout: tuple[Frozen, tuple[bool, ...]], data: Data, plans: Array
) -> tuple[Array, Array]:
    """Whole runs, one for each plan and each row of the data that `layout` flags as varying.

    They run one after another inside the call. Under `vmap` each would wait at every saved point for
    the slowest, and small problems would lose their single kernel.
    """
    frozen, varying = layout

    def run_one(own: tuple[Data, Array]) -> tuple[Array, Array]:
        values = iter(own[0])
        mixed = [next(values) if flag else leaf for leaf, flag in zip(data, varying, strict=True)]
        return kernel(_whole_run, frozen, mixed, own[1])

    return lax.map(run_one, ([leaf for leaf, flag in zip(data, varying, strict=True) if flag], plans))
