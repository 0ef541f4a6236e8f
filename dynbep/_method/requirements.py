"""What a method can require of a problem, and what the user is told when that is missing."""

from collections.abc import Callable
from typing import NamedTuple

from .._problems.structure import Structure


class Requirement(NamedTuple):
    is_missing: Callable[[Structure], bool]
    # `{name}` is the method's. A fatal one is an error, and any other a warning.
    message: str
    fatal: bool = False


_ROTATIONS = "Use FBF or a proximal method."
_PROXIMAL = "Use flows.Penalty, discrete.ProxPenalization or discrete.ProximalSplitting."

REQUIREMENTS = {
    "smooth": Requirement(
        lambda problem: not (problem.lower.smooth or problem.lower.two_parts),
        f"`lower` is not smooth, and has no smooth part for {{name}} to step forward on. {_PROXIMAL}",
        fatal=True,
    ),
    "wholly_smooth": Requirement(
        lambda problem: not problem.lower.smooth,
        f"`lower` is not smooth, but {{name}} needs a single-valued Lipschitz operator. {_PROXIMAL}",
        fatal=True,
    ),
    "symmetric": Requirement(
        lambda problem: problem.lower.potential is False,
        f"`lower` is not symmetric, but {{name}} is for least squares and other symmetric levels. {_ROTATIONS}",
        fatal=True,
    ),
    "affine": Requirement(
        lambda problem: not problem.lower.affine,
        "{name} needs an affine lower level, such as least squares, so it may not converge on this one.",
    ),
    "cocoercive": Requirement(
        lambda problem: problem.lower.cocoercivity == 0,
        f"{{name}} needs a cocoercive lower level, and this one has a rotation in it, so the run may circle or "
        f"spiral outwards. {_ROTATIONS}",
    ),
    "potential": Requirement(
        lambda problem: problem.lower.potential is False,
        f"{{name}} needs a lower level that is a potential, and this one is not, so the run may circle or spiral "
        f"outwards. {_ROTATIONS}",
    ),
    "monotone": Requirement(
        lambda problem: problem.lower.monotone is False,
        "{name} needs a monotone lower level, and this one is not, so it may not converge. If the level is "
        "pseudomonotone, use discrete.BilevelExtragradient.",
    ),
    "upper_smooth": Requirement(
        lambda problem: problem.upper is not None and not problem.upper.smooth,
        "{name} takes explicit steps on the upper level, and this one is not smooth, so it may not converge. "
        "Use a method that takes its resolvent, such as FBF.",
    ),
    "upper_potential": Requirement(
        lambda problem: problem.upper is not None and problem.upper.potential is False,
        f"{{name}} needs an upper level that is a potential, and this one is not, so it may not converge. {_ROTATIONS}",
    ),
    "upper_strong": Requirement(
        lambda problem: problem.upper is not None and problem.upper.strongly_monotone is False,
        "{name} needs a strongly monotone upper level, and this one is not, so it may not select a solution.",
    ),
}
