"""Rodas4 as a Diffrax solver."""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._base.arrays import Array, Flag, PyTree, Scalar, divide
from . import rosenbrock
from .integrator import Cubic


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: PyTree
    y1: PyTree
    second: PyTree
    third: PyTree

    def evaluate(self, t0: Scalar, t1: Scalar | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        share = divide(t0 - self.t0, self.t1 - self.t0)
        return jax.tree.map(lambda *parts: Cubic(*parts).at(share), self.y0, self.y1, self.second, self.third)


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """The stiffly accurate, L-stable Rosenbrock method of order 4, with dense output of order 3.

    Each step takes one Jacobian, by automatic differentiation, and seven linear solves with one matrix.
    Large systems solve them by GMRES and form no matrix. From Hairer and Wanner, "Solving Ordinary
    Differential Equations II".
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        """4, for any `terms`."""
        return 4

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        """4, for any `terms`."""
        return 4

    def init(self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree) -> None:
        """No state is kept, whatever `terms`, `t0`, `t1`, `y0` and `args` are."""
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        """The field of `terms` at `t0` and `y0`, with `args`."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Flag,
    ) -> PyTree:
        x, unravel = ravel_pytree(y0)
        control = terms.contr(t0, t1)

        def increment(t: Array, x: Array) -> Array:
            return ravel_pytree(terms.vf_prod(t, unravel(jnp.asarray(x)), args, control))[0]

        taken = rosenbrock.step(increment, t0, t1, x)
        dense_info = {name: unravel(part) for name, part in taken.path._asdict().items()}
        return (
            dense_info["y1"],
            unravel(jnp.asarray(taken.error)),
            dense_info,
            None,
            diffrax.RESULTS.successful,
        )
