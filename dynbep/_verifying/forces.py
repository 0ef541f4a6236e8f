"""The forces at a point, each with the size of its terms, and the tests that multipliers belong to that point."""

import functools
from typing import NamedTuple

import numpy as np

from .certificate import require
from .levels import Function, Level, Polyhedron, Term, evaluate

# A sum is zero if it is below this share of its own terms: a few hundred roundings.
ROUNDING = 1e-13
# The same for a prox that mixes all its entries.
_BLOCK_ROUNDING = 1e-12
# A subgradient is tested to this share of its size, however large the error that is claimed for x.
_ERROR_SHARE = 1e-10
# A force below this is on its way to underflow, after which it would pass for zero.
_VANISHING = 1e-150
# A distance far below any data.
_BESIDE = 1e-100
# Points on the way back to the origin, near enough to each other to meet an exponential before it underflows.
_WAY_BACK = 0.7 ** np.arange(1, 130)


class Forces(NamedTuple):
    # The sum of all forces but the bounds' normals, and the size of its terms.
    total: np.ndarray
    terms: np.ndarray
    # The same for the level itself, without any normal of the domain.
    own: np.ndarray
    data: np.ndarray
    # The change that the claimed error of the point would explain.
    explained: np.ndarray

    @property
    def allowance(self) -> np.ndarray:
        return ROUNDING * self.terms + self.explained


@functools.lru_cache(maxsize=16)
def _signs(n: int) -> np.ndarray:
    mixed = np.random.default_rng(0).uniform(0.5, 1, (2, n)) * np.random.default_rng(1).choice(
        [-1, 1], (2, n)
    )
    return np.r_[np.ones((1, n)), -np.ones((1, n)), mixed, -mixed]


def spread(function: Function, x: np.ndarray, value: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """How much each entry of a function changes when each coordinate moves by its radius, from six probes."""
    if not radius.any():
        return np.zeros(len(value))
    changes = np.abs([function(x + signs * radius) - value for signs in _signs(len(x))])
    return np.where(np.isfinite(changes), changes, 0.0).max(axis=0)


def sampled(function: Function, x: np.ndarray, sizes: np.ndarray, error: np.ndarray) -> Forces:
    """A function whose terms cannot be seen. Its change over the rounding of x stands in for them."""
    value = function(x)
    if np.isnan(value).any():  # as the gradient of a squared norm is at its centre
        value = np.mean([function(x + signs * ROUNDING * sizes) for signs in _signs(len(x))], axis=0)
    elif not x.any():  # `Smooth` reads its gradient just beside the origin, where it need not vanish
        around = (function(x + _BESIDE) + function(x - _BESIDE)) / 2
        value = around if np.abs(around).sum() < np.abs(value).sum() else value
    terms = np.abs(value) + spread(function, x, value, ROUNDING * sizes) / ROUNDING
    return Forces(
        total=value, terms=terms, own=value, data=terms, explained=spread(function, x, value, error)
    )


def lengths(term: Term, x: np.ndarray, error: np.ndarray) -> np.ndarray:
    """For each entry of Cx a positive length: that of its own terms if h is separable, and else the largest.

    It is far above the error of Cx, so that a test of a prox at this length does not mistake a wrong y for that error.
    """
    own = term.image.sizes(np.maximum(np.abs(x), error / _ERROR_SHARE))
    largest = own.max(initial=0.0) or 1.0
    return np.where(own > 0, own, largest) if term.separable else np.full(len(own), largest)


def step_of(term: Term, steps: np.ndarray) -> np.ndarray | float:
    """Only a separable prox takes a step for each entry."""
    return steps if term.separable else float(steps.min())


def force_of(term: Term, y: np.ndarray, data: np.ndarray) -> np.ndarray:
    """For each entry of y a positive size. A y that is only rounding is measured by the forces that it stands among."""
    if term.separable:
        return np.where(y != 0, np.abs(y), np.abs(y).max(initial=0.0) or 1.0)
    beside = data[term.image.columns]
    least = term.jump or (beside[beside > 0].min() if term.value is None and beside.any() else 0.0)
    return np.full(len(y), max(np.abs(y).max(), least) or 1.0)


def require_subgradient(
    term: Term, y: np.ndarray, x: np.ndarray, error: np.ndarray, data: np.ndarray
) -> None:
    """y is a subgradient at v if prox(v + t·y) = v. With t·y as large as v, that keeps the digits of both."""
    v = term.image(x)
    length = lengths(term, x, error)
    step = step_of(term, length / force_of(term, y, data))
    miss = np.abs(term.prox(v + step * y, step) - v)
    explained = term.image.sizes(error)
    allowance = (
        ROUNDING * length + explained
        if term.separable
        else _BLOCK_ROUNDING * length + np.linalg.norm(explained)
    )
    is_set = term.value is None
    require(
        miss <= allowance,
        "the point is off a set, or a multiplier is not normal to it"
        if is_set
        else "a multiplier is not a subgradient of its term",
    )


def forces_of(level: Level, x: np.ndarray, error: np.ndarray, subgradients: np.ndarray) -> Forces:
    """The level's force at x, with the subgradients tested."""
    total, data = level.times(x)
    total = total + level.offset
    data = data + np.abs(level.offset)
    explained = level.times(error)[1]
    normals, normal_terms = np.zeros((2, len(x)))
    if level.nonlinear is not None:
        own = sampled(functools.partial(evaluate, level.nonlinear), x, np.abs(x), error)
        total = total + own.total
        data = data + own.terms
        explained = explained + own.explained
    for term, y in level.split(subgradients):
        image = term.image
        sizes = term.image.sizes
        if term.gradient is not None:
            own = sampled(term.gradient, image(x), sizes(np.abs(x)) + np.abs(term.shift), sizes(error))
            total += image.transposed(own.total)
            data += sizes.transposed(own.terms)
            explained += sizes.transposed(own.explained)
        else:
            # A prox that is not separable knows a subgradient only to the rounding of its largest entry.
            share = sizes.transposed(
                np.abs(y) if term.separable else np.full(len(y), max(np.abs(y).max(), term.jump))
            )
            if term.value is None:
                normals = normals + image.transposed(y)
                normal_terms = normal_terms + share
            else:
                total += image.transposed(y)
                data += share
    require(np.isfinite(total) & np.isfinite(data), "a level is not finite at the point")
    for term, y in level.split(subgradients):
        if term.gradient is None:
            require_subgradient(term, y, x, error, data)
    return Forces(total=total + normals, terms=data + normal_terms, own=total, data=data, explained=explained)


def require_no_underflow(level: Level, x: np.ndarray, forces: Forces, free: np.ndarray) -> None:
    """A push that has died away is not a zero. On the way back to the origin it shows as a vanishing number."""
    silent = free & (forces.data < _VANISHING) & (x != 0)
    if level.nonlinear is None and not any(term.strictly_convex for term in level.terms):
        return
    for share in (1.0, *_WAY_BACK):
        if not silent.any():
            return
        force = np.abs(single_valued(level, share * x))
        require(
            ~(silent & (force > 0) & (force < _VANISHING)),
            "a level's push has died away without turning, so its infimum may not be attained",
            fails=False,
        )
        silent &= force == 0


def single_valued(level: Level, x: np.ndarray) -> np.ndarray:
    """The level's force without its subgradients."""
    total = level.times(x)[0] + level.offset
    if level.nonlinear is not None:
        total += evaluate(level.nonlinear, x)
    smooth = (term.image.transposed(term.gradient(term.image(x))) for term in level.terms if term.gradient)
    return sum(smooth, total)


class Contact(NamedTuple):
    """The bounds and rows on which a point lies."""

    at_lower: np.ndarray
    at_upper: np.ndarray
    active: np.ndarray

    def unbalanced(self, force: np.ndarray) -> np.ndarray:
        """What the normals of the bounds cannot take up."""
        return np.where((self.at_lower & (force > 0)) | (self.at_upper & (force < 0)), 0.0, force)


def contact_of(polyhedron: Polyhedron, x: np.ndarray, error: np.ndarray, prices: np.ndarray) -> Contact:
    """The point must lie in the polyhedron, and only a row on which it lies may have a price."""
    radius = ROUNDING * np.abs(x) + error
    require(
        (x + radius >= polyhedron.lower) & (x - radius <= polyhedron.upper), "the point is outside a bound"
    )
    slack = polyhedron.limits - polyhedron.rows(x)
    active = np.abs(slack) <= polyhedron.rows.sizes(radius)
    require(active | ((slack > 0) & ~polyhedron.equality), "the point violates a row of the domain")
    require(polyhedron.equality | (prices >= 0), "the price of an inequality is negative")
    require(active | (prices == 0), "a row has a price, though the point does not lie on it")
    return Contact(x - radius <= polyhedron.lower, x + radius >= polyhedron.upper, active)


def with_prices(forces: Forces, polyhedron: Polyhedron, prices: np.ndarray) -> Forces:
    return forces._replace(
        total=forces.total + polyhedron.rows.transposed(prices),
        terms=forces.terms + polyhedron.rows.sizes.transposed(np.abs(prices)),
    )


def work(force: np.ndarray, x: np.ndarray) -> float:
    """Σ force·length, which compares forces whatever the units of each coordinate."""
    sizes = np.abs(x)
    return float(np.abs(force) @ np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0))


def share_of(part: np.ndarray, whole: np.ndarray) -> float:
    """The largest quotient of entries, with 0/0 as 0."""
    return float((np.abs(part) / np.where(whole > 0, whole, np.finfo(float).tiny)).max(initial=0.0))
