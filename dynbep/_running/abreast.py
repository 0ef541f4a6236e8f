"""Many runs as one, where they take their steps at the same times.

Their schedules and their grid are then computed once, and a product with a matrix serves them all.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import Array, PyTree, Scalar
from .._jax.frozen import Data, Frozen, Types, freeze, stand_ins, types_of
from .._jax.tracing import without_collector
from .failures import ABREAST
from .layout import TIME, Row, Saved
from .loops import calls_host, strong
from .reports import Report
from .stepper import Stepper


class Layout(NamedTuple):
    """Which arrays have an entry for each run: of their data, and of their carry."""

    runs: int
    data: tuple[bool, ...]
    carry: tuple[bool, ...]


def _mapped(
    function: Callable[[Stepper, PyTree], PyTree],
    frozen: Frozen,
    varying: tuple[bool, ...],
    in_axes: PyTree,
    out_axes: PyTree,
) -> Callable[[Data, PyTree], PyTree]:
    data_axes = [0 if flag else None for flag in varying]
    return jax.vmap(
        lambda data, carry: function(frozen.thaw(data), carry), (data_axes, in_axes), out_axes, ABREAST
    )


class Abreast(Stepper[PyTree]):
    """Each of its rows has those of all runs as its x, and its report has theirs as its `further` numbers."""

    # Its varying data have a leading axis.
    runs: Stepper
    layout: Layout = dataclasses.field(metadata={"static": True})
    # The structure of a carry, and the width of one run's row.
    structure: PyTree = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def cost(self) -> float:
        """Its `size` counts all runs as one problem, whose step would cost the square of that."""
        return self.runs.cost / self.layout.runs

    @property
    def _axes(self) -> PyTree:
        return self.structure.unflatten([0 if flag else None for flag in self.layout.carry])

    def _each(self, function: Callable[[Stepper, PyTree], PyTree], carry: PyTree, out_axes: PyTree) -> PyTree:
        frozen, data = freeze(self.runs)
        in_axes = None if carry is None else self._axes
        return _mapped(function, frozen, self.layout.data, in_axes, out_axes)(data, carry)

    def begin(self) -> PyTree:
        return self._each(lambda run, _: strong(run.begin()), None, self._axes)

    def advance(self, carry: PyTree) -> PyTree:
        return self._each(lambda run, carry: strong(run.advance(carry)), carry, self._axes)

    def observe(self, carry: PyTree, t: jax.Array) -> Row:
        rows = self._each(lambda run, carry: run.observe(carry, t).packed(), carry, 0)
        return Row(t=rows[0, TIME], work=jnp.zeros(()), speed=jnp.zeros(()), saved=_as_saved(rows))

    def sample_row(self) -> Saved:
        return _as_saved(jnp.zeros((self.layout.runs, self.width)))

    def report(self, carry: PyTree, rows_saved: Scalar) -> Report:
        reports = self._each(lambda run, carry: run.report(carry, rows_saved).packed(), carry, 0)
        return Report.unpacked(reports[0], len(self.start))._replace(further=reports.ravel())

    def read_failed_step(self, carry: PyTree) -> None:
        """There is nothing to read, since each run is then made again alone."""


def _as_saved(rows: Array) -> Saved:
    return Saved(x=rows, y=None, velocity=None, average=None, state=None)


@functools.lru_cache(maxsize=64)
@without_collector()
def _differences(frozen: Frozen, types: Types, varying: tuple[bool, ...]) -> PyTree:
    """A carry with a flag for each array: whether it comes to differ between the runs. None if nothing does."""
    found = [None]
    shown = jax.custom_batching.custom_vmap(lambda carry: carry)

    @shown.def_vmap
    def _(count: int, flags: list[PyTree], carry: PyTree) -> tuple[PyTree, PyTree]:
        found.append(flags[0])
        return carry, flags[0]

    def stepped(run: Stepper, _: None) -> PyTree:
        return shown(lax.fori_loop(0, 2, lambda _, carry: strong(run.advance(carry)), strong(run.begin())))

    two = tuple(((2,) * flag + shape, dtype) for (shape, dtype), flag in zip(types, varying, strict=True))
    jax.eval_shape(_mapped(stepped, frozen, varying, None, 0), stand_ins(two), None)
    return found[-1]


def _flags(stepper: Stepper, varying: tuple[bool, ...]) -> PyTree:
    return _differences(stepper.among_others().frozen, types_of(stepper.data), varying)


def can_go_abreast(stepper: Stepper, varying: tuple[bool, ...]) -> bool:
    """For runs like this one, which differ in the `varying` arrays of its data.

    An event or an inner solver makes the time or the status depend on the path, and then they cannot.
    """
    if not (stepper.has_fixed_steps and any(varying)) or calls_host(stepper.frozen, types_of(stepper.data)):
        return False
    flags = _flags(stepper, varying)
    return flags is not None and not (flags.t or flags.code or flags.effort)


def abreast(stepper: Stepper, varying: tuple[bool, ...], data: Data, count: int) -> Abreast:
    flags, structure = jax.tree.flatten(_flags(stepper, varying))
    return Abreast(
        setting=stepper.setting,
        start=stepper.start,
        stop=None,
        keeps=stepper.keeps,
        reading=None,
        runs=stepper.frozen.thaw(data).among_others(),
        layout=Layout(runs=count, data=varying, carry=tuple(flags)),
        structure=structure,
        width=Row.width(stepper.packing),
    )
