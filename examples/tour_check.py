"""Tour 2: the geometric condition, the theorems, and the energy inequality."""

import dynbep
from dynbep import catalog, flows

for problem in (catalog.line(), catalog.matrix_game()):
    print(f"\n{problem.title}")
    print(dynbep.check_geometric_condition(problem, "0.5/n^0.75", "n^0.75"))
    print(dynbep.check_hypotheses(problem, flows.FBF()).summary)

# The same line with a penalty that grows too slowly.
dynbep.check_geometric_condition(catalog.line(), "0.5/n^0.4", "n^0.4").plot("tour_condition.png")

energy = dynbep.check_energy(catalog.line(), dynbep.simulate(catalog.line()))
print(energy)
energy.plot("tour_energy.png")
