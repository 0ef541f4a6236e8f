"""Loads that several schemes share."""

from types import SimpleNamespace

import numpy as np

from dynbep.toolkit import Load, Slopes


def upper_load(growth: np.ndarray, slopes: Slopes) -> Load:
    """For an explicit step on the upper level, which stretches distances by up to `growth`."""
    return Load(
        "the upper step's growth factor", growth, 1.0, may_be_brief=True, constants=f"G = {slopes.upper:.4g}"
    )


def relaxed_upper_load(at: SimpleNamespace, slopes: Slopes) -> Load:
    """For x⁺ = δx + (1 − δ)z − m·A^g z."""
    return upper_load(at.relaxation + slopes.upper_growth(at.upper_step, 1 - at.relaxation), slopes)


def extragradient_load(step: np.ndarray, constant: float, symbol: str = "λ") -> Load:
    return Load(f"2{symbol}·max(c₁, c₂)", step * constant, 1.0, may_be_brief=True)


def anchor_load(weight: np.ndarray) -> Load:
    return Load("|1 − a|", np.abs(1 - weight), 1.0, may_be_brief=True)
