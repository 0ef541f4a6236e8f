"""What a schedule does in the long run: exactly for a formula, and estimated for anything else."""

from typing import NamedTuple

import numpy as np

from .._base.searches import fitted_power
from . import series
from .formula import Tree
from .phases import envelopes
from .schedule import Schedule, tree_of, values_at

_HARMONIC: series.Order = (0.0, -1.0, -1.0, -1.0)
# Odd and even iterations alternate, so that a schedule which tells them apart is seen to.
_FAR = np.r_[2 * np.round(np.geomspace(1e6, 1e14, 40)) + np.arange(40) % 2, np.geomspace(1e15, 1e24, 24)]
_MARGIN = 0.01
# A power law fits a callable, and its exponent is known, to this much in the logarithm.
_CLEAN = 1e-5
# Samples whose logarithms spread by less have reached a limit.
_LEVEL = 1e-3
# Each of the nearer samples is followed by these, to show a fast wobble. A flow's fall between whole times.
_BURSTS = 40
_BURST = np.arange(48)
_FLOW_SPACING = 0.137
# Envelopes further apart than this may hide a zero or a pole between the phases that were tried.
_WIDEST = 1e4


class Tail(NamedTuple):
    """None stands for "cannot tell"."""

    exact: bool
    liminf: float | None
    limsup: float | None
    summable: bool | None
    description: str


def tail_of(schedule: Schedule, discrete: bool | None = None) -> Tail:
    """`discrete` says whether only whole times count. By default they do for a scheme's schedule."""
    tree = tree_of(schedule)
    try:
        return _exact(tree)
    except series.Unknown:
        pass
    if (pair := envelopes(tree)) is not None:
        return _of_envelopes(*pair)
    return _sampled(schedule, schedule.clock == "n" if discrete is None else discrete)


def _exact(tree: Tree) -> Tail:
    order, coefficient = series.expand(tree).leading
    limit = 0.0 if order < series.CONSTANT else coefficient * (1.0 if order == series.CONSTANT else np.inf)
    return Tail(True, limit, limit, order < _HARMONIC, "~ " + _describe(coefficient, order))


def _between(low: Tail, high: Tail) -> Tail:
    """The tail of what swings between these two."""
    summable = low.summable if low.summable == high.summable else None
    same = low.description == high.description
    description = low.description if same else f"swings between {low.description} and {high.description}"
    return Tail(False, low.liminf, high.limsup, summable, description)


def _of_envelopes(least: Tree, most: Tree) -> Tail:
    try:
        (low_order, low), (high_order, high) = (series.expand(each).leading for each in (least, most))
    except series.Unknown:
        return Tail(False, None, None, None, "oscillates in a way that could not be bounded")
    tail = _between(_exact(least), _exact(most))
    if low_order == high_order and 0 < _WIDEST * low < high:
        return tail._replace(liminf=None, limsup=None, summable=None)
    return tail


def _sampled(schedule: Schedule, discrete: bool) -> Tail:
    values = values_at(schedule, _FAR)
    bursts = values_at(schedule, _FAR[:_BURSTS, None] + _BURST * (1.0 if discrete else _FLOW_SPACING))
    with np.errstate(invalid="ignore"):
        wobbles = (np.ptp(bursts, axis=1) > _LEVEL * np.abs(bursts).max(axis=1)).any()
    if not wobbles:
        return _estimate(values)
    # Further out, floats are too sparse to follow a wobble.
    times = _FAR[:_BURSTS]
    return _between(_estimate(bursts.min(axis=1), times), _estimate(bursts.max(axis=1), times))


def _describe(coefficient: float, order: series.Order) -> str:
    if coefficient == 0:
        return "0"
    forms = ("exp({:.4g}n)", "n^{:.4g}", "log(n)^{:.4g}", "log(log(n))^{:.4g}")
    factors = [
        form.format(power).removesuffix("^1") for form, power in zip(forms, order, strict=True) if power
    ]
    return "·".join([f"{coefficient:.4g}", *factors])


class _Fit(NamedTuple):
    """The least-squares fit of c·n^power·log(n)^log_power to positive samples."""

    power: float
    log_power: float
    is_clean: bool
    # The slope of the last samples on logarithmic axes, and the range in which the true power may lie.
    late_slope: float
    least_power: float
    most_power: float

    @classmethod
    def of(cls, values: np.ndarray, times: np.ndarray) -> "_Fit":
        log_n = np.log(times)
        logs = np.log(values)
        design = np.c_[np.ones(len(logs)), log_n, np.log(log_n)]
        coefficients = np.linalg.lstsq(design, logs)[0]
        misfit = float(np.abs(design @ coefficients - logs).max())
        power, log_power = coefficients[1:]
        # The fit trades a power against a logarithm, so the plain slopes must agree with it.
        whole_slope = fitted_power(times, values)
        late_slope = fitted_power(times[-24:], values[-24:])
        margin = _MARGIN + misfit / 10
        return cls(
            power=power,
            log_power=log_power,
            is_clean=misfit < _CLEAN,
            late_slope=late_slope,
            least_power=min(power, whole_slope, late_slope) - margin,
            most_power=max(power, whole_slope, late_slope) + margin,
        )

    @property
    def summable(self) -> bool | None:
        if self.most_power < -1 or self.least_power > -1:
            return bool(self.most_power < -1)
        # At the power −1 the logarithm decides, as in Bertrand's series.
        is_harmonic = self.is_clean and abs(self.power + 1) < _CLEAN
        return bool(self.log_power < -1) if is_harmonic and abs(self.log_power + 1) > 0.1 else None


def _estimate(values: np.ndarray, times: np.ndarray = _FAR) -> Tail:
    if np.isnan(values).any():
        return Tail(False, None, None, None, "is not a number far out")
    if np.all(values[-24:] == np.inf):
        return Tail(False, np.inf, np.inf, False, "overflows")
    if not values[-24:].any():
        return Tail(False, 0.0, 0.0, True, "vanishes far out")
    if not (np.isfinite(values).all() and (values > 0).all()):
        low = float(values.min())
        high = float(values.max())
        return Tail(False, low, high, None, f"lies in [{low:.4g}, {high:.4g}] far out")
    fit = _Fit.of(values, times)
    liminf, limsup = _limits(fit, values)
    coefficient = values[-1] / times[-1] ** fit.late_slope
    return Tail(
        exact=False,
        liminf=liminf,
        limsup=limsup,
        summable=fit.summable,
        description=f"≈ {coefficient:.4g}·n^{fit.late_slope:.3f}",
    )


def _limits(fit: _Fit, values: np.ndarray) -> tuple[float | None, float | None]:
    is_logarithmic = fit.is_clean and abs(fit.power) < _CLEAN and abs(fit.log_power) > 0.05
    if fit.least_power > 0 or (is_logarithmic and fit.log_power > 0):
        return np.inf, np.inf
    if fit.most_power < 0 or is_logarithmic:
        return 0.0, 0.0
    logs = np.log(values)
    has_levelled = np.ptp(logs[-24:]) < _LEVEL
    # Its early samples already show most of its range.
    oscillates = not fit.is_clean and np.ptp(logs[:32]) > 0.8 * np.ptp(logs)
    if not (has_levelled or oscillates):
        return None, None
    far = values[-24:] if np.ptp(logs) < _LEVEL else values
    return float(far.min()), float(far.max())
