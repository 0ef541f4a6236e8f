"""The base class of flows."""

import abc
from typing import ClassVar

from jax import Array

from .._base.arrays import PyTree, Scalar
from .._problems.structure import Structure
from .levels import Levels
from .method import Method

_OPTIONAL_HOOKS = ("reported", "backward", "event", "after_event", "diffusion")
# A share of 1 + t that moves no state by a rounding.
_INSTANT = 1e-24


class Flow(Method):
    """A differential equation for x(t). A subclass declares its parameters and writes `field`.

    With `backward` it is the inclusion ż ∈ field(t, z) − M(t, z). With `event` it has restarts or impacts.

    Attributes
    ----------
    second_order : bool
        Whether the velocity ẋ is saved beside x. Such a flow also gets an integrator that suits oscillations.
    """

    second_order: ClassVar[bool] = False
    _clock: ClassVar[str] = "t"

    @abc.abstractmethod
    def field(self, levels: Levels, t: Array, x: PyTree) -> PyTree:
        """The derivative of the state `x` at time `t`, from the problem's `levels`."""

    def initial(self, x: Array) -> PyTree:
        """The first state, for the start `x`: x followed by any further variables, as a tuple or as one vector.

        Further arguments named `levels` and `t` get the levels and the first time.
        """
        return x

    def reported(self, levels: Levels, t: Array, state: PyTree) -> PyTree:
        """The x to report for this `state` at time `t`, from the `levels`. None takes its first entries."""
        return None

    def auxiliary(self, levels: Levels, t: Array, x: PyTree) -> PyTree:
        """The y to save beside the state `x` at time `t`, from the `levels`: an array of any shape, or a tuple."""
        return None

    def backward(self, levels: Levels, t: Array, state: PyTree, h: Array) -> PyTree:
        """The resolvent of the set-valued part M at time `t`, from the `levels`: the z with z + `h`·M(z) ∋ `state`."""
        return state

    def event(self, levels: Levels, t: Array, state: PyTree) -> Scalar | None:
        """A number, from the `levels` and the `state` at time `t`. Where it falls through zero, `after_event` acts."""
        return None

    def after_event(self, levels: Levels, t: Array, state: PyTree) -> PyTree:
        """The state from which the run goes on, from the `levels` and the `state` at the event's time `t`."""
        return state

    def diffusion(self, levels: Levels, t: Array, state: PyTree) -> PyTree:
        """The factor on dW, in Itô's sense, from the `levels` and the `state` at time `t`.

        It has the state's shape for independent entries, or is a matrix with a row for each entry of the state.
        """
        return None

    def is_inclusion(self, problem: Structure) -> bool:
        """Whether the flow has a set-valued part on `problem`."""
        return "backward" in self._hooks

    def _confined(self, levels: Levels, t: Array, state: Array) -> Array:
        """The nearest state of an inclusion's domain, to which its resolvent tends as the step vanishes."""
        return self.backward(levels, t, state, _INSTANT * (1 + t))

    @property
    def _hooks(self) -> set[str]:
        """The optional ones that it has."""
        return {name for name in _OPTIONAL_HOOKS if getattr(type(self), name) is not getattr(Flow, name)}

    def default_horizon(self, problem: Structure) -> float:
        """The time to which `simulate` runs on `problem` unless it is told otherwise."""
        return 1e8
