"""Twelve schemes as plain NumPy loops, for Bx = Sx + q on [−1, 1]ⁿ and g = ½‖x − a‖². Nothing here uses dynbep.

Each has the scheme's default parameters for L = G = 1, and yields its iterates from the start 0.
"""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from numpy.linalg import norm

Points = Iterator[np.ndarray]


def project(x: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(x, -1.0), 1.0)


class Loops:
    def __init__(self, S: np.ndarray, q: np.ndarray, a: np.ndarray) -> None:
        self.S, self.q, self.a, self.start = S, q, a, np.zeros(len(q))

    def B(self, x: np.ndarray) -> np.ndarray:
        return self.S @ x + self.q

    def J(self, x: np.ndarray, step: float) -> np.ndarray:
        return project((x + step * self.a) / (1 + step))

    def solver(self, matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """For the z in the box with right − matrix·z normal to it, by exchanges of bounds from the last face."""
        face = np.zeros(len(matrix))

        def solve(right: np.ndarray) -> np.ndarray:
            for attempt in count():
                z, free = face.copy(), face == 0
                z[free] = np.linalg.solve(matrix[np.ix_(free, free)], (right - matrix @ z)[free])
                wrong = np.flatnonzero(np.where(free, np.abs(z) > 1, (right - matrix @ z) * face < 0))
                if not len(wrong):
                    break
                wrong = wrong[:1] if attempt > 5 else wrong  # one at a time cannot cycle
                face[wrong] = np.sign(z[wrong]) * free[wrong]
            return z

        return solve

    def ForwardReflectedBackward(self) -> Points:
        x, before = self.start, self.B(self.start)
        for n in count(1):
            Bx = self.B(x)
            x, before = self.J(x - 0.45 * (2 * Bx - before), 0.5 * n**-0.75), Bx
            yield x

    def InertialFBF(self, inertia: float = 0.1) -> Points:
        x = previous = self.start
        for n in count(1):
            w = x + inertia * (x - previous)
            Bw = self.B(w)
            y = self.J(w - 0.7 * Bw, 0.7 * n**-0.75)
            x, previous = y + 0.7 * (Bw - self.B(y)), x
            yield x

    def LinesearchFBF(self) -> Points:
        x, c = self.start, 1.0
        for n in count(1):
            Bx = self.B(x)
            while c * norm((By := self.B(y := self.J(x - c * Bx, c * n**-0.75))) - Bx) > 0.9 * norm(y - x):
                c *= 0.5
            x, c = project(y + c * (Bx - By)), min(1.05 * c, 1e6)
            yield x

    def GoldenRatio(self, ratio: float = 1.5) -> Points:
        x = mean = previous = self.start
        c, theta, before = 1.0, 1.0, self.B(x)
        for n in count(1):
            Bx = self.B(x)
            if n > 1:
                local = ratio * theta * norm(x - previous) ** 2 / (4 * c * norm(Bx - before) ** 2 + 1e-300)
                following = min((1 / ratio + 1 / ratio**2) * c, local, 1e6)
                c, theta = following, ratio * following / c
            mean = ((ratio - 1) * x + mean) / ratio
            x, previous, before = self.J(mean - c * Bx, c * n**-0.75), x, Bx
            yield x

    def RegularizedExtragradient(self) -> Points:
        x = self.start
        for n in count(1):
            step = 0.5 * n**-0.75
            y = project(x - 0.5 * self.B(x) - step * (x - self.a))
            x = project(x - 0.5 * self.B(y) - step * (y - self.a))
            yield x

    def AnchoredExtragradient(self) -> Points:
        x = self.start
        for n in count(1):
            y = project(x - 0.9 * self.B(x) - 2 / (n + 2) * (x - self.a))
            x = self.J(x - 0.9 * self.B(y), 2 / (n + 3))
            yield x

    def FastOGDA(self, damping: float = 10.0) -> Points:
        x = previous = normal = self.start
        before = 0.2 * self.B(x) + 2 / 51 * (x - self.a)
        for n in count(1):
            weight = n / (n + damping)
            y = x + weight * (x - previous) - (1 - weight) * (before + normal)
            force = 0.2 * self.B(y) + 2 / (n + 50) * (y - self.a)
            v = y - (1 + weight) * (force - before - normal)
            x, previous, before = project(v), x, force
            normal = (v - x) / (1 + weight)
            yield x

    def DouglasRachford(self) -> Points:
        z, resolvent = self.start, self.solver(np.eye(len(self.q)) + 10 * self.S)
        for n in count(1):
            y = self.J(z, n**-0.75)
            x = resolvent(2 * y - z - 10 * self.q)
            z = z + x - y
            yield x

    def SequentialAveraging(self) -> Points:
        x = self.start
        for n in count(1):
            weight = min(1, 2 / n)
            x = weight * self.a + (1 - weight) * project(x - self.B(x))
            yield x

    def HybridSteepestDescent(self) -> Points:
        x = self.start
        for n in count(1):
            y = project(x - self.B(x))
            x = y - n**-0.75 * (y - self.a)
            yield x

    def FastProximalGradient(self, damping: float = 6.0) -> Points:
        x = previous = self.start
        for n in count(1):
            w = x + (n - 1) / (n - 1 + damping) * (x - previous)
            x, previous = self.J(w - self.B(w), n**-1.5), x
            yield x

    def PrimalDual(self) -> Points:
        x = previous = z = self.start
        while True:
            z = z + 9.9 * self.B(2 * x - previous)
            x, previous = self.J(x - 0.1 * z, 0.1), x
            yield x


NAMES = [name for name in vars(Loops) if name[0].isupper() and len(name) > 1]
NEED_A_POTENTIAL = NAMES[-4:]
