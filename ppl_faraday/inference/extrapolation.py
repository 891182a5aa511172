"""Anderson extrapolation, which speeds the learned model to its fixed point."""

from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference.state import State

_DEPTH = 5
_FIRST_STEP = 4
_LARGEST_JUMP = 0.5
_POSITIVE = ("cl", "profile", "sigma_e", "error_scale", "inflation", "variance")
_PLAIN = ("sky", "sky_prior", "subpixel")


def _parts(state: State) -> list[Floats]:
    logs = [np.log(np.ravel(getattr(state, name))) for name in _POSITIVE]
    return logs + [np.ravel(getattr(state, name)) for name in _PLAIN]


def extrapolate(old: State, new: State) -> State:
    """Mix the recent iterates so that the step they predict is as short as can be."""
    if len(new.history) < _FIRST_STEP:
        return new
    parts = _parts(new)
    sizes = [len(part) for part in parts]
    weights = [1 / np.sqrt(max(size, 1)) for size in sizes]
    weights[4] *= 0.1
    weights[6] = 0.28 * 1.4
    weights[7] *= 0.1
    weights[8] = 5
    point = np.concatenate(parts)
    step = (point - np.concatenate(_parts(old))) * np.repeat(weights, sizes)
    points = np.vstack([old.past_points.reshape(-1, len(point))[-_DEPTH:], point])
    steps = np.vstack([old.past_steps.reshape(-1, len(point))[-_DEPTH:], step])
    new = replace(new, past_points=points, past_steps=steps)
    if len(points) < 2:
        return new
    changes = np.diff(steps, axis=0)
    normal = changes @ changes.T
    normal += np.diag(1e-3 * normal.diagonal() + 1e-300)
    jump = -np.linalg.solve(normal, changes @ step) @ np.diff(points, axis=0)
    point = point + np.clip(jump, -_LARGEST_JUMP, _LARGEST_JUMP)
    values = dict(zip(_POSITIVE + _PLAIN, np.split(point, np.cumsum(sizes)[:-1]), strict=True))
    for name in _POSITIVE:
        values[name] = np.exp(values[name])
    inflation = values["inflation"].reshape(new.inflation.shape)
    return replace(
        new,
        cl=values["cl"],
        profile=values["profile"],
        sigma_e=float(values["sigma_e"][0]),
        error_scale=values["error_scale"],
        inflation=inflation / inflation.sum(axis=1, keepdims=True),
        variance=values["variance"],
        sky=values["sky"],
        sky_prior=values["sky_prior"],
        subpixel=max(float(values["subpixel"][0]), 0.0),
    )
