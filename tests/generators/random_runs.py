"""Seeded runs of flows, each with the same equation written out for SciPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import dynbep
from dynbep import bifunctions, flows, functions, sets

# Each size at which another integrator or linear solver takes over, and the size before it.
SIZES = (3, 24, 25, 149, 150, 1200, 1201)
FLOWS = ("FBF", "ForwardBackward", "Penalty", "HeavyBall", "VanishingDamping", "RegularizedNewton")


@dataclass
class Draw:
    problem: Any
    flow: Any
    options: dict
    field: Any
    position: Any
    step: Any
    state: np.ndarray
    kink: float | None


def _domain(kind, n):
    if kind == "box":
        return sets.Box(-1, 1), lambda v: np.clip(v, -1, 1)
    if kind == "ball":
        return sets.Ball(0, radius := 0.4 * n**0.5), lambda v: v / max(1, np.linalg.norm(v) / radius)
    if kind == "plane":
        return sets.Polyhedron(A_eq=np.ones((1, n)), b_eq=[0.0]), lambda v: v - v.mean()
    # A box that is never met makes an inclusion of a flow that SciPy can still follow.
    return (sets.Box(-1e3, 1e3) if kind == "loose box" else None), lambda v: v


def _schedules(random, since, until):
    """λ and λβ as formulas and as functions, and where they bend."""
    a, b, c = random.uniform(0.3, 1), random.uniform(0.6, 0.9), random.uniform(0.4, 0.9)
    kink = since + (until - since) ** random.uniform(0.2, 0.8) if random.random() < 0.4 else None
    if kink is None:
        step = dynbep.Schedule("a/n^b", a=a, b=b)
        return step, c / step, lambda t: a / (1 + t) ** b, c, kink
    step = dynbep.Schedule("a/max(n, k)^b", a=a, b=b, k=1 + kink)
    return step, c / step, lambda t: a / (1 + max(t, kink)) ** b, c, kink


def draw(seed, name=None, n=None, domain=None):
    random = np.random.default_rng(seed)
    name, n = name or random.choice(FLOWS), n or int(random.choice(SIZES))
    explicit = name in ("FBF", "ForwardBackward", "VanishingDamping")
    kinds = ("none", "box", "ball", "plane") if explicit else ("none", "loose box")
    if n > 200:  # an inner solver of that size takes minutes
        kinds = ("none", "box") if explicit else ("none",)
    domain, project = _domain(domain or random.choice(kinds), n)

    # Each row joins two neighbours, so the level is sparse, and flat along two thirds of the space.
    rows = n // 3
    A = sp.diags_array(random.uniform(0.4, 0.7, (2, rows)), offsets=[0, 1], shape=(rows, n))
    S = A.T @ A / 2
    if name == "FBF":
        turn = sp.diags_array(0.1 * (np.arange(n - 1) < rows), offsets=1)
        S = S + turn - turn.T
    S = sp.csr_array(S / max(1, abs(S).sum(axis=1).max()))
    q, anchor, start = (
        -S @ random.uniform(-0.5, 0.5, n),
        random.normal(size=n),
        project(random.uniform(-1, 1, n)),
    )
    upper = bifunctions.Potential(functions.SquaredDistance(anchor))
    problem = dynbep.BilevelProblem(bifunctions.Affine(S, q), upper, domain, start=start)

    since = random.choice([0.0, random.uniform(0.5, 20)])
    until = since + 10 ** random.uniform(1, 2.3 if n > 100 or name == "VanishingDamping" else 3.7)
    step, penalty, lam, c, kink = _schedules(random, since, until)

    def force(t, x):
        return c * (S @ x + q) + lam(t) * (x - anchor)

    def move(t, x):
        return project(x - force(t, x) / (1 + lam(t))) - x

    def resolvent(t, z):
        return basis @ ((z - c * q + lam(t) * anchor) @ basis / (1 + lam(t) + c * values))

    values, basis = np.linalg.eigh(S.toarray()) if name == "RegularizedNewton" else (None, None)
    fields = {
        "FBF": lambda t, x: (d := move(t, x)) - c * (S @ d),
        "ForwardBackward": move,
        "Penalty": lambda t, x: -force(t, x),
        "HeavyBall": lambda t, z: np.r_[z[n:], -3 * z[n:] - 4 * force(t, z[:n])],
        "VanishingDamping": lambda t, z: np.r_[
            z[n:], -6 / (1 + t) * z[n:] + project(z[:n] - force(t, z[:n])) - z[:n]
        ],
        "RegularizedNewton": lambda t, z: resolvent(t, z) - z,
    }
    saves = (1, 7, 200, "all", np.sort(random.uniform(since, until, 30)))
    return Draw(
        problem=problem,
        flow=getattr(flows, name)(step, penalty),
        options={"since": since, "until": until, "save": saves[random.integers(len(saves))]},
        field=fields[name],
        position=resolvent if name == "RegularizedNewton" else lambda t, z: z[:n],
        step=lam,
        state=np.r_[start, np.zeros(n)] if name in ("HeavyBall", "VanishingDamping") else start,
        kink=kink,
    )


class Reference:
    """SciPy's path, with the integrals of λx and λ as further unknowns."""

    def __init__(self, run):
        self.run, self.size, n = run, len(run.state), run.problem.dim

        def field(t, z):
            state = z[: self.size]
            return np.r_[run.field(t, state), run.step(t) * np.r_[run.position(t, state), 1.0]]

        span, first = (run.options["since"], run.options["until"]), np.r_[run.state, np.zeros(n + 1)]
        self.path = solve_ivp(field, span, first, "DOP853", rtol=1e-11, atol=1e-13, dense_output=True).sol

    def x(self, t):
        return self.run.position(t, self.path(t)[: self.size])

    def average(self, t):
        integrals = self.path(t)[self.size :]
        return integrals[:-1] / integrals[-1]

    def velocity(self, t, h=1e-5):
        state = self.path(t)[: self.size]
        change = h * self.run.field(t, state)
        return (self.run.position(t + h, state + change) - self.run.position(t, state)) / h
