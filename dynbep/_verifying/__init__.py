"""The verifier, which has the last word on every status of `solve`.

It solves nothing, and imports nothing from the routes or from `_inner/host`. It evaluates the user's own operators,
proximal maps and projections. Read it beside docs/certificates.md, which has the notation and the proofs:

certificate.py   what is claimed, and with which multipliers
levels.py        the problem in the notation of the proofs, as reading.py writes it out
forces.py        the value of a level at a point, with a bound on its rounding
lower.py         step 1: x solves the lower level
tikhonov.py      step 2 by a nearby solution of the regularised problem
normal.py        step 2 by multipliers of the lower level's solution set
jacobian.py      products with the Jacobian for that step, and the test that it is semidefinite
guards.py        the cases in which floating point would let a wrong point pass those steps
escapes.py       recession directions, which show that there is no solution
verify.py        the steps that each claim needs, and the verdict
"""
