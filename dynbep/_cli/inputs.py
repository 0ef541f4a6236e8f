"""What the user names on the command line: a problem, and methods."""

import dataclasses
import functools
import importlib.metadata
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from .. import catalog, flows
from .._base.arrays import Array, Scalar, norm
from .._base.outcomes import warn
from .._experiments.measure import Yardstick
from .._experiments.running import named_methods
from .._files.linear_models import ModelFile
from .._files.models.choices import Choices
from .._files.problem_file import read_problem_file
from .._files.suggestions import plain, suggest
from .._files.tables.keys import check_keys
from .._method.method import Method
from .._problems import scales
from .._problems.posed import pose
from .._problems.problems import Problem, Statement
from .._schedules import formula

FLOWS = {
    "fbf_flow": flows.FBF,
    "forward_backward_flow": flows.ForwardBackward,
    "penalty_flow": flows.Penalty,
    "heavy_ball_flow": flows.HeavyBall,
    "vanishing_damping_flow": flows.VanishingDamping,
    "trigs_flow": flows.TRIGS,
    "fast_ogda_flow": flows.FastOGDA,
    "regularized_newton_flow": flows.RegularizedNewton,
    "douglas_rachford_flow": flows.DouglasRachford,
    "vanishing_damping": flows.VanishingDamping,
    "AVD": flows.VanishingDamping,
    "TRIGS": flows.TRIGS,
    "regularized_newton": flows.RegularizedNewton,
    "flow": flows.FBF,
    "forward_backward": flows.ForwardBackward,
    "penalty": flows.Penalty,
    "heavy_ball": flows.HeavyBall,
}


@functools.cache
def known_methods() -> dict[str, type[Method]]:
    """The flows, and what installed packages offer in the entry-point group "dynbep.methods".

    An entry point names a class, or a mapping from names to classes.
    """
    known: dict[str, type[Method]] = dict(FLOWS)
    for entry in importlib.metadata.entry_points(group="dynbep.methods"):
        try:
            found = entry.load()
        except Exception as error:  # another package's fault must not take this one down
            warn(f"The methods of {entry.value} could not be loaded: {error}")
            continue
        for name, cls in (found if isinstance(found, dict) else {entry.name: found}).items():
            known.setdefault(name, cls)
    return known


def make_method(kind: object, arguments: Mapping[str, object], where: str) -> Method:
    cls = {plain(name): each for name, each in known_methods().items()}.get(plain(str(kind)))
    if cls is None:
        raise ValueError(f"the method {kind!r} is unknown. {suggest(str(kind), known_methods())}")
    return _built(cls, arguments, where)


def _built(cls: type[Method], arguments: Mapping[str, object], where: str) -> Method:
    check_keys(arguments, [field.name for field in dataclasses.fields(cls) if field.repr], [], where)
    return cls(**arguments)


def parted(texts: Iterable[str]) -> list[str]:
    return [word for text in texts for each in text.split(",") if (word := each.strip())]


@dataclass
class Job:
    """A problem, with the methods and the horizon that came with it, and what the options ask of it."""

    name: str
    problem: Problem
    methods: dict[str, Method] = dataclasses.field(default_factory=dict)
    until: float | None = None
    model: ModelFile | None = None
    names: Sequence[str] = ()
    step: str | None = None
    penalty: str | None = None
    folder: Path | None = None
    figure_format: str = "png"
    steps: float = 100_000
    show: Sequence[str] = ()
    slopes: Sequence[float] = ()

    @functools.cached_property
    def yardstick(self) -> Yardstick:
        return Yardstick(pose(self.problem))

    @property
    def heading(self) -> str:
        return self.problem.title or self.name

    def figure(self, stem: str) -> Path:
        """Asked for before the work, so that a folder that cannot be made is reported early."""
        folder = self.folder or Path(f"dynbep-{self.name}")
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{stem}.{self.figure_format}"

    def choose(self, purpose: str, *more_names: str) -> dict[str, Method]:
        """The methods named by options, else those of the file, else some that suit the problem."""
        schedules = given(step=self.step, penalty=self.penalty)
        own = {} if schedules else self.methods
        wanted = {name: name for name in parted([*self.names, *more_names])}
        if own and not wanted:
            return own
        kinds = wanted or _suitable(self.problem, purpose)
        return {
            name: own[kind] if kind in own else make_method(kind, schedules, name)
            for name, kind in kinds.items()
        }


def given(**options: object) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _suitable(problem: Problem, purpose: str) -> dict[str, str]:
    statement = Statement.of(problem)
    if statement.second is not None:
        return {
            "split extragradient": "split_extragradient",
            "split subgradient": "split_subgradient_extragradient",
        }
    if not scales.parts_of(statement.lower).smooth:
        pair = {"Penalty flow": "penalty_flow", "IPA": "IPA"}
        more = {"IPSA": "IPSA"}
        return more if purpose == "check" else pair | more if purpose == "compare" else pair
    pair = {"FBF flow": "fbf_flow", "FBF scheme": "fbf"}
    if purpose != "compare":
        return pair
    if statement.upper:
        return pair | {"IPA": "IPA", "ISEMS": "ISEMS"}
    return pair | {"PPM": "PPM", "Halpern": "halpern_subgradient_extragradient"}


def open_job(source: str, choices: Choices) -> Job:
    """From a problem file, a model, a Python file that defines `problem`, or a name in the catalogue."""
    path = Path(source)
    if path.is_dir() and (path / "problem.toml").exists():
        path = path / "problem.toml"
    if not path.is_file() and source.replace("-", "_") in catalog.__all__:
        choices.require_none()
        return Job(source, getattr(catalog, source.replace("-", "_"))())
    if not path.exists():
        hint = suggest(source, [*catalog.__all__, *(str(each) for each in path.parent.glob("*.toml"))])
        raise ValueError(f"{source} is neither a file nor a problem in the catalogue. {hint}")
    name = path.resolve().parent.name if path.stem == "problem" else path.stem
    if path.suffix.lower() == ".py":
        choices.require_none()
        script = _run_script(path)
        if not isinstance(problem := script.get("problem"), Problem):
            raise ValueError(
                f"{path} must define `problem` as a BilevelProblem, an EquilibriumProblem or a SplitProblem."
            )
        return Job(name, problem, named_methods(script["methods"]) if "methods" in script else {})
    content = read_problem_file(path, choices)
    methods: dict[str, Method] = {}
    for where, table in content.methods.items():
        arguments = {key: value for key, value in table.items() if key not in ("kind", "name")}
        try:
            if "kind" not in table:
                raise ValueError("the key `kind` is missing. `dynbep list` shows the kinds.")
            method = make_method(table["kind"], arguments, where)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path}: in `{where}`, {error}") from None
        label = str(table.get("name", table["kind"]))
        while label in methods:
            label = f"{label} ({len(methods) + 1})"
        methods[label] = method
    return Job(name, content.problem, methods, content.until, content.model)


def _run_script(path: Path) -> dict[str, object]:
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = next((f", line {each.lineno}" for each in frames[::-1] if each.filename == str(path)), "")
        raise ValueError(f"{path}{line}: {type(error).__name__}: {error}") from None


def open_scheme(source: str, arguments: Mapping[str, object]) -> Any:
    """From its name, or from a Python file that defines `scheme` as a scheme or its class."""
    path = Path(source)
    if path.suffix.lower() != ".py":
        return make_method(source, arguments, source)
    if not path.is_file():
        raise ValueError(f"{source} is not a file.")
    scheme = _run_script(path).get("scheme")
    if isinstance(scheme, type) and issubclass(scheme, Method):
        return _built(scheme, arguments, source)
    if not isinstance(scheme, Method):
        raise ValueError(f"{path} must define `scheme` as a scheme, or as the class of one.")
    if arguments:
        raise ValueError(
            f"The `scheme` of {path} has its parameters already. Name its class there to set them here."
        )
    return scheme


def stopping_function(text: str, n: int) -> Callable[[Scalar, Array], Scalar]:
    """A formula in t, the coordinates x1, x2, … and their norm."""
    named = tuple(name for name in re.findall(r"\bx[1-9][0-9]{0,8}\b", text) if int(name[1:]) <= n)
    try:
        tree = formula.parse(text, ("t", "norm", *named))
    except ValueError as error:
        raise ValueError(
            f"`--stop` = {text!r:.80} is not a formula in t, norm and x1 to x{n}: {error}."
        ) from None

    def stop(t: Scalar, x: Array) -> Scalar:
        values = {"t": t, "norm": norm(x), **{name: x.ravel()[int(name[1:]) - 1] for name in named}}
        return formula.evaluate(tree, jnp, lambda leaf: leaf[1] if leaf[0] == "number" else values[leaf[1]])

    return stop
