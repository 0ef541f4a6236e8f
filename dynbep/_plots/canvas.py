"""Panels side by side in a figure, and the figure in a file."""

import colorsys
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from .._checks.drawn import Axes, AxesLike, Figure
from .._files.disk import FilePath, replacing

if TYPE_CHECKING:
    from matplotlib.artist import Artist

Panel = Callable[[Axes], None]

# Okabe and Ito's palette, which colour-blind readers can tell apart, with its light hues darkened for print in grey.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#A8487E", "#000000", "#A87400", "#2B87BC", "#6B4F1D")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dvx+P<>*h"
_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
# A panel is as wide as a column of a paper, in inches, and its text is legible at that size, in points.
_PANEL = (3.5, 2.7)
_PICTURE = (1.15, 1.4)
_TEXT = 9
_SMALL_TEXT = 7.5
# The height of a line of a legend, in inches.
_LEGEND_LINE = 0.13
# Two labels of this many characters fit side by side under a panel.
LONG_LABEL = 22


def _color(index: int) -> str:
    """None repeats. Beyond the palette, hues go round by the golden angle, so that neighbours differ most."""
    if index < len(COLORS):
        return COLORS[index]
    shade = colorsys.hsv_to_rgb(0.382 * index % 1, 0.85, 0.5 + 0.25 * (index % 2))
    return "#" + "".join(f"{round(255 * each):02X}" for each in shade)


def line_style(index: int) -> dict[str, Any]:
    """Dashes and markers differ too, since a scheme often lies right on its flow, and papers are printed in grey."""
    style = {
        "color": _color(index),
        "linestyle": DASHES[index % len(DASHES)],
        "linewidth": 1.3,
    }
    if index == 0:
        return style
    return style | {
        "marker": _MARKERS[(index - 1) % len(_MARKERS)],
        # Curves that coincide take turns with their markers.
        "markevery": (0.24 * (0.382 * index % 1), 0.24),
        "markersize": 4.5,
        "markerfacecolor": "white" if index % 2 else None,
    }


def labels_in(axes: Axes) -> dict["Artist", str]:
    """Of each patch and line that was given one."""
    labels = {each: str(each.get_label() or "") for each in (*axes.patches, *axes.lines)}
    return {each: label for each, label in labels.items() if label and not label.startswith("_child")}


def legend(axes: Axes, **options: Any) -> None:
    """A legend whose labels appear as typed: no mathematics, and no hiding of a leading underscore."""
    if labels := labels_in(axes):
        options |= {"handlelength": 3.2, "labelspacing": 0.25, "handletextpad": 0.5, "borderpad": 0.2}
        box = axes.legend(
            labels, ["x"] * len(labels), fontsize=7, framealpha=0.7, edgecolor="none", **options
        )
        for text, label in zip(box.get_texts(), labels.values(), strict=True):
            text.set(text=label, parse_math=False, usetex=False)


def legend_below(axes: Axes) -> None:
    """For one that would hide the curves. Only a layout engine makes room below, so without one it stays inside."""
    if axes.figure.figure.get_layout_engine() is None:
        legend(axes)
        return
    labels = labels_in(axes).values()
    columns = 2 if max(map(len, labels), default=0) <= LONG_LABEL else 1
    legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=columns, columnspacing=1.0)
    vars(axes)["_dynbep_lines_below"] = -(-len(labels) // columns)


def say(axes: Axes, message: str) -> None:
    text = axes.text(0.5, 0.5, textwrap.fill(message, 40), transform=axes.transAxes, parse_math=False)
    text.set(ha="center", va="center", fontsize=_SMALL_TEXT)
    axes.set(xticks=[], yticks=[])


def new_figure(
    panels: Sequence[Panel],
    title: str = "",
    managed: bool = False,
    strip: bool = False,
    columns: int | None = None,
) -> Figure:
    import matplotlib.figure

    from .ticks import space_ticks

    columns = columns or (len(panels) if strip else 3 if len(panels) == 3 else min(len(panels), 2))
    rows = -(-len(panels) // columns)
    width, height = _PICTURE if strip else _PANEL
    title = textwrap.fill(title, int(12 * width * columns))
    size = width * columns, height * rows + 0.2 * len(title.splitlines())
    if managed:
        import matplotlib.pyplot

    figure = (matplotlib.pyplot.figure if managed else matplotlib.figure.Figure)(
        figsize=size, layout="constrained"
    )
    for position, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.spines[["top", "right"]].set_visible(False)
        panel(axes)
        space_ticks(axes)
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=_SMALL_TEXT)
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set_fontsize(_TEXT)
    below = [vars(axes).get("_dynbep_lines_below", 0) for axes in figure.axes]
    lines = sum(max(below[first : first + columns]) for first in range(0, len(below), columns))
    figure.set_figheight(size[1] + _LEGEND_LINE * lines)
    if title:
        figure.suptitle(title, parse_math=False, usetex=False, fontsize=_TEXT + 1)
    # A legend's distance from its axes depends on their size, so one pass of the layout is not enough.
    if lines and (engine := figure.get_layout_engine()):
        engine.execute(figure)
    return figure


def count_of(ax: AxesLike) -> int:
    return np.array(ax, dtype=object).size


def _on_axes(panels: Sequence[Panel], ax: AxesLike) -> Figure:
    """As many panels as there are axes. Their fonts and their figure's layout stay the user's."""
    import matplotlib.axes

    from .ticks import space_ticks

    given = list(np.ravel(np.array(ax, dtype=object)))
    if not given or not all(isinstance(each, matplotlib.axes.Axes) for each in given):
        raise TypeError(f"`ax` must be Matplotlib axes, or a list of them, but got {type(ax).__name__}.")
    for panel, axes in zip(panels, given, strict=False):
        panel(axes)
        space_ticks(axes)
    return given[0].figure.figure  # the whole figure, also from a subfigure


def compose(
    panels: Sequence[Panel],
    title: str = "",
    path: FilePath | None = None,
    *,
    ax: AxesLike = None,
    strip: bool = False,
    columns: int | None = None,
) -> Figure:
    """The figure. Unless it goes to a file, pyplot manages it, so that `show` and notebooks display it.

    A `strip` is one row of small pictures.
    """
    kind = "" if path is None else Path(path).suffix.lower().lstrip(".")
    if path is not None and kind not in _FORMATS:
        raise ValueError(f"`path` must end in one of .{', .'.join(_FORMATS)}, but is {str(path)!r}.")
    figure = new_figure(panels, title, path is None, strip, columns) if ax is None else _on_axes(panels, ax)
    if path is not None:
        with replacing(path) as stream:
            write(figure, stream, kind)
    return figure


def write(figure: Figure, stream: IO[bytes], kind: str) -> None:
    import matplotlib

    # Journals refuse Type 3 fonts, and text in an SVG should stay text.
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
        figure.savefig(stream, format=kind, dpi=200)
