"""Tour 3: a flow beside its discretizations, and two other schemes."""

import discrete
import dynbep
from dynbep import flows

flow = flows.FBF()
methods = {
    "flow": flow,
    "explicit, h = 1": discrete.discretize(flow, "explicit"),
    "implicit, h = 20": discrete.discretize(flow, "implicit", h=20),
    "IPA": discrete.ProxPenalization(),
    "EGM": discrete.BilevelExtragradient(),
}
comparison = dynbep.compare(dynbep.catalog.line(), methods, until=1e4)
print(comparison)
comparison.plot("tour_compare.png")
comparison.to_latex("tour_compare.tex")
