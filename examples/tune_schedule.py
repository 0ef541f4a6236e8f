"""Tune a schedule by gradient descent, through the whole run.

The step is λ = a/n^b with λβ = 0.5, and the loss is the error after 200 iterations.
"""

import jax
import jax.numpy as jnp

import discrete
import dynbep

problem = dynbep.catalog.line()
answer = dynbep.solve(problem).x


@jax.jit
@jax.value_and_grad
def log_error(parameters: jax.Array) -> jax.Array:
    step = dynbep.Schedule("a/n^b", a=jnp.exp(parameters[0]), b=parameters[1])
    run = dynbep.iterate(problem, discrete.FBF(step, 0.5 / step), steps=200, save=2)
    return jnp.log(jnp.linalg.norm(run.final - answer))


parameters = jnp.array([jnp.log(0.5), 0.5])
for turn in range(101):
    loss, gradient = log_error(parameters)
    if turn % 20 == 0:
        print(f"a = {jnp.exp(parameters[0]):.3f}, b = {parameters[1]:.3f}: error {jnp.exp(loss):.2e}")
    parameters -= 0.01 * gradient
