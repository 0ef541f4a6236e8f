"""Discrete schemes for `dynbep.iterate`, and `discretize`, which makes them from flows."""

from . import _theorems  # noqa: F401 (registers them with check_hypotheses)
from ._bilevel_extragradient import BilevelExtragradient
from ._discretize import discretize
from ._extragradient import Extragradient
from ._fbf import FBF
from ._halpern_subgradient_extragradient import HalpernSubgradientExtragradient
from ._inertial_forward_backward import InertialForwardBackward
from ._inertial_subgradient_extragradient import InertialSubgradientExtragradient
from ._linesearch_extragradient import LinesearchExtragradient
from ._prox_penalization import ProxPenalization
from ._proximal_point import ProximalPoint
from ._proximal_splitting import ProximalSplitting
from ._regularized_proximal_point import RegularizedProximalPoint
from ._split_extragradient import SplitExtragradient
from ._split_subgradient_extragradient import SplitSubgradientExtragradient

__all__ = [
    "FBF",
    "METHODS",
    "BilevelExtragradient",
    "Extragradient",
    "HalpernSubgradientExtragradient",
    "InertialForwardBackward",
    "InertialSubgradientExtragradient",
    "LinesearchExtragradient",
    "ProxPenalization",
    "ProximalPoint",
    "ProximalSplitting",
    "RegularizedProximalPoint",
    "SplitExtragradient",
    "SplitSubgradientExtragradient",
    "discretize",
]

# What the command line finds through the entry-point group "dynbep.methods": each name, and the papers' acronyms.
METHODS = {
    "fbf": FBF,
    "inertial_forward_backward": InertialForwardBackward,
    "proximal_point": ProximalPoint,
    "regularized_proximal_point": RegularizedProximalPoint,
    "prox_penalization": ProxPenalization,
    "proximal_splitting": ProximalSplitting,
    "extragradient": Extragradient,
    "halpern_subgradient_extragradient": HalpernSubgradientExtragradient,
    "bilevel_extragradient": BilevelExtragradient,
    "linesearch_extragradient": LinesearchExtragradient,
    "inertial_subgradient_extragradient": InertialSubgradientExtragradient,
    "split_extragradient": SplitExtragradient,
    "split_subgradient_extragradient": SplitSubgradientExtragradient,
    "PPM": ProximalPoint,
    "RPPM": RegularizedProximalPoint,
    "IPA": ProxPenalization,
    "IPSA": ProximalSplitting,
    "EGM": BilevelExtragradient,
    "EML": LinesearchExtragradient,
    "ISEMS": InertialSubgradientExtragradient,
}
