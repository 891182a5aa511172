"""Positions and errors of simulated surveys. Their RMs are zero until they are observed."""

from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog

_CELESTIAL_POLE = np.radians([122.932, 27.128])  # in Galactic coordinates

#: Sources per square degree of a dense field, and its errors over those of the wide survey.
DENSITY, _DENSE_ERRORS = 40, 1 / 8

#: The diameter of a dense patch within a wide survey, in degrees.
PATCH = 6.0

_ASTROMETRY = 2 / 3600  # degrees, between two catalogues' positions of one source
#: Like the NVSS, the wide survey ends at this declination. Other surveys cover this share beyond.
_SOUTHERN_LIMIT, _SOUTHERN_SHARE = -40, 0.08

#: The polar fields: their latitude, one in how many rows they hold, the fewest that measure σ_e,
#: and their errors over the wide survey's.
_CAP, _ONE_IN, _FEWEST_TRUSTED, _POLAR_ERRORS = 70, 25, 200, 0.4
_ERROR_SPREAD = 0.45  # of the log errors within a survey
_SPARE = 50  # positions drawn beyond twice those wanted, so that a tiny survey has enough


def _rows(l: np.ndarray, b: np.ndarray, error: np.ndarray, name: object, vip: Mask) -> Catalog:
    size = len(l)
    names, blank = np.broadcast_to(np.asarray(name), size), np.full(size, "")
    return Catalog(
        l, b, np.zeros(size), error, names, np.full(size, "simulation"), np.arange(size), blank, vip
    )


def joined(parts: list[Catalog]) -> Catalog:
    """The rows of several catalogues, one after another."""
    columns = {n: np.concatenate([getattr(p, n) for p in parts]) for n in (*ROW_FIELDS, "vip")}
    return replace(parts[0], **columns)  # type: ignore[arg-type]


def wide_survey(size: int, median_error: float, rng: np.random.Generator) -> Catalog:
    """A wide survey that thins out below declination −40°, and trusted polar fields (4%)."""
    trusted = min(size // 2, max(size // _ONE_IN, _FEWEST_TRUSTED))
    wide = size - trusted
    l, sin_b = rng.uniform(0, 2 * np.pi, 2 * wide + _SPARE), rng.uniform(-1, 1, 2 * wide + _SPARE)
    pole_l, pole_b = _CELESTIAL_POLE
    sin_dec = sin_b * np.sin(pole_b) + np.sqrt(1 - sin_b**2) * np.cos(pole_b) * np.cos(l - pole_l)
    seen = (sin_dec > np.sin(np.radians(_SOUTHERN_LIMIT))) | (rng.random(len(l)) < _SOUTHERN_SHARE)
    cap = rng.uniform(np.sin(np.radians(_CAP)), 1, trusted) * rng.choice([-1, 1], trusted)
    vip = np.arange(size) >= wide
    return _rows(
        np.concatenate([np.degrees(l[seen][:wide]), rng.uniform(0, 360, trusted)]),
        np.degrees(np.arcsin(np.concatenate([sin_b[seen][:wide], cap]))),
        median_error * np.where(vip, _POLAR_ERRORS, 1) * rng.lognormal(0, _ERROR_SPREAD, size),
        np.where(vip, "polar-fields", "wide-survey"),
        vip,
    )


def _scattered(
    l: Floats, b: Floats, cos_distance: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Positions at the given distances from (l, b), in random directions."""
    turn = rng.uniform(0, 2 * np.pi, len(cos_distance))[:, None]
    aside = np.cos(turn) * unit_vectors(l + 90, 0 * b) + np.sin(turn) * unit_vectors(l, b + 90)
    cosine = cos_distance[:, None]
    x, y, z = (cosine * unit_vectors(l, b) + np.sqrt(1 - cosine**2) * aside).T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def dense_field(
    centre: tuple[float, float],
    diameter: float,
    size: int | None,
    median_error: float,
    rng: np.random.Generator,
) -> Catalog:
    """A round field of precise, trusted rows; by default `DENSITY` of them per square degree."""
    edge = np.cos(np.radians(diameter / 2))
    size = size or max(1, round(DENSITY * 2 * np.pi * (1 - edge) * np.degrees(1) ** 2))
    l, b = _scattered(np.array(centre[:1]), np.array(centre[1:]), rng.uniform(edge, 1, size), rng)
    error = median_error * _DENSE_ERRORS * rng.lognormal(0, _ERROR_SPREAD, size)
    return _rows(l, b, error, "dense-fields", np.ones(size, bool))


def second_survey(catalog: Catalog, share: float, rng: np.random.Generator) -> tuple[Catalog, Ints]:
    """Untrusted rows that measure a share of the sources again, and which rows those repeat."""
    again = np.sort(rng.choice(len(catalog), round(share * len(catalog)), replace=False))
    offset = np.full(len(again), np.cos(np.radians(_ASTROMETRY)))
    l, b = _scattered(catalog.l[again], catalog.b[again], offset, rng)
    error = catalog.rm_err[again] * rng.lognormal(0, _ERROR_SPREAD, len(again))
    return _rows(l, b, error, "second-survey", np.zeros(len(again), bool)), again
