"""The user's `stop`, as a function whose first zero ends the run."""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import holds_tracers
from .._base.arrays import Array, PyTree
from .._base.by_name import call_by_name, names_wanted, required_of
from .._base.outcomes import warn
from .._jax.callables import NUMBER, POINT, UserFunction
from .._jax.differences import Shape
from .._jax.switches import margin
from .._method.packing import Packing, packed

_TINY = 1e-150


@jax.custom_jvp
def _zero_when_true(truth: Array, distance: Array, x: Array) -> Array:
    return jnp.where(truth > 0, 0.0, jnp.fmax(distance, _TINY))


@_zero_when_true.defjvp
def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "A `stop` that returns true or false does not say how its time moves, so the run cannot be differentiated. "
        "Return a number that crosses zero, such as x[0] - 1 for x[0] > 1."
    )


class _Signed(eqx.Module):
    """A number stays as it is. True becomes 0, and false a positive number that dips where it nearly turns true."""

    stop: Callable[..., PyTree]

    def __call__(self, t: Array, x: Array) -> Array:
        value = self.stop(t, x)
        if not holds_tracers(value):
            return 1.0 - np.asarray(value) if np.asarray(value).dtype == np.bool_ else value
        if getattr(value, "dtype", None) != jnp.bool_:
            return value
        return _zero_when_true(value.astype(float), margin(lambda *each: self.stop(*each), t, x), x)


class _ByName(eqx.Module):
    """A `stop` of more than two arguments, which come packed in one vector."""

    stop: Callable[..., PyTree]
    packing: Packing = eqx.field(static=True)

    def __call__(self, _: Array, numbers: Array) -> PyTree:
        return call_by_name(self.stop, self.packing.unpacked(numbers))


class Stop(eqx.Module):
    function: UserFunction
    # Of its arguments, if it gets them by name.
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, seen: Callable[[str], PyTree]) -> Array:
        """`seen` gives the value of any name."""
        return self.function(t, packed({name: seen(name) for name in self.names}) if self.names else x)


def read_stop(stop: object, shape: Shape, offered: Callable[[], dict[str, PyTree]]) -> Stop | None:
    """`offered` has the shapes of all that it could get by name, with None for what this run lacks."""
    if stop is None:
        return None
    if not callable(stop):
        raise TypeError(f"`stop` must be a function, but got {type(stop).__name__}.")
    if len(required := required_of(stop)) <= 2:
        if required[:1] == ["x"] or required[1:] in (["velocity"], ["t"]):
            warn(
                f"A `stop` of two arguments gets the time and x, even if they are named `{', '.join(required)}`. "
                "One of three or more gets them by name, as `t, x, velocity` does."
            )
        return Stop(UserFunction(_Signed(stop), "stop", (NUMBER, POINT), NUMBER).read(shape), ())
    shapes = offered()
    names = names_wanted(stop, "stop", shapes)
    if lacking := [name for name in required_of(stop) if shapes[name] is None]:
        raise ValueError(f"`stop` asks for `{lacking[0]}`, but this method has none.")

    def as_shown(name: str) -> PyTree:
        is_like_x = name != "state" and getattr(shapes[name], "shape", None) == shapes["x"].shape
        return jax.ShapeDtypeStruct(shape, float) if is_like_x else shapes[name]

    packing = Packing.of({name: as_shown(name) for name in names})
    function = UserFunction(_Signed(_ByName(stop, packing)), "stop", (NUMBER, POINT), NUMBER)
    return Stop(function.read((packing.size,)), names)
