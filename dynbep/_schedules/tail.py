"""What a schedule does in the long run: exactly for a formula, and estimated for anything else."""

from typing import NamedTuple

import numpy as np

from . import series
from .schedule import Schedule, tree_of, values_at

_HARMONIC: series.Order = (0.0, -1.0, -1.0, -1.0)
# Odd and even iterations alternate, so that a schedule which tells them apart is seen to.
_FAR = np.r_[2 * np.round(np.geomspace(1e6, 1e14, 40)) + np.arange(40) % 2, np.geomspace(1e15, 1e24, 24)]
_MARGIN = 0.01
# A power law fits a callable, and its exponent is known, to this much in the logarithm.
_CLEAN = 1e-5
# Samples whose logarithms spread by less have reached a limit.
_LEVEL = 1e-3


class Tail(NamedTuple):
    """None stands for "cannot tell"."""

    exact: bool
    liminf: float | None
    limsup: float | None
    summable: bool | None
    description: str


def tail_of(schedule: Schedule) -> Tail:
    try:
        order, coefficient = series.expand(tree_of(schedule)).leading
    except series.Unknown:
        return _estimate(values_at(schedule, _FAR))
    limit = 0.0 if order < series.CONSTANT else coefficient * (1.0 if order == series.CONSTANT else np.inf)
    return Tail(True, limit, limit, order < _HARMONIC, "~ " + _describe(coefficient, order))


def _describe(coefficient: float, order: series.Order) -> str:
    if coefficient == 0:
        return "0"
    forms = ("exp({:.4g}n)", "n^{:.4g}", "log(n)^{:.4g}", "log(log(n))^{:.4g}")
    factors = [
        form.format(power).removesuffix("^1") for form, power in zip(forms, order, strict=True) if power
    ]
    return "·".join([f"{coefficient:.4g}", *factors])


def _estimate(values: np.ndarray) -> Tail:
    if np.isnan(values).any():
        return Tail(False, None, None, None, "is not a number far out")
    if np.all(values[-24:] == np.inf):
        return Tail(False, np.inf, np.inf, False, "overflows")
    if not values[-24:].any():
        return Tail(False, 0.0, 0.0, True, "vanishes far out")
    if not (np.isfinite(values).all() and (values > 0).all()):
        low, high = float(values.min()), float(values.max())
        return Tail(False, low, high, None, f"lies in [{low:.4g}, {high:.4g}] far out")
    log_n, logs = np.log(_FAR), np.log(values)
    design = np.c_[np.ones(len(logs)), log_n, np.log(log_n)]
    fit = np.linalg.lstsq(design, logs)[0]
    misfit = float(np.abs(design @ fit - logs).max())
    power, log_power = fit[1:]
    # The fit trades a power against a logarithm, so the plain slopes must agree with it.
    slopes = [power, *(np.polyfit(log_n[part], logs[part], 1)[0] for part in (slice(None), slice(-24, None)))]
    margin = _MARGIN + misfit / 10
    low, high = min(slopes) - margin, max(slopes) + margin
    clean = misfit < _CLEAN

    summable = True if high < -1 else False if low > -1 else None
    if summable is None and clean and abs(power + 1) < _CLEAN and abs(log_power + 1) > 0.1:
        summable = bool(log_power < -1)
    limits: tuple[float | None, float | None] = (None, None)
    logarithmic = clean and abs(power) < _CLEAN and abs(log_power) > 0.05
    if low > 0 or (logarithmic and log_power > 0):
        limits = (np.inf, np.inf)
    elif high < 0 or logarithmic:
        limits = (0.0, 0.0)
    elif np.ptp(logs[-24:]) < _LEVEL or (not clean and np.ptp(logs[:32]) > 0.8 * np.ptp(logs)):
        far = values[-24:] if np.ptp(logs) < _LEVEL else values
        limits = (float(far.min()), float(far.max()))
    return Tail(False, *limits, summable, f"≈ {values[-1] / _FAR[-1] ** slopes[2]:.4g}·n^{slopes[2]:.3f}")
