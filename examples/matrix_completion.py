"""Of all matrices that agree with 60% of the entries of a generated one of rank 2, that of least nuclear norm."""

import numpy as np

import discrete
import dynbep
from dynbep import bifunctions, functions

random = np.random.default_rng(0)
matrix = random.normal(size=(24, 2)) @ random.normal(size=(2, 24))
seen = random.random(matrix.shape) < 0.6

problem = dynbep.BilevelProblem(
    lower=bifunctions.Potential(functions.LeastSquares(np.eye(matrix.size)[seen.ravel()], matrix[seen])),
    upper=bifunctions.Potential(functions.NuclearNorm(matrix.shape)),
    start=matrix * seen,
    title="Matrix completion",
)
run = dynbep.iterate(problem, discrete.PrimalDual(), steps=1000)
run.plot("matrix_completion.png", answer=matrix)
print(f"The relative error is {np.linalg.norm(run.final - matrix) / np.linalg.norm(matrix):.0e}.")
