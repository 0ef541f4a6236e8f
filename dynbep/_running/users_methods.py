"""A method of the user's own is read anew at each call, since the variables that its code reads can change."""

import contextlib
import inspect
import traceback
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax

from .._base.arguments import holds_tracers
from .._base.arrays import PyTree
from .._base.outcomes import warn
from .._jax.frozen import Data, freeze
from .._jax.programs import fingerprint, is_repeatable, numbers_in
from .._method.bound import BoundMethod, Reading
from .._method.ledgers import Rehearsal
from .._method.method import Method, is_ours
from .._problems.scales import parts_of

M = TypeVar("M", bound=Method)
# A method with one of these would else start from another state than its author meant.
_FORMER_HOOKS = {"initial_state": "initial(self, x, levels, t)", "initial_memory": "init(self, levels, x, n)"}
# The first kind that fits is taken.
_REMEDIES: dict[type[Exception], tuple[str, str]] = {
    jax.errors.TracerBoolConversionError: (
        "has a Python `if`, `while`, `min` or `max` on a value that changes during the run",
        "Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum, from jax.numpy, or jax.lax.while_loop.",
    ),
    jax.errors.TracerArrayConversionError: (
        "calls NumPy or SciPy on a value that changes during the run",
        "Use the function of the same name from jax.numpy, such as jnp.linalg.norm for np.linalg.norm.",
    ),
    jax.errors.TracerIntegerConversionError: (
        "indexes a Python list or counts a loop with a value that changes during the run",
        "Index a jax.numpy array, as in jnp.asarray(table)[n.astype(int)], or use jax.lax.fori_loop.",
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "picks entries by a condition that changes during the run",
        "Write jnp.where(condition, a, b), from jax.numpy.",
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a plain number, as `float` and the `math` module do, of a value that changes during the run",
        "Use jax.numpy, such as jnp.sqrt for math.sqrt, and leave `float` out.",
    ),
}


def is_users(method: Method) -> bool:
    """Whether any of its code is the user's. One of ours may be made from theirs."""
    return not is_ours(type(_author(method)))


def _author(method: Method) -> Method:
    """The user's method inside ours, or else the method itself."""
    return _author(method._wrapped) if is_ours(type(method)) and method._wrapped is not None else method


def _place(error: BaseException, method: Method) -> str:
    """The last line of the method's own file that the error passed through."""
    owner = _author(method)
    codes = (each for cls in type(owner).__mro__ if not is_ours(cls) for each in vars(cls).values())
    files = {inspect.unwrap(each).__code__.co_filename for each in codes if inspect.isfunction(each)}
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
    if not own:
        return ""
    return f", in `{own[-1].name}` at line {own[-1].lineno}" + (f" ({own[-1].line})" if own[-1].line else "")


@contextlib.contextmanager
def explaining(method: Method) -> Iterator[None]:
    """JAX's errors about tracers, in the words of someone who writes a method."""
    try:
        yield
    except tuple(_REMEDIES) as error:
        mistake, remedy = next(words for kind, words in _REMEDIES.items() if isinstance(error, kind))
        raise TypeError(
            f"{type(_author(method)).__name__} {mistake}{_place(error, method)}. A method is "
            f"compiled once for all steps, so x, t and n have no values yet. {remedy}"
        ) from None


def with_reading(
    bound: BoundMethod[M], method: Method, rehearse: Callable[[BoundMethod[M], Rehearsal], PyTree]
) -> BoundMethod[M]:
    """`method` is the one to name in a message."""
    if not is_users(method):
        return bound
    for hook, remedy in _FORMER_HOOKS.items():
        if hasattr(_author(method), hook):
            raise TypeError(
                f"{type(_author(method)).__name__} has `{hook}`, which no run calls. Write `{remedy}`."
            )
    frozen, data = freeze(bound)
    found: dict[str, bool] = {}

    def rehearsal(data: Data) -> PyTree:
        thawed = frozen.thaw(data)
        ledger = Rehearsal()
        result = rehearse(thawed, ledger)
        kinks = parts_of(thawed.setting.statement.lower).kinks if thawed.setting.takes_apart else ()
        found["meets_domain"] = ledger.meets_domain
        found["takes_kinks"] = all(
            any(term.function is each for each in ledger.functions) for _, term in kinks
        )
        return result

    def numbers() -> Hashable:
        again = jax.make_jaxpr(lambda data: rehearsal(data))(data)
        return numbers_in(again.jaxpr, again.consts)

    with explaining(method):
        traced = jax.make_jaxpr(rehearsal)(data)
    if not found["takes_kinks"]:
        raise ValueError(
            f"`lower` is not smooth, and no backward step of {type(_author(method)).__name__} takes its nonsmooth "
            "term h. Write `levels.upper.resolvent(x, step, penalty)`, the resolvent of g + penalty·h, or "
            "`levels.lower.project(x, c)`, the prox of c·h."
        )
    reads_tracer = holds_tracers(traced.consts)
    if not reads_tracer and not is_repeatable(numbers_in(traced.jaxpr, traced.consts), numbers):
        warn(
            f"{type(method).__name__} computes something else each time that it is read, as it would with NumPy's "
            "random numbers. It is compiled once, so every step would use the same draw. Take the draws from "
            "jax.random with a scheme's `state.key`, or write a flow's `diffusion`."
        )
    return bound._replace(reading=Reading(fingerprint(traced), reads_tracer, found["meets_domain"]))
