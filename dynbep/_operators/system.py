"""The optimality system of a resolvent, as one equation in one vector.

The resolvent is the z with 0 ∈ z − x + A(z) + N_K(z), where the step is already inside A. With
z = prox(v) for the bounds and one separable term, and s = prox(w) for each further block Cz,

    (z − x + forward(z)) / stiffness + (v − z) + Σ Cᵀ(w − s) = 0,        Cz − s = 0.

So v − z and w − s are the multipliers, divided by the stiffness, which is about 1 + the Lipschitz constant of A.
See Robinson, "Normal maps induced by linear transformations".
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import DENSE_LIMIT, EPS, Array, Scalar, divide, largest, scrambled
from .._base.records import Record
from .._jax.callables import callables_in
from .._linalg import dense, krylov
from .._linalg.krylov import Product
from .._linalg.linear import LinearMap
from . import separable, sparse_steps
from .constraints import Constraints, Curved, Rows
from .parts import Parts, Term
from .traits import Domain

# Redundant rows leave the multipliers undetermined. This much damping in the Jacobian alone picks some.
DAMPING = 1e-9
# A residual may be this share of the multipliers, which cancel in it.
_MULTIPLIER_ROUNDING = 200 * EPS


class Linearized(NamedTuple):
    """The arguments of `System.residual` at which its slope is taken."""

    u: Array
    radius: Array | None = None
    pull: Scalar = 0.0


class _Block(Record):
    """A linear image of z, and the constraint or the term that acts on it."""

    term: Term | Rows | Curved
    weight: Scalar = 1.0
    # Images are scaled to the size of z: each row by itself, and a term's matrix as a whole.
    scale: Scalar = 1.0

    def size(self, n: int) -> int:
        if isinstance(self.term, Term):
            return self.term.size(n)
        if isinstance(self.term, Rows):
            return self.term.matrix.shape[0]
        return n if self.term.index is None else len(self.term.index)

    def image(self, z: Array) -> Array:
        if isinstance(self.term, Term):
            return self.scale * self.term.image(z)
        own = z if self.term.index is None else jnp.asarray(z)[self.term.index]
        return self.scale * self.term.matrix.mv(own) if isinstance(self.term, Rows) else own

    def pull_back(self, y: Array, n: int) -> Array:
        if isinstance(self.term, Term):
            return self.term.pull_back(self.scale * y)
        own = self.term.matrix.rmv(self.scale * y) if isinstance(self.term, Rows) else y
        return own if self.term.index is None else jnp.zeros(n).at[self.term.index].set(own)

    def prox(self, w: Array, stiffness: Scalar, radius: Array | None) -> Array:
        if isinstance(self.term, Term):
            step = self.weight / (stiffness * self.scale**2)
            own_radius = None if radius is None else radius / self.scale
            return self.scale * self.term.function._outer_prox(w / self.scale, step, own_radius)
        if not isinstance(self.term, Rows):
            return self.term.region._project(w, radius)
        bound = self.scale * self.term.bound
        return bound if self.term.equality else separable.clip(w, -np.inf, bound, radius)


def _scale_of(matrix: LinearMap | None) -> Scalar:
    return 1.0 if matrix is None else divide(1.0, jnp.max(matrix.row_norms()), 1.0)


class System(Record):
    parts: Parts
    x: Array
    # Where to begin without a warm start. A long explicit step can carry x itself far from the answer.
    guess: Array
    lower: Scalar
    upper: Scalar
    # A set that takes the place of the bounds, so that the operator is only read inside it.
    region: Domain | None
    # The term, with its weight, whose prox is taken together with the bounds.
    primary: tuple[Scalar, Term] | None
    blocks: tuple[_Block, ...]
    stiffness: Scalar = 1.0

    @classmethod
    def of(cls, parts: Parts, domain: Domain, x: Array, push: Scalar = 0.0) -> "System":
        n = len(x)
        guess = domain._project(x) if domain._direct else x
        constraints = domain._constraints(n)
        # A term with a floor comes first, since as a block it would let z cross that floor.
        terms = sorted(
            parts.terms, key=lambda pair: (not pair[1].coordinatewise, pair[1].function._floor is None)
        )
        primary = terms.pop(0) if terms and terms[0][1].coordinatewise else None
        whole = not constraints.rows or n > DENSE_LIMIT or sparse_steps.suits(parts, domain)
        region = domain if domain._direct and whole and primary is None else None
        if region is not None:
            constraints = Constraints()
        blocks = (
            *(_Block(rows, scale=divide(1.0, rows.matrix.row_norms(), 1.0)) for rows in constraints.rows),
            *(_Block(curved) for curved in constraints.curved),
            *(_Block(term, weight, _scale_of(term.function._matrix)) for weight, term in terms),
        )
        lower = constraints.lower
        floor = parts.floor
        if floor is not None:  # the term keeps z above it already, and two barriers there bend the path
            lower = jnp.where((lower <= floor) & (constraints.upper > floor), -np.inf, lower)
        return cls(
            parts=parts,
            x=x + push,
            guess=guess,
            lower=lower,
            upper=constraints.upper,
            region=region,
            primary=primary,
            blocks=blocks,
        )

    def with_stiffness(self, stiffness: Array) -> "System":
        return dataclasses.replace(self, stiffness=stiffness)

    @property
    def dim(self) -> int:
        return len(self.x)

    @property
    def size(self) -> int:
        return self.dim + sum(block.size(self.dim) for block in self.blocks)

    def _split(self, u: Array) -> list[jax.Array]:
        return jnp.split(u, np.cumsum([self.dim, *(block.size(self.dim) for block in self.blocks)])[:-1])

    def cold_start(self) -> Array:
        z = separable.clip(self.guess, self.lower, self.upper)
        if self.parts.nonlinear:  # an exponential can overflow at the guess
            nearest_zero = separable.clip(jnp.zeros_like(z), self.lower, self.upper)
            z = jnp.where(largest(self.parts.forward(z)) < 1e200, z, nearest_zero)
        if self.parts.floor is not None:
            z = jnp.maximum(z, self.parts.floor + 1e-3 * largest(z))
        return jnp.concatenate([z, *(block.image(z) for block in self.blocks)])

    def _unbounded_prox(self, v: Array, radius: Array | None) -> Array:
        if self.primary is None:
            return v
        weight, term = self.primary
        return term.function._outer_prox(v, weight / self.stiffness, radius)

    def _primary(self, v: Array, radius: Array | None) -> Array:
        if self.region is not None:
            return self.region._project(v, radius)
        return separable.clip(self._unbounded_prox(v, radius), self.lower, self.upper, radius)

    def project(self, u: Array, radius: Array | None = None) -> jax.Array:
        """(v, w, …) ↦ (z, s, …)."""
        v, *rest = self._split(u)
        images = (block.prox(w, self.stiffness, radius) for block, w in zip(self.blocks, rest, strict=True))
        return jnp.concatenate([self._primary(v, radius), *images])

    def residual(
        self,
        u: Array,
        radius: Array | None = None,
        pull: Scalar | None = None,
        origin: Array | None = None,
        damping: Scalar = DAMPING,
    ) -> Array:
        """The equations at `u`, with kinks rounded within `radius`, and z pulled towards `origin`."""
        projected = self.project(u, radius)
        z, *images = self._split(projected)
        force, *multipliers = self._split(u - projected)
        balance = (z - self.x + self.parts.forward(z)) / self.stiffness + force
        if pull is not None and origin is not None:
            balance += pull * (z - origin[: self.dim])
        gaps = []
        for block, image, y in zip(self.blocks, images, multipliers, strict=True):
            balance += block.pull_back(y, self.dim)
            gaps.append(block.image(z) - image - damping * (y - lax.stop_gradient(y)))
        return jnp.concatenate([balance, *gaps])

    def magnitude(self, u: Array) -> Array:
        """The size of the terms that cancel in the residual, apart from the constraints' multipliers."""
        z = self._primary(u[: self.dim], None)
        terms = largest(self.x) + self.parts.cancelled(z)
        if self.parts.offset is not None:
            terms += largest(self.parts.offset)
        if self.parts.nonlinear:
            change = largest(jax.jvp(self.parts.forward, (z,), (z * scrambled(self.dim),))[1])
            terms += jnp.where(jnp.isfinite(change), change, 0.0)
        # A term's multiplier is a subgradient, whose size the data set.
        blocks = zip(self.blocks, self._split(u)[1:], strict=True)
        of_terms = sum(largest(w) for block, w in blocks if isinstance(block.term, Term))
        return largest(z) + of_terms + terms / self.stiffness

    def tolerance(self, u: Array, magnitude: Array) -> Array:
        """The residual that is accepted once Newton's method stops improving it.

        Nearly dependent rows have huge multipliers, and there a small residual is a large error. So the multipliers
        excuse their own rounding and no more.
        """
        differenced = any(each.runs_on_host for each in callables_in(self.parts))
        noise = jnp.maximum(1e-10 / self.stiffness, 1e-10 if differenced else 200 * EPS)
        return noise * magnitude + _MULTIPLIER_ROUNDING * largest(u)

    def linear_solve(self, slope: Product, at: Linearized, right: Array, is_step: bool = False) -> Array:
        """A Newton step may be rough, since the next one mends it. A derivative may not."""
        if not self.blocks and sparse_steps.suits(self.parts, self.region):
            normal = None if self.region is None else self.region._across(at.u)
            _, prox_slope = jax.linearize(lambda v: self._primary(v, at.radius), at.u)
            return sparse_steps.solve(self.parts, self.stiffness, at.pull, prox_slope, normal, right)
        if self.size > 2 * DENSE_LIMIT or self.dim > DENSE_LIMIT:
            return krylov.gmres(slope, right, tol=1e-10, restart=40, accepted=np.inf if is_step else 1e-6)
        matrix = dense.matrix_of(slope, self.size)
        return dense.solve_once(matrix, right) if is_step else dense.factorize(matrix)(right)

    def normal(self, u: Array) -> Array:
        """The element of N_K(z) in the optimality condition."""
        v, *_ = self._split(u)
        projected = self.project(u)
        z = projected[: self.dim]
        force, *multipliers = self._split(u - projected)
        if self.primary is not None:
            weight, term = self.primary
            held = self._unbounded_prox(v, None) != z
            force = jnp.where(held, force - weight * term.gradient(z) / self.stiffness, 0.0)
        for block, y in zip(self.blocks, multipliers, strict=True):
            if not isinstance(block.term, Term):
                force += block.pull_back(y, self.dim)
        return self.stiffness * force
