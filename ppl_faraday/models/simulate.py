"""Simulated catalogues with known truth, after section 3.3 of the paper."""

from dataclasses import dataclass, replace

import numpy as np

from ppl_faraday._checks import check_choice, check_count, check_nside, check_number
from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.rules import Rule, Split
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.sky.pixels import pixel_of, rings
from ppl_faraday.sky.spectrum import broken_power_law
from ppl_faraday.sky.transforms import transform

_CELESTIAL_POLE = np.radians([122.932, 27.128])  # in Galactic coordinates
_MOST_SOURCES = 20_000_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """A catalogue and the truth behind it.

    Attributes:
        catalog: what a fit gets to see.
        sigma_e, cl: the extragalactic dispersion and the spectrum of s.
        amplitude, phi: maps in rad/m²: what multiplies s, and the Galactic Faraday depth.
        phi_g, phi_e: each row's Galactic and extragalactic part.
        corrupted: the rows whose noise is 20 times their quoted error.
    """

    catalog: Catalog
    sigma_e: float
    cl: Floats
    amplitude: Floats
    phi: Floats
    phi_g: Floats
    phi_e: Floats
    corrupted: Mask


def simulate(
    *,
    like: Catalog | None = None,
    split: str | Split | None = None,
    sources: int | None = None,
    sigma_e: float = 10.0,
    nside: int = 128,
    amplitude: str = "latitude",
    median_error: float = 12.0,
    outlier_share: float = 0.05,
    subpixel: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Draw a Galactic sky, and observe it.

    Args:
        like: take positions, errors and catalogue names from here. As in the paper, the
            RM-synthesis rows are VIP, unless there is a `vip` column.
        split: take the rows and VIP rows of this split of `like` instead.
        sources: the number of rows: 41,330 at synthetic positions by default, or a random
            subset of `like`.
        sigma_e: the dispersion of the extragalactic parts, in rad/m².
        amplitude: "latitude", or "sky" to multiply the profile by a patchy log-normal field.
        median_error: the typical quoted error of the synthetic survey, in rad/m².
        outlier_share: the share of SIP rows whose noise is 20 times their quoted error.
        subpixel: Galactic scatter within a pixel, as a fraction of the amplitude.
    """
    check_nside(nside)
    check_count("seed", seed)
    check_choice("amplitude model", amplitude, ("latitude", "sky"))
    check_number("median_error", median_error, above=0)
    for name, value in (
        ("sigma_e", sigma_e),
        ("outlier_share", outlier_share),
        ("subpixel", subpixel),
    ):
        check_number(name, value, at_least=0)
    if outlier_share > 1:
        raise InputError(f"outlier_share must be at most 1, not {outlier_share}.")
    if split is not None:
        if like is None:
            raise InputError("a split needs real catalogues to split: give --like as well.")
        like = apply_split(like, split, seed)[0]
    if sources is not None:
        check_count("sources", sources, at_least=1)
        if sources > (most := _MOST_SOURCES if like is None else len(like)):
            raise InputError(f"sources must be at most {most} here, not {sources}.")
    layout, sky, patches, rows = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(4))
    if like is None:
        catalog = _survey(sources or 41_330, median_error, layout)
    else:
        catalog = replace(like, vip=_trusted(like))
        if sources is not None:
            catalog = catalog[np.sort(layout.choice(len(like), sources, replace=False))]
    assert catalog.vip is not None

    cl = broken_power_law(3 * nside - 1, knee=5, index=2.5)
    grid = rings(nside)
    amplitude_map = grid.to_map(_profile(grid.latitude))
    if amplitude == "sky":
        patchiness = broken_power_law(min(3 * nside - 1, 95), knee=8, index=4)
        amplitude_map *= np.exp(0.5 * _gaussian_field(nside, patchiness, patches))
    phi = amplitude_map * _gaussian_field(nside, cl, sky)

    size, pixels = len(catalog), pixel_of(nside, catalog.l, catalog.b)
    phi_g = phi[pixels] + subpixel * amplitude_map[pixels] * rows.normal(size=size)
    phi_e = sigma_e * rows.normal(size=size)
    sip = np.flatnonzero(~catalog.vip)
    corrupted = np.zeros(size, bool)
    corrupted[rows.choice(sip, round(outlier_share * len(sip)), replace=False)] = True
    noise = catalog.rm_err * np.where(corrupted, 20, 1) * rows.normal(size=size)
    observed = Catalog(
        l=catalog.l,
        b=catalog.b,
        rm=phi_g + phi_e + noise,
        rm_err=catalog.rm_err,
        catalog=catalog.catalog,
        file=np.full(size, "simulation"),
        row=np.arange(size),
        source_id=catalog.source_id,
        vip=catalog.vip,
    )
    return Simulation(observed, sigma_e, cl, amplitude_map, phi, phi_g, phi_e, corrupted)


def _gaussian_field(nside: int, cl: Floats, rng: np.random.Generator) -> Floats:
    harmonics = transform(nside, len(cl) - 1)
    return harmonics.synthesis(harmonics.white(rng) * np.sqrt(cl)[harmonics.ell])


def _profile(b: Floats) -> Floats:
    """Roughly the Milky Way's: 5 rad/m² at the poles, 35 at b = 30° and 230 in the plane."""
    return 2 + 125 * np.exp(-np.abs(b) / 23) + 105 * np.exp(-0.5 * (b / 4) ** 2)


def _trusted(catalog: Catalog) -> Mask | None:
    has_method = any("rm_method" in table.colnames for table in catalog.tables.values())
    if catalog.vip is None and has_method:
        return Rule(rm_method="RM Synthesis*").select(catalog)
    return apply_split(catalog, None)[0].vip


def _survey(size: int, median_error: float, rng: np.random.Generator) -> Catalog:
    """A wide survey that thins out below declination −40°, and trusted polar fields (4%)."""
    trusted = min(size // 2, max(size // 25, 200))
    wide = size - trusted
    l, sin_b = rng.uniform(0, 2 * np.pi, 2 * wide + 50), rng.uniform(-1, 1, 2 * wide + 50)
    pole_l, pole_b = _CELESTIAL_POLE
    sin_dec = sin_b * np.sin(pole_b) + np.sqrt(1 - sin_b**2) * np.cos(pole_b) * np.cos(l - pole_l)
    seen = (sin_dec > np.sin(np.radians(-40))) | (rng.random(len(l)) < 0.08)
    cap = rng.uniform(np.sin(np.radians(70)), 1, trusted) * rng.choice([-1, 1], trusted)
    vip = np.arange(size) >= wide
    return Catalog(
        l=np.concatenate([np.degrees(l[seen][:wide]), rng.uniform(0, 360, trusted)]),
        b=np.degrees(np.arcsin(np.concatenate([sin_b[seen][:wide], cap]))),
        rm=np.zeros(size),
        rm_err=median_error * np.where(vip, 0.4, 1) * rng.lognormal(0, 0.45, size),
        catalog=np.where(vip, "polar-fields", "wide-survey"),
        file=np.full(size, "simulation"),
        row=np.arange(size),
        source_id=np.full(size, ""),
        vip=vip,
    )
