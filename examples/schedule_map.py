"""Which powers of n make FBF converge: what the theory promises, and what the runs do."""

import discrete
import dynbep

found = dynbep.map_schedules(dynbep.catalog.line(), discrete.FBF)
found.plot("schedule_map.png")
print(found)
