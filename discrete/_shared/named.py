"""Each named scheme that is a rule's step along a flow says so, beside its class."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dynbep import Flow, Schedule, Scheme


class TimeStep(NamedTuple):
    # It may be traced.
    h: Any
    is_unit: bool

    def sampled(self, schedule: Schedule) -> Schedule:
        """A flow's schedule, at the start of each step."""
        return schedule if self.is_unit else schedule.retimed(self.h)


# It gives None for a step at which the scheme is not that rule.
Maker = Callable[[Any, TimeStep], Scheme | None]
# By the flow's exact class, since a subclass may have another field, and by the rule.
NAMED: dict[tuple[type[Flow], str], Maker] = {}


def discretizes(flow: type[Flow], rule: str) -> Callable[[Maker], Maker]:
    def register(maker: Maker) -> Maker:
        NAMED[flow, rule] = maker
        return maker

    return register
