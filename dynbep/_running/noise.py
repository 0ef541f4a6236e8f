"""From the arguments `noise`, `batch` and `seed` to a run's randomness, and to a scheme's defaults under noise."""

import copy
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_count
from .._base.arrays import Array, ArrayLike, Scalar
from .._base.by_name import required_of
from .._jax.callables import NUMBER, POINT, UserFunction
from .._linalg.measuring import measured
from .._method.draws import Randomness
from .._method.method import Penalized, parameters_of
from .._method.scheme import Scheme
from .._problems.posed import Posed
from .._schedules.schedule import Schedule, ScheduleLike, as_schedule
from .._schedules.tail import tail_of
from .idle_arguments import follows_default_product, is_default
from .schedules import check_range, sample_times, with_constants


def as_seed(seed: ArrayLike) -> Scalar:
    if jnp.issubdtype(getattr(seed, "dtype", int), jax.dtypes.prng_key):
        raise TypeError("`seed` must be a whole number, and not a key.")
    return measured(
        seed, on_host=lambda: _plain_seed(seed), traced=lambda: cast(Scalar, jnp.asarray(seed, float))
    )


def _plain_seed(seed: ArrayLike) -> Scalar:
    if (whole := as_count(seed, "seed", least=0)) >= 2**53:
        raise ValueError(f"`seed` must be below 2⁵³, but is {seed!r}.")
    return np.float64(whole)


def seed_of(randomness: Randomness) -> Scalar:
    return measured(
        randomness.seed, on_host=lambda: cast(Scalar, int(randomness.seed)), traced=lambda: randomness.seed
    )


def _is_sampler(noise: object) -> bool:
    return callable(noise) and not isinstance(noise, Schedule) and len(required_of(noise)) == 2


def checked(
    value: object, name: str, must_be: str, clock: str, posed: Posed, span: tuple[float, float]
) -> Schedule:
    if _is_sampler(value):
        raise TypeError(
            f"`{name}` must be a schedule here. A function `sample(key, x)` is the `noise` of a scheme."
        )
    schedule = with_constants(as_schedule(value, name, clock), posed)  # type: ignore[arg-type]
    check_range(schedule, name, must_be, sample_times(*span, whole=clock == "n"))
    return schedule


class _Sampler(eqx.Module):
    """A user's `sample`, whose key comes as its two integers."""

    sample: Callable[..., Array]

    def __call__(self, high: Array, low: Array, x: Array) -> Array:
        return self.sample(
            jax.random.wrap_key_data(jnp.array([high, low]).astype(jnp.uint32), impl="threefry2x32"), x
        )


def operator_noise(
    noise: object, batch: ScheduleLike, seed: Scalar, posed: Posed, span: tuple[float, float]
) -> Randomness:
    batch = checked(batch, "batch", "positive", "n", posed, span)
    if not _is_sampler(noise):
        return Randomness(
            seed, deviation=checked(noise, "noise", "nonnegative", "n", posed, span), batch=batch
        )
    sample = UserFunction(_Sampler(noise), "noise", (NUMBER, NUMBER, POINT), POINT)  # type: ignore[arg-type]
    try:
        return Randomness(seed, sample=sample.read(posed.shape), batch=batch)
    except ValueError as error:
        cause = f"fails: {error.__cause__!s:.200}" if error.__cause__ else str(error).partition("` ")[2]
        raise ValueError(f"`noise` is called as `sample(key, x)`, and {cause}") from error


def with_noisy_defaults(scheme: Scheme) -> Scheme | None:
    """None if the user has chosen one of the schedules that would change, or if none would."""
    changes: dict[str, ScheduleLike] = {}
    for field in parameters_of(scheme):
        if field.metadata["noisy"] is not None:
            if not is_default(getattr(scheme, field.name), field.metadata["default"]):
                return None
            changes[field.name] = field.metadata["noisy"]
    if isinstance(scheme, Penalized):
        if not (is_default(scheme.step, scheme.default_step) and follows_default_product(scheme)):
            return None
        step = Schedule(scheme.noisy_step)
        changes |= {"step": step, "penalty": Schedule(scheme.default_product) * scheme.noisy_decay / step}
    changed = copy.copy(scheme)
    for name, value in changes.items():
        object.__setattr__(changed, name, as_schedule(value, name, "n"))
    return changed if changes else None


def doubts_under_noise(scheme: Scheme, randomness: Randomness, posed: Posed) -> list[str]:
    return measured(
        scheme, randomness, on_host=lambda: _lasting_variance(scheme, randomness, posed), traced=list
    )


def _lasting_variance(scheme: Scheme, randomness: Randomness, posed: Posed) -> list[str]:
    """The variance along the lower level's solutions is about c²s²/(2λμ·batch), for the step c on that level."""
    forward = scheme.explicit_step()
    if randomness.batch is None or scheme._wrapped is not None:
        return []
    if scheme.adapts_step or forward is None:
        forward = Schedule(1.0)
    pull = scheme.step if isinstance(scheme, Penalized) else getattr(scheme, "upper_step", forward)
    pull = forward if posed.statement.upper is None else pull
    variance = forward**2 * (randomness.deviation or 1.0) ** 2 / (pull * randomness.batch)
    if not (tail := tail_of(variance)).limsup:
        return []
    return [
        f"With these schedules the noise does not fade: up to a factor, the variance of x {tail.description}. "
        "Let the step on the lower level fall faster or `batch` grow, or use the defaults of discrete.FBF."
    ]
