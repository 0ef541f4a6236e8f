"""The runs of a sweep that share compiled code, held as arrays. An object for each costs as much as its steps."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._jax.frozen import Data
from .._running.flow_stepper import FlowStepper
from .._running.run import Run

# The fields that have an entry for each member.
_OF_EACH = ("positions", "runs", "starts", "seeds")


def chosen_data(data: Data, varying: tuple[bool, ...], which: int | np.ndarray | slice) -> Data:
    return [leaf[which] if flag else leaf for leaf, flag in zip(data, varying, strict=True)]


class Members(NamedTuple):
    # In the sweep's result.
    positions: np.ndarray
    # What each was bound as. That run may have had another start and another seed.
    runs: np.ndarray
    starts: np.ndarray
    seeds: np.ndarray
    # Their steppers' data, and for each of its arrays whether it has an entry for each too.
    data: Data
    varying: tuple[bool, ...]

    @classmethod
    def like(cls, run: Run, first: int, starts: list[np.ndarray], seeds: list[int]) -> "Members":
        """From each start with each seed, without checking all again. The run has the first of each."""
        count = len(starts) * len(seeds)
        old = run.posed.start
        each_start = np.repeat(np.reshape(starts, (len(starts), -1)), len(seeds), axis=0)
        each_seed = np.tile(seeds, len(starts))
        stepper = run.stepper

        def own(leaf: Array) -> np.ndarray | None:
            if len(seeds) > 1 and stepper.randomness is not None and leaf is stepper.randomness.seed:
                return each_seed.astype(float)
            if run.aim is not None and isinstance(stepper, FlowStepper) and leaf is stepper.limits:
                return np.tile(leaf, (count, 1))  # they will differ after the first pass
            if len(starts) > 1 and leaf is old:
                return each_start
            # An inertial scheme keeps its first velocity.
            is_previous = len(starts) > 1 and leaf is getattr(stepper, "previous", None)
            return each_start + (leaf - old) if is_previous else None

        found = list(map(own, stepper.data))
        return cls(
            positions=first + np.arange(count),
            runs=np.full(count, run, object),
            starts=each_start,
            seeds=each_seed,
            data=[leaf if new is None else new for leaf, new in zip(stepper.data, found, strict=True)],
            varying=tuple(each is not None for each in found),
        )

    @classmethod
    def joined(cls, groups: list["Members"]) -> "Members":
        if len(groups) == 1:
            return groups[0]

        def differs(place: int, first: Array) -> bool:
            arrays = (each.data[place] for each in groups)
            is_own = any(each.varying[place] for each in groups)
            return is_own or any(each is not first and not np.array_equal(each, first) for each in arrays)

        def of_all(place: int) -> np.ndarray:
            return np.concatenate([each._of_each(place) for each in groups])

        varying = tuple(differs(*each) for each in enumerate(groups[0].data))
        data = [of_all(place) if flag else groups[0].data[place] for place, flag in enumerate(varying)]
        own = {name: np.concatenate([getattr(each, name) for each in groups]) for name in _OF_EACH}
        return cls(**own, data=data, varying=varying)

    def _of_each(self, place: int) -> Array:
        leaf = self.data[place]
        return leaf if self.varying[place] else np.repeat(np.asarray(leaf)[None], self.number, axis=0)

    @property
    def number(self) -> int:
        return len(self.positions)

    def data_of(self, which: int | np.ndarray | slice) -> Data:
        return chosen_data(self.data, self.varying, which)

    def part(self, which: np.ndarray | slice) -> "Members":
        return self._replace(
            **{name: getattr(self, name)[which] for name in _OF_EACH}, data=self.data_of(which)
        )

    def own_run(self, k: int) -> Run:
        """That of one member, with its start and its seed. The problem's constants do not depend on those."""
        run = self.runs[k]
        posed = copy.copy(run.posed)
        posed.start = self.starts[k]
        return dataclasses.replace(
            run,
            posed=posed,
            options=dataclasses.replace(run.options, seed=int(self.seeds[k])),
            stepper=run.stepper.frozen.thaw(self.data_of(k)),
        )
