"""The components of x against time, for one run or several."""

import numpy as np

from .._base.arrays import Array
from .._base.outcomes import Status
from .._checks.drawn import Axes
from .._running.trajectory import Trajectory
from .canvas import COLORS, DASHES, Panel, legend, legend_below, line_style
from .cast import MOST_CURVES, Cast
from .series import Abscissa
from .strokes import (
    KEY,
    Curve,
    add_band_key,
    add_key,
    draw_band,
    draw_others,
    draw_role,
    label_of,
    summary_of,
)

_MOST_COMPONENTS = 40
# Of several runs, a colour and a marker say which run, and only these dashes are left to say which component.
_MOST_SHARED = 4


def _of_one(axes: Axes, components: dict[int, Curve], answer: Array | None) -> None:
    """With no other run to tell it from, its components take the colours."""
    for index, (k, curve) in enumerate(components.items()):
        color = COLORS[index % len(COLORS)]
        if len(components) > MOST_CURVES:
            axes.plot(*curve, color=color, linewidth=0.8)
            continue
        axes.plot(*curve, label=f"x{k + 1}", **line_style(index))
        if answer is not None:
            axes.axhline(np.ravel(answer)[k], color=color, linewidth=0.5, linestyle=":")
    legend(axes)


def _of_several(
    axes: Axes, cast: Cast, components: dict[int, dict[str, Curve]], answer: Array | None
) -> None:
    for role in cast.roles(axes):
        for index, curves in enumerate(components.values()):
            summary = summary_of(cast, role, curves)
            label = "" if index else label_of(cast, role, summary)
            center = None if summary is None else (summary.t, summary.center)
            draw_role(axes, cast, role, curves, center, label=label, linestyle=DASHES[index])
            if summary is not None:
                draw_band(axes, role, summary.t, summary.low, summary.high)
    for dashes, (k, curves) in zip(DASHES, components.items(), strict=False):
        draw_others(axes, cast, curves)
        add_key(axes, f"x{k + 1}", color=KEY, linestyle=dashes, linewidth=1)
        if answer is not None:
            axes.axhline(np.ravel(answer)[k], color=KEY, linewidth=0.5, linestyle=":")
    add_band_key(axes, cast)
    legend_below(axes)


def components_of(runs: dict[str, Trajectory], cast: Cast, along: Abscissa, answer: Array | None) -> Panel:
    def panel(axes: Axes) -> None:
        points = {name: np.asarray(run._flat().x) for name, run in runs.items()}
        (name, run), *others = runs.items()
        n = points[name].shape[1]
        is_alone = not others and not cast.numbers
        motion = np.median([np.ptp(x, axis=0) for x in points.values()], axis=0)
        shown = np.sort(np.argsort(-motion)[: _MOST_COMPONENTS if is_alone else _MOST_SHARED])
        rows = {each: along.shows(along.values[each]) for each in runs}
        components = {
            k: {each: (along.values[each][rows[each]], x[rows[each], k]) for each, x in points.items()}
            for k in shown
        }
        along.set_up(axes)
        bounded = [points[each][:, shown] for each in runs if runs[each].status is not Status.DIVERGED]
        if not bounded:
            axes.set_yscale("symlog")
        elif len(bounded) < len(runs):  # a diverging run would flatten the others, so it leaves the picture
            low, high = min(x.min() for x in bounded), max(x.max() for x in bounded)
            margin = 0.2 * (high - low) or 1.0
            axes.set_ylim(low - margin, high + margin)
        axes.set_ylabel(f"the {len(shown)} of {n} that move most" if len(shown) < n else "components of x")
        if is_alone:
            axes.set_title(name + ("" if run.ok else f" ({run.status})"), parse_math=False)
            _of_one(axes, {k: curves[name] for k, curves in components.items()}, answer)
        else:
            failed = sum(not each.ok for each in runs.values())
            axes.set_title("Components" + f" ({failed} of {len(runs)} runs failed)" * bool(failed))
            _of_several(axes, cast, components, answer)

    return panel
