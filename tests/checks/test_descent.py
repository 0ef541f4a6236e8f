"""Each inequality of the manual's proofs, as a property of the package's own `update` or `field`.

The Tikhonov point is planted: the upper level's constant term is chosen so that a given u is the zero of F.
"""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import discrete
from dynbep import BilevelProblem, Flow, Levels, Schedule, State, Step, bifunctions, flows, sets
from dynbep._method.levels import Setting
from dynbep._problems.posed import pose

N, TRIALS = 3, 50


def lower_operator(M, C, q, x):
    return M @ x + C.T @ jnp.tanh(C @ x) + q


class Trial:
    """Random levels with known constants, parameters, and a state. `lam`, `beta` and `u` belong together."""

    def __init__(self, random, *, cocoercive, boxed, most):
        normal, uniform = random.normal, random.uniform
        turn, other = (each - each.T for each in normal(size=(2, N, N)))
        C = normal(size=(2, N)) * 10 ** uniform(-2, 0)
        # (S + T)⁻¹ is 1-cocoercive for a skew T and S ⪰ I, and the constants L of a sum add up.
        M = np.linalg.inv(np.diag(uniform(1, 1.5, N)) + turn) if cocoercive else turn
        self.L = (1.0 if cocoercive else np.linalg.norm(M, 2)) + np.linalg.norm(C, 2) ** 2
        self.B = Partial(lower_operator, M, C, normal(size=N))
        self.mu = 10 ** uniform(-1, 0.5)
        P = self.mu * np.eye(N) + other * 10 ** uniform(-2, 0)
        self.G = np.linalg.norm(P, 2)
        self.lam = 10 ** uniform(-2, 0) / self.G
        self.beta = uniform(0.05, 1) * most / self.L / self.lam
        self.later = self.lam * uniform(0.7, 1.1)
        self.alpha, self.rho, self.gamma = uniform(0, 0.33), uniform(0.2, 1.5), uniform(2, 12)
        self.box = sets.Box(-np.ones(N), np.ones(N)) if boxed else None
        self.u = np.clip(normal(size=N), -1, 1)
        self.normal = boxed * (abs(self.u) == 1) * self.u * uniform(size=N)
        self.P = P
        self.x = self.u + normal(size=N) * 10 ** uniform(-2, 0.5)
        self.d = normal(size=N) * np.linalg.norm(self.x - self.u) * 10 ** uniform(-2, 0.5)

    def plant(self, beta):
        self.q = -(self.P @ self.u + beta * np.asarray(self.B(self.u)) + self.normal)

    def A(self, x):
        return self.P @ x + self.q

    def facts(self):
        """The true constants, for `descent`. Its hypotheses hold by construction."""

        class Given(types.SimpleNamespace):
            def __getattr__(self, name):
                return [] if name in ("strongly_monotone", "explicit") else lambda *_, **__: None

        return Given(
            lipschitz=self.L,
            lower=Given(cocoercive_slope=self.L),
            upper=Given(modulus=self.mu, cocoercivity=0.0),
            constant={"G": self.G}.get,
            following=lambda step: Schedule(step.values(1.0)),
            extremes=lambda schedule: (float(schedule.values(0.0)),) * 2,
        )


def levels_of(trial):
    problem = BilevelProblem(bifunctions.Operator(trial.B), bifunctions.Affine(trial.P, trial.q), trial.box)
    return Setting(pose(problem, trial.x).statement)


@jax.jit
def advance(method, setting, state):
    if isinstance(method, Flow):
        return Step(method.field(Levels(setting), 0.0, state), method.reported(Levels(setting), 0.0, state))
    step = method.update(Levels(setting), state, jnp.array(1.0))
    return step if isinstance(step, Step) else Step(step)


def square(x):
    return float(np.sum(np.square(x)))


def plain(cls):
    def case(t):
        method = cls(t.lam, t.beta)
        step = yield method, State(t.x, t.x)
        yield square(t.x - t.u), square(step.x - t.u), step.x

    return case


def linesearch(t):
    step = yield discrete.LinesearchFBF(t.beta, 3 * t.lam * t.beta), State(t.x, t.x, 3 * t.lam * t.beta)
    yield square(t.x - t.u), square(step.x - t.u), step.x


def reflected(t):
    c, before = t.lam * t.beta, t.B(t.x - t.d)
    last_c = c * t.rho
    step = yield discrete.ForwardReflectedBackward(t.lam, t.beta), State(t.x, t.x - t.d, (last_c, before))
    r, following = last_c * (t.B(t.x) - before), c * (t.B(step.x) - t.B(t.x))
    yield square(t.x - r - t.u) + square(r), square(step.x - following - t.u) + square(following), step.x


def inertial(cls, weight, *more):
    def case(t):
        s = t.alpha / (1 - t.alpha)
        step = yield cls(t.lam, t.beta, t.alpha, *(getattr(t, each) for each in more)), State(t.x, t.x - t.d)
        ends = ((t.x, t.d), (step.x, step.x - t.x))
        yield *(square(x + s * d - t.u) + weight(s) * square(s * d) for x, d in ends), step.x

    return case


def anchored(t):
    step = Schedule("a*b^(n-1)", a=t.lam, b=t.later / t.lam)
    t.plant(t.lam * t.beta / t.later)
    found = yield discrete.AnchoredExtragradient(step, t.beta), State(t.x, t.x)
    yield square(t.x - t.u), square(found.x - t.u), found.x


def douglas_rachford(t):
    step = yield discrete.DouglasRachford(t.lam, t.beta, t.rho), State(t.x, t.x, t.x)
    fixed = t.u + t.lam * t.A(t.u)
    assert square(step.x - t.u) <= square(t.x - fixed) * (1 + 1e-9)
    yield square(t.x - fixed), square(step.memory - fixed), None


def first_order(cls, shifted=False):
    def case(t):
        step = yield cls(t.lam, t.beta), t.x
        offset = t.x - t.u - shifted * t.lam * t.A(t.u)
        yield square(offset), square(offset) + 2 * offset @ step.x, step.y

    return case


def heavy_ball(t):
    step = yield flows.HeavyBall(t.lam, t.beta, t.gamma), np.r_[t.x, t.d]
    r, (velocity, change) = t.d / t.gamma, np.split(step.x, 2)
    energy = square(t.x + r - t.u) + square(r)
    yield energy, energy + 2 * (t.x + r - t.u) @ (velocity + change / t.gamma) + 2 * r @ change / t.gamma, t.x


def lighter(s):
    return (1 - s) / s


# The case, whether B is cocoercive, whether there is a box, and the largest λβL.
CASES = {
    "FBF": (plain(discrete.FBF), False, True, 1),
    "LinesearchFBF": (linesearch, False, True, 2),
    "RegularizedExtragradient": (plain(discrete.RegularizedExtragradient), False, True, 1),
    "ForwardReflectedBackward": (reflected, False, True, 0.5),
    "InertialFBF": (inertial(discrete.InertialFBF, lambda s: 1, "rho"), False, True, 1),
    "InertialForwardBackward": (inertial(discrete.InertialForwardBackward, lighter), True, True, 2),
    "ProxPenalization": (inertial(discrete.ProxPenalization, lighter), False, True, 10),
    "AnchoredExtragradient": (anchored, False, True, 1),
    "DouglasRachford": (douglas_rachford, False, False, 10),
    "flows.FBF": (first_order(flows.FBF), False, True, 1),
    "flows.ForwardBackward": (first_order(flows.ForwardBackward), True, True, 4),
    "flows.RegularizedNewton": (first_order(flows.RegularizedNewton), False, True, 10),
    "flows.DouglasRachford": (first_order(flows.DouglasRachford, shifted=True), False, False, 10),
    "flows.Penalty": (first_order(flows.Penalty), False, False, 10),
    "flows.HeavyBall": (heavy_ball, True, False, 3),
}


def first(quantity):
    return float(quantity.values(0.0)) if isinstance(quantity, Schedule) else quantity


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_step_contracts_at_the_rate_that_the_bound_uses(name):
    (case, cocoercive, boxed, most), random, tested = CASES[name], np.random.default_rng(1), 0
    for _ in range(TRIALS):
        trial = Trial(random, cocoercive=cocoercive, boxed=boxed, most=most)
        trial.plant(trial.beta)
        running = case(trial)
        method, state = next(running)
        descent = method.descent(trial.facts())
        if first(descent.margin) <= 0:
            continue
        before, after, x = running.send(jax.device_get(advance(method, levels_of(trial), state)))
        rate, tested = first(descent.rate), tested + 1
        if isinstance(method, Flow):
            assert after - before <= (1e-9 - rate) * before
        else:
            slip = first(descent.slip) * abs(trial.later - trial.lam) * np.linalg.norm(trial.A(trial.u))
            assert after**0.5 <= ((1 - rate) * before) ** 0.5 * (1 + 1e-9) + slip * (case is anchored)
        if x is not None:
            energy = before if isinstance(method, Flow) else after
            assert square(x - trial.u) <= first(descent.spread) ** 2 * energy * (1 + 1e-9)
    assert tested > TRIALS / 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["explicit", "proximal", "averaging"])
def test_the_inequalities_of_the_viscosity_schemes(kind):
    random = np.random.default_rng(2)
    for _ in range(TRIALS):
        t = Trial(random, cocoercive=True, boxed=True, most=2)
        # Here u solves the lower level, and p = −Au is arbitrary.
        t.B, t.q = (
            Partial(lower_operator, *t.B.args[:2], t.B.args[2] - t.B(t.u) - t.normal),
            random.normal(size=N),
        )
        c, h, a, p = t.lam * t.beta, t.lam, t.alpha, -t.A(t.u)
        method = {
            "explicit": discrete.HybridSteepestDescent(c, h),
            "proximal": discrete.HybridSteepestDescent(c, h, proximal=True),
            "averaging": discrete.SequentialAveraging(c, h / a, a),
        }[kind]
        x, y, _ = jax.device_get(advance(method, levels_of(t), State(t.x, t.x)))
        fall, at = (1 - c * t.L / 2) * square(t.x - y), {"explicit": y, "proximal": x, "averaging": t.x}[kind]
        force = np.linalg.norm(t.A(at))
        rest = {
            "explicit": (h * force) ** 2,
            "proximal": -square(x - y),
            "averaging": a * fall + 2 * h * (1 - a) * force * np.linalg.norm(t.x - y) + (h * force) ** 2,
        }[kind]
        pull = 2 * h * (p @ (at - t.u) - t.mu * square(at - t.u))
        assert square(x - t.u) <= square(t.x - t.u) * (1 + 1e-9) - fall + pull + rest + 1e-12
