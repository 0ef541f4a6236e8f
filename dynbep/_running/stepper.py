"""What the driver needs from a running flow or scheme."""

import abc
import dataclasses
from typing import Any, Self, dataclass_transform

import jax

from .._base.arrays import Array, Scalar
from .._jax.callables import UserFunction
from .._method.levels import Setting
from .layout import Keeps, Row, Saved
from .reports import Report


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,))
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Stepper(abc.ABC):
    """A method bound to a problem and a start.

    Its carry, the state of its loop, has `t`, `code` and `effort`: the attempts so far, each weighed by its cost.
    """

    setting: Setting
    start: Array
    stop: UserFunction | None
    keeps: Keeps = dataclasses.field(metadata={"static": True})
    # Stands for the code of a method of the user's own, so that changed code is compiled anew.
    reading: Any = dataclasses.field(default=None, metadata={"static": True})

    def __init_subclass__(cls) -> None:
        # An Equinox module takes a tenth of a millisecond to make, and a small run only ten times that.
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls))

    @property
    def cost(self) -> float:
        """Of an attempt, where 1 stands for one that may take a Jacobian or run an inner solver."""
        return 1.0

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @abc.abstractmethod
    def begin(self) -> Any:
        """The carry before anything is done."""

    @abc.abstractmethod
    def advance(self, carry: Any) -> Any:
        """One attempt at a step. It knows nothing of the times to save, so they cannot change the run."""

    @abc.abstractmethod
    def observe(self, carry: Any, t: jax.Array) -> Row:
        """The row at a time within the last step."""

    @abc.abstractmethod
    def sample_row(self) -> Saved:
        """Something with the shapes of a row's parts, from levels that solve nothing."""

    @abc.abstractmethod
    def report(self, carry: Any, rows_saved: Scalar) -> Report:
        """Where the run stands."""

    @abc.abstractmethod
    def read_failed_step(self, carry: Any) -> None:
        """Call the method where it failed, one operation at a time, so that JAX's switches can name the line."""

    @abc.abstractmethod
    def rehearse(self) -> Any:
        """Call each of the method's own functions once, on levels that solve nothing."""
