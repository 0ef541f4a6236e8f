"""Refusing what will not fit in memory, before any of it is made."""

# `solve` holds about this many numbers for each unknown, and so do the saved points of a default run.
NUMBERS_PER_UNKNOWN = 200
_BYTES_PER_NUMBER = 8
# Importing JAX has taken more than this, so a small call need not ask the system.
_SURELY_FREE = 10**8


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """`what` is the subject of the message, and needs that many floats."""
    needed = _BYTES_PER_NUMBER * float(numbers)
    if needed <= _SURELY_FREE:
        return
    import psutil

    free = psutil.virtual_memory().available
    if needed > free:
        raise ValueError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {remedy}"
        )
