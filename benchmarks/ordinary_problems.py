"""Ordinary domains and terms, each with the maps that a NumPy user would write for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
import scipy.special

from dynbep import BilevelProblem, bifunctions, functions, sets


@dataclass
class Model:
    """`resolvent(v, λ)` is the upper level's, with the domain. `size` scales the default step."""

    problem: BilevelProblem
    operator: Callable[[np.ndarray], np.ndarray]
    resolvent: Callable[[np.ndarray, float], np.ndarray]
    lipschitz: float
    size: float = 1.0


def _nearest(
    lower: Any, domain: Any, operator: Any, project: Any, lipschitz: float, anchor: np.ndarray
) -> Model:
    upper = bifunctions.Potential(functions.SquaredDistance(anchor))
    problem = BilevelProblem(lower, upper, domain, start=project(np.zeros(len(anchor))))
    return Model(problem, operator, lambda v, step: project((v + step * anchor) / (1 + step)), lipschitz)


def _fitting(n: int, rows: int, domain: Any, project: Any, scale: float = 1.0) -> Model:
    random = np.random.default_rng(n)
    A = random.normal(size=(rows, n)) / n**0.5
    b = A @ random.uniform(-0.3, 0.3, n)
    lower, lipschitz = bifunctions.Potential(functions.LeastSquares(A, b)), np.linalg.norm(A, 2) ** 2
    return _nearest(
        lower, domain, lambda x: (A @ x - b) @ A, project, lipschitz, scale * random.normal(size=n)
    )


def _on_simplices(length: int) -> Callable[[np.ndarray], np.ndarray]:
    def project(v: np.ndarray) -> np.ndarray:
        blocks = v.reshape(-1, length)
        shifts = (np.sort(blocks)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, length + 1)
        return (blocks - shifts.max(axis=1)[:, None]).clip(0).ravel()

    return project


def equalities(n: int, count: int) -> Model:
    rows = np.random.default_rng(count).normal(size=(count, n))
    basis = np.linalg.qr(rows.T)[0]
    return _fitting(n, n // 3, sets.Polyhedron(A_eq=rows, b_eq=0), lambda v: v - basis @ (v @ basis))


def inequalities(n: int, count: int) -> Model:
    """The projection's dual is a small nonnegative least-squares problem."""
    rows = np.random.default_rng(count).normal(size=(count, n)) / n**0.5
    triangle = np.linalg.qr(rows.T, mode="r")
    inverse = np.linalg.inv(triangle)

    def project(v: np.ndarray) -> np.ndarray:
        return v - scipy.optimize.nnls(triangle, (rows @ v - 0.3) @ inverse)[0] @ rows

    return _fitting(n, n // 3, sets.Polyhedron(rows, 0.3), project)


def simplex(n: int) -> Model:
    return _fitting(n, 20, sets.Simplex(n), _on_simplices(n), scale=1 / n)


def unconstrained(n: int) -> Model:
    return _fitting(n, n // 2, None, lambda v: v)


def l1_ball(n: int) -> Model:
    """Its radius leaves room for a solution of the lower level."""
    radius = 0.2 * n
    on_simplex = _on_simplices(n)

    def project(v: np.ndarray) -> np.ndarray:
        sizes = np.abs(v)
        return v if sizes.sum() <= radius else radius * np.sign(v) * on_simplex(sizes / radius)

    return _fitting(n, n // 3, sets.L1Ball(0, radius), project)


def traffic(routes: int) -> Model:
    """Each pair of places has five routes, and a route uses about four links, whose delays are affine."""
    random = np.random.default_rng(routes)
    pairs = routes // 5
    uses = 1.0 * (random.random((pairs, routes)) < 4 / pairs)
    delays = uses.T @ uses / 10
    free_delays = random.uniform(0.1, 0.3, pairs) @ uses
    return _nearest(
        bifunctions.Affine(delays, free_delays),
        sets.Product([sets.Simplex(5)] * pairs),
        lambda x: delays @ x + free_delays,
        _on_simplices(5),
        np.linalg.norm(delays, 2),
        np.zeros(routes),
    )


def rotation(n: int) -> Model:
    random = np.random.default_rng(n)
    entries = sp.random_array((n, n), density=3 / n, rng=random)
    turn = sp.csr_array(entries - entries.T)
    offset = turn @ random.normal(size=n)
    return _nearest(
        bifunctions.Affine(turn, offset),
        None,
        lambda x: turn @ x + offset,
        lambda v: v,
        np.linalg.norm(turn.toarray(), 2),
        random.normal(size=n),
    )


def game(moves: int) -> Model:
    payoff = np.random.default_rng(moves).normal(size=(moves, moves))
    return _nearest(
        bifunctions.BilinearSaddle(payoff),
        sets.Product([sets.Simplex(moves)] * 2),
        lambda x: np.concatenate([payoff @ x[moves:], -x[:moves] @ payoff]),
        _on_simplices(moves),
        np.linalg.norm(payoff, 2),
        np.zeros(2 * moves),
    )


def saturating(n: int) -> Model:
    random = np.random.default_rng(n)
    A, turn = (
        random.normal(size=(n // 2, n)) / (3 * n) ** 0.5,
        random.normal(size=(n // 2,) * 2) / (8 * n) ** 0.5,
    )
    turn, b = turn - turn.T, A @ random.uniform(-0.5, 0.5, n)
    lipschitz = (1 + np.linalg.norm(turn, 2)) * np.linalg.norm(A, 2) ** 2

    def operator(x: Any, xp: Any = np) -> Any:
        misfit = A @ x - b
        return (turn @ misfit + xp.tanh(misfit)) @ A

    lower = bifunctions.Operator(lambda x: operator(x, jnp), lipschitz=lipschitz)
    return _nearest(
        lower, sets.Box(-1, 1), operator, lambda v: v.clip(-1, 1), lipschitz, random.normal(size=n)
    )


def logistic(n: int) -> Model:
    random = np.random.default_rng(n)
    features = random.normal(size=(3 * n, n // 2)) @ random.normal(size=(n // 2, n)) / n
    labels = np.sign(features @ random.normal(size=n) + random.normal(size=3 * n))
    signed = labels[:, None] * features
    return _nearest(
        bifunctions.Potential(functions.Logistic(features, labels)),
        None,
        lambda x: -scipy.special.expit(-(signed @ x)) @ signed,
        lambda v: v,
        np.linalg.norm(features, 2) ** 2 / 4,
        random.normal(size=n),
    )


def _half_seen(truth: np.ndarray, upper: Any, resolvent: Any, size: float) -> Model:
    seen = np.random.default_rng(0).random(len(truth)) < 0.5
    lower = functions.LeastSquares(sp.eye_array(len(truth), format="csr")[seen], truth[seen])
    problem = BilevelProblem(bifunctions.Potential(lower), bifunctions.Potential(upper), start=0 * truth)
    return Model(problem, lambda x: seen * (x - truth), resolvent, 1.0, size)


def completion(rows: int, columns: int) -> Model:
    random = np.random.default_rng(rows)

    def shrink(v: np.ndarray, step: float) -> np.ndarray:
        left, values, right = np.linalg.svd(v.reshape(rows, columns), full_matrices=False)
        return (left * (values - step).clip(0) @ right).ravel()

    truth = random.normal(size=(rows, 2)) @ random.normal(size=(2, columns))
    return _half_seen(truth.ravel(), functions.NuclearNorm((rows, columns)), shrink, 1.0)


def inpainting(side: int) -> Model:
    """The prox is an accelerated ascent on its dual, from the last one's multipliers."""
    line, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    gradient = sp.vstack([sp.kron(line, eye), sp.kron(eye, line)]).tocsr()
    divergence, dual = gradient.T.tocsr(), np.zeros(gradient.shape[0])

    def denoise(v: np.ndarray, step: float) -> np.ndarray:
        extrapolated, run, change = dual.copy(), 0, np.inf
        while change > 1e-10:
            following = (extrapolated + gradient @ (v / step - divergence @ extrapolated) / 8).clip(-1, 1)
            run = (run + 1) * ((following - extrapolated) @ (following - dual) >= 0)
            change = step * np.abs(following - extrapolated).max()
            extrapolated = following + run / (run + 3) * (following - dual)
            dual[:] = following
        return v - step * (divergence @ dual)

    image = np.outer(np.arange(side) > side / 4, np.arange(side) < side / 2).ravel()
    noisy = image + 0.1 * np.random.default_rng(side).normal(size=side * side)
    return _half_seen(noisy, functions.TotalVariation((side, side), isotropic=False), denoise, 0.1)
