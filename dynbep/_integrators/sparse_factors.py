"""Newton's matrix of a sparse flow: Krylov steps while they are cheap, and then sparse factors that are kept.

The entries come from one product for each colour of columns, after Curtis, Powell and Reid, "On the estimation
of sparse Jacobian matrices". Coordinates that have reached or left a bound since, and a ball's or a half-space's wall,
enter by Woodbury's formula.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Array, Count, Flag, Scalar, divide, largest, norm
from .._jax.control import once_if
from .._linalg import host_factors, krylov
from .dynamics import Dynamics, Point
from .linear_solver import MOST_DRIFT, Change, Equation, LinearSolver, drift_of

# Factors are kept while γ is within this ratio of theirs.
_STALE = 1.6
# A solve that is wrong by less than this share slows Newton's method less than a stale γ does.
_SMALL_SHARE = 0.1
_FEWEST_PRODUCTS = 20
_LEAST_FALL = 5.0


class SparseJacobian(NamedTuple):
    """What is known beforehand of where a field's Jacobian has entries."""

    pattern: host_factors.Pattern
    # The colour of each column. Columns of one colour share no row.
    colours: Array
    # The row of each entry, with the entries sorted by their column's colour. n zeros pad the end.
    rows_by_colour: Array
    # Where each colour begins in that order.
    colour_starts: Array
    # Where each entry of the pattern stands in that order.
    places: Array
    # The places of the diagonal's entries.
    on_diagonal: Array
    # How many products cost as much as one solve's share of new factors, and whether dense factors are quicker.
    products_per_solve: Scalar
    fills: Array
    # Below this γ, products are cheaper than new factors.
    mild_below: Scalar


class _Factors(NamedTuple):
    # Compiled code knows the factors on the host by this number.
    number: Count
    gamma: Scalar
    at: Point
    # How many coordinates have been flipped since they were made.
    rank: Count

    def solve(self, vector: Array) -> Array:
        return host_factors.solve(self.number, vector)

    def drift(self, jacobian: krylov.Product) -> Array:
        return drift_of(self.solve, self.gamma, jacobian, len(self.at.state))


class _Kept(NamedTuple):
    factors: _Factors
    drift: Scalar
    # Products have failed not far above this γ.
    too_stiff: Scalar
    # The Jacobian's, which preconditions the products, and the time at which it was read.
    diagonal: Array
    diagonal_at: Scalar
    # The end of the last step in which the factors were probed.
    probed_at: Scalar

    @property
    def stiffness(self) -> Array:
        return 2 * largest(self.diagonal)


def _known(dynamics: Dynamics) -> SparseJacobian:
    assert dynamics.pattern is not None
    return dynamics.pattern


def _on_piece(dynamics: Dynamics, factors: _Factors, free: Array, is_wanted: Flag = True) -> _Factors:
    """The factors for the piece `free`, one coordinate at a time."""

    def flipped(factors: _Factors) -> _Factors:
        at, unit = factors.at.nearer(free)
        column, row = dynamics.flip(factors.at, unit)
        jump = factors.gamma * (free - factors.at.free) @ unit
        number = host_factors.subtract(factors.number, jump * column, row)
        return factors._replace(number=number, at=at, rank=factors.rank + 1)

    if not len(free):
        return factors
    return lax.while_loop(lambda each: is_wanted & jnp.any(each.at.free != free), flipped, factors)


def _entries(known: SparseJacobian, jacobian: krylov.Product) -> Array:
    """Those of the Jacobian, in the order of the pattern."""
    n = len(known.colours)

    def add_colour(colour: Array, entries: Array) -> Array:
        image = jacobian((known.colours == colour).astype(float))
        start = known.colour_starts[colour]
        # A colour has at most n entries. What is written beyond them, the next one overwrites.
        rows = lax.dynamic_slice_in_dim(known.rows_by_colour, start, n)
        return lax.dynamic_update_slice_in_dim(entries, image[rows], start, 0)

    by_colour = lax.fori_loop(0, len(known.colour_starts), add_colour, jnp.zeros(len(known.rows_by_colour)))
    return by_colour[known.places]


def _is_near(factors: _Factors, equation: Equation) -> Array:
    """Whether they are for about this γ and this piece."""
    ratio = equation.gamma / factors.gamma
    flips = jnp.sum(factors.at.free != equation.at.free)
    # About half this many solves cost as much as new factors.
    most_rank = int(2 * len(equation.right) ** 0.4)
    has_room = (factors.rank + flips <= most_rank) & (2 * flips <= most_rank)
    return has_room & (ratio < _STALE) & (ratio > 1 / _STALE)


def _wrong_share(jacobian: krylov.Product, gamma: Scalar, equation: Equation, solved: Array) -> Array:
    """At most this share of `solved` is wrong. The matrix I − γJ is at least I, so the residual bounds the error."""
    residual = equation.right - solved + gamma * jacobian(solved)
    return norm(residual * equation.weights) / norm(solved * equation.weights)


@dataclasses.dataclass(frozen=True)
class SparseFactors(LinearSolver[_Kept]):
    symmetric: bool
    name = "sparse factors"

    def begin(self, dynamics: Dynamics, at: Point) -> _Kept:
        return _Kept(
            factors=_Factors(number=0, gamma=1.0, at=at, rank=0),
            drift=np.inf,
            too_stiff=np.inf,
            diagonal=jnp.zeros_like(at.state),
            diagonal_at=-1.0,
            probed_at=-1.0,
        )

    def solve(self, dynamics: Dynamics, kept: _Kept, equation: Equation) -> tuple[_Kept, Change]:
        """By the kept factors if they suit, else by products if those are cheap and succeed, else by new factors."""
        t = equation.at.t
        jacobian = dynamics.jacobian(equation.at)
        old_rank = kept.factors.rank
        kept, solved, drift = self._by_kept_factors(dynamics, jacobian, kept, equation)
        for_flips = 2 * (kept.factors.rank - old_rank)
        suits = drift < MOST_DRIFT
        by_products, is_solved, products = self._by_products(dynamics, jacobian, kept, equation, suits)
        needs_factors = ~suits & ~is_solved
        uses_factors = suits | ~is_solved
        failed_at = jnp.where(needs_factors & (products > 0), equation.gamma / 2, np.inf)
        kept = kept._replace(too_stiff=jnp.minimum(kept.too_stiff, failed_at))
        colours = len(_known(dynamics).colour_starts)
        # Reading the entries costs a product for each colour.
        is_diagonal_due = (products > colours) & (t > 2 * kept.diagonal_at + 1)
        reads_entries = needs_factors | is_diagonal_due
        kept = once_if(
            reads_entries, lambda kept: self._renewed(dynamics, jacobian, kept, equation, needs_factors), kept
        )
        solved = once_if(needs_factors, lambda _: kept.factors.solve(equation.right), solved)
        drift = jnp.where(needs_factors, kept.drift, drift)

        ratio = equation.gamma / kept.factors.gamma
        return kept, Change(
            # Stiff components scale with γ and the others do not, so the change is set between the two.
            value=jnp.where(uses_factors, solved * (2 / (1 + ratio)), by_products),
            miss=jnp.where(uses_factors, jnp.abs(ratio - 1) / (ratio + 1) + drift, 0.0),
            evaluations=products + for_flips + reads_entries * colours,
            # Even new factors fail their probe once γJ is so large that rounding loses the I beside it.
            is_trusted=~uses_factors | (drift < MOST_DRIFT),
        )

    def _by_kept_factors(
        self, dynamics: Dynamics, jacobian: krylov.Product, kept: _Kept, equation: Equation
    ) -> tuple[_Kept, Array, Array]:
        """The solution at the factors' own γ, and about what share of it is wrong: infinite if they do not suit."""
        at = equation.at
        is_usable = _is_near(kept.factors, equation) & (kept.drift < MOST_DRIFT)
        factors = _on_piece(dynamics, kept.factors, at.free, is_usable)

        def solve_and_check(_: object) -> tuple[Array, Scalar]:
            solved = factors.solve(equation.right)
            return solved, _wrong_share(jacobian, factors.gamma, equation, solved)

        unsolved: tuple[Array, Scalar] = jnp.zeros_like(equation.right), np.inf
        solved, bound = once_if(is_usable, solve_and_check, unsolved)
        # A probe costs another solve, so it is taken only where the bound is too rough, and once in a step.
        is_accurate = bound < _SMALL_SHARE
        is_due = is_usable & ~is_accurate & (kept.probed_at != at.t)
        drift = once_if(is_due, lambda _: factors.drift(jacobian), kept.drift)
        kept = kept._replace(factors=factors, drift=drift, probed_at=jnp.where(is_due, at.t, kept.probed_at))
        wrong_share = jnp.where(is_accurate, bound, drift)
        return kept, solved, jnp.where(is_usable, wrong_share, np.inf)

    def _by_products(
        self, dynamics: Dynamics, jacobian: krylov.Product, kept: _Kept, equation: Equation, suits: Array
    ) -> tuple[Array, Array, Count]:
        """None are taken where factors are cheaper. The matrix is at least I, so the residual bounds the error."""
        gamma = equation.gamma
        known = _known(dynamics)
        most = jnp.where(known.products_per_solve < _FEWEST_PRODUCTS, 0, known.products_per_solve)
        for_mild = (gamma < known.mild_below) * (10 + 10 * jnp.sqrt(gamma))
        most = jnp.where(gamma < kept.too_stiff, jnp.maximum(most, for_mild), 0)
        if self.symmetric:  # conjugate gradients seldom need more, so one failure does not rule them out
            most = jnp.maximum(most, for_mild)
        iteration = krylov.conjugate_gradients if self.symmetric else krylov.stabilised_biconjugate_gradients
        # Even a residual within the tolerance must fall, or the step would show no error at all.
        size = jnp.sqrt(jnp.mean((equation.right * equation.weights) ** 2))
        weights = equation.weights * jnp.maximum(1.0, divide(_LEAST_FALL, size))
        task = krylov.Task(
            product=lambda v: v - gamma * jacobian(v),
            right=equation.right,
            weights=weights,
            most=jnp.where(suits, 0, most),
            diagonal=1 - gamma * kept.diagonal,
        )
        found = iteration(task)
        return found.solution, task.is_solved(found.residual), found.products

    def _renewed(
        self,
        dynamics: Dynamics,
        jacobian: krylov.Product,
        kept: _Kept,
        equation: Equation,
        needs_factors: Array,
    ) -> _Kept:
        known = _known(dynamics)
        at = equation.at
        entries = _entries(known, dynamics.jacobian(at.off_walls()) if at.has_walls else jacobian)
        matrix = jnp.asarray(-equation.gamma * entries).at[known.on_diagonal].add(1.0)

        def factored(kept: _Kept) -> _Kept:
            old = kept.factors
            factors = _Factors(
                number=host_factors.factor(old.number, known.pattern, matrix, self.symmetric, known.fills),
                gamma=equation.gamma,
                at=at.off_walls(),
                rank=0 * old.rank,
            )
            if at.has_walls:
                factors = _on_piece(dynamics, factors, at.free)
            # The pattern was tried at two points only. The probe shows if it misses an entry here.
            return kept._replace(factors=factors, drift=factors.drift(jacobian), probed_at=equation.at.t)

        # A flow that is nonexpansive has no positive entry there.
        kept = kept._replace(diagonal=jnp.minimum(entries[known.on_diagonal], 0.0), diagonal_at=equation.at.t)
        return once_if(needs_factors, factored, kept)
