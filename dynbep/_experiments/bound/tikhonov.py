"""The Tikhonov path x_β, the equilibrium of βf + g, computed on a grid of β."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from ..._base.arrays import EPS, Array, Scalar
from ..._base.outcomes import Status
from ..._method.levels import Levels
from ..._method.scheme import Scheme, State, Step
from ..._problems.posed import Posed
from ..._running.iterate import iterate

# Neighbouring nodes differ by this much in log β.
_SPACING = 0.04
_MOST_NODES = 1024
# A resolvent of length this/μ shrinks the distance to x_β by the same factor. Each node takes several.
_CONTRACTION = 1e3
_REPEATS = 4
# Beyond this βL/μ, the upper level is lost in the rounding of the lower one.
_STIFFEST = 1e12
# An arc is longer than its chord, though by far less than this at such a spacing.
_ARC_MARGIN = 1.02


class _TikhonovScheme(Scheme):
    penalties: Array
    length: Scalar

    def update(self, levels: Levels, state: State, n: Array) -> Step:
        penalty = jnp.asarray(self.penalties)[jnp.minimum((n - 1) // _REPEATS, _MOST_NODES - 1).astype(int)]
        x = levels.combined(lower=penalty).resolvent(state.x, self.length)
        return Step(x, levels.upper.operator(state.x))


@dataclass(frozen=True)
class TikhonovPath:
    """Every method gives NaN for a β beyond the nodes."""

    logs: np.ndarray  # of β
    points: np.ndarray
    forces: np.ndarray  # ‖A^g x_β‖
    lengths: np.ndarray  # along the path, from the first node
    accuracy: np.ndarray

    def _at(self, penalty: np.ndarray, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.interp(np.log(penalty), self.logs, values, left=np.nan, right=np.nan)

    def length_to(self, penalty: np.ndarray) -> np.ndarray:
        return self._at(penalty, self.lengths)

    def force(self, penalty: np.ndarray) -> np.ndarray:
        return self._at(penalty, _with_neighbours(self.forces))

    def distance(self, points: Array, penalty: np.ndarray) -> np.ndarray:
        """A bound on ‖point − x_β‖ for each β, by way of the next node."""
        with np.errstate(invalid="ignore", divide="ignore"):
            node = np.minimum(np.searchsorted(self.logs, np.log(penalty)), len(self.logs) - 1)
        to_node = np.linalg.norm(points - self.points[node], axis=-1) + self.accuracy[node]
        return to_node + self.lengths[node] - self.length_to(penalty)


def _with_neighbours(values: np.ndarray) -> np.ndarray:
    """Each value, or its neighbour's if that is larger."""
    padded = np.pad(values, 1, mode="edge")
    return np.max([padded[:-2], values, padded[2:]], axis=0)


def follow(posed: Posed, modulus: float, low: float, high: float) -> TikhonovPath | None:
    """The path for β between `low` and `high`, as far as the inner solver gets."""
    condition = float(posed.lower_size) / modulus
    # One node more at each end gives every stretch that is used two neighbours.
    first = np.log(low) - _SPACING
    last = np.log(min(high, _STIFFEST / condition)) + _SPACING
    if not first < last:
        return None
    logs = np.linspace(first, last, min(int((last - first) / _SPACING) + 2, _MOST_NODES))
    follower = _TikhonovScheme(
        np.exp(np.pad(logs, (0, _MOST_NODES - len(logs)), mode="edge")), _CONTRACTION / modulus
    )
    ends = _REPEATS * np.arange(1, len(logs) + 1)
    start = np.reshape(posed.start, posed.shape)
    run = iterate(posed.problem, follower, start=start, steps=int(ends[-1]), save=ends, throw=False)._flat()
    if run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    count = int(np.isin(run.t, ends).sum())
    if count < 2:
        return None
    logs = logs[:count]
    points = np.asarray(run.x[:count])
    moves = np.linalg.norm(np.diff(points, axis=0, prepend=posed.start[None]), axis=1)
    # Where the path changes its face, all of a stretch's move may come at one end, at its neighbour's pace.
    chords = _ARC_MARGIN * _with_neighbours(moves[1:])
    rounding = 10 * EPS * (1e3 + condition * np.exp(logs)) * (np.linalg.norm(points, axis=1) + posed.length)
    return TikhonovPath(
        logs=logs,
        points=points,
        forces=np.linalg.norm(run.y[:count], axis=1),
        lengths=np.r_[0.0, np.cumsum(chords)],
        accuracy=rounding + moves / _CONTRACTION**_REPEATS,
    )
