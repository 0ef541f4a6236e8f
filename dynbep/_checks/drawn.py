"""What a check's or a study's `plot` takes. The figures themselves are drawn in a layer above."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._base.arrays import ArrayLike, Scalar
from .._running.trajectory import Printable, draw

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

# Matplotlib is slow to import, so these are only names until a figure is drawn.
Axes: TypeAlias = "matplotlib.axes.Axes"
Figure: TypeAlias = "matplotlib.figure.Figure"
# A name, a function of a saved point, or a value for each.
Quantity: TypeAlias = str | Callable[..., Scalar] | ArrayLike
# Where several runs are drawn, values go under the runs' names.
Shown: TypeAlias = Quantity | Iterable[Quantity | Mapping[str, ArrayLike]] | Mapping[str, Quantity]
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"


class Drawn(Printable):
    """A result with one figure."""

    def plot(self, path: str | os.PathLike[str] | None = None, *, ax: AxesLike = None) -> Figure:
        """Its Matplotlib figure, saved if `path` is given, and drawn on the axes in `ax` if those are."""
        return draw(self, path=path, ax=ax)
