"""What both routes of `solve` report."""

from typing import NamedTuple

import numpy as np

from .._outcomes import Status


class Selection(NamedTuple):
    """CONVERGED here says that the route stands by `error`, which the caller holds against the tolerance."""

    status: Status
    x: np.ndarray
    multiplier: np.ndarray
    method: str
    # An estimate of the distance to the answer, and the length that it is to be measured against.
    error: float = np.inf
    length: float = 1.0
    lower_residual: float = np.inf
    upper_residual: float = np.inf
