"""Of all images that agree with half of the pixels of a generated one, that of least total variation."""

import numpy as np
import scipy.sparse

import discrete
import dynbep
from dynbep import bifunctions, functions

across, down = np.meshgrid(np.linspace(-1, 1, 64), np.linspace(-1, 1, 64))
image = 0.2 + 0.6 * (across**2 + down**2 < 0.3) + 0.2 * (abs(across - down) < 0.2)
seen = np.random.default_rng(0).random(image.shape) < 0.5
picks = scipy.sparse.eye_array(image.size, format="csr")[seen.ravel()]

problem = dynbep.BilevelProblem(
    lower=bifunctions.Potential(functions.LeastSquares(picks, image[seen])),
    upper=bifunctions.Potential(functions.TotalVariation(image.shape)),
    start=image * seen,
    title="Inpainting by total variation",
)
run = dynbep.iterate(problem, discrete.PrimalDual(step=0.05), steps=500)
run.plot("inpainting.png")
print(f"The mean error of a pixel is {np.abs(run.final - image).mean():.3f}.")
