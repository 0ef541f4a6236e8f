"""Whether y ↦ f(y, u) is concave. Only then does a climb bound the gap from above."""

import numpy as np

from ..._base.arrays import Array
from ..._method.theorem import Verdict
from ..._operators.parts import Parts
from ..._problems.problems import Statement
from ..._problems.scales import Region
from ...bifunctions._base import Bifunction
from ...bifunctions._kinds import LinearInY
from ..assumptions import Properties


class _Reversed(LinearInY):
    """Its operator is the gradient of y ↦ −f(y, u)."""

    whole: Bifunction
    u: Array

    @property
    def dim(self) -> int:
        return len(self.u)

    def _parts(self) -> Parts:
        return self.whole._reversed(self.u)

    def _reversed(self, u: Array) -> Parts:
        raise TypeError("This operator has no gap of its own.")


def is_concave(statement: Statement, u: np.ndarray, length: float) -> bool:
    """By its data, or else at every sample of the domain."""
    if statement.lower._concave:
        return True
    region = Region(domain=statement.domain, center=u, radius=length)
    return Properties("", _Reversed(statement.lower, u), region, []).monotone.verdict is Verdict.HOLDS
