"""A method on its problem: all that a step reads, before it is known how the steps are taken."""

import dataclasses
import os
from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

import jax

from .._base.arrays import Array, Scalar
from .levels import Setting
from .method import Method

M = TypeVar("M", bound=Method)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Reading:
    """What a method of the user's own computes just now. Compiled code is kept under it."""

    key: Hashable
    # Whether it reads a traced value that is none of its arguments.
    reads_tracer: bool
    # Whether any of its resolvents or projections is on the problem's domain.
    meets_domain: bool

    def __reduce__(self) -> tuple[object, ...]:
        """A trace cannot be sent to another process, which needs only to tell it from the others."""
        return Reading, ((os.getpid(), hash(self.key)), self.reads_tracer, self.meets_domain)


class BoundMethod(NamedTuple, Generic[M]):
    # With the problem's constants filled in.
    method: M
    setting: Setting
    start: Array
    # The time at which its schedules are first read.
    first: Scalar
    # Whether the run is under a JAX transformation.
    is_transformed: bool
    # Whether the user has been told that the method or its steps do not suit the problem.
    is_doubted: bool
    # None for the package's own methods.
    reading: Reading | None = None
