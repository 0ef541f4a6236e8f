"""How the tail of a curve behaves: as a power of t, geometrically, as a stall, or as growth.

A power is read from the shortest last stretch that its noise allows. It is trusted only if the slope has settled: if
the slope drifts as it would under a factor (log t)ᵏ, the limit lies further off by log t times that drift.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import EPS, ArrayLike
from .._base.outcomes import warn
from .ensembles import require_summary, smoothed, summarize

# A curve that jitters or creeps upwards this far below its start has met rounding, or perhaps stalled.
_DEEP = 1e-9
# This far below its start, it can only be rounding.
_SURELY_ROUNDING = 1e-13
# Values within this factor of a floor are bent by it.
_CLEAR_OF_FLOOR = 1e3
# A stall after a fall by this factor hides the rate of that fall.
_FALL = 30.0
# The lengths of the last stretches that are read, in decades.
_STRETCHES = (0.5, 1.0, 2.0)
_LONGEST_STRETCH = 3.5
# A stretch is summed up in this many groups of points, so that their scatter shows slow wobbles too.
_GROUPS = 12
_FEWEST_POINTS = 5
# A power that may be off by more than this is not called one. A steep one may be off by the second share.
_TOLERANCE = 0.08
_RELATIVE_TOLERANCE = 0.02
# Noise explains a deviation of up to this many standard errors.
_STANDARD_ERRORS = 3.0
# A longer stretch gives the value if it agrees with a shorter one this well.
_AGREEMENT = 0.02
# A curve whose power is below this has stalled.
_FLAT = 0.02
# A geometric law counts if it leaves less than this share of a power law's misfit.
_BETTER_FIT = 0.3
# A fall to the floor by this factor from one point to the next, beyond the fall before it, follows no power.
_CLIFF = 1e4
# Nor does one whose last slope is this many times that of its last decades.
_STEEPER = 2.0

_WORDS = {
    "power": "a power law",
    "linear": "linear convergence",
    "stall": "a stall",
    "growth": "growth",
    "unclear": "too little to tell",
}


class Rate(float):
    """The r in t^−r, with what was seen. It is a float, with `kind` and `message` as `rate` describes them."""

    kind: str
    message: str
    # Whether the number alone would mislead.
    _needs_warning: bool

    @classmethod
    def of(cls, value: float, kind: str, message: str, needs_warning: bool = False) -> "Rate":
        found = cls(value + 0.0)
        found.kind = kind
        found.message = message
        found._needs_warning = needs_warning
        return found

    @property
    def _brief(self) -> str:
        """For a table."""
        if np.isnan(self):
            return "-"
        return {"power": f"{self:z.2f}", "unclear": f"{self:z.2f}?"}.get(self.kind, self.kind)

    def __str__(self) -> str:
        return float.__repr__(self)

    def __repr__(self) -> str:
        return f"{self:z.3g} ({_WORDS[self.kind]})"


UNKNOWN = Rate.of(np.nan, "unclear", "There are too few points to tell a rate.")


def _beyond_powers(how: str, value: float = np.inf) -> Rate:
    return Rate.of(
        value, "linear" if value > 0 else "growth", f"The curve {how} faster than any power.", True
    )


def _envelope(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(values[::-1])[::-1]


def _curve(t: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    t = np.asarray(t, dtype=float)
    values = np.abs(np.asarray(values, dtype=float))
    if t.ndim != 1 or t.shape != values.shape:
        raise ValueError(
            f"`t` and `values` must be vectors of one length, but have the shapes {t.shape} and {values.shape}."
        )
    kept = np.flatnonzero((t > 0) & np.isfinite(t) & np.isfinite(values))
    kept = kept[np.unique(t[kept], return_index=True)[1]]
    return t[kept], values[kept]


def _first_level(values: np.ndarray) -> float:
    """Where a curve begins. A later peak says nothing of the size of its rounding errors."""
    return float(values[values > 0][:_FEWEST_POINTS].max())


def floor_of(t: ArrayLike, values: ArrayLike) -> float:
    """The level of the noise in which the curve ends, or 0."""
    given_times = np.asarray(t)
    given_sizes = np.abs(np.asarray(values, dtype=float))
    t, values = _curve(t, values)
    if len(t) < 8 or not values.any():
        return 0.0
    # A fast method may be near rounding at the first saved point. Then only t = 0 shows where it began.
    at_start = given_sizes[(given_times == 0) & np.isfinite(given_sizes)]
    first = at_start.max(initial=_first_level(values))
    # The last stretch must not have fallen much since the one before it.
    share = np.log(t / t[0]) / np.log(t[-1] / t[0])
    for width in (0.15, 0.05):
        last = values[share >= 1 - width]
        before = values[(share >= 1 - 2 * width) & (share < 1 - width)]
        if min(len(last), len(before)) <= 2:
            continue
        rises = (np.diff(last) > 0).any()
        allowed = 3 if rises else 1.1
        # Rounding has spikes, which the medians pass over.
        flat = before.max() < allowed * last.max() or np.median(before) < allowed * np.median(last)
        level = max(last.max(), before.max())
        if flat and level <= (_DEEP if rises else _SURELY_ROUNDING) * first:
            return float(level)
    return 0.0


class _Regression(NamedTuple):
    """A polynomial's coefficients about the middle of the points, the lowest first, and their standard errors."""

    coefficients: np.ndarray
    errors: np.ndarray
    scatter: float


def _least_squares(basis: np.ndarray, y: np.ndarray) -> _Regression:
    inverse = np.linalg.pinv(basis)
    coefficients = inverse @ y
    scatter = float(np.linalg.norm(y - basis @ coefficients) / np.sqrt(max(len(y) - basis.shape[1], 1)))
    return _Regression(coefficients, scatter * np.linalg.norm(inverse, axis=1), scatter)


def _polynomial(x: np.ndarray, y: np.ndarray, degree: int) -> _Regression:
    return _least_squares(np.vander(x - x.mean(), degree + 1, increasing=True), y)


def _summed_up(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each group of points or, if that is steadier, its peak, which follows an oscillation's envelope."""
    if len(x) < 2 * _GROUPS:
        return x, y
    labels = np.minimum((x - x[0]) / (x[-1] - x[0]) * _GROUPS, _GROUPS - 1).astype(int)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    if len(groups) < _FEWEST_POINTS:
        groups = np.array_split(np.arange(len(x)), _GROUPS)
    means = np.array([x[group].mean() for group in groups]), np.array([y[group].mean() for group in groups])
    above_trend = y - _polynomial(*means, 1).coefficients[1] * x
    highest = [group[above_trend[group].argmax()] for group in groups]
    peaks = x[highest], y[highest]
    return peaks if _polynomial(*peaks, 2).scatter < _polynomial(*means, 2).scatter else means


def _last(x: np.ndarray, y: np.ndarray, decades: float) -> tuple[np.ndarray, np.ndarray]:
    late = x >= min(x[-1] - decades * np.log(10), x[-min(_FEWEST_POINTS, len(x))])
    return x[late], y[late]


class _StretchPower(NamedTuple):
    """Of one stretch."""

    power: float
    # How far noise may have moved the power, and how far its limit may lie if it goes on drifting.
    noise: float
    drift: float
    drift_noise: float


def _read(x: np.ndarray, y: np.ndarray, decades: float) -> _StretchPower:
    points = _summed_up(*_last(x, y, decades))
    line = _polynomial(*points, 1)
    parabola = _polynomial(*points, 2)
    log_time = max(x[-1], x[-1] - x[0])  # log t at the end, unless the unit of time makes that small
    reach = 2 * min(log_time, max(points[0].mean(), 1.0) if x[0] >= 0 else np.inf)
    return _StretchPower(
        power=-line.coefficients[1],
        noise=_STANDARD_ERRORS * parabola.errors[1],
        drift=abs(parabola.coefficients[2]) * reach,
        drift_noise=_STANDARD_ERRORS * parabola.errors[2] * reach,
    )


def _hidden_logarithm(x: np.ndarray, y: np.ndarray) -> float:
    """How far a factor (log t)ᵏ would move the power, where noise hides its drift in any short stretch."""
    x, y = _last(x, y, _LONGEST_STRETCH)
    late = x >= 1  # so that log x is defined, and not steep
    x = x[late]
    y = y[late]
    if len(x) < 2 * _FEWEST_POINTS:
        return 0.0
    x, y = _summed_up(x, y)
    fit = _least_squares(np.c_[np.ones(len(x)), x, np.log(x)], y)
    k = abs(fit.coefficients[2])
    return 0.0 if k <= _STANDARD_ERRORS * fit.errors[2] else k / (x[-1] - np.log(10))


def _power(x: np.ndarray, y: np.ndarray) -> tuple[float, bool]:
    """The power, and whether it has settled."""
    readings = [_read(x, y, decades) for decades in _STRETCHES]
    tolerance = max(_TOLERANCE, _RELATIVE_TOLERANCE * abs(readings[-1].power))
    if readings[-1].noise > tolerance / 2:
        readings.append(_read(x, y, _LONGEST_STRETCH))
    sharp = [each for each in readings if each.drift_noise <= tolerance]
    chosen = sharp[0] if sharp else readings[-1]
    doubt = chosen.noise + (chosen.drift if chosen.drift > chosen.drift_noise else 0.0)
    if not sharp:
        doubt = max(doubt, _hidden_logarithm(x, y) + chosen.noise / _STANDARD_ERRORS)
    # A turn at the very end shows in a shorter stretch, and a slow wave in the next longer one.
    neighbours = readings[: readings.index(chosen) + 2]
    doubt = max(doubt, *(abs(each.power - chosen.power) - each.noise for each in neighbours))
    if doubt > tolerance:  # then the latest slope that stands out of its noise says most
        return next((each for each in readings if each.noise < abs(each.power) / 2), chosen).power, False
    agreeing = [each for each in readings if abs(each.power - chosen.power) <= _AGREEMENT]
    return agreeing[-1].power, True


def _geometric_slope(x: np.ndarray, y: np.ndarray) -> float | None:
    """The slope of log values against t itself, if that describes the tail far better than a power does."""
    for decades in _STRETCHES:
        own_x, own_y = _last(x, y, decades)
        t, summary = _summed_up(np.exp(own_x - x[-1]), own_y)
        geometric = _polynomial(t, summary, 1)
        power = _polynomial(np.log(t), summary, 1)
        # Over a change by less than a factor e², any smooth curve looks geometric.
        if geometric.scatter < _BETTER_FIT * power.scatter and abs(geometric.coefficients[1]) * np.ptp(t) > 2:
            return float(geometric.coefficients[1] / np.exp(x[-1]))
    return None


def _drops_to_floor(values: np.ndarray, count: int, floor: float) -> bool:
    """Whether the curve, of which `count` points are clear of the floor, gets there at a stroke."""
    if not 0 < count < len(values):
        return False
    heights = _envelope(values)
    fall_before = heights[max(count - 2, 0)] / heights[count - 1]
    return heights[count - 1] > _CLIFF * fall_before * max(floor, _SURELY_ROUNDING * heights[0])


def _classified(x: np.ndarray, y: np.ndarray, has_fallen: bool, meets_floor: bool) -> Rate:
    power, is_settled = _power(x, y)
    if not is_settled and (slope := _geometric_slope(x, y)) is not None:
        factor = f"by a factor of about exp({slope:.3g}) in each unit of t"
        how = "converges linearly" if slope < 0 else "grows geometrically"
        return _beyond_powers(f"{how}, {factor}:", np.inf if slope < 0 else -np.inf)
    if not is_settled and meets_floor and power > _STEEPER * max(_read(x, y, _STRETCHES[-1]).power, 1.0):
        return _beyond_powers("plunges to rounding ever more steeply,")
    if not is_settled:
        message = (
            f"There is too little to tell a power law. The slope is about {power:z.2f}, but it has not settled, as "
            "happens with a transient, a logarithm, noise or a coming stall. Run for longer."
        )
        return Rate.of(power, "unclear", message, True)
    if abs(power) < _FLAT:
        return Rate.of(power, "stall", f"The curve stalls at about {np.exp(y[-1]):.2g}.", has_fallen)
    if power < 0:
        return Rate.of(power, "growth", f"The curve grows like t^{-power:.2f}.")
    return Rate.of(power, "power", f"The curve falls like t^−{power:.2f}.")


def rate_above(t: ArrayLike, values: ArrayLike, floor: float) -> Rate:
    """Values below `floor` are known to be noise."""
    noise = floor_of(t, values)
    in_order = np.asarray(values, dtype=float)[np.argsort(t)]
    known = in_order[~np.isnan(in_order)]
    if np.isfinite(known).any() and np.isinf(known[-1]):
        return Rate.of(-np.inf, "growth", "The curve ends at infinity, whatever it did before.", True)
    t, values = _curve(t, values)
    if len(t) >= 3 and not values.any():
        return Rate.of(np.nan, "unclear", "The curve is zero throughout, so it has no rate.")
    floor = max(floor, _CLEAR_OF_FLOOR * noise)
    is_clear = _envelope(values) > floor
    if _drops_to_floor(values, int(is_clear.sum()), floor):
        return _beyond_powers("drops to zero or to rounding,")
    kept = is_clear & (values > 0)
    x = np.log(t[kept])
    y = np.log(values[kept])
    if len(x) < 3:
        return UNKNOWN
    first = _first_level(values)
    found = _classified(x, y, has_fallen=first > _FALL * values[kept][-1], meets_floor=not is_clear.all())
    rounding = _CLEAR_OF_FLOOR * EPS * first
    if found.kind == "unclear" and floor < rounding and values[kept][-1] < rounding:
        return rate_above(t, values, rounding)  # its floor may be too short to be seen
    if found.kind == "power" and noise > max(_DEEP, _SURELY_ROUNDING * first):
        message = f"{found.message} Then it stays at {noise:.2g}, which may be rounding or a stall."
        return Rate.of(found, "unclear", message, True)
    return found


def rate(t: ArrayLike, values: ArrayLike, *, summary: str = "mean") -> Rate:
    """The r for which the tail of a curve falls like t^−r, and whether it does.

    It reads up to the last two decades above any floor of rounding, and follows the envelope of a curve that
    oscillates.

    Parameters
    ----------
    t, values : array_like
        The times and the curve. Signs are ignored. For an ensemble, `values` has a row for each run.
    summary : {"mean", "median", "geometric_mean"}
        The curve of an ensemble that is read, after its sampling noise is smoothed.

    Returns
    -------
    float
        Its `kind` says what was seen, and its `message` does so in a sentence. The kind is "power", "linear" (r is
        infinite), "stall" (r is about 0), "growth" (r is negative) or "unclear". For the last, r is only the
        present slope, or NaN if fewer than three points are usable.

    Warns
    -----
    DynbepWarning
        If the curve follows no power, has not settled to one within about 0.1, or stalls after a fall.

    Raises
    ------
    ValueError
        If the two differ in length.

    Examples
    --------
    >>> import dynbep, numpy as np
    >>> t = np.geomspace(1, 1e4, 400)
    >>> found = dynbep.rate(t, np.cos(t) ** 2 / t**3)
    >>> round(found, 1), found.kind
    (3.0, 'power')
    """
    require_summary(summary)
    if np.ndim(values) == 2 and np.ndim(t) == 1 and np.shape(values)[1] == np.shape(t)[0] > 1:
        table = np.abs(np.asarray(values, dtype=float))
        whole = summarize([t] * len(table), list(table), summary)
        values = smoothed(whole.t, np.where(whole.runs == len(table), whole.center, np.nan))
    found = rate_above(t, values, 0.0)
    if found._needs_warning:
        warn(found.message)
    return found
