"""The value of a level at a point, which we call its force, with a bound on its rounding.

The rounding error of a sum is at most a multiple of the sum of its terms' absolute values (Higham, Accuracy and
Stability of Numerical Algorithms, chapter 4). So each force comes with that sum, its `terms`, in every coordinate.
Subgradients are tested through the prox (Bauschke and Combettes, Convex Analysis and Monotone Operator Theory in
Hilbert Spaces).
"""

import functools
from typing import NamedTuple

import numpy as np

from .certificate import require
from .levels import Function, WrittenDomain, WrittenLevel, WrittenTerm

# A sum is zero if it is below this share of its own terms: a few hundred roundings.
ALLOWANCE = 1e-13
# The same for a prox that mixes all its entries.
_BLOCK_ROUNDING = 1e-12
# A subgradient is tested to this share of its size, however large the error that is claimed for x.
_ERROR_SHARE = 1e-10
# A distance far below any data.
_BESIDE = 1e-100


class Forces(NamedTuple):
    # The sum of all forces but the bounds' normals, and the size of its terms.
    total: np.ndarray
    terms: np.ndarray
    # The same for the level itself, without any normal of the domain.
    own: np.ndarray
    own_terms: np.ndarray
    # The change that the claimed error of the point would explain.
    explained: np.ndarray

    @property
    def allowance(self) -> np.ndarray:
        """How far `total` may be from zero, and still count as zero."""
        return ALLOWANCE * self.terms + self.explained


class Sample(NamedTuple):
    """The value of a function, with estimates of what `Forces` calls its terms and the explained change."""

    value: np.ndarray
    terms: np.ndarray
    explained: np.ndarray


class Contact(NamedTuple):
    """The bounds and the rows on which a point lies."""

    at_lower: np.ndarray
    at_upper: np.ndarray
    active: np.ndarray

    @property
    def off_bounds(self) -> np.ndarray:
        return ~(self.at_lower | self.at_upper)

    def unbalanced(self, force: np.ndarray) -> np.ndarray:
        """What the normals of the bounds cannot cancel."""
        is_cancelled = (self.at_lower & (force > 0)) | (self.at_upper & (force < 0))
        return np.where(is_cancelled, 0.0, force)


def work(force: np.ndarray, x: np.ndarray) -> float:
    """Σ|force|·|x|, which compares forces whatever the units of each coordinate."""
    return float(np.abs(force) @ coordinate_sizes(x))


def coordinate_sizes(x: np.ndarray) -> np.ndarray:
    """|x|, in which a zero counts as the least of the other entries."""
    sizes = np.abs(x)
    least = sizes[sizes > 0].min() if sizes.any() else 1.0
    return np.where(sizes > 0, sizes, least)


def share_of(part: np.ndarray, whole: np.ndarray) -> float:
    """The largest quotient of entries, with 0/0 as 0."""
    divisors = np.where(whole > 0, whole, np.finfo(float).tiny)
    return float((np.abs(part) / divisors).max(initial=0.0))


@functools.lru_cache(maxsize=16)
def _probes(n: int) -> np.ndarray:
    """Six fixed directions in opposite pairs: all ones, and two of random sizes and signs."""
    sizes = np.random.default_rng(0).uniform(0.5, 1, (2, n))
    signs = np.random.default_rng(1).choice([-1, 1], (2, n))
    mixed = sizes * signs
    return np.r_[np.ones((1, n)), -np.ones((1, n)), mixed, -mixed]


def variation(function: Function, x: np.ndarray, value: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """How far each entry of a function moves from `value`, when each coordinate moves by its radius."""
    if not radius.any():
        return np.zeros(len(value))
    changes = np.abs([function(x + probe * radius) - value for probe in _probes(len(x))])
    return np.where(np.isfinite(changes), changes, 0.0).max(axis=0)


def sampled(function: Function, x: np.ndarray, sizes: np.ndarray, error: np.ndarray) -> Sample:
    """A function whose terms cannot be seen. Its change over the rounding of x stands in for them.

    `sizes` are the terms of x itself, and `error` is the error that is claimed for it.
    """
    value = function(x)
    if np.isnan(value).any():  # as the gradient of a squared norm is at its centre
        value = np.mean([function(x + probe * ALLOWANCE * sizes) for probe in _probes(len(x))], axis=0)
    elif not x.any():  # `Smooth` reads its gradient just beside the origin, where it need not vanish
        around = (function(x + _BESIDE) + function(x - _BESIDE)) / 2
        value = around if np.abs(around).sum() < np.abs(value).sum() else value
    hidden_terms = variation(function, x, value, ALLOWANCE * sizes) / ALLOWANCE
    return Sample(
        value=value, terms=np.abs(value) + hidden_terms, explained=variation(function, x, value, error)
    )


def image_lengths(term: WrittenTerm, x: np.ndarray, error: np.ndarray) -> np.ndarray:
    """For each entry of Cx a positive length: that of its own terms if h is separable, and else the largest.

    It is far above the error of Cx, so that a test of a prox at this length does not mistake a wrong y for that error.
    """
    own = term.image.sizes(np.maximum(np.abs(x), error / _ERROR_SHARE))
    largest = own.max(initial=0.0) or 1.0
    return np.where(own > 0, own, largest) if term.separable else np.full(len(own), largest)


def subgradient_sizes(term: WrittenTerm, y: np.ndarray, level_terms: np.ndarray) -> np.ndarray:
    """For each entry of y a positive size. A y that is only rounding is measured by the forces that it stands among."""
    largest = np.abs(y).max(initial=0.0)
    if term.separable:
        return np.where(y != 0, np.abs(y), largest or 1.0)
    least = term.subgradient_size
    beside = level_terms[term.image.columns]
    if not least and term.is_set and beside.any():
        least = beside[beside > 0].min()
    return np.full(len(y), max(largest, least) or 1.0)


def prox_step(term: WrittenTerm, steps: np.ndarray) -> np.ndarray | float:
    """Only a separable prox takes a step for each entry. Any other gets the least."""
    return steps if term.separable else float(steps.min())


def _require_subgradient(
    term: WrittenTerm, y: np.ndarray, x: np.ndarray, error: np.ndarray, level_terms: np.ndarray
) -> None:
    """y is in ∂h(v) exactly if prox_sh(v + s·y) = v, for any s > 0. With s·y as large as v, both keep their digits."""
    v = term.image(x)
    length = image_lengths(term, x, error)
    step = prox_step(term, length / subgradient_sizes(term, y, level_terms))
    miss = np.abs(term.prox(v + step * y, step) - v)
    explained = term.image.sizes(error)
    if term.separable:
        allowance = ALLOWANCE * length + explained
    else:
        allowance = _BLOCK_ROUNDING * length + np.linalg.norm(explained)
    if term.is_set:
        require(miss <= allowance, "the point is off a set, or a multiplier is not normal to it")
    else:
        require(miss <= allowance, "a multiplier is not a subgradient of its term")


def _subgradient_terms(term: WrittenTerm, y: np.ndarray) -> np.ndarray:
    """The terms of Cᵀy. A prox that is not separable knows y only to the rounding of its largest entry."""
    sizes = np.abs(y)
    if not term.separable:
        sizes = np.full(len(y), max(sizes.max(), term.subgradient_size))
    return term.image.sizes.transposed(sizes)


def forces_of(level: WrittenLevel, x: np.ndarray, error: np.ndarray, subgradients: np.ndarray) -> Forces:
    """B(x) + ΣCᵀy, where each y is computed if its term is smooth, and is otherwise tested."""
    product, product_terms = level.times(x)
    own = product + level.offset
    own_terms = product_terms + np.abs(level.offset)
    _, explained = level.times(error)
    if level.nonlinear is not None:
        sample = sampled(level.function, x, np.abs(x), error)
        own += sample.value
        own_terms += sample.terms
        explained += sample.explained

    normals = np.zeros(len(x))
    normal_terms = np.zeros(len(x))
    for term, y in level.split(subgradients):
        image = term.image
        if term.gradient is not None:
            argument_terms = image.sizes(np.abs(x)) + np.abs(term.shift)
            sample = sampled(term.gradient, image(x), argument_terms, image.sizes(error))
            own += image.transposed(sample.value)
            own_terms += image.sizes.transposed(sample.terms)
            explained += image.sizes.transposed(sample.explained)
        elif term.is_set:
            normals += image.transposed(y)
            normal_terms += _subgradient_terms(term, y)
        else:
            own += image.transposed(y)
            own_terms += _subgradient_terms(term, y)
    require(np.isfinite(own) & np.isfinite(own_terms), "a level is not finite at the point")

    for term, y in level.split(subgradients):
        if term.gradient is None:
            _require_subgradient(term, y, x, error, own_terms)
    return Forces(
        total=own + normals, terms=own_terms + normal_terms, own=own, own_terms=own_terms, explained=explained
    )


def with_prices(forces: Forces, polyhedron: WrittenDomain, prices: np.ndarray) -> Forces:
    """The same, plus rowsᵀ·prices."""
    return forces._replace(
        total=forces.total + polyhedron.rows.transposed(prices),
        terms=forces.terms + polyhedron.rows.sizes.transposed(np.abs(prices)),
    )


def single_valued(level: WrittenLevel, x: np.ndarray) -> np.ndarray:
    """B(x) plus the gradients of the smooth terms: all of the level that needs no multiplier."""
    product, _ = level.times(x)
    total = product + level.offset
    if level.nonlinear is not None:
        total += level.function(x)
    for term in level.terms:
        if term.gradient is not None:
            total += term.image.transposed(term.gradient(term.image(x)))
    return total


def contact_of(polyhedron: WrittenDomain, x: np.ndarray, error: np.ndarray, prices: np.ndarray) -> Contact:
    """Require primal feasibility, dual feasibility and complementary slackness, each within the error of x."""
    radius = ALLOWANCE * np.abs(x) + error
    in_box = (x + radius >= polyhedron.lower) & (x - radius <= polyhedron.upper)
    require(in_box, "the point is outside a bound")
    slack = polyhedron.limits - polyhedron.rows(x)
    active = np.abs(slack) <= polyhedron.rows.sizes(radius)
    require(active | ((slack > 0) & ~polyhedron.equality), "the point violates a row of the domain")
    require(polyhedron.equality | (prices >= 0), "the price of an inequality is negative")
    require(active | (prices == 0), "a row has a price, though the point does not lie on it")
    return Contact(
        at_lower=x - radius <= polyhedron.lower, at_upper=x + radius >= polyhedron.upper, active=active
    )
