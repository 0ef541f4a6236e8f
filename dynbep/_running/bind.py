"""Binding a method to a problem, which makes a run that is ready to step."""

import numpy as np

from .._base.outcomes import warn
from .._jax.tracing import under_transform, without_collector
from .._method.bound import BoundMethod
from .._method.method import Method
from .._problems.posed import Posed
from .._problems.structure import Structure
from . import schedules
from .idle_arguments import idle_arguments
from .run import Options, Run
from .setting import setting_for


def part_to_solve(posed: Posed, method: Method) -> tuple[Posed, list[str]]:
    """What this method will solve of this problem, and what the user should be told about that."""
    statement = posed.statement
    name = method._name
    if method.solves == "split" and statement.second is None:
        raise TypeError(f"{name} needs a SplitProblem as `problem`. Choose another method for this one.")
    if method.solves != "split" and statement.second is not None:
        raise TypeError(
            f"`problem` is a SplitProblem, which {name} cannot solve. "
            "Use discrete.SplitExtragradient or discrete.SplitSubgradientExtragradient."
        )
    if method.solves == "equilibrium" and statement.upper is not None:
        note = f"{name} is a single-level method: it solves the lower level and ignores the upper one."
        return posed.lower_alone, [note]
    return posed, []


@without_collector()
def bind(posed: Posed, given: Method, options: Options) -> Run:
    """Review the method, fill in its defaults, check its schedules over the run, and make its stepper."""
    options.require_kind(given)
    is_transformed = under_transform()
    posed, notes = part_to_solve(posed, given)
    structure = Structure(posed.plain)
    doubts = given.review(structure)
    method, doubts_of_defaults = options.filled(given, posed)
    times = options.times(method, structure, posed.dim, suits=not doubts)

    inner = schedules.underlying_method(method)
    span = times.schedules_span if inner is method else times.flow_span or times.schedules_span
    first, last = schedules.underlying_span(method, *span)
    samples = schedules.sample_times(first, last, whole=inner._clock == "n")
    idle = [] if is_transformed else idle_arguments(schedules.underlying_method(given), posed)
    doubts_of_steps = schedules.check_steps(inner, posed, structure, samples)
    notes += doubts + doubts_of_defaults + idle + doubts_of_steps
    for note in notes:
        warn(note)

    bound = BoundMethod(
        method=schedules.within_times(method, *((first, last) if times.flow_span is None else (0.0, np.inf))),
        setting=setting_for(posed, method, samples, is_transformed),
        start=posed.start,
        first=times.schedules_span[0],
        is_transformed=is_transformed,
        is_doubted=bool(doubts or doubts_of_steps),
    )
    return Run(
        posed=posed,
        given=given,
        options=options,
        method=method,
        times=times,
        stepper=options.stepper(bound, posed, structure, times),
        notes=tuple(notes),
        is_transformed=is_transformed,
        is_refused=schedules.leaves_its_range(inner, samples),
    )
