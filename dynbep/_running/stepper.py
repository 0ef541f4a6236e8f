"""What the driver needs from a running flow or scheme."""

import abc
import dataclasses
import functools
import math
from typing import Generic, Protocol, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from .._base.arrays import Array, Count, Flag, Scalar
from .._integrators.jacobian_pattern import SPARSE_FLOW_FROM
from .._jax.frozen import Data, Frozen, Types, freeze, stand_ins, types_of
from .._method.bound import Reading
from .._method.draws import Randomness
from .._method.levels import Setting
from .._method.packing import Packing, as_real
from .failures import failure_code, shared_failure_code
from .layout import Keeps, Row, Saved
from .reports import Report
from .stopping import Stop

# A usual row holds up to about this many vectors of the size of x.
_POINTS_IN_A_ROW = 4


class Progress(Protocol):
    """What a loop reads of its carry, the state from one step to the next."""

    @property
    def t(self) -> Scalar: ...

    @property
    def code(self) -> Count: ...

    @property
    def effort(self) -> Scalar:
        """The attempts so far, each weighed by its cost."""


C = TypeVar("C", bound=Progress)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,))
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Stepper(abc.ABC, Generic[C]):
    """What the loop calls to begin, advance and observe a run. `C` is its carry: all that a step hands on."""

    setting: Setting
    start: Array
    stop: Stop | None
    keeps: Keeps = dataclasses.field(metadata={"static": True})
    reading: Reading | None
    randomness: Randomness | None = None
    # The whole state as one vector, for a run that goes on from another. Of a scheme, the memory.
    resumed: Array | None = None
    is_abreast: bool = dataclasses.field(default=False, metadata={"static": True})

    def __init_subclass__(cls) -> None:
        # An Equinox module takes a tenth of a millisecond to make, and a small run only ten times that.
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls))

    def __getstate__(self) -> dict[str, object]:
        """Without what it has cached, since a pytree's structure does not survive the way to another process."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def cost(self) -> float:
        """Of an attempt, where 1 stands for one that may take a Jacobian or run an inner solver."""
        return 1.0

    @property
    def controls_error(self) -> bool:
        return False

    @property
    def longest_stretch(self) -> float:
        """The most attempts between two reports."""
        return math.inf

    @property
    def may_call_host(self) -> bool:
        """For sparse factors, which no small problem has."""
        return len(self.start) >= SPARSE_FLOW_FROM

    @property
    def has_fixed_steps(self) -> bool:
        """Whether their times may be the same from every start, and with every seed."""
        return self.stop is None and not self.controls_error

    @property
    def counts_steps(self) -> bool:
        """Whether its time is a count of steps, all of which a sound run takes."""
        return False

    @functools.cached_property
    def _parted(self) -> tuple[Frozen[Self], Data]:
        return freeze(self)

    @property
    def frozen(self) -> Frozen[Self]:
        """All but its arrays, under which compiled code is kept."""
        return self._parted[0]

    @property
    def data(self) -> Data:
        """Its arrays, which are that code's arguments."""
        return self._parted[1]

    @functools.cached_property
    def packing(self) -> Packing:
        """The layout of a saved row."""
        return _packing_of(self.frozen, types_of(self.data))

    @property
    def blank_row(self) -> Saved:
        """Zeros with the shapes of what a row saves."""
        return self.packing.unpacked(np.zeros(self.packing.size))

    @property
    def size(self) -> int:
        """The number of unknowns, or what stands for it in sizing the stretches of a run with a large state."""
        return max(len(self.start), self.packing.size // _POINTS_IN_A_ROW)

    def among_others(self) -> Self:
        """As one of several runs abreast, with the same data."""
        return self.replace(is_abreast=True)

    def _failure_code(self, point: Array, size: Array, size_before: Scalar, inner_ok: Flag) -> Array:
        if self.is_abreast:
            return shared_failure_code(point, inner_ok)
        return failure_code(size, size_before, self.start, inner_ok)

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @abc.abstractmethod
    def begin(self) -> C:
        """The carry before anything is done."""

    @abc.abstractmethod
    def advance(self, carry: C) -> C:
        """One attempt at a step. It knows nothing of the times to save, so they cannot change the run."""

    @abc.abstractmethod
    def observe(self, carry: C, t: jax.Array) -> Row:
        """The row at a time within the last step."""

    @abc.abstractmethod
    def sample_row(self) -> Saved:
        """Something with the shapes of a row's parts, from levels that solve nothing."""

    @abc.abstractmethod
    def report(self, carry: C, rows_saved: Scalar) -> Report:
        """Where the run stands."""

    @abc.abstractmethod
    def read_failed_step(self, carry: C) -> None:
        """Call the method where it failed, one operation at a time, so that JAX's switches can name the line."""


@functools.lru_cache(maxsize=256)
def _packing_of(frozen: Frozen[Stepper], types: Types) -> Packing:
    return Packing.of(jax.eval_shape(lambda data: as_real(frozen.thaw(data).sample_row()), stand_ins(types)))
