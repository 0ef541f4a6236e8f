"""Which runs a figure names, which it draws as an ensemble, and in which colours. All its panels share that."""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.arguments import as_array
from .._base.arrays import ArrayLike
from .._checks.drawn import Axes
from .._experiments.ensembles import require_summary
from .._running.trajectory import Trajectory
from .canvas import line_style

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable

Runs = Iterable[Trajectory] | Mapping[str, Trajectory | Iterable[Trajectory]]
Numbers = ArrayLike | Mapping[str, ArrayLike]

# More curves than this cannot be told apart in one panel.
MOST_CURVES = 8
# So many of them then stand out in one.
FEW = 5
# Behind a summary, more runs than this only hide its band.
_MOST_FAINT = 20
# Over this ratio, a linear colour bar would give most runs one colour.
_DECADES = 100.0
# Viridis grows lighter all the way, so it can be read in grey. Beyond this share it is too light for a line.
_LIGHTEST = 0.85
_TAG = "_dynbep_style"


class Role(NamedTuple):
    """One line of a legend: a run, or an ensemble."""

    name: str
    runs: list[str]
    # The number of its style in the figure.
    place: int
    style: dict[str, Any]

    def plot(self, axes: Axes, x: ArrayLike, y: ArrayLike, **changes: Any) -> None:
        """The line remembers its role, for further panels and calls."""
        (line,) = axes.plot(x, y, **(self.style | changes))
        vars(line)[_TAG] = self.name, self.place


def _styles_in(*panels: Axes) -> dict[str, int]:
    return dict(vars(line)[_TAG] for axes in panels for line in axes.lines if _TAG in vars(line))


def _unused(name: str, taken: Mapping[str, object]) -> str:
    number, free = 1, name
    while free in taken:
        number += 1
        free = f"{name} {number}"
    return free


@dataclass(frozen=True, eq=False, kw_only=True)
class Cast:
    """`groups` holds the runs behind each name of the legend. Any others are drawn in grey."""

    groups: dict[str, list[str]]
    summary: str | None = None
    # Each run's place on a colour bar, and the bar's label.
    numbers: dict[str, float] = field(default_factory=dict)
    label: str = ""

    @classmethod
    def naming(cls, names: Iterable[str]) -> "Cast":
        return cls(groups={name: [name] for name in names})

    @classmethod
    def of(cls, runs: Iterable[str]) -> "Cast":
        return cls.naming(_spread(list(runs)))

    @property
    def has_ensembles(self) -> bool:
        return any(len(runs) > 1 for runs in self.groups.values())

    def roles(self, axes: Axes, first: int = 0) -> list[Role]:
        """A name keeps the style that it has anywhere in the figure. A new one takes an unused one, from `first` on."""
        here, styles = _styles_in(axes), _styles_in(*axes.figure.figure.axes)
        roles = []
        for given, runs in self.groups.items():
            name = _unused(given, here)
            free = min(set(range(first, first + len(styles) + 1)) - set(styles.values()))
            place = here[name] = styles.setdefault(name, free)
            style = line_style(place)
            if self.numbers:
                is_one = len({self.numbers[run] for run in runs}) == 1
                style["color"] = self.colors(runs[:1])[0] if is_one else "black"
            roles.append(Role(name, runs, place, style))
        return roles

    def sample(self, runs: list[str]) -> list[str]:
        """Those that are drawn. A fixed lottery favours none, and picks the same for every panel."""
        if self.summary is None or len(runs) <= _MOST_FAINT:
            return runs
        return [runs[k] for k in np.random.default_rng(0).choice(len(runs), _MOST_FAINT, replace=False)]

    @functools.cached_property
    def _scale(self) -> "ScalarMappable":
        from matplotlib import cm, colormaps, colors

        low, high = min(self.numbers.values()), max(self.numbers.values())
        if low == high:
            low, high = low - (abs(low) or 1) / 2, high + (abs(low) or 1) / 2
        norm = colors.LogNorm if high >= _DECADES * low > 0 else colors.Normalize
        shades = colors.ListedColormap(colormaps["viridis"](np.linspace(0, _LIGHTEST, 256)))
        return cm.ScalarMappable(norm(low, high), shades)

    def colors(self, runs: Sequence[str]) -> list[tuple[float, ...]]:
        return [tuple(each) for each in self._scale.to_rgba(np.array([self.numbers[run] for run in runs]))]

    def color_bar(self, axes: Axes) -> None:
        from .ticks import space_ticks

        bar = axes.figure.colorbar(self._scale, ax=axes)
        bar.set_label(self.label, parse_math=False, usetex=False)
        space_ticks(bar.ax)


def _spread(names: list[str]) -> list[str]:
    """All if they are few, and else some from the first to the last, whatever their results."""
    if len(names) <= MOST_CURVES:
        return names
    return [names[round(k)] for k in np.linspace(0, len(names) - 1, FEW)]


def _kind(run: Trajectory) -> str:
    return f"{run.method} {run.kind}"


def _listed(runs: object, name: str) -> list[Trajectory]:
    items: list[Any] = list(runs) if isinstance(runs, Iterable) else [runs]
    if wrong := [type(each).__name__ for each in items if not isinstance(each, Trajectory)]:
        raise TypeError(
            "`runs` must be a Trajectory, a Comparison, or a list or dictionary of trajectories or of their lists, "
            f"but {name} holds a {wrong[0]}."
        )
    if not items:
        raise TypeError(f"`runs` must hold trajectories, but {name} is empty.")
    return items


def _named(runs: Runs) -> tuple[dict[str, Trajectory], dict[str, list[str]]]:
    """Each run under a name of its own, and those names under a dictionary's keys, or else under their methods."""
    if isinstance(runs, Mapping) and runs:
        pairs = [(str(key), run) for key, each in runs.items() for run in _listed(each, repr(str(key)))]
    else:
        pairs = [(_kind(run), run) for run in _listed(runs, "it")]
    if len({np.shape(run.final) for _, run in pairs}) > 1:
        raise ValueError("`runs` must be of one problem, but differ in their number of unknowns.")
    sizes = Counter(key for key, _ in pairs)
    named: dict[str, Trajectory] = {}
    groups: dict[str, list[str]] = {key: [] for key in sizes}
    for key, run in pairs:
        name = _unused(key if sizes[key] == 1 else f"{key} {len(groups[key]) + 1}", named)
        named[name] = run
        groups[key].append(name)
    return named, groups


def _numbers(color_by: Numbers, names: list[str], entries: list[list[str]]) -> tuple[dict[str, float], str]:
    label = ""
    if isinstance(color_by, Mapping):
        if len(color_by) != 1:
            raise ValueError(
                f"A dictionary in `color_by` must be {{label: numbers}}, but has {len(color_by)} entries."
            )
        ((label, color_by),) = color_by.items()
    numbers = np.atleast_1d(as_array(color_by, "color_by")).tolist()
    owners = entries if len(numbers) == len(entries) else [[name] for name in names]
    if len(numbers) != len(owners):
        also = f", or of the {len(entries)} ensembles" if 0 < len(entries) < len(names) else ""
        raise ValueError(
            f"`color_by` needs a number for each of the {len(names)} runs{also}, but has {len(numbers)}."
        )
    return {name: number for runs, number in zip(owners, numbers, strict=True) for name in runs}, str(label)


def cast_runs(
    runs: Runs, summary: str | None, color_by: Numbers | None
) -> tuple[dict[str, Trajectory], Cast]:
    """The runs under their names, and how they are drawn."""
    if summary is not None:
        require_summary(summary)
    named, groups = _named(runs)
    is_keyed = isinstance(runs, Mapping)
    entries = list(groups.values()) if is_keyed else []
    numbers, label = ({}, "") if color_by is None else _numbers(color_by, list(named), entries)
    has_ensembles = is_keyed and len(groups) < len(named)
    if not has_ensembles and (summary or (numbers and len(groups) > MOST_CURVES)):
        kinds = {_kind(run) for run in named.values()}
        groups = {kinds.pop() if len(kinds) == 1 else "all": list(named)}
    elif not is_keyed and not numbers and len(named) <= MOST_CURVES:
        groups = {name: [name] for name in named}
    elif not has_ensembles:
        groups = {name: groups[name] for name in _spread(list(groups))}
    return named, Cast(groups=groups, summary=summary, numbers=numbers, label=label)
