"""The integral or the sum of λβ·Gap(u, 2p/β), out to infinity."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import EPS
from ..._base.searches import bisect
from ..._schedules.schedule import Schedule, values_at
from .ray import Ray

_SUMMED_TERMS = 20_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Total(NamedTuple):
    value: float
    tail: float  # the part that rests on the gap's law near 0, or on the schedules' beyond the last sample
    error: float
    finite_from: float | None  # a time t
    t: np.ndarray
    terms: np.ndarray
    running: np.ndarray


def total_of(
    ray: Ray, step: Schedule, penalty: Schedule, discrete: bool, converges: bool, since: float
) -> Total:
    horizon = np.log(1e24 if step.callables or penalty.callables else 1e60)
    probes = np.expm1(np.r_[np.arange(0, 25, 0.005), np.arange(25, horizon, 0.1)])
    probes = since + (np.unique(np.round(probes)) if discrete else probes)
    reach = 2 / np.maximum(values_at(penalty, probes), 1e-100)
    table = ray.tabulate(float(np.nanmax(reach)))

    def term(t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = 2 * values_at(step, t) * table.per_unit(2 / values_at(penalty, t))
        return np.where(np.isnan(values), 0.0, values)  # 0·∞ where an exponential leaves the floats

    infinite = np.flatnonzero(reach > table.finite_to)
    if len(infinite) and infinite[-1] == len(probes) - 1:
        endless = np.full(len(probes), np.inf)
        return Total(np.inf, np.inf, 0.0, None, probes, endless, endless)
    first = since
    if len(infinite):
        _, first = bisect(lambda t: ~np.isinf(term(np.array(t))), *probes[infinite[-1] : infinite[-1] + 2])
        first = since + float(np.ceil(first - since - 1e-6)) if discrete else float(first)

    t: np.ndarray = np.zeros(0)
    pieces = np.zeros(0)
    if discrete:
        t = first + np.arange(_SUMMED_TERMS)
        pieces = np.nan_to_num(term(t), posinf=0.0)
    # The rest of a sum is the integral of its terms, by the midpoint rule.
    begin = np.log1p(t[-1] + 0.5 if discrete else first)
    edges = np.r_[
        np.arange(begin, max(begin, 25), 0.005), np.arange(max(begin, 25), max(horizon, begin + 5), 0.1)
    ]
    panels = _integrate(term, edges)
    coarse = _integrate(term, np.r_[edges[:-1:2], edges[-1]]).sum()
    t = np.r_[t, np.expm1(edges[1:])]
    running = np.cumsum(np.r_[pieces, panels])
    if not converges:
        return Total(np.inf, np.inf, 0.0, first, t, term(t), running)
    beyond, beyond_error = _beyond(term, edges[-1], running[-1])
    extrapolated = np.r_[pieces, panels][2 / np.maximum(values_at(penalty, t), 1e-300) < table.anchor].sum()
    value = running[-1] + beyond
    tail = extrapolated + beyond
    error = abs(panels.sum() - coarse) + table.relative_error * value + beyond_error
    error += tail * (1e-3 + 30 * ray.growth.uncertainty)
    return Total(float(value), float(tail), float(error), first, t, term(t), running)


def _integrate(term: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> np.ndarray:
    """The integral over each panel, whose edges are values of log(1 + t)."""
    widths = np.diff(edges)
    logs = edges[:-1, None] + widths[:, None] * (_NODES + 1) / 2
    with np.errstate(all="ignore"):
        return (term(np.expm1(logs)) * np.exp(logs)) @ _WEIGHTS * widths / 2


def _beyond(term: Callable[[np.ndarray], np.ndarray], end: float, so_far: float) -> tuple[float, float]:
    """The integral past x = log(1 + t) = `end`, and its error.

    The integrand's decay length ℓ in x is constant for a power of t, and linear for a power of log t. For a power of
    log log t, 1/(1 − ℓ′) is linear in log x. The correction for that last drift is also the error.
    """
    logs = end + np.array([-8.5, -7.5, -4.5, -3.5, -0.5, 0.5, 0.0])
    values = term(np.expm1(logs)) * np.exp(logs)
    if not (values > 1e-290).all():
        return 0.0, 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = 1 / np.log(values[:-1:2] / values[1::2])
        stretches = 1 / (1 - np.diff(lengths) / 4)
        drift = np.diff(stretches)[0] / np.log((end - 2) / (end - 6))
        plain = values[-1] * lengths[-1] * stretches[-1]
    if not (0 < plain < np.inf and drift < 1):
        return 0.0, 0.0 if values.max() < EPS**1.5 * so_far else np.inf  # a wobble may have died out
    value = plain / (1 - drift)
    return value, abs(value - plain) + 1e-2 * value
