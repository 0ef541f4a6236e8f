"""The thirteen recursions in NumPy, for ⟨Px + Qy + q, y − x⟩ on a box. Nothing here uses dynbep."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm


def box_vi(matrix, right):
    """The z in [−1, 1]ⁿ with right − matrix·z normal to it, by trying every face."""
    for face in map(np.array, itertools.product((0, -1, 1), repeat=len(right))):
        z, free = face.astype(float), face == 0
        z[free] = np.linalg.solve(matrix[np.ix_(free, free)], (right - matrix @ z)[free])
        if np.abs(z).max() <= 1 + 1e-13 and np.all((right - matrix @ z) * face >= -1e-13):
            return z
    raise AssertionError("no face fits")


class Level(NamedTuple):
    P: np.ndarray
    Q: np.ndarray
    q: np.ndarray

    def __call__(self, x, y):
        return (self.P @ x + self.Q @ y + self.q) @ (y - x)

    def slope(self, at, y):
        return self.P @ at + self.Q @ y + self.q + self.Q.T @ (y - at)

    def operator(self, x):
        return self.slope(x, x)

    def plus(self, weight, other):
        return Level(*(mine + weight * theirs for mine, theirs in zip(self, other, strict=True)))

    def resolvent(self, x, step):
        return box_vi(np.eye(len(x)) + step * (self.P + self.Q), x - step * self.q)

    def _prox_system(self, at, x, step):
        return np.eye(len(x)) + step * (self.Q + self.Q.T), x - step * self.slope(at, 0 * x)

    def prox(self, at, x, step):
        return box_vi(*self._prox_system(at, x, step))

    def E(self, w, step):
        return self.prox(self.prox(w, w, step), w, step)

    def SE(self, w, step, boost=1.0, safety=1.0):
        """z, and the next self-adaptive step."""
        y = self.prox(w, w, step)
        normal = w - step * self.slope(w, y) - y
        matrix, right = self._prox_system(y, w, boost * step)
        z = np.linalg.solve(matrix, right)
        if norm(normal) > 1e-12 and normal @ (z - y) > 0:
            along = np.linalg.solve(matrix, normal)
            z -= along * (normal @ (z - y)) / (normal @ along)
        D = self(w, z) - self(w, y) - self(y, z)
        return z, min(step, safety * (norm(w - y) ** 2 + norm(z - y) ** 2) / (2 * D)) if D > 1e-12 else step


def linesearch(f, g, x, step, m):
    y, k = f.prox(x, x, step), 1
    while f(z := x + 0.6**k * (y - x), x) - f(z, y) < 1.2 * norm(x - y) ** 2 / (2 * step):
        k += 1
    s = f.slope(z, x)
    u = np.clip(x - 1.3 * f(z, x) / (s @ s) * s, -1, 1)
    return np.clip(u - m * g.operator(u), -1, 1)


# The arguments, in the order of each class's signature, that `run` transcribes.
STEP, PENALTY, UPPER, BUDGET, ANCHOR = "0.3/n^0.5", "n^0.5", "0.2/n", "0.05/n^2", "1/(n+2)"
ARGUMENTS = {
    "FBF": (STEP, PENALTY),
    "InertialForwardBackward": (STEP, PENALTY, 0.2),
    "ProximalPoint": (STEP, 0.2),
    "RegularizedProximalPoint": (STEP, UPPER),
    "ProxPenalization": (STEP, PENALTY, 0.2),
    "ProximalSplitting": (STEP, PENALTY, 0.2),
    "Extragradient": (STEP,),
    "HalpernSubgradientExtragradient": (STEP, ANCHOR),
    "BilevelExtragradient": (STEP, UPPER, 0.3),
    "LinesearchExtragradient": (3.0, UPPER, 1.3, 1.2, 0.6),
    "InertialSubgradientExtragradient": (2.0, UPPER, 0.3, 0.4, BUDGET, 0.2),
    "SplitExtragradient": (STEP, 0.2, 0.1, 0.4, BUDGET),
    "SplitSubgradientExtragradient": (2.0, 1.5, 0.6, 0.4, BUDGET, ANCHOR, 0.2, 0.3, "1+1/n", "1+0.5/n"),
}


def run(name, f, g, h, A, start, previous, steps):
    xs, first, second = [previous, start], 2.0, 1.5
    for n in range(1, steps + 1):
        x, d = xs[-1], xs[-1] - xs[-2]
        step, beta, m, budget, a = 0.3 / n**0.5, n**0.5, 0.2 / n, 0.05 / n**2, 1 / (n + 2)
        c = step * beta
        match name:
            case "FBF":
                y = g.resolvent(x - c * f.operator(x), step)
                x = y + c * (f.operator(x) - f.operator(y))
            case "InertialForwardBackward":
                x = g.resolvent(x + 0.2 * d - c * f.operator(x), step)
            case "ProximalPoint":
                x = f.resolvent(x + 0.2 * d, step)
            case "RegularizedProximalPoint":
                x = f.plus(m, g).resolvent(x, step)
            case "ProxPenalization":
                x = g.plus(beta, f).resolvent(x + 0.2 * d, step)
            case "ProximalSplitting":
                x = f.resolvent(g.resolvent(x + 0.2 * d, step), c)
            case "Extragradient":
                x = f.E(x, step)
            case "HalpernSubgradientExtragradient":
                x = a * start + (1 - a) * f.SE(x, step)[0]
            case "BilevelExtragradient":
                z = f.E(x, step)
                x = 0.3 * x + 0.7 * z - m * g.operator(z)
            case "LinesearchExtragradient":
                x = linesearch(f, g, x, 3.0, m)
            case "InertialSubgradientExtragradient":
                w = x + min(0.4, budget / max(norm(d), norm(d) ** 2)) * d
                z, first = f.SE(w, first, safety=0.2)
                x = 0.3 * w + 0.7 * z - m * g.operator(z)
            case "SplitExtragradient":
                z = f.E(x + min(0.4, budget / norm(d)) * d, step)
                x = np.clip(z + 0.1 * A.T @ (h.E(A @ z, 0.2) - A @ z), -1, 1)
            case "SplitSubgradientExtragradient":
                z, first = f.SE((1 - a) * (x + min(0.4, budget / norm(d)) * d), first, 1 + 1 / n, 0.2)
                v, second = h.SE(A @ z, second, 1 + 0.5 / n, 0.3)
                r = v - A @ z
                x = np.clip(z + 0.6 * norm(r) ** 2 / norm(A.T @ r) ** 2 * A.T @ r, -1, 1)
        xs.append(x)
    return np.array(xs[1:])
