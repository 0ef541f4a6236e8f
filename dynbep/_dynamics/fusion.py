"""Ask XLA to compile a whole loop as one kernel.

On a CPU, XLA runs each operation of a loop's body as a task of its own, which for small problems
costs several times the arithmetic. It makes one kernel only of the very smallest loops, and marks
those with an attribute. We set that attribute ourselves, where every operation is of a kind that
such a kernel can hold. Without it, the same numbers come more slowly.

The attribute is XLA's own business, so it is set only for the jaxlib that needs it and that it is
tested with. Newer ones make such kernels by themselves.
"""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree

_WANTED = jaxlib.__version__.startswith("0.10.")
# For each `jax.jit` around `fused`, so that XLA puts no kernels of its own inside ours.
COMPILER_OPTIONS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"} if _WANTED else None

_PLAIN = frozenset(
    """abs add add_any and argmax broadcast_in_dim clamp closed_call concatenate convert_element_type
    copy cos custom_jvp_call custom_linear_solve custom_root div dot_general dynamic_slice dynamic_update_slice
    eq exp ge gt integer_pow iota is_finite jit le log log1p lt max min mul ne neg nondifferentiable not or pad
    pow reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rsqrt scan select_n sign sin slice split
    sqrt square squeeze stack stop_gradient sub tanh transpose while""".split()  # noqa: SIM905
)
# Larger arrays gain more from XLA's threads and library kernels than they lose to its overhead.
_LARGEST = 70_000


def _is_plain(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _PLAIN or any(variable.aval.size > _LARGEST for variable in equation.invars):
            return False
        inner = list(jaxprs_in_params(equation.params))
        if name in ("custom_linear_solve", "custom_root"):
            inner = [equation.params["jaxprs"].solve.jaxpr]
        if not all(map(_is_plain, inner)):
            return False
    return True


def fused(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for use under `jax.jit`."""
    if not _WANTED or jax.default_backend() != "cpu":
        return function(*args)
    compiled = jax.jit(function)
    if not _is_plain(compiled.trace(*args).jaxpr.jaxpr):
        return compiled(*args)
    # One argument, which is certainly read: XLA aborts on a kernel with a parameter that it has optimised away.
    flat, unflatten = ravel_pytree(args)
    result = jax.jit(lambda flat: compiled(*unflatten(flat)))(flat)
    first, *others = jax.tree.leaves(result)
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(result), [first, *others])
