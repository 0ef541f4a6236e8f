"""Discrete schemes for `dynbep.iterate`, and `discretize`, which makes them from flows."""

from ._anchored_extragradient import AnchoredExtragradient
from ._bilevel_extragradient import BilevelExtragradient
from ._discretize import discretize
from ._douglas_rachford import DouglasRachford
from ._extragradient import Extragradient
from ._fast_ogda import FastOGDA
from ._fast_proximal_gradient import FastProximalGradient
from ._fbf import FBF
from ._forward_reflected_backward import ForwardReflectedBackward
from ._golden_ratio import GoldenRatio
from ._halpern_subgradient_extragradient import HalpernSubgradientExtragradient
from ._hybrid_steepest_descent import HybridSteepestDescent
from ._inertial_fbf import InertialFBF
from ._inertial_forward_backward import InertialForwardBackward
from ._inertial_subgradient_extragradient import InertialSubgradientExtragradient
from ._linesearch_extragradient import LinesearchExtragradient
from ._linesearch_fbf import LinesearchFBF
from ._primal_dual import PrimalDual
from ._prox_penalization import ProxPenalization
from ._proximal_point import ProximalPoint
from ._proximal_splitting import ProximalSplitting
from ._regularized_extragradient import RegularizedExtragradient
from ._regularized_proximal_point import RegularizedProximalPoint
from ._sequential_averaging import SequentialAveraging
from ._split_extragradient import SplitExtragradient
from ._split_subgradient_extragradient import SplitSubgradientExtragradient

__all__ = [
    "FBF",
    "METHODS",
    "AnchoredExtragradient",
    "BilevelExtragradient",
    "DouglasRachford",
    "Extragradient",
    "FastOGDA",
    "FastProximalGradient",
    "ForwardReflectedBackward",
    "GoldenRatio",
    "HalpernSubgradientExtragradient",
    "HybridSteepestDescent",
    "InertialFBF",
    "InertialForwardBackward",
    "InertialSubgradientExtragradient",
    "LinesearchExtragradient",
    "LinesearchFBF",
    "PrimalDual",
    "ProxPenalization",
    "ProximalPoint",
    "ProximalSplitting",
    "RegularizedExtragradient",
    "RegularizedProximalPoint",
    "SequentialAveraging",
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
    "forward_reflected_backward": ForwardReflectedBackward,
    "inertial_fbf": InertialFBF,
    "linesearch_fbf": LinesearchFBF,
    "golden_ratio": GoldenRatio,
    "regularized_extragradient": RegularizedExtragradient,
    "anchored_extragradient": AnchoredExtragradient,
    "fast_ogda": FastOGDA,
    "douglas_rachford": DouglasRachford,
    "sequential_averaging": SequentialAveraging,
    "hybrid_steepest_descent": HybridSteepestDescent,
    "fast_proximal_gradient": FastProximalGradient,
    "primal_dual": PrimalDual,
    "PPM": ProximalPoint,
    "RPPM": RegularizedProximalPoint,
    "IPA": ProxPenalization,
    "IPSA": ProximalSplitting,
    "EGM": BilevelExtragradient,
    "EML": LinesearchExtragradient,
    "ISEMS": InertialSubgradientExtragradient,
    "OGDA": ForwardReflectedBackward,
    "RIFBF": InertialFBF,
    "aGRAAL": GoldenRatio,
    "IR-EG": RegularizedExtragradient,
    "EAG": AnchoredExtragradient,
    "BiG-SAM": SequentialAveraging,
    "Bi-SG": HybridSteepestDescent,
    "FBi-PG": FastProximalGradient,
}
