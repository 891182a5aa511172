"""Momentum for the learned model's iteration.

Carrying part of each move into the next speeds the slow directions and damps the ones that
oscillate, and moves no fixed point. It is for the global parameters only: the rows' variances
and the local amplitude chase each other, and would ring. Anderson extrapolation stalls on the
unstable points at which a row is half an outlier.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference.state import State

_MOMENTUM = 0.35
_FIRST_STEP = 4
_LOGARITHMIC = ("cl", "profile", "sigma_e", "error_scale", "inflation")
_NON_NEGATIVE = ("subpixel", "error_floor")
_PARTS = (*_LOGARITHMIC, *_NON_NEGATIVE, "sky_prior")


def _to_vector(state: State) -> Floats:
    parts = {name: np.ravel(getattr(state, name)) for name in _PARTS}
    return np.concatenate([np.log(v) if name in _LOGARITHMIC else v for name, v in parts.items()])


def _from_vector(state: State, vector: Floats) -> State:
    values: dict[str, Any] = {}
    for name in _PARTS:
        shape = np.shape(getattr(state, name))
        part, vector = np.split(vector, [np.prod(shape, dtype=int)])
        if name in _LOGARITHMIC:
            part = np.exp(part)
        values[name] = (np.maximum(part, 0) if name in _NON_NEGATIVE else part).reshape(shape)[()]
    values["inflation"] /= values["inflation"].sum(axis=1, keepdims=True)
    return replace(state, **values)


def carry_on(old: State, new: State) -> State:
    """The state after the step from `old` to `new`, plus part of the move before it."""
    if len(new.history) < _FIRST_STEP:
        return new
    if len(old.move):
        new = _from_vector(new, _to_vector(new) + _MOMENTUM * np.clip(old.move, -0.5, 0.5))
    return replace(new, move=_to_vector(new) - _to_vector(old))
