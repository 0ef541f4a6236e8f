"""Directions in which a level pushes for ever: proved for affine data, and sampled otherwise."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._inner.host.faces import ROUNDINGS
from ..._inner.host.rays import proves_unsolvable
from ..._inner.parts import Parts
from ..._numerics.arrays import EPS, Array, scrambled
from ..._numerics.budget import Budget
from ..._outcomes import Status
from ..._problems import scales
from ..candidates import Ray
from ..model import Model
from ..solution_set import selection
from .pair import sound_witness
from .ruling import Ruling, error_of, examine

# Multiples of the base's length at which a ray is sampled. The steps are short enough to follow an exponential.
_DISTANCES = np.r_[0.0, np.geomspace(1e-6, 1e40, 600)]
# The push must be clear up to this multiple, or until it has died away by this factor without turning.
_CLEAR_TO, _DIES_AWAY = 1e8, 1e-12

_NO_LOWER = "The lower level has no solution: it pushes along a direction in which the domain never ends"
_NO_UPPER = (
    "The upper level selects no solution: it pushes along a direction in which "
    "the lower level's solutions never end"
)
_NO_SPLIT = "No solution of the first problem is mapped to one of the second"
_SAMPLED = " (sampled over many decades)"
# A direction must be known to this share of its length before it proves anything.
_SHARP = 1e-6


def judge_ray(model: Model, ray: Ray, budget: Budget) -> Ruling | None:
    """None if the direction shows nothing."""
    if ray.base is not None:
        return _sampled(model, ray, ray.base, budget)
    nowhere, n = np.full(model.lower.size, np.nan), model.n
    if ray.witness is None:
        own = ray.direction[~model.lower.dual].any()  # multipliers alone would show an empty domain
        sound = own and model.lower_is_monotone_affine and not model.walls.pieces
        return (
            Ruling(Status.NO_SOLUTION, nowhere, _NO_LOWER)
            if sound and proves_unsolvable(model.polyhedral_lower, ray.direction)
            else None
        )
    witness = sound_witness(model, ray.witness, budget)
    if witness is None:
        return None
    problem = selection(model, witness)
    if not proves_unsolvable(problem, np.r_[ray.direction, np.zeros(problem.size)][: problem.size]):
        return None
    if model.is_split:
        return Ruling(Status.NO_SOLUTION, nowhere, _NO_SPLIT)
    return Ruling(Status.UNBOUNDED, witness.z, _NO_UPPER) if ray.direction[:n].any() else None


@jax.jit
def _pushes(parts: Parts, points: Array, direction: Array) -> tuple[Array, Array]:
    """⟨force, direction⟩ at each point, and the size of its terms."""

    def at(x: Array) -> tuple[Array, Array]:
        force, change = jax.jvp(parts, (x,), (x * scrambled(len(x)),))
        return force @ direction, (jnp.abs(force) + jnp.nan_to_num(jnp.abs(change))) @ jnp.abs(direction)

    return jax.lax.map(at, points)


def _pushes_for_ever(parts: Parts, base: np.ndarray, direction: np.ndarray) -> bool:
    push, terms = map(np.asarray, _pushes(parts, base + _DISTANCES[:, None] * direction, direction))
    with np.errstate(invalid="ignore"):
        noise = ROUNDINGS * EPS * terms
        if (push > noise).any() or np.isposinf(push).any():
            return False
        clear = int(np.argmin(np.r_[push < -noise, False]))
    return clear > 1 and bool(
        _DISTANCES[clear - 1] >= _CLEAR_TO or push[clear - 1] > _DIES_AWAY * push[:clear].min()
    )


def _pushes_everywhere(model: Model, parts: Parts, base: np.ndarray, direction: np.ndarray) -> bool:
    """A rotation pushes along some ray from any point but its centre. So no point of the domain may push back."""
    random, length = np.random.default_rng(0), np.linalg.norm(direction)
    ascent = np.nan_to_num(np.asarray(_ascent(parts, base, direction)))
    moves = [ascent / (np.linalg.norm(ascent) or 1.0), *random.normal(size=(2, model.n)) / np.sqrt(model.n)]
    domain, decades = model.posed.statement.domain, 10.0 ** np.arange(-3, 10, 3)
    points = [domain.project(base + size * length * move) for move in moves for size in decades]
    push, terms = map(np.asarray, _pushes(parts, np.resize(points, (len(_DISTANCES), model.n)), direction))
    return not (push > ROUNDINGS * EPS * terms).any()


@jax.jit
def _ascent(parts: Parts, x: Array, direction: Array) -> Array:
    """Where the push weakens fastest. For a monotone operator that never pushes back, Jᵀd = −Jd."""
    return -jax.jvp(parts, (x,), (direction,))[1]


def _domain_never_ends(model: Model, base: np.ndarray, direction: np.ndarray) -> bool:
    constraints = model.posed.statement.domain._constraints(model.n)
    if ((direction < 0) & np.isfinite(constraints.lower)).any() or (
        (direction > 0) & np.isfinite(constraints.upper)
    ).any():
        return False
    for rows in constraints.rows:
        matrix, bounds = rows.host(model.n)
        rise = np.abs(matrix @ direction) if rows.equality else matrix @ direction
        if (np.isfinite(bounds) & (rise > ROUNDINGS * EPS * (abs(matrix) @ np.abs(direction)))).any():
            return False
    for piece in constraints.curved:
        index = slice(None) if piece.index is None else np.asarray(piece.index)
        far = base[index] + _DISTANCES[-1] * direction[index]
        if direction[index].any() and not np.linalg.norm(
            piece.region.project(far) - far
        ) <= 1e3 * EPS * np.linalg.norm(far):
            return False
    return True


def _stays_solved(model: Model, witness: np.ndarray, direction: np.ndarray, budget: Budget) -> bool:
    face = examine(model.whole_lower, witness, budget)
    if not face.solves or error_of(face, model.n) > _SHARP * np.linalg.norm(direction):
        return False
    lower, move = face.problem, np.r_[direction, np.zeros(len(witness) - model.n)]
    for distance in np.geomspace(1e-3, _CLEAR_TO, 12):
        force, _, terms = lower.linearized(z := face.z + distance * move)
        if (np.abs(lower.unbalanced(z, force)) > ROUNDINGS * EPS * terms + face.allowed)[lower.movable].any():
            return False
    return True


def _sampled(model: Model, ray: Ray, base: np.ndarray, budget: Budget) -> Ruling | None:
    is_affine = not (
        model.lower.pieces or model.walls.pieces or (ray.witness is not None and model.upper.pieces)
    )
    if model.is_split or is_affine or not ray.direction.any():  # affine data need an exact certificate
        return None
    length = min(float(np.linalg.norm(base)) or np.inf, float(model.posed.length))
    direction = ray.direction * length / np.linalg.norm(ray.direction)
    parts = scales.parts_of(model.posed.statement.lower) if ray.witness is None else model.upper_parts
    if not _domain_never_ends(model, base, direction) or not _pushes_for_ever(parts, base, direction):
        return None
    if not _pushes_everywhere(model, parts, base, direction):
        return None
    if ray.witness is None:
        return Ruling(Status.NO_SOLUTION, np.full(model.lower.size, np.nan), _NO_LOWER + _SAMPLED)
    if not _stays_solved(model, ray.witness, direction, budget):
        return None
    return Ruling(Status.UNBOUNDED, ray.witness, _NO_UPPER + _SAMPLED)
