"""The gap along one normal direction, s ↦ Gap(u, s·p): how it behaves near 0, and a table of it.

The law near 0 is read from s·Gap′(s) = ⟨sp, y − u⟩, where y attains the gap. That has the gap's exponent and
vanishes with it, but it is no difference of two values of the level, and so it keeps its digits.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._base.arrays import EPS
from ..._base.outcomes import SolverError
from ..._base.searches import bisect, halvings_for
from ..._inequalities.ascent import size_of_force
from ..._problems import scales
from ...bifunctions._gap import Gap

# A part of p this small that is not normal is taken for an error in p.
_P_ERROR = 1e-7
_TABLE_TOLERANCE = 1e-6
_TABLE_BUDGET = 500
# A measured exponent this near a simple fraction is that fraction.
_SIMPLE_FRACTION = 1e-3

# The exponents of successive doublings show one law if they agree so closely.
_STEADY = 0.05
# A law is measured from where the gap is this many times its noise.
_CLEAR = 1e3
# The slope that counts as flat, as a share of the pull, in the test of whether a threshold is true.
_COARSE = 1e-4
# A gap that turns infinite below this share of the level's own force may have been so all along.
_EARLY = 1e-3
# No power of s up to this one can rise from nothing to a clear value while s doubles.
_STEEPEST_POWER = 7.0
# The inner solver's longest steps can misplace a point by this share of its length.
_MISPLACED = 1e-9


class Sample(NamedTuple):
    value: float
    value_noise: float
    rise: float  # s·Gap′(s)
    noise: float  # of the rise
    reach: float = np.inf  # ‖y − u‖

    @property
    def significant(self) -> bool:
        return self.rise > _CLEAR * self.noise

    @property
    def is_astray(self) -> bool:
        """Whether the inner solver has missed, so that the value and the slope contradict each other."""
        gains_nothing = self.value <= self.value_noise < self.rise / 10
        # A convex gap that is 0 at 0 is never above its rise.
        return gains_nothing or self.value > 2 * abs(self.rise) + _CLEAR * self.value_noise

    @property
    def negligible(self) -> bool:
        return self.rise <= 3 * self.noise


class Growth(NamedTuple):
    """Near s = 0 the gap is "zero", a "power" of s, "infinite", or "unclear"."""

    kind: str
    exponent: float = np.nan
    uncertainty: float = 0.0
    # The smallest s at which the gap was measured well. Below it, the law is extrapolated.
    anchor: float = 0.0
    # That of a term which seems to rule further below.
    hidden_exponent: float = np.inf


def _plainest(laws: Iterable[Growth | None]) -> Growth | None:
    """The first law, or a later one whose exponent is a simple fraction within the first's uncertainty."""
    found = filter(None, laws)
    first = next(found, None)
    if first is None or not first.uncertainty:
        return first
    agreeing = (each for each in found if abs(each.exponent - first.exponent) <= first.uncertainty)
    return next((each for each in agreeing if not each.uncertainty), first)


class Ray:
    def __init__(self, gap: Gap, p: np.ndarray, u_error: float, size: float, usual_length: float) -> None:
        """`u_error` bounds the error in u. `size` is the lower level's, and `usual_length` that of its data."""
        length = gap.length
        self.gap = gap
        self.u = gap.u
        self.p = p
        self.size = size
        self.length = length
        self._usual_length = usual_length
        self.u_error = u_error + 4 * EPS * float(np.linalg.norm(self.u))
        jumps = sum(float(weight * scales.jump_of(term, gap.u, length)) for weight, term in gap.cost.kinks)
        self.force = float(size_of_force(gap.cost, self.u)) + jumps
        self.height = sum(
            abs(float(weight * term.function._value(self.u))) for weight, term in gap.cost.terms
        )
        self.p_norm = float(np.linalg.norm(p))
        self._samples: dict[float, Sample] = {}

    def at(self, s: float) -> Sample:
        if s not in self._samples:
            self._samples[s] = self._measure(s, _P_ERROR)
        return self._samples[s]

    def _measure(self, s: float, flat_share: float) -> Sample:
        pull = s * self.p_norm
        flat = flat_share * pull + 10 * self.size * self.u_error
        value, point = self.gap.at(s * self.p, flat)
        if np.isinf(value):
            return Sample(value=np.inf, value_noise=0.0, rise=np.inf, noise=0.0)
        reach = float(np.linalg.norm(point - self.u))
        # An error in u or p adds a term linear in s, which would look like divergence.
        misplaced = 10 * (self.u_error + EPS * (reach + self.length))
        noise = misplaced * pull + flat * reach + 1e-300
        return Sample(
            value=max(value, 0.0),
            value_noise=noise + misplaced * self.force + 10 * EPS * self.height,
            rise=s * float(self.p @ (point - self.u)),
            noise=noise,
            reach=reach,
        )

    def _edge(
        self, low: float, high: float, inside: Callable[[Sample], bool], width: float
    ) -> tuple[float, float]:
        """Bisect to where `inside`, true at `high` and false at `low`, changes."""
        halvings = halvings_for(np.log(high / low), np.log1p(width))
        return bisect(lambda s: inside(self.at(s)), low, high, halvings, geometric=True)

    def _is_true_threshold(self, s: float) -> bool:
        """Whether the gap that sets in below `s` is still there when a far larger slope counts as flat.

        On a curved cone the way out climbs like s², so it is lost in any tolerance at some small s.
        """
        return self._measure(3 * s, _COARSE).rise >= self.at(3 * s).rise / 10

    def _is_infinite_throughout(self, low: float, high: float) -> bool:
        if np.isinf(self.at(low).value):
            return True
        if not high > low or np.isfinite(self.at(high).value):
            return False
        return not self._is_true_threshold(
            self._edge(low, high, lambda sample: np.isinf(sample.value), 1.0)[1]
        )

    def _exponents(self, s: float) -> np.ndarray:
        """Over three doublings from `s`."""
        rises = np.array([self.at(s * 2.0**k).rise for k in range(4)])
        with np.errstate(all="ignore"):
            return np.log2(rises[1:] / rises[:-1])

    @property
    def is_positive_at_zero(self) -> bool:
        """Whether f(y, u) > 0 for some y. Neither a monotone f nor a concave f(·, u) allows that."""
        return not self.gap.exact and self.at(0.0).value > _CLEAR * self.at(0.0).value_noise

    @functools.cached_property
    def growth(self) -> Growth:
        if self.p_norm == 0:
            return Growth("zero", np.inf)
        natural = max(self.size * self.length, self.force) / self.p_norm
        floor = max(1e-10 * natural, 1e4 * (self.size * self.u_error + EPS * self.force) / self.p_norm)
        grid = np.geomspace(floor, max(1e3 * natural, 1e3 * floor), 11)
        if self._is_infinite_throughout(floor, _EARLY * natural):
            # On a far face, the least q that can be measured may exceed all the slopes that the level has.
            is_small = floor * self.p_norm < _EARLY * max(self.size * self._usual_length, self.force)
            return Growth(
                "infinite" if is_small or self.length <= self._usual_length else "unclear", anchor=floor
            )
        first = next((k for k, s in enumerate(grid) if self.at(s).significant), None)
        if first is None:
            return Growth(
                "zero" if all(self.at(s).negligible for s in grid) else "unclear", np.inf, anchor=grid[-1]
            )
        anchor = grid[0]
        if first > 0:
            anchor = self._edge(grid[first - 1], grid[first], lambda sample: sample.significant, 0.02)[1]
        below = [s for s in (*grid[:first], anchor / 2) if s >= floor]
        if below and all(self.at(s).negligible for s in below) and self._vanishes_below(anchor):
            return Growth("zero", np.inf, anchor=anchor / 2)
        # A law may end soon after the anchor. And the inner solver's errors, which the noise does not know, fade.
        others = [s for s in anchor * 30.0 ** np.r_[-1, 1:7] if floor <= s < natural / 30]
        law = _plainest(map(self._power_law, [anchor, *others]))
        return Growth("unclear", anchor=anchor) if law is None else self._with_hidden_term(law, anchor)

    def _with_hidden_term(self, law: Growth, s: float) -> Growth:
        """A term of a lower power rules in the end, though it may gain too little to be seen from `s` on.

        It still shows in y, which nears u like sʳ⁻¹ under the power r.
        """
        with np.errstate(all="ignore"):
            powers = 1 + np.diff(np.log2([self.at(s * 2.0**k).reach for k in range(4)]))
        is_lower = np.ptp(powers) < _STEADY and 1 + _STEADY < powers.min() < law.exponent - 2 * _STEADY
        return law._replace(hidden_exponent=float(powers.min())) if is_lower else law

    def _bias(self, anchor: float) -> float:
        """A convex gap's slope never falls. Where it seems to, the inner solver has misplaced its points so far."""
        below = sorted(
            (s, each) for s, each in self._samples.items() if 0 < s < anchor and each.rise < np.inf
        )
        slopes = np.array([0.0, *(each.rise / s for s, each in below)])
        return float((np.maximum.accumulate(slopes) - slopes).max())

    def _vanishes_below(self, anchor: float) -> bool:
        """For a gap that is negligible there: whether it is 0, and not a power that noise hides."""
        # The noise can differ by decades between samples, as the maximiser drifts along a flat direction.
        least_rise_of_a_power = self.at(anchor).rise / 2**_STEEPEST_POWER
        if least_rise_of_a_power <= 3 * (self.at(anchor / 2).noise + self._bias(anchor) * anchor / 2):
            return False
        exponents = self._exponents(anchor)
        is_steep_power = exponents[-1] > _STEEPEST_POWER and np.isfinite(exponents).all()
        return not is_steep_power and self._is_true_threshold(anchor)

    def _power_law(self, anchor: float) -> Growth | None:
        """The law at `anchor`, unless a sample below that contradicts it."""
        if self.at(anchor).rise < 10 * self.at(anchor).noise or self.at(8 * anchor).is_astray:
            return None
        exponents = self._exponents(anchor)
        if not np.isfinite(exponents).all():
            return None
        exponent = float(exponents[0])
        spread = float(np.ptp(exponents))
        rise = self.at(anchor).rise
        below = [s for s in self._samples if 0 < s < anchor]
        bias = self._bias(anchor)
        obeys = all(self._obeys(s, rise * (s / anchor) ** exponent, 2 * bias * s) for s in below)
        if not (spread < _STEADY and exponent > 0.99 and obeys):
            return None
        # Whether a borderline series converges turns on the last digit, and exponents are simple fractions.
        simple = float(Fraction(exponent).limit_denominator(12))
        if abs(simple - exponent) + spread < _SIMPLE_FRACTION:
            return Growth("power", simple, 0.0, anchor)
        return Growth("power", exponent, 3 * spread + 1e-3, anchor)

    def _obeys(self, s: float, law: float, shortfall: float) -> bool:
        """Whether the sample at `s` is within a factor 2 of the rise that a law gives, as far as it can tell."""
        sample = self.at(s)
        allowed = 3 * sample.noise + _MISPLACED * self.length * s * self.p_norm
        falls_short = sample.rise + min(shortfall, allowed) < law / 2 and law > 10 * sample.value_noise
        return sample.is_astray or (sample.rise <= 2 * law + max(allowed, shortfall) and not falls_short)

    def _last_finite(self, beyond: float) -> float:
        """The s at which the gap turns infinite, given one at which it is."""
        finite = [s for s, sample in self._samples.items() if np.isfinite(sample.value) and 0 < s < beyond]
        if not finite:
            raise SolverError("The gap is infinite wherever it can be measured.")
        low = max(finite)
        return self._edge(low, beyond, lambda sample: np.isinf(sample.value), 1e-8)[0]

    def tabulate(self, highest: float) -> "Table":
        """The gap on (0, highest], to about one part in a million."""
        kind, exponent, anchor = self.growth.kind, self.growth.exponent, self.growth.anchor
        if self.p_norm == 0 or kind == "infinite":
            return Table(None, 0.0, 0.0, np.inf if self.p_norm == 0 else 0.0, 0.0)
        exponent = exponent if kind == "power" else 1.0
        finite_to = np.inf
        if np.isinf(self.at(highest).value):
            highest = finite_to = self._last_finite(highest)
        highest = max(highest, anchor * (1 + 1e-3)) if np.isinf(finite_to) else highest
        anchor = min(anchor, highest / 2)

        def reduced(s: float) -> tuple[float, float]:
            """Gap/sʳ, which is constant for a pure power, and its derivative in log s."""
            sample = self.at(s)
            if sample.negligible and kind != "power":
                return 0.0, 0.0
            # Where the value has lost its digits, the law gives them back.
            by_law = kind == "power" and abs(sample.rise / exponent - sample.value) <= sample.value_noise
            value = sample.rise / exponent if by_law else sample.value
            return value / s**exponent, (sample.rise - exponent * value) / s**exponent

        nodes = list(np.geomspace(anchor, highest, 2 + int(np.log(highest / anchor) / 2)))
        pending = list(itertools.pairwise(nodes))
        worst = 0.0
        while pending:
            low, high = pending.pop(0)
            middle = np.sqrt(low * high)
            width = np.log(high / low)
            left, right, centre = map(reduced, (low, high, middle))
            misfit = _hermite_misfit(left, right, centre, width)
            nodes.append(middle)
            noise = self.at(middle).value_noise / middle**exponent
            allowed = _TABLE_TOLERANCE * max(left[0], right[0]) + noise
            if not (misfit > allowed and width > 1e-4):
                continue
            if len(nodes) < _TABLE_BUDGET:
                pending += [(low, middle), (middle, high)]
            else:
                worst = max(worst, misfit / max(left[0], right[0], centre[0], 1e-300))
        nodes.sort()
        spline = _Spline(np.log(nodes), *np.array([reduced(s) for s in nodes]).T)
        return Table(spline, exponent, anchor, finite_to, worst + 3 * _TABLE_TOLERANCE)


def _hermite_misfit(
    left: tuple[float, float], right: tuple[float, float], centre: tuple[float, float], width: float
) -> float:
    """How far the cubic through two (value, slope) pairs misses the pair that was measured between them."""
    a, da = left
    b, db = right
    c, dc = centre
    in_value = (a + b) / 2 + width * (da - db) / 8 - c
    in_slope = 1.5 * (b - a) - width * ((da + db) / 4 + dc)
    return abs(in_value) + abs(in_slope) / 20


class _Spline(NamedTuple):
    """Hermite's cubics. SciPy's take longer to import than a check takes to run."""

    x: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    def __call__(self, at: np.ndarray) -> np.ndarray:
        k = np.clip(np.searchsorted(self.x, at) - 1, 0, len(self.x) - 2)
        width = self.x[k + 1] - self.x[k]
        rise = self.values[k + 1] - self.values[k]
        s = (at - self.x[k]) / width
        bend = (1 - s) * (width * self.slopes[k] - rise) - s * (width * self.slopes[k + 1] - rise)
        return self.values[k] + s * (rise + (1 - s) * bend)


class Table(NamedTuple):
    reduced: _Spline | None
    exponent: float
    anchor: float
    finite_to: float
    relative_error: float

    def per_unit(self, s: np.ndarray) -> np.ndarray:
        """Gap(u, s·p)/s, which does not underflow as early as the gap."""
        values = np.zeros(np.shape(s))
        if self.reduced is not None:
            within = np.clip(np.log(np.maximum(s, self.anchor)), *self.reduced.x[[0, -1]])
            values = np.maximum(self.reduced(within), 0.0) * s ** (self.exponent - 1)
        return np.where(s > self.finite_to, np.inf, values)
