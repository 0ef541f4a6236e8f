"""A flow's stepper, for the tests that look at its compiled loop."""

from dynbep._problems.posed import pose
from dynbep._running.bind import bind
from dynbep._running.simulate import FlowOptions


def stepper_of(problem, flow, until):
    return bind(pose(problem), flow, FlowOptions(until=until, save=2, rtol=1e-6, atol=1e-9)).stepper
