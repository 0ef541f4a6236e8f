"""Where compiled code runs: on the CPU, but for a single run on large data.

An accelerator launches a kernel for each operation and reports to the host at each turn of a loop, which costs more
than a whole step of a small problem. Sparse factors and users' NumPy code are on the host in any case.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from .tracing import under_transform

# A CPU reads an array of this size in about a millisecond, which is well above an accelerator's overhead for a step.
ACCELERATED_FROM = 4_000_000
# The caller's default device, where that is no CPU.
_ACCELERATOR: contextvars.ContextVar[jax.Device | None] = contextvars.ContextVar("accelerator", default=None)


def _default_device() -> jax.Device:
    chosen = jax.default_device.value  # a device, the name of a platform, or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def cpu() -> jax.Device:
    return jax.local_devices(backend="cpu")[0]


def is_on_cpu() -> bool:
    return bool(_default_device().platform == "cpu")


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Under a transformation, the device is that of the caller's own computation."""
    if is_on_cpu() or under_transform():
        yield
        return
    before = _ACCELERATOR.set(_default_device())
    try:
        with jax.default_device(cpu()):
            yield
    finally:
        _ACCELERATOR.reset(before)


def accelerator() -> jax.Device | None:
    """The device that `on_cpu` has left, or None."""
    return _ACCELERATOR.get()
