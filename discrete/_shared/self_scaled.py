"""A base for the schemes that find their own step on the lower level."""

from typing import ClassVar

from jax import Array

from dynbep import Schedule, Scheme, parameter

# A step may grow to this multiple of the first, so that a constant operator cannot send it to infinity.
LONGEST = 1e6


class SelfScaled(Scheme):
    penalty: Schedule = parameter("G*n^0.75/L")
    lower_step: Schedule = parameter("1/L")
    adapts_step: ClassVar[bool] = True
    requires: ClassVar[tuple[str, ...]] = ("smooth", "monotone")

    def average_weight(self, when: Array) -> Array:
        """The step c/β at `when`, with the first c standing in for the one that the run finds."""
        return self.lower_step(1) / self.penalty(when)
