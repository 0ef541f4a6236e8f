"""The problem as a method sees it during one step. Its resolvents go through a ledger: see ledgers.py."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._base.arrays import EPS, Array, PyTree, Scalar, divide, largest, norm, scrambled
from .._jax.programs import needs
from .._operators.parts import Nonlinear, Parts
from .._operators.resolvent import Resolved, Shortcuts, with_decomposition
from .._operators.separable import clip
from .._problems.problems import Statement
from ..bifunctions._base import Bifunction
from ..bifunctions._kinds import Affine, potential_value
from ..sets._base import ConvexSet
from ..sets._simple import Halfspace, Reals
from . import dualized
from .ledgers import Ledger, Rehearsal
from .two_parts import without_kinks

# Rounding, and an integrator within its tolerance, leave a point outside by less than this share of its size.
_STRAY = 1e-6
# Between points closer than this share of their size, a secant is mostly rounding.
APART = 1e-6


# A lower and an upper bound.
Edges: TypeAlias = tuple[Scalar, Scalar] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """The data of a problem that compiled code needs."""

    statement: Statement
    lower_decomposition: PyTree = None
    upper_decomposition: PyTree = None
    # For weighted sums of the two, with a matrix for each level that has one.
    joint_decomposition: PyTree = None
    # For each level that is not finite just outside the domain's bounds, those bounds.
    lower_edges: Edges = None
    upper_edges: Edges = None
    shortcuts: Shortcuts | None = None
    # Whether the method takes a lower level of two parts apart.
    takes_apart: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether a flow that can move by resolvents is to do so even on a smooth problem.
    prefers_resolvents: bool = dataclasses.field(default=False, metadata={"static": True})


class Level:
    """A bifunction on its domain, as a method sees it. The package makes these.

    The lower level may be a smooth part B plus a term Ω with a known prox. For a method that requires "smooth",
    its `operator` is then B alone, and Ω joins a backward step: the upper level's `resolvent` with the weight
    `penalty`, or `project` with the weight `step`. A method that gives neither weight is refused.

    Attributes
    ----------
    bifunction : Bifunction
    domain : ConvexSet
    smooth : bool
        Whether the operator is single-valued.
    """

    def __init__(
        self, bifunction: Bifunction, parts: Parts, domain: ConvexSet, ledger: Ledger, edges: Edges = None
    ) -> None:
        self.bifunction = bifunction
        self.domain = domain
        self._edges = edges
        self._parts = parts
        self._ledger = ledger
        self._watched = False
        self.smooth = parts.smooth
        # What `operator` evaluates, and the lower level's term Ω where that is kept apart.
        self._forward = parts
        self._apart = Parts()
        self._is_upper = False
        # The weight of the lower level in this one, if that is noisy.
        self._noisy_share: Scalar | None = None

    def __repr__(self) -> str:
        return f"<Level {self.bifunction!r} on {self.domain!r}>"

    def _weighed(self, weight: Scalar | None) -> Parts:
        """The term Ω with its weight, or nothing."""
        return Parts() if weight is None or not self._apart.terms else self._apart.scaled(weight)

    def _backward(self, penalty: Scalar | None) -> Parts:
        if self._noisy_share is not None:
            raise ValueError(_NOISY_RESOLVENT)
        joining = self._weighed(penalty) if self._is_upper else Parts()
        return self._parts + joining if joining.terms else self._parts

    def _noise(self, x: Array) -> Array:
        """What one noisy evaluation adds to the operator."""
        assert self._ledger.draws is not None and self._noisy_share is not None
        self.count(self._ledger.draws.batch - 1)
        return self._noisy_share * self._ledger.draws.error(x)

    def _readable(self, x: Array) -> Array:
        """A point that has strayed just outside the bounds is put back, if the level is not defined there."""
        if self._edges is None:
            return x
        inside = clip(x, *self._edges)
        return jnp.where(jnp.abs(inside - x) <= _STRAY * jax.lax.stop_gradient(largest(x)), inside, x)

    def __call__(self, x: Array, y: Array) -> jax.Array:
        """f(x, y)."""
        self.count()
        return jnp.asarray(self.bifunction._accurate_value(self._readable(x), y))

    def value(self, x: Array) -> jax.Array:
        """φ(`x`), for a level that is a potential. A term that is given by its gradient is taken as 0 at the origin."""
        self.count()
        return jnp.asarray(potential_value(self.bifunction, self._readable(x)))

    def count(self, calls: Scalar = 1.0, resolvents: Scalar = 0.0) -> None:
        """Record `calls` evaluations and `resolvents`. Those inside a `jax.lax` loop are not seen otherwise."""
        if self._ledger.open:
            self._ledger.operator_calls += calls
            self._ledger.resolvent_calls += resolvents

    def operator(self, x: Array) -> jax.Array:
        """An element of ∂₂f(x, x): the operator at `x`."""
        self.count()
        value = jnp.asarray(self._forward(self._readable(x)))
        self._ledger.took_subgradient |= not self.smooth
        if self._noisy_share is not None:
            return value + self._noise(self._readable(x))
        if self._watched and self.smooth and self._ledger.open:
            self._note_slope(x, value)
        return value

    def _note_slope(self, x: Array, value: Array) -> None:
        """The secant from the last evaluation, which shows a Lipschitz constant that is too small."""
        if self._ledger.last_read is not None:
            last_x, last_value = self._ledger.last_read
            distance = norm(x - last_x)
            slope = divide(norm(value - last_value), distance)
            slope = jnp.where((distance > APART * norm(x)) & jnp.isfinite(slope), slope, 0.0)
            self._ledger.slope = jnp.maximum(self._ledger.slope, jax.lax.stop_gradient(slope))
        self._ledger.last_read = jax.lax.stop_gradient((x, value))

    def operator_change(self, x: Array, move: Array, value: Array) -> jax.Array:
        """B(x + move) − B(x), given `value` = B(x). For an affine B, nothing cancels."""
        if not self._forward.affine or self._noisy_share is not None:
            return self.operator(x + move) - value
        self.count()
        return jnp.asarray(self._parts.linear_part(move))

    def subgradient(self, at: Array, y: Array) -> jax.Array:
        """An element of ∂₂f(at, y)."""
        return jnp.asarray(self._section(at)(y))

    def _section(self, at: Array) -> Parts:
        self.count()
        parts = self.bifunction._section(self._readable(at))
        return parts if self._noisy_share is None else parts + Parts(offset=self._noise(self._readable(at)))

    def resolvent(self, x: Array, step: Scalar, penalty: Scalar | None = None) -> jax.Array:
        """The resolvent of `step` times the level at `x`, the domain included. The upper level gains `penalty`·Ω."""
        return jnp.asarray(self._ledger.resolve(self._backward(penalty), self.domain, x, step).point)

    def dual_start(self, x: Array) -> PyTree:
        """The first `duals` of `primal_dual` for points like `x`. None if the resolvent is cheap without them."""
        terms = dualized.split(self._parts, not self.domain._whole_space)[1]
        return dualized.first(terms, len(x)) if terms else None

    def primal_dual(
        self, x: Array, step: Scalar, duals: PyTree, ahead: Array, share: Scalar
    ) -> tuple[jax.Array, PyTree]:
        """One step of Chambolle and Pock in the place of `resolvent(x, step)`, and the next `duals`.

        The terms h(Cx) are read at `ahead`, with the dual step `share`/(step·Σ‖C‖²).
        """
        rest, terms = dualized.split(self._parts, not self.domain._whole_space)
        duals, force = dualized.ascend(terms, duals, ahead, share / step)
        return jnp.asarray(self._ledger.resolve(rest, self.domain, x - step * force, step).point), duals

    def displacement(self, x: Array, push: Scalar, step: Scalar, penalty: Scalar | None = None) -> jax.Array:
        """resolvent(x + push, step, penalty) − x, without cancellation where the resolvent has a closed form."""
        return jnp.asarray(self._ledger.resolve(self._backward(penalty), self.domain, x, step, push).move)

    def prox(self, at: Array, x: Array, step: Scalar, over: ConvexSet | None = None) -> jax.Array:
        """The minimiser of step·f(at, y) + ½‖y − x‖² over the domain, or over the set `over`."""
        return jnp.asarray(self._prox(at, x, step, over or self.domain).point)

    def _prox(self, at: Array, x: Array, step: Scalar, over: ConvexSet) -> Resolved:
        return self._ledger.resolve(self._section(at), over, x, step)

    def prox_and_halfspace(self, at: Array, x: Array, step: Scalar) -> tuple[jax.Array, ConvexSet]:
        """The `prox` y for `at`, `x` and `step`, and the half-space at y that is known to hold the domain."""
        resolved = self._prox(at, x, step, self.domain)
        y = jnp.asarray(resolved.point)
        normal = resolved.normal
        if self.domain._whole_space:
            return y, self.domain
        # A normal made of rounding errors points anywhere, and would cut off solutions.
        real = norm(normal) > 100 * EPS * (norm(x) + norm(y))
        unit = jnp.where(real, divide(normal, norm(normal)), 0.0)
        return y, Halfspace(unit, jnp.where(real, unit @ y, 1.0 + norm(y)))

    def defect(self, w: Array, y: Array, z: Array) -> jax.Array:
        """f(w, z) − f(w, y) − f(y, z), without cancellation."""
        return jnp.asarray(self.bifunction._defect(*map(self._readable, (w, y, z))))

    def projected_move(self, x: Array, push: Scalar, step: Scalar | None = None) -> jax.Array:
        """project(`x` + `push`, `step`) − x, without cancellation."""
        return jnp.asarray(self._ledger.resolve(self._weighed(step), self.domain, x, 1.0, push).move)

    def project(self, x: Array, step: Scalar | None = None) -> jax.Array:
        """The point of the domain nearest `x`. Where the lower level has a term Ω, the prox of `step`·Ω there."""
        return jnp.asarray(self._ledger.resolve(self._weighed(step), self.domain, x, 1.0).point)


class Levels:
    """The problem as a method sees it during one step. The package makes these.

    Attributes
    ----------
    lower, upper : Level
        For a split problem, `lower` is the first half.
    second : Level
        The second half of a split problem.
    matrix
        A split problem's matrix, with the products `mv` and `rmv`.
    is_smooth : bool
        Whether there is no constraint and no nonsmooth term at either level.
    """

    def __init__(self, setting: Setting, ledger: Ledger | None = None) -> None:
        statement = setting.statement
        self._setting = setting
        self._ledger = ledger or Ledger()
        self._ledger.domain = statement.domain
        self._ledger.shortcuts = setting.shortcuts
        self.lower = self._level(
            statement.lower, statement.domain, setting.lower_decomposition, setting.lower_edges
        )
        self.lower._watched = bool(self.lower._parts.nonlinear)
        self.lower._noisy_share = (
            None if self._ledger.draws is None or not self._ledger.draws.is_noisy else 1.0
        )
        self.upper = self._level(
            statement.upper or _NOTHING, statement.domain, setting.upper_decomposition, setting.upper_edges
        )
        self.upper._is_upper = True
        if setting.takes_apart:
            whole = self.lower._parts
            self.lower._forward = without_kinks(whole)
            self.lower.smooth = True
            self.lower._apart = self.upper._apart = Parts(terms=whole.kinks)
        is_smooth = statement.domain._whole_space and self.lower._parts.smooth and self.upper._parts.smooth
        self.is_smooth = is_smooth and not setting.prefers_resolvents
        if statement.second is not None and statement.matrix is not None:
            self.second = self._level(statement.second.lower, statement.second.domain, None)
            self.matrix = statement.matrix

    def _level(
        self, bifunction: Bifunction, domain: ConvexSet, decomposition: PyTree, edges: Edges = None
    ) -> Level:
        return Level(
            bifunction, with_decomposition(bifunction._parts(), decomposition), domain, self._ledger, edges
        )

    def __repr__(self) -> str:
        return f"<Levels lower={self.lower!r}, upper={self.upper!r}>"

    def uncounted(self) -> "Levels":
        """The same levels, for an evaluation that is only saved and is no part of the method's work."""
        return Levels(self._setting, self._ledger.fresh())

    def _rehearsed(self) -> "Levels":
        """The same levels that solve nothing, for a look at shapes and at what depends on what."""
        return Levels(self._setting, Rehearsal())

    def combined(self, lower: Scalar = 1.0, upper: Scalar = 1.0) -> Level:
        """The level lower·f + upper·g."""
        bifunction = Bifunction._sum_class()(((lower, self.lower.bifunction), (upper, self.upper.bifunction)))
        parts = self.lower._parts.scaled(lower) + self.upper._parts.scaled(upper)
        if (joint := self._setting.joint_decomposition) is not None:
            pairs = (lower, self.lower), (upper, self.upper)
            weights = jnp.array([weight for weight, each in pairs if each._parts.linear], dtype=float)
            parts = parts.replace(decomposed=(weights, joint))
        level = Level(bifunction, parts, self.lower.domain, self._ledger)
        level._apart = self.lower._apart
        level._noisy_share = None if self.lower._noisy_share is None else lower
        if self._setting.takes_apart:
            level._forward = self.lower._forward.scaled(lower) + self.upper._parts.scaled(upper)
            level.smooth = level._forward.smooth
        return level

    def implicit_step(
        self,
        field: Callable[[jax.Array], Array],
        x: Array,
        h: Scalar,
        backward: Callable[[Array, Scalar], Array] | None = None,
    ) -> jax.Array:
        """The z with z = x + h·field(z), or with z = backward(x + h·field(z), h) for a resolvent `backward`."""
        self._ledger.took_subgradient = False
        if not needs(field, x):
            moved = x + h * field(jnp.asarray(x))
            return jnp.asarray(moved if backward is None else backward(moved, h))
        if self._ledger.took_subgradient:
            raise ValueError(_SUBGRADIENT_IN_FIELD)
        if self.lower._noisy_share is not None:
            raise ValueError(_NOISY_RESOLVENT)
        if backward is not None:
            field = _with_resolvent(field, backward, x, h)
        term = Nonlinear(Partial(lambda z: -field(z)))
        return jnp.asarray(self._ledger.resolve(Parts(nonlinear=((1.0, term),)), Reals(), x, h).point)


def _with_resolvent(
    field: Callable[[jax.Array], Array], backward: Callable[[Array, Scalar], Array], x: Array, h: Scalar
) -> Callable[[jax.Array], Array]:
    """A field with the same implicit step: z = backward(z + s·(field(z) − (z − x)/h), s) for every s > 0.

    With s = h, a stiff field would throw the resolvent's argument across its kinks, and Newton's method with it.
    """
    direction = scrambled(len(x), np)
    slope = norm(jax.jvp(field, (jnp.asarray(x),), (direction,))[1]) / np.linalg.norm(direction)
    short = jax.lax.stop_gradient(h / (1 + h * jnp.where(jnp.isfinite(slope), slope, 0.0)))
    return lambda z: (z - x) / h + (backward(z + short * (field(z) - (z - x) / h), short) - z) / short


_NOTHING = Affine(0.0)
_NOISY_RESOLVENT = (
    "`noise` is for forward steps on the lower level, but this scheme takes its resolvent. Choose one such as "
    "discrete.FBF, or add the noise to a flow, with `simulate`."
)
_SUBGRADIENT_IN_FIELD = (
    "The flow's `field` reads the `operator` of a nonsmooth level, which jumps, so an implicit step has no "
    "solution there. Move that level to `backward(self, levels, t, state, h)`, as its `resolvent(state, h)`."
)
