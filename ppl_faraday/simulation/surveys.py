"""Positions and errors of simulated surveys. Their RMs are zero until they are observed."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import degrees_of, unit_vectors
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog

#: Sources per square degree of a dense field.
DENSITY = 40

#: The diameter of a dense patch within a wide survey, in degrees.
PATCH = 6.0

_ERROR_SPREAD = 0.45  # the standard deviation of the log errors within a survey


def _rows(l: np.ndarray, b: np.ndarray, error: np.ndarray, name: object, vip: Mask) -> Catalog:
    size = len(l)
    names, blank = np.broadcast_to(np.asarray(name), size), np.full(size, "")
    return Catalog(
        l, b, np.zeros(size), error, names, np.full(size, "simulation"), np.arange(size), blank, vip
    )


def joined(parts: list[Catalog]) -> Catalog:
    """The rows of several catalogues, one after another."""
    columns: dict[str, Any] = {
        n: np.concatenate([getattr(p, n) for p in parts]) for n in (*ROW_FIELDS, "vip")
    }
    columns |= dict.fromkeys(("host", "max_frequency", "tile", "polarisation"))
    return replace(parts[0], **columns)


def wide_survey(size: int, median_error: float, rng: np.random.Generator) -> Catalog:
    """`size` rows: an untrusted survey of most of the sky, and trusted fields at the poles.

    Like the NVSS, the wide survey is uniform down to declination −40°. Other surveys give the rest
    of the sky 8% of that density. The polar fields lie beyond |b| = 70°, and hold 4% of the rows.
    Errors are log-normal about `median_error`, or 0.4 times that in the polar fields.
    """
    trusted = min(size // 2, max(size // 25, 200))  # it takes some 200 rows to measure σ_e
    wide = size - trusted
    drawn = 2 * wide + 50  # so that enough are seen, even of a tiny survey
    l, sin_b = rng.uniform(0, 2 * np.pi, drawn), rng.uniform(-1, 1, drawn)
    pole_l, pole_b = np.radians([122.932, 27.128])  # the north celestial pole
    sin_dec = sin_b * np.sin(pole_b) + np.sqrt(1 - sin_b**2) * np.cos(pole_b) * np.cos(l - pole_l)
    seen = (sin_dec > np.sin(np.radians(-40))) | (rng.random(len(l)) < 0.08)
    cap = rng.uniform(np.sin(np.radians(70)), 1, trusted) * rng.choice([-1, 1], trusted)
    vip = np.arange(size) >= wide
    return _rows(
        np.concatenate([np.degrees(l[seen][:wide]), rng.uniform(0, 360, trusted)]),
        np.degrees(np.arcsin(np.concatenate([sin_b[seen][:wide], cap]))),
        median_error * np.where(vip, 0.4, 1) * rng.lognormal(0, _ERROR_SPREAD, size),
        np.where(vip, "polar-fields", "wide-survey"),
        vip,
    )


def _scattered(
    l: Floats, b: Floats, cos_distance: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Positions in random directions from (l, b), at the angles with these cosines; in degrees."""
    turn = rng.uniform(0, 2 * np.pi, len(cos_distance))[:, None]
    aside = np.cos(turn) * unit_vectors(l + 90, 0 * b) + np.sin(turn) * unit_vectors(l, b + 90)
    cosine = cos_distance[:, None]
    l, b = degrees_of(cosine * unit_vectors(l, b) + np.sqrt(1 - cosine**2) * aside)
    return l % 360, b


def dense_field(
    centre: tuple[float, float],
    diameter: float,
    size: int | None,
    median_error: float,
    rng: np.random.Generator,
) -> Catalog:
    """Precise, trusted rows that are uniform within a circle about Galactic (l, b), in degrees.

    Without a `size` there are `DENSITY` of them per square degree. Their errors are log-normal
    about an eighth of `median_error`.
    """
    edge = np.cos(np.radians(diameter / 2))
    size = size or max(1, round(DENSITY * 2 * np.pi * (1 - edge) * np.degrees(1) ** 2))
    l, b = _scattered(np.array(centre[:1]), np.array(centre[1:]), rng.uniform(edge, 1, size), rng)
    error = median_error * (1 / 8) * rng.lognormal(0, _ERROR_SPREAD, size)
    return _rows(l, b, error, "dense-fields", np.ones(size, bool))


def further_components(
    catalog: Catalog, share: float, separation: float, rng: np.random.Generator
) -> tuple[Catalog, Ints]:
    """Rows for the further components of a share of the sources, and the first row of each.

    A fifth of those sources get two further components, and the others one. Each has the first's
    catalogue and trust, and an error that is log-normal about the first's. Its distance from the
    first is log-normal about `separation`, in arcseconds, with a spread of 0.6 in the logarithm.
    """
    assert catalog.vip is not None
    chosen = rng.choice(len(catalog), round(share * len(catalog)), replace=False)
    first = np.sort(np.append(chosen, chosen[: round(len(chosen) / 5)]))
    distance = np.radians(separation / 3600) * rng.lognormal(0, 0.6, len(first))
    l, b = _scattered(catalog.l[first], catalog.b[first], np.cos(distance), rng)
    error = catalog.rm_err[first] * rng.lognormal(0, _ERROR_SPREAD, len(first))
    return _rows(l, b, error, catalog.catalog[first], catalog.vip[first]), first


def second_survey(catalog: Catalog, share: float, rng: np.random.Generator) -> tuple[Catalog, Ints]:
    """Untrusted rows that measure a share of the sources again, and the rows that those repeat.

    Each lies 2″ from the first position, and its error is log-normal about the first error.
    """
    again = np.sort(rng.choice(len(catalog), round(share * len(catalog)), replace=False))
    offset = np.full(len(again), np.cos(np.radians(2 / 3600)))
    l, b = _scattered(catalog.l[again], catalog.b[again], offset, rng)
    error = catalog.rm_err[again] * rng.lognormal(0, _ERROR_SPREAD, len(again))
    return _rows(l, b, error, "second-survey", np.zeros(len(again), bool)), again
