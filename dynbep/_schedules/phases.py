"""The envelopes of a formula that oscillates: its sines and cosines, frozen where it is least and greatest."""

import numpy as np

from . import formula, series
from .formula import Tree

# Multiples of 1°, so that the zeros and peaks of a sine are among them.
_PHASES = np.radians(np.arange(360))
_COMBINATIONS = 8192
# Here the leading term of a formula decides its value, and powers of n do not yet overflow.
_FAR = 1e24


def _is_wave(node: Tree) -> bool:
    return node[0] in ("sin", "cos") and not series.has_expansion(node)


def _frozen(tree: Tree, phases: dict[Tree, np.ndarray]) -> Tree:
    if _is_wave(tree):
        return ("number", np.round(getattr(np, tree[0])(phases[tree[1]]), 15))
    if tree[0] in ("number", "name"):
        return tree
    return (tree[0], *(_frozen(operand, phases) for operand in tree[1:]))


def envelopes(tree: Tree) -> tuple[Tree, Tree] | None:
    """The lower and the upper envelope far out. None for a callable, or for a formula without a wave.

    Waves with different arguments are taken to be independent, which can only widen the envelopes.
    """
    nodes = formula.nodes_of(tree)
    if any(node[0] == "call" for node in nodes):
        return None
    arguments = list(dict.fromkeys(node[1] for node in nodes if _is_wave(node)))
    if not arguments:
        return None
    random = np.random.default_rng(0)
    grid = (
        _PHASES[None]
        if len(arguments) == 1
        else random.choice(_PHASES[::15], (len(arguments), _COMBINATIONS))
    )
    with np.errstate(all="ignore"):
        values = formula.evaluate(
            _frozen(tree, dict(zip(arguments, grid, strict=True))),
            np,
            lambda leaf: leaf[1] if leaf[0] == "number" else np.float64(_FAR),
        )
    least, most = (
        _frozen(tree, dict(zip(arguments, grid[:, k], strict=True)))
        for k in (values.argmin(), values.argmax())
    )
    return least, most
