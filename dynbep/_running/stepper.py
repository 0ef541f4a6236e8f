"""What the driver needs from a running flow or scheme, and the compiled loops that it runs them in."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import EPS, Array
from .._numerics.fusion import jit_with_kernel
from .._outcomes import Status
from .layout import Packing, Saved, as_real
from .trajectory import STATUSES

RUNNING = -1
# A saved row begins with this many numbers: the time, the work and the speed.
HEAD = 3
# Beyond this, a run has diverged. Its square is still a float.
HUGE = 1e100
# A run that fails after growing by this factor has diverged, whatever broke first.
_GROWN = 1e10
_FIRST_STEP = 1e-3
# A step that would leave less than this share of the way is stretched to the end.
SLIVER = 1e-3


class Limits(NamedTuple):
    """Of a flow's run."""

    since: Array
    until: Array
    rtol: Array
    atol: Array
    max_steps: Array
    max_step: Array

    @property
    def first_step(self) -> Array:
        return _FIRST_STEP * (1 + _FIRST_STEP * self.since)

    def end_of_step(self, t: Array, wanted: Array, jumps: Array) -> tuple[Array, Any]:
        """Where a step from t ends, and the times between the jumps around it."""
        end = self.until
        window = None
        if jumps is not None:
            passed = jumps <= t
            before = jnp.max(jnp.where(passed, jumps, -np.inf))
            after = jnp.min(jnp.where(passed, np.inf, jumps))
            end = jnp.minimum(end, after)
            margin = 8 * EPS * (1 + jnp.abs(t))
            window = before + margin, after * (1 - 8 * EPS) - margin
        wanted = jnp.where(wanted > end - SLIVER * (end - t), end, wanted)
        return lax.stop_gradient((jnp.minimum(wanted, t + self.max_step), window))


def code_of(status: Status) -> int:
    return STATUSES.index(status)


def size_of(x: Array) -> Array:
    """One pass over x that shows both growth and NaN."""
    return jnp.sum(jnp.abs(lax.stop_gradient(x)))


def failure_code(size: Array, size_before: Array, start: Array, inner_ok: Array) -> Array:
    """Why a step between points of these sizes ends the run, or RUNNING."""
    code = jnp.where(jnp.isnan(size), code_of(Status.NOT_FINITE), code_of(Status.DIVERGED))
    code = jnp.where(inner_ok, code, code_of(Status.INNER_SOLVER_FAILED))
    code = jnp.where(size_before > _GROWN * (1 + size_of(start)), code_of(Status.DIVERGED), code)
    return jnp.where((size < HUGE) & inner_ok, RUNNING, code)


def has_collapsed(t: Array, h: Array) -> Array:
    return ~(h > 4 * EPS * jnp.maximum(t, 1e-12))


def step_code(
    size: Array, size_before: Array, start: Array, inner_ok: Array, collapsed: Array, is_last: Array
) -> Array:
    """`failure_code` for a flow, whose step can also collapse, or be the last that is allowed."""
    code = failure_code(size, size_before, start, inner_ok)
    code = jnp.where((code == RUNNING) & collapsed, code_of(Status.STEP_SIZE_COLLAPSED), code)
    return jnp.where((code == RUNNING) & is_last, code_of(Status.MAX_STEPS), code)


class Summary(NamedTuple):
    """Where a run stands."""

    t: Array
    code: Array
    steps: Array
    rejected_steps: Array
    operator_calls: Array
    resolvent_calls: Array
    slope: Array
    residual: Array
    # The speed at the start, where only the first step shows it.
    first_speed: Array = -1.0
    stop_was_nan: Array = False


@dataclass_transform(frozen_default=True)
class Stepper(abc.ABC):
    """A method bound to a problem and a start. Its `carry` has the fields `t`, `code` and `attempts`.

    A subclass has the static fields `keeps`, and `reading`, which stands for the code of a method of the user's own.
    """

    def __init_subclass__(cls) -> None:
        # An Equinox module takes a tenth of a millisecond to make, and a small run only ten times that.
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    @abc.abstractmethod
    def begin(self) -> Any:
        """The carry before anything is done."""

    @abc.abstractmethod
    def advance(self, carry: Any) -> Any:
        """One attempt at a step. It knows nothing of the times to save, so they cannot change the run."""

    @abc.abstractmethod
    def observe(self, carry: Any, t: Array) -> Array:
        """The row at a time within the last step: t, the work and the speed, and then a packed `Saved`."""

    @abc.abstractmethod
    def sample_row(self) -> Saved:
        """Something with the shapes of a row's parts, from levels that solve nothing."""

    @abc.abstractmethod
    def summarize(self, carry: Any) -> tuple[Summary, Array]:
        """The summary, and the average so far."""

    @abc.abstractmethod
    def rehearse(self) -> Any:
        """Call each of the method's own functions once, on levels that solve nothing."""


def report_of(stepper: Stepper, carry: Any) -> Array:
    summary, average = stepper.summarize(carry)
    return jnp.concatenate([jnp.array(summary, dtype=float), average])


class _Filling(NamedTuple):
    carry: Any
    rows: Array
    done: Array
    # Whether the last row fell short of its target. It is then the point reached, and ends the stretch.
    fell_short: Array


def _fill(stepper: Stepper, carry: Any, plan: Array) -> tuple[Any, Array, Array]:
    """Save a row at each target, until they or the budget run out. The row after those is the point reached.

    `plan` is (budget, count, every, *targets). With `every`, each step on the way to the first target is saved.
    """
    budget = plan[0]
    count = plan[1]
    every = plan[2] > 0
    targets = plan[3:]
    deadline = carry.attempts + budget

    def save_next(filling: _Filling) -> _Filling:
        target = lax.dynamic_index_in_dim(targets, jnp.where(every, 0, filling.done), keepdims=False)

        def is_behind(carry: Any) -> Array:
            return jnp.where(every, carry.t <= filling.carry.t, carry.t < target)

        def must_step(carry: Any) -> Array:
            can_step = (carry.code == RUNNING) & (carry.attempts < deadline)
            return is_behind(carry) & (carry.t < target) & can_step

        carry = lax.while_loop(must_step, stepper.advance, filling.carry)
        row = stepper.observe(carry, jnp.minimum(target, carry.t))
        return _Filling(
            carry=carry,
            rows=lax.dynamic_update_index_in_dim(filling.rows, row, filling.done, 0),
            done=filling.done + ~is_behind(carry),
            fell_short=is_behind(carry),
        )

    width = jax.eval_shape(lambda: stepper.observe(carry, carry.t)).shape[0]
    empty = _Filling(carry=carry, rows=jnp.zeros((len(targets), width)), done=0, fell_short=False)
    filled = lax.while_loop(lambda each: (each.done < count) & ~each.fell_short, save_next, empty)
    report = jnp.concatenate([jnp.array([filled.done], dtype=float), report_of(stepper, filled.carry)])
    return filled.carry, filled.rows, report


class Frozen(NamedTuple):
    """The hashable part of a stepper. Flattening it once spares every later call that work."""

    structure: Any
    fixed: tuple[Any, ...]

    def thaw(self, data: list[Any]) -> Stepper:
        values = iter(data)
        return self.structure.unflatten([next(values) if leaf is None else leaf for leaf in self.fixed])


def freeze(stepper: Stepper) -> tuple[Frozen, list[Any]]:
    leaves, structure = jax.tree.flatten(stepper)
    moving = [isinstance(leaf, np.ndarray | float | np.generic | jax.Array) for leaf in leaves]
    fixed = tuple(None if flag else leaf for leaf, flag in zip(leaves, moving, strict=True))
    # A Python float and a NumPy one would otherwise compile separately.
    data = [
        np.float64(leaf) if type(leaf) is float else leaf
        for leaf, flag in zip(leaves, moving, strict=True)
        if flag
    ]
    return Frozen(structure, fixed), data


@functools.lru_cache(maxsize=256)
def _packing(frozen: Frozen, types: tuple[Any, ...]) -> Packing:
    data = [jax.ShapeDtypeStruct(*each) for each in types]
    return Packing.of(jax.eval_shape(lambda data: as_real(frozen.thaw(data).sample_row()), data))


def packing_of(stepper: Stepper) -> Packing:
    frozen, data = freeze(stepper)
    return _packing(frozen, tuple((leaf.shape, leaf.dtype) for leaf in data))


def strong(carry: Any) -> Any:
    """Without weak types, which would make the second chunk compile again."""
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), carry)


@functools.partial(jax.jit, static_argnums=0)
def begin(frozen: Frozen, data: list[Any]) -> Any:
    return strong(frozen.thaw(data).begin())


@functools.partial(jax.jit, static_argnums=0)
def _stretch(frozen: Frozen, data: list[Any], carry: Any, plan: Array) -> tuple[Any, Array, Array]:
    return _fill(frozen.thaw(data), carry, plan)


@jit_with_kernel
def chunk(kernel: Any, frozen: Frozen, data: list[Any], carry: Any, plan: Array) -> tuple[Any, Array, Array]:
    """One stretch of a run: the carry, the rows saved, and (rows done, summary, average)."""
    carry, rows, report = kernel(_stretch, frozen, data, carry, plan)
    return strong(carry), rows, report


@functools.partial(jax.jit, static_argnums=0)
def _whole_run(frozen: Frozen, data: list[Any], plan: Array) -> tuple[Array, Array]:
    return _fill(frozen.thaw(data), begin(frozen, data), plan)[1:]


@jit_with_kernel
def batch(
    kernel: Any, layout: tuple[Frozen, tuple[bool, ...]], data: list[Any], plans: Array
) -> tuple[Array, Array]:
    """Whole runs, one for each plan and each row of the data that `layout` flags as varying.

    They run one after another inside the call. Under `vmap` each would wait at every saved point for
    the slowest, and small problems would lose their single kernel.
    """
    frozen, varying = layout

    def run_one(own: tuple[list[Any], Array]) -> tuple[Array, Array]:
        values = iter(own[0])
        mixed = [next(values) if flag else leaf for leaf, flag in zip(data, varying, strict=True)]
        return kernel(_whole_run, frozen, mixed, own[1])

    return lax.map(run_one, ([leaf for leaf, flag in zip(data, varying, strict=True) if flag], plans))
