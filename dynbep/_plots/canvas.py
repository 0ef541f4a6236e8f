"""Panels side by side in a figure, and the figure in a file."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

from .._files.disk import replacing

Panel = Callable[[Any], None]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")
_MARKERS = "osD^v<>PX*phd"
# A longer legend would hide the curves, so it goes under the figure.
_LONGEST_LEGEND = 8
_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")


def line_style(index: int) -> dict[str, Any]:
    """Dashes and markers differ too, since a scheme often lies right on its flow, and papers are printed in grey."""
    dashes = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
    style = {"color": COLORS[index % len(COLORS)], "linestyle": dashes[index % len(dashes)], "linewidth": 1.7}
    if index < len(dashes):
        return style
    marks = {
        "marker": _MARKERS[(index - len(dashes)) % len(_MARKERS)],
        "markevery": (0.013 * (index % 11), 0.15),
    }
    return {
        **style,
        **marks,
        "linewidth": 1.3,
        "markersize": 5,
        "markerfacecolor": "white" if index % 2 else None,
    }


def legend(axes: Any, **options: Any) -> None:
    """A legend whose labels appear as typed: no mathematics, and no hiding of a leading underscore."""
    handles = [
        each
        for each in (*axes.patches, *axes.lines)
        if not each.get_label().startswith("_child") and each.get_label()
    ]
    figure, owner = axes.get_figure(), axes
    if len(handles) > _LONGEST_LEGEND * (2 if options.get("ncols") else 1):
        if figure.legends:
            return
        inches = 0.8 + 0.065 * max(len(each.get_label()) for each in handles)
        columns = max(int(figure.get_figwidth() // inches), 1)
        owner, options = figure, {"loc": "outside lower center", "ncols": columns, "handlelength": 3.5}
        figure.set_figheight(figure.get_figheight() + 0.18 * -(-len(handles) // columns))
    if handles:
        box = owner.legend(
            handles, ["x"] * len(handles), fontsize=8, framealpha=0.85, edgecolor="none", **options
        )
        for text, handle in zip(box.get_texts(), handles, strict=True):
            text.set(text=handle.get_label(), parse_math=False, usetex=False)


def say(axes: Any, message: str) -> None:
    axes.text(
        0.5,
        0.5,
        textwrap.fill(message, 40),
        ha="center",
        va="center",
        transform=axes.transAxes,
        parse_math=False,
    )
    axes.set(xticks=[], yticks=[])


def compose(
    panels: Sequence[Panel], title: str = "", path: Any = None, *, managed: bool = True, strip: bool = False
) -> Any:
    """The figure. Unless it goes to a file, pyplot manages it, so that `show` and notebooks display it.

    A `strip` is one row of small pictures.
    """
    from matplotlib.figure import Figure

    columns = len(panels) if strip else 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    width, height = (2.0, 2.2) if strip else (4.8, 3.8)
    options: dict[str, Any] = {
        "figsize": (width * columns, height * rows + 0.3 * bool(title)),
        "layout": "constrained",
    }
    if path is None and managed:
        import matplotlib.pyplot

        figure = matplotlib.pyplot.figure(**options)
    else:
        figure = Figure(**options)
    for position, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.spines[["top", "right"]].set_visible(False)
        panel(axes)
    if title:
        figure.suptitle(textwrap.fill(title, int(10 * width * columns)), parse_math=False, usetex=False)
    if path is not None:
        kind = Path(path).suffix.lower().lstrip(".")
        if kind not in _FORMATS:
            raise ValueError(f"`path` must end in one of .{', .'.join(_FORMATS)}, but is {str(path)!r}.")
        with replacing(path) as stream:
            write(figure, stream, kind)
    return figure


def write(figure: Any, stream: IO[Any], kind: str) -> None:
    import matplotlib

    # Journals refuse Type 3 fonts, and text in an SVG should stay text.
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
        figure.savefig(stream, format=kind, dpi=150)
