"""`solve`, in the order of its stages:

lift.py        the problem becomes a `Model`: variational inequalities on one box
routes/        each proposes candidates, which are points or directions
estimates/     the error of a point
evidence.py    its multipliers become the evidence of a certificate
ruling.py      the verifier's verdict and that error give a status
solution.py    the best ruling becomes a `Solution`

search.py runs the stages up to the ruling.
"""
