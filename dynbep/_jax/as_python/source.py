"""Generated Python, which keeps count of its own work.

Work is in nominal microseconds. It follows from the operations done and their sizes, and never from a clock.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Spent(Exception):
    """The code has done all the work that it was allowed."""


class Script(NamedTuple):
    # `run(allowance, *arguments)` gives what is left of the allowance, and the results.
    run: Callable[..., tuple[float, Sequence[Any]]]
    lines: int
    # That of a call in which no `while` loop turns and no branch is taken.
    least_work: float
    # Of all its variables, which Python keeps until the call ends.
    entries: int


class _Line(NamedTuple):
    # It is left out unless one of these is needed.
    names: Sequence[str]
    text: str
    work: float = 0.0
    entries: int = 0


class _Move(NamedTuple):
    names: Sequence[str]
    values: Sequence[str]


@dataclasses.dataclass
class _Block:
    names: Sequence[str]
    header: str
    # The fewest times that it runs.
    turns: int
    body: list["_Line | _Move | _Block"] = dataclasses.field(default_factory=list)
    # The variable that holds each expression, until the block ends.
    computed: dict[str, str] = dataclasses.field(default_factory=dict)


class Source:
    """It computes an expression once, and drops what no result needs.

    One of constants alone is computed now. One of the arguments alone is computed before any loop.
    """

    def __init__(self, namespace: dict[str, object]) -> None:
        self._namespace = {**namespace, "Spent": Spent}
        self._numbers = itertools.count()
        self._open = [_Block((), "", turns=1)]
        self._reads: dict[str, list[str]] = {}
        self._steady: set[str] = set()
        self._scalars: dict[object, str] = {}
        self.constants: dict[str, Any] = {}

    def variable(self, reads: Iterable[str] = ()) -> str:
        name = f"v{next(self._numbers)}"
        self._reads[name] = [*reads]
        return name

    def argument(self) -> str:
        name = self.variable()
        self._steady.add(name)
        return name

    def constant(self, value: object) -> str:
        key = (value.dtype, value.tobytes()) if isinstance(value, np.generic) else id(value)
        if key not in self._scalars:
            name = self._scalars[key] = self.argument()
            self.constants[name] = self._namespace[name] = value
        return self._scalars[key]

    def is_steady(self, name: str) -> bool:
        """Whether it depends on the arguments alone."""
        return name in self._steady

    def let(
        self, expression: str, reads: Sequence[str], work: float, entries: int, may_move: bool = True
    ) -> str:
        for block in self._open:
            if expression in block.computed:
                return block.computed[expression]
        is_steady = may_move and self._steady.issuperset(reads)
        block = self._open[0 if is_steady else -1]
        if is_steady and entries <= _LARGEST_FOLDED and all(each in self.constants for each in reads):
            name = self.constant(eval(expression, self._namespace))
        else:
            name = self.variable(reads)
            block.body.append(_Line((name,), f"{name}={expression}", work, entries))
            if is_steady:
                self._steady.add(name)
        block.computed[expression] = name
        return name

    def do(self, text: str, serves: str, reads: Iterable[str], work: float = 0.0, entries: int = 0) -> None:
        """A statement on which the variable `serves` depends."""
        self._reads[serves] += reads
        self._open[-1].body.append(_Line((serves,), text, work, entries))

    def move(self, names: Sequence[str], values: Sequence[str]) -> None:
        """All at once."""
        for name, value in zip(names, values, strict=True):
            self._reads[name].append(value)
        self._open[-1].body.append(_Move(names, values))

    @contextlib.contextmanager
    def block(self, header: str, serves: str, turns: int = 0) -> Iterator[None]:
        self._open.append(_Block((serves,), header, turns))
        yield
        done = self._open.pop()
        self._open[-1].body.append(done)  # after the lines that it has moved before itself

    def script(self, arguments: Sequence[str], results: Sequence[str]) -> Script:
        needed = set(waiting := [*results])
        while waiting:
            new = [each for each in self._reads[waiting.pop()] if each not in needed]
            needed.update(new)
            waiting += new
        lines, least_work, entries = _written(self._open[0], needed, " ")
        text = "\n".join(
            [f"def run(left,{','.join(arguments)}):", *lines, f" return left,[{','.join(results)}]"]
        )
        exec(compile(text, "<a trace as Python>", "exec"), self._namespace)
        return Script(self._namespace["run"], len(lines), least_work, entries)  # type: ignore[arg-type]


# A larger constant may not be needed at all, so it is left to the run.
_LARGEST_FOLDED = 10_000
# Of turning a loop or taking a branch.
_BLOCK_WORK = 0.1


def _written(block: _Block, needed: set[str], indent: str) -> tuple[list[str], float, int]:
    """Its lines, its least work, and its variables' entries."""
    lines = []
    own_work = _BLOCK_WORK
    inner_work = 0.0
    entries = 0
    for each in block.body:
        if needed.isdisjoint(each.names):
            continue
        if isinstance(each, _Line):
            lines.append(indent + each.text)
            own_work += each.work
            entries += each.entries
        elif isinstance(each, _Move):
            names, values = zip(*(pair for pair in zip(*each, strict=True) if pair[0] in needed), strict=True)
            lines.append(f"{indent}{','.join(names)}={','.join(values)}")
        else:
            inner, work, inner_entries = _written(each, needed, indent + " ")
            lines += [indent + each.header, *inner]
            inner_work += each.turns * work
            entries += inner_entries
    return [f"{indent}if (left:=left-{own_work:.1f})<0: raise Spent", *lines], own_work + inner_work, entries
