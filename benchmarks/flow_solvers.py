"""Other people's solvers of a flow. Each gets the analytic Jacobian where there is one, and atol = rtol/1000."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.integrate import odeint, solve_ivp

from tests.generators.box_problems import Case

from .common import median_time
from .peers import PATIENCE, Solver

Field = Callable[[float, np.ndarray], Any]
_MOST_STEPS = 10**6
_PROBE = 50
_FAILED = np.zeros(0)


def _odeint(field: Field, jacobian: Field | None, start: np.ndarray, times: np.ndarray) -> Solver:
    """LSODA with its loop in C, which `solve_ivp` has in Python."""
    return lambda rtol: odeint(
        field, start, times, Dfun=jacobian, rtol=rtol, atol=1e-3 * rtol, mxstep=_MOST_STEPS, tfirst=True
    )


def of_scipy(
    field: Field, jacobian: Field | None, start: np.ndarray, times: np.ndarray, methods: tuple[str, ...]
) -> dict[str, Solver]:
    """`odeint`, and these methods of `solve_ivp`."""

    def by_method(method: str, rtol: float) -> np.ndarray:
        options = {} if jacobian is None else {"jac": jacobian}
        return solve_ivp(
            field, times[[0, -1]], start, method, times, rtol=rtol, atol=1e-3 * rtol, **options
        ).y.T

    solvers: dict[str, Solver] = {method: functools.partial(by_method, method) for method in methods}
    if jacobian is not None and sp.issparse(jacobian(times[0], start)):
        return solvers | {"odeint": _odeint(field, lambda t, x: jacobian(t, x).toarray(), start, times)}
    return {"odeint": _odeint(field, jacobian, start, times)} | solvers


def _coefficients(case: Case) -> tuple[Any, ...]:
    """The field is P(y − x), where y is (Px + shift + λc)/(1 + λ), clipped to the bounds."""
    n = len(case.q)
    lower, upper = (np.full(n, side) for side in (case.lower, case.upper))
    return np.eye(n) - case.product * case.S, -case.product * case.q, case.c, lower, upper, case.step


def in_numpy(case: Case) -> tuple[Field, Field]:
    """The field and its Jacobian, in as few calls of NumPy as we could find."""
    P, shift, c, lower, upper, first_step = _coefficients(case)

    def field(t: float, x: np.ndarray) -> np.ndarray:
        step = first_step * (1 + t) ** -0.75
        y = (P.dot(x) + shift + step * c) / (1 + step)
        return P.dot(np.minimum(np.maximum(y, lower), upper) - x)

    def jacobian(t: float, x: np.ndarray) -> np.ndarray:
        step = first_step * (1 + t) ** -0.75
        y = (P.dot(x) + shift + step * c) / (1 + step)
        return (P * (((y > lower) & (y < upper)) / (1 + step))).dot(P) - P

    return field, jacobian


def _in_numba(case: Case) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """The data are constants of the compiled code, so a call passes only t and x."""
    import numba

    P, shift, c, lower, upper, first_step = _coefficients(case)

    @numba.njit(fastmath={"reassoc", "contract"})
    def field(t: float, x: np.ndarray) -> np.ndarray:
        step = first_step * (1 + t) ** -0.75
        move = P @ x
        for i in range(len(x)):
            move[i] = min(max((move[i] + shift[i] + step * c[i]) / (1 + step), lower[i]), upper[i]) - x[i]
        return P @ move

    @numba.njit
    def jacobian(t: float, x: np.ndarray) -> np.ndarray:
        step = first_step * (1 + t) ** -0.75
        y = (P @ x + shift + step * c) / (1 + step)
        return (P * (((y > lower) & (y < upper)) / (1 + step))) @ P - P

    field(0.0, case.start)
    jacobian(0.0, case.start)
    return field, jacobian


def _cvode(field: Field, jacobian: Field, start: np.ndarray, times: np.ndarray, linear_solver: str) -> Solver:
    from sksundae.cvode import CVODE

    def write_field(t: float, x: np.ndarray, slope: np.ndarray) -> None:
        slope[:] = field(t, x)

    def write_jacobian(t: float, x: np.ndarray, _: np.ndarray, matrix: np.ndarray) -> None:
        matrix[:] = jacobian(t, x)

    options = {"jacfn": write_jacobian, "linsolver": linear_solver, "max_num_steps": _MOST_STEPS}
    return lambda rtol: CVODE(write_field, rtol=rtol, atol=1e-3 * rtol, **options).solve(times, start).y


def _in_diffsl(case: Case) -> str:
    """The flow in pydiffsol's own language, which has no infinity."""
    P, shift, c, lower, upper, first_step = _coefficients(case)
    vectors = {"shift": shift, "c": c, "low": lower, "high": upper, "first": case.start}
    lines = [
        f"{name}_i {{ {', '.join(f'{each:.17e}' for each in np.clip(values, -1e300, 1e300))} }}"
        for name, values in vectors.items()
    ]
    entries = ", ".join(f"({i}, {j}): {value:.17e}" for (i, j), value in np.ndenumerate(P))
    lines += [
        f"P_ij {{ {entries} }}",
        f"u_i {{ (0:{len(c)}): x = first_i }}",
        f"step {{ {first_step:.17e} * pow(1 + t, -0.75) }}",
        "forward_i { P_ij * u_j }",
        "move_i { min(max((forward_i + shift_i + step * c_i) / (1 + step), low_i), high_i) - u_i }",
        "F_i { P_ij * move_j }",
    ]
    return "\n".join(lines)


def _pydiffsol(case: Case, times: np.ndarray, matrices: str) -> Solver:
    import pydiffsol

    ode = pydiffsol.Ode(_in_diffsl(case), matrix_type=getattr(pydiffsol, matrices))
    ode.options.max_error_test_failures = ode.options.max_nonlinear_solver_iterations = 100_000

    def solve(rtol: float) -> np.ndarray:
        ode.rtol, ode.atol = rtol, 1e-3 * rtol
        try:
            return ode.solve_dense(np.zeros(0), np.array(times)).ys.T
        except RuntimeError:
            return _FAILED

    return solve


def diffrax_run(case: Case, times: np.ndarray, name: str) -> Callable[[float, int], jax.Array]:
    import diffrax

    @functools.partial(jax.jit, static_argnums=1)
    def run(rtol: float, most_steps: int) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: case.field(t, x, jnp)),
            getattr(diffrax, name)(),
            0.0,
            times[-1],
            None,
            case.start,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=1e-3 * rtol),
            max_steps=most_steps,
            throw=False,
        ).ys

    return run


def _diffrax(case: Case, times: np.ndarray, name: str) -> Solver:
    """A compiled run hears no clock, so it gets the steps that fit in the patience."""
    run = diffrax_run(case, times, name)
    seconds_per_step = median_time(lambda: np.asarray(run(1e-12, _PROBE)), 0.0) / _PROBE
    most_steps = min(int(PATIENCE / seconds_per_step), _MOST_STEPS)
    run(1e-2, most_steps).block_until_ready()
    return lambda rtol: np.asarray(run(rtol, most_steps))


def compiled(case: Case, times: np.ndarray) -> dict[str, dict[str, Solver]]:
    """For each peer, the ways to set it up."""
    field, jacobian = _in_numba(case)
    return {
        "odeint with Numba": {"odeint": _odeint(field, jacobian, case.start, times)},
        "CVODE with Numba": {
            each: _cvode(field, jacobian, case.start, times, each) for each in ("lapackdense", "dense")
        },
        "pydiffsol": {each: _pydiffsol(case, times, each) for each in ("faer_dense", "nalgebra_dense")},
        "Diffrax": {each: _diffrax(case, times, each) for each in ("Kvaerno3", "Kvaerno5")},
    }
