"""The method behind a trajectory. One from a file has only the name of its class, and its schedules."""

import dataclasses
import importlib.metadata

from ..._method.flow import Flow
from ..._method.method import Method, parameters_of
from ..._method.scheme import Scheme
from ..._running.trajectory import Trajectory
from ..._schedules.schedule import Schedule

# What these say of the start, a trajectory's saved speed says too.
_OF_THE_START = {"velocity", "_origin"}


def _descendants(cls: type[Method]) -> set[type[Method]]:
    return {each for child in cls.__subclasses__() for each in (child, *_descendants(child))}


def _classes_like(trajectory: Trajectory) -> list[type[Method]]:
    return [
        cls
        for cls in _descendants(Flow if trajectory.kind == "flow" else Scheme)  # type: ignore[type-abstract]
        if cls.__name__ == trajectory.method
        and {field.name for field in parameters_of(cls)} == set(trajectory.schedules)
    ]


def method_of(trajectory: Trajectory) -> Method | None:
    """None if the record does not settle it: two classes have its name, or a part of the method is not in it."""
    if trajectory._method is not None:
        return trajectory._method
    if not _classes_like(trajectory):  # it was loaded before its package was imported
        for entry in importlib.metadata.entry_points(group="dynbep.methods", name="discrete"):
            entry.load()
    classes = _classes_like(trajectory)
    if len(classes) != 1 or not all(isinstance(each, Schedule) for each in trajectory.schedules.values()):
        return None
    if {field.name for field in dataclasses.fields(classes[0])} - _OF_THE_START != set(trajectory.schedules):
        return None
    return classes[0](**trajectory.schedules)
