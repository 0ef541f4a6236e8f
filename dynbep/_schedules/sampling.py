"""Reading a schedule's callable: many times at once, or on the host from inside compiled code."""

import functools

import jax
import numpy as np

from .._base.arrays import Array
from .._jax.callables import UserFunction
from .._jax.differences import host_call
from .._jax.tiers import Tiered

# Times are read in blocks of one size, so that any number of them compiles once.
_BLOCK = 2048
# The step of a difference, as a share of the time. It leaves about ten digits.
_STEP = 2.0**-18


@Tiered
def _block(function: UserFunction, times: Array) -> Array:
    return jax.vmap(lambda each: function(each))(times)


def _guarded(function: UserFunction, argument: float) -> float:
    try:
        return float(np.asarray(function.function(np.float64(argument))).reshape(()))
    except OverflowError:
        return np.inf
    except (ValueError, LookupError):  # a table has an end
        return np.nan
    except Exception as error:
        raise ValueError(f"`{function.code.source.name}` fails at {argument:g}: {error}") from error


def sampled(function: UserFunction, arguments: np.ndarray) -> np.ndarray:
    flat = np.ravel(arguments)
    if function.runs_on_host:
        return np.reshape([_guarded(function, each) for each in flat], np.shape(arguments))
    blocks = np.resize(flat, (-(-len(flat) // _BLOCK), _BLOCK))
    with jax.ensure_compile_time_eval():
        values = np.ravel([np.asarray(_block(function, each)) for each in blocks])
    return values[: len(flat)].reshape(np.shape(arguments))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def on_host(function: UserFunction, argument: Array, ends: Array) -> Array:
    """The value, read no further out than `ends`."""
    return host_call(lambda s, ends: np.array(_guarded(function, np.clip(s, *ends))), (), argument, ends)


@on_host.defjvp
def _derivative(
    function: UserFunction, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    def slope(s: np.ndarray, ends: np.ndarray) -> np.ndarray:
        times = np.unique(np.clip(s + _STEP * (1 + abs(s)) * np.array([-1.0, 0.0, 1.0]), *ends))
        slopes = np.nan_to_num(np.diff(sampled(function, times)) / np.diff(times))
        if (
            len(slopes) == 2 and abs(slopes[0] - slopes[1]) > 0.1 * np.abs(slopes).max()
        ):  # one side has a jump
            return slopes[np.abs(slopes).argmin()]
        return np.array(slopes.mean() if len(slopes) else 0.0)

    return on_host(function, *primals), host_call(slope, (), *jax.lax.stop_gradient(primals)) * tangents[0]
