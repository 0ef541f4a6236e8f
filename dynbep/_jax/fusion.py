"""Ask XLA to compile a whole loop as one kernel.

On a CPU, XLA runs each operation of a loop's body as a task of its own, which for small problems
costs several times the arithmetic. It makes one kernel only of the very smallest loops, and marks
those with an attribute. We set that attribute ourselves, where every operation is of a kind that
such a kernel can hold. Without it, the same numbers come more slowly.

A kernel cannot call a library. From jaxlib 0.12 on, one product of two matrices is enough for XLA to go back to
tasks without a word, so small loops form theirs through `dense`.

The attribute is XLA's own business, so it is set only for the releases that it is tested with.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.flatten_util import ravel_pytree

from .._base.arrays import Array, PyTree
from .devices import is_on_cpu
from .programs import equations
from .subexpressions import shared

IS_TESTED = jaxlib.__version__.startswith(("0.10.", "0.11.", "0.12."))
# These end the process on a kernel with a parameter that they have optimised away, such as an unused level's weight.
_ABORTS_ON_IDLE_PARAMETER = jaxlib.__version__.startswith(("0.10.", "0.11."))

# XLA would split each sum into blocks of 32, which is more to compile, and slower in a kernel.
_WHOLE_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# LLVM's level 3 makes a loop up to half as fast again as level 2, and takes a third longer to compile. That is worth it
# up to this many operations, as in a scheme, and would add seconds to a flow.
_SHORT = 1000
# Where the processor has them, they gain a flow a tenth. A scheme's short loop loses as much.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# A kernel cannot call the library that XLA would use for larger products and sums.
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}

_PLAIN = frozenset(
    """abs add add_any and argmax bitcast_convert_type broadcast_in_dim ceil clamp closed_call concatenate
    convert_element_type copy cos custom_jvp_call custom_linear_solve custom_root div dot_general dynamic_slice
    dynamic_update_slice eq exp expm1 floor ge gt integer_pow iota is_finite jit le log log1p lt max min mul ne neg
    nondifferentiable not optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum
    reshape rsqrt scan select_n shift_left shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack while xor""".split()  # noqa: SIM905
)
# The name scope of a `cond` of ours whose branches read many values. Others could hit the fault named below.
FUSIBLE_BRANCH = "fusible_branch"
# Larger arrays gain more from XLA's threads and library kernels than they lose to its overhead.
_LARGEST = 70_000
# A product with a vector is no quicker outside a kernel, so its matrix may be larger.
_LARGEST_MATRIX = 1_000_000
# These only carry an array along, or touch a part of it.
_ANY_SIZE = frozenset(["dynamic_slice", "dynamic_update_slice", "jit", "while"])


def _is_large(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _ANY_SIZE:
        return False
    sizes = sorted(variable.aval.size for variable in equation.invars)
    if name == "dot_general" and equation.outvars[0].aval.ndim == 1:
        return sizes[0] > _LARGEST or sizes[1] > _LARGEST_MATRIX
    return any(size > _LARGEST for size in sizes)


def _is_plain(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "call_hi_primitive" and type(equation.params.get("_prim")).__name__ == "CustomRoot":
            continue  # from JAX 0.12 on. The inner solver finds its root beforehand, and this only passes it on
        known = name in _PLAIN or (name == "cond" and FUSIBLE_BRANCH in str(equation.source_info.name_stack))
        if not known or _is_large(equation):
            return False
        inner = list(jaxprs_in_params(equation.params))
        if name in ("custom_linear_solve", "custom_root"):
            inner = [equation.params["jaxprs"].solve.jaxpr]
        if not all(map(_is_plain, inner)):
            return False
    return True


class _Unsuited(Exception):
    pass


def _as_one_kernel(longest: float, compiled: jax.stages.Wrapped, static: Hashable, *args: PyTree) -> PyTree:
    jaxpr = compiled.trace(static, *args).jaxpr.jaxpr
    if not _is_plain(jaxpr) or sum(1 for _ in equations(jaxpr)) > longest:
        raise _Unsuited
    if _ABORTS_ON_IDLE_PARAMETER:  # then one argument, which is certainly read
        flat, unflatten = ravel_pytree(args)
        result = jax.jit(lambda flat: shared(compiled, static, *unflatten(flat)))(flat)
    else:
        result, _ = jax.jit(lambda args: (shared(compiled, static, *args), args), keep_unused=True)(args)
    return _marked(result)


def _marked(result: PyTree) -> PyTree:
    """That of a jitted call, which is then one kernel."""
    first, *others = jax.tree.leaves(result)
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(result), [first, *others])


def split(vector: Array, sizes: list[int]) -> Sequence[Array]:
    """`lax.split` as one kernel. XLA would compile one for each piece."""
    pieces = jax.jit(lambda vector: jax.lax.split(vector, sizes))(vector)
    return _marked(pieces) if IS_TESTED and len(sizes) > 1 and is_on_cpu() else pieces


def jit_with_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Compile `function(kernel, static, data, *args)`, which passes its jitted loop to `kernel`.

    Where the loop cannot be one kernel, or XLA declines, it is compiled in the usual way.
    """
    if not IS_TESTED:
        return jax.jit(functools.partial(function, shared), static_argnums=0)

    def jitted(kernel: Callable[..., PyTree], level: int, options: dict[str, Any]) -> jax.stages.Wrapped:
        own = _WHOLE_SUMS | options | {"xla_backend_optimization_level": level}
        return jax.jit(functools.partial(function, kernel), static_argnums=0, compiler_options=own)

    usual = jitted(shared, 2, {})
    kernels = [
        jitted(functools.partial(_as_one_kernel, _SHORT), 3, _NO_LIBRARY_CALLS),
        jitted(functools.partial(_as_one_kernel, math.inf), 2, _NO_LIBRARY_CALLS | _WIDE_VECTORS),
    ]
    # For some code, how many of those have failed it.
    tried: dict[Hashable, int] = {}

    def call(static: Hashable, data: list[Array], *args: PyTree) -> PyTree:
        key = static, tuple(leaf.shape for leaf in data)
        while (place := tried.get(key, 0)) < len(kernels) and is_on_cpu():
            try:
                return kernels[place](static, data, *args)
            except _Unsuited:
                tried[key] = place + 1
            except jax.errors.JaxRuntimeError:
                tried[key] = len(kernels)
        return usual(static, data, *args)

    return call
