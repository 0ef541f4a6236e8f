"""Paths in the plane: a phase portrait in two dimensions, and the main two directions in more."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import TINY, Array
from .._checks.drawn import Axes
from .._jax.tiers import Tiered
from .._operators.parts import Parts
from .._problems.posed import pose
from .._problems.problems import EquilibriumProblem, Problem, Statement
from .._running.trajectory import Trajectory
from .._solving.solve import solve
from .canvas import Panel, legend_below
from .cast import MOST_CURVES, Cast
from .strokes import Curve, draw_others, draw_role, label_of, summary_of

_GRID = 31
# A portrait's width over its height.
_ASPECT = 1.3
# A path is drawn up to this many half widths from the centre of the view.
_REACH = 30.0


class _Layer(NamedTuple):
    """The runs of one call."""

    cast: Cast
    runs: dict[str, Trajectory]


@Tiered
def _survey(statement: Statement, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda x: (statement.domain._project(x), statement.lower._parts()(x)), points)


def _outline(points: np.ndarray) -> np.ndarray:
    """The corners of the points' convex hull. Qhull joggles them, since it may be a segment or a point."""
    from scipy.spatial import ConvexHull

    points = points[np.isfinite(points).all(axis=1)]
    unit = (points - points[0]) / (np.ptp(points, axis=0).max() or 1.0)
    return points[ConvexHull(unit, qhull_options="QJ").vertices]


def _backdrop(axes: Axes, problem: Problem, center: np.ndarray, half: np.ndarray) -> None:
    statement = pose(problem, center).statement
    xs, ys = np.linspace(center - 1.1 * half, center + 1.1 * half, _GRID).T
    angles = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    ring = center + 3 * np.linalg.norm(half) * np.c_[np.cos(angles), np.sin(angles)]
    grid = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    projected, forces = map(np.asarray, _survey(statement, np.r_[grid, ring]))
    if not statement.domain._whole_space:
        axes.fill(*_outline(projected).T, facecolor="#eef2f6", edgecolor="#8a97a5", label="domain", zorder=0)
    _draw_field(axes, xs, ys, forces[: len(grid)])
    _draw_equilibria(axes, statement, ring[::20], half.max())
    if statement.upper is not None:
        _mark_ideal(axes, statement.upper._parts(), center, half)


def _draw_field(axes: Axes, xs: np.ndarray, ys: np.ndarray, forces: np.ndarray) -> None:
    u, v = np.nan_to_num(-forces, posinf=0.0, neginf=0.0).T.reshape(2, _GRID, _GRID)
    if not (u.any() or v.any()):
        return
    before = len(axes.patches)
    axes.streamplot(xs, ys, u, v, color="#b4bcc6", density=0.55, linewidth=0.6, arrowsize=0.7, zorder=1)
    for arrow in axes.patches[before:]:
        arrow.set_label("")
    axes.plot([], [], color="#b4bcc6", linewidth=0.8, label="lower level's field")


def _mark_ideal(axes: Axes, upper: Parts, center: np.ndarray, half: np.ndarray) -> None:
    """The point that the upper level would choose with no lower one, if it has a closed form and is in view."""
    if upper.affine and not upper.linear and upper.diagonal is not None and np.all(upper.diagonal > 0):
        ideal = -upper.host_constant(2) / upper.diagonal
        if (np.abs(ideal - center) < half).all():
            axes.plot(*ideal, "+", color="black", markersize=9, label="upper level's ideal")


def _draw_equilibria(axes: Axes, statement: Statement, far_points: np.ndarray, size: float) -> None:
    """The lower level's solutions, outlined by those nearest some far points, where they are cheap to find."""
    lower = statement.lower._parts()
    has_dual_forms = all(term.function._dual for _, term in lower.terms)
    if not has_dual_forms or lower.nonlinear or statement.domain._constraints(2).curved:
        return
    alone = EquilibriumProblem(statement.lower, statement.domain)
    found = [solve(alone, start=z, throw=False) for z in far_points]
    if not all(each.status.ok for each in found):
        return
    corners = _outline(np.array([each.x.ravel() for each in found]))
    if np.ptp(corners, axis=0).max() > 1e-6 * size:
        closed = np.r_[corners, corners[:1]]
        axes.plot(*closed.T, color="#555555", linewidth=3.5, alpha=0.45, label="its equilibria")


def _draw_paths(axes: Axes, layer: _Layer, place: Callable[[np.ndarray], Curve]) -> None:
    """An ensemble's summary is that of each component, and has no band."""
    cast, runs = layer
    points = {name: np.asarray(run._flat().x) for name, run in runs.items()}
    curves = {name: place(x) for name, x in points.items()}
    for role in cast.roles(axes):
        times = {name: np.asarray(runs[name].times) for name in role.runs}
        columns = range(points[role.runs[0]].shape[1] if cast.summary else 1)
        found = (
            summary_of(cast, role, {name: (t, points[name][:, k]) for name, t in times.items()})
            for k in columns
        )
        summaries = [each for each in found if each is not None]
        center = place(np.column_stack([each.center for each in summaries])) if summaries else None
        draw_role(
            axes,
            cast,
            role,
            curves,
            center,
            label=label_of(cast, role, next(iter(summaries), None)),
            zorder=3,
        )
    draw_others(axes, cast, curves, "others")


def _with_earlier(axes: Axes, layer: _Layer) -> list[_Layer]:
    """A portrait that these axes hold already is taken away, to be drawn again around all the paths."""
    earlier, artists = vars(axes).pop("_dynbep_portrait", ([], []))
    if not any(each in axes.lines for each in artists):  # there was none, or the axes have been cleared
        return [layer]
    for artist in artists:
        artist.remove()
    return [*earlier, layer if len(earlier) < MOST_CURVES else layer._replace(cast=Cast.naming([]))]


def _points_to_show(paths: list[np.ndarray], answer: Array | None) -> np.ndarray:
    """A diverging path is left out, so that it does not shrink the others to a dot."""
    start_size = max(np.linalg.norm(x[0]) for x in paths)
    answer_size = 1.0 if answer is None else np.linalg.norm(answer)
    limit = 30 * max(start_size, answer_size, TINY)
    bounded = [x for x in paths if np.abs(x).max() <= max(limit, 1e3 * np.abs(x[:5]).max())]
    points = np.concatenate(bounded or [x[:5] for x in paths])
    return points if answer is None else np.r_[points, [answer]]


def _with_box(points: np.ndarray, problem: Problem) -> np.ndarray:
    """A domain that is a box is shown whole, unless it dwarfs the paths."""
    bounds = Statement.of(problem).domain._bounds
    if bounds is None:
        return points
    corners = np.array([np.broadcast_to(side, 2) for side in bounds])
    fits = np.isfinite(corners).all() and np.ptp(corners, axis=0).max() <= 4 * np.ptp(points, axis=0).max()
    return np.r_[points, corners] if fits else points


def _window(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the half widths of a view of the points, with a margin."""
    center = (points.min(axis=0) + points.max(axis=0)) / 2
    spans = np.ptp(points, axis=0)
    width = max(spans[0], _ASPECT * spans[1], 1e-9 * np.abs(center).max()) or 1.0
    return center, 0.6 * width * np.array([1, 1 / _ASPECT])


def _within_reach(x: np.ndarray, center: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The path, cut where it is far out of view. Matplotlib 3.9 allocates markers along all of a path's length."""
    excess = np.abs((x - center) / half).max(axis=1) / _REACH
    is_near = excess <= 1
    is_next_to_near = np.r_[False, is_near[:-1]] | np.r_[is_near[1:], False]
    drawn = np.where(is_near[:, None], x, np.nan)
    # These keep the direction in which the path leaves or returns.
    ends = is_next_to_near & ~is_near & np.isfinite(excess)
    drawn[ends] = center + (x[ends] - center) / excess[ends, None]
    return drawn


def _portrait(axes: Axes, layers: list[_Layer], problem: Problem | None, answer: Array | None) -> None:
    points = _points_to_show(
        [np.asarray(run._flat().x) for _, runs in layers for run in runs.values()], answer
    )
    if points.shape[1] == 2:
        origin = np.zeros(2)
        basis = np.eye(2)
        center, half = _window(points if problem is None else _with_box(points, problem))
        if problem is not None:
            _backdrop(axes, problem, center, half)
        axes.set(xlabel="$x_1$", ylabel="$x_2$", title="Phase portrait")
    else:
        origin = points.mean(axis=0)
        basis = np.linalg.svd(np.r_[points, [origin]] - origin, full_matrices=False)[2][:2].T
        center, half = _window((points - origin) @ basis)
        axes.set(xlabel="first principal direction", ylabel="second principal direction")
        axes.set_title("Paths, projected on a plane")

    def place(x: np.ndarray) -> Curve:
        across, up = _within_reach((x - origin) @ basis, center, half).T
        return across, up

    starts = []
    for cast, runs in layers:
        _draw_paths(axes, _Layer(cast, runs), place)
        names = (
            [name for group in cast.groups.values() for name in cast.sample(group)] if cast.summary else runs
        )
        starts += [np.ravel(place(np.reshape(runs[name].x[0], (1, -1)))) for name in names]
    dots = np.unique(starts, axis=0)
    size = 5 if len(dots) <= 2 * MOST_CURVES else 2
    axes.plot(
        *dots.T, "o", color="black", markerfacecolor="#999999", markersize=size, label="start", zorder=4
    )
    if answer is not None:
        axes.plot(*((answer - origin) @ basis), "*", color="black", markersize=10, label="answer", zorder=4)
    xlim, ylim = np.transpose([center - half, center + half])
    axes.set(xlim=xlim, ylim=ylim)
    axes.set_aspect("equal", adjustable="box")
    axes.locator_params("y", nbins=5)
    legend_below(axes)


def portrait_panel(
    runs: dict[str, Trajectory],
    problem: Problem | None,
    answer: Array | None,
    cast: Cast | None = None,
) -> Panel:
    if np.size(next(iter(runs.values())).final) < 2:
        raise ValueError('A "phase" portrait needs two unknowns or more.')

    def panel(axes: Axes) -> None:
        layers = _with_earlier(axes, _Layer(cast or Cast.of(runs), runs))
        before = set(axes.get_children())
        _portrait(axes, layers, problem, answer)
        ours = [each for each in (*axes.lines, *axes.patches, *axes.collections) if each not in before]
        vars(axes)["_dynbep_portrait"] = layers, ours

    return panel
