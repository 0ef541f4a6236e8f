"""A method of the user's own is read anew at each call, since the variables that its code reads can change."""

import contextlib
import inspect
import traceback
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from .._base.outcomes import warn
from .._jax.programs import equations, fingerprint, is_repeatable, numbers_in
from .._jax.tracing import is_traced
from .._method.ledgers import ON_DOMAIN
from .._method.method import Method, is_ours
from .loops import freeze
from .stepper import Stepper

S = TypeVar("S", bound=Stepper)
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


class Reading(NamedTuple):
    """What a method computes just now. Compiled code is kept under it."""

    key: Hashable
    # Whether it reads a traced value that is none of its arguments.
    reads_tracer: bool
    # Whether any of its resolvents or projections is on the problem's domain.
    meets_domain: bool


def is_own(method: Any) -> bool:
    """Whether any of its code is the user's. A discretization holds the flow that it steps along."""
    inner = getattr(method, "flow", None)
    return not is_ours(type(method)) or (isinstance(inner, Method) and is_own(inner))


def _author(method: Any) -> Any:
    """The user's flow inside one of our discretizations, or else the method itself."""
    return getattr(method, "flow", method) if is_ours(type(method)) else method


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


def with_reading(stepper: S, method: Method) -> S:
    if not is_own(method):
        return stepper
    frozen, data = freeze(stepper)

    def read() -> Any:
        return jax.make_jaxpr(lambda data: frozen.thaw(data).rehearse())(data)

    def drawn(traced: Any) -> Hashable:
        return numbers_in(traced.jaxpr, traced.consts)

    with explaining(method):
        traced = read()
    reading = Reading(
        key=fingerprint(traced),
        reads_tracer=is_traced(traced.consts),
        meets_domain=any(ON_DOMAIN in str(each.source_info.name_stack) for each in equations(traced.jaxpr)),
    )
    if not reading.reads_tracer and not is_repeatable(drawn(traced), lambda: drawn(read())):
        warn(
            f"{type(method).__name__} computes something else each time that it is read, as it would with NumPy's "
            "random numbers. It is compiled once, so every step would use the same draw. Take the draws from "
            "jax.random, with a key such as jax.random.fold_in(jax.random.key(0), n.astype(int))."
        )
    return stepper.replace(reading=reading)
