"""Simulated catalogues with known truth, after section 3.3 of Oppermann et al. 2015.

The defaults follow that section. The options add what newer surveys bring: structure below the
pixel, dense fields, hosts with several components, repeated measurements, heavy tails, and the
effects of a survey's calibration.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from ppl_faraday._cards import card
from ppl_faraday._stats import HIGH
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.splits import Rule, Split, apply_split
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError, check_choice, check_count, check_nside, check_number
from ppl_faraday.resources import thread_limit
from ppl_faraday.settings.surveys import Survey
from ppl_faraday.simulation import calibration, surveys
from ppl_faraday.simulation.skies import KERNELS, ContinuousSky, latitude_profile
from ppl_faraday.sphere.harmonics import broken_power_law, modes, transform
from ppl_faraday.sphere.pixels import pixel_of, pixel_vectors, rings

_STUDENT_DOF = 3  # the heaviest whole tails that have a variance
_MOST_SOURCES = 20_000_000  # the reader could not take many more
_MOST_PATCHES = 1459  # whose areas add up to the whole sky


@dataclass(frozen=True, eq=False)
class Simulation:
    """A catalogue and the truth behind it.

    Attributes:
        catalog: what a fit gets to see.
        sigma_e, cl: the extragalactic dispersion and the spectrum of s.
        amplitude, phi: maps in rad/m²: what multiplies s, and the Galactic Faraday depth. Of a
            continuous sky they hold the pixels' centres, and `cl` is measured from them.
        phi_g, phi_e: each row's Galactic and extragalactic part.
        corrupted: the rows whose noise is 20 times their quoted error.
        host: the number of each row's host, from 0. A host's components, and their repeated
            measurements, have the same one.
        offset, wraps: each row's zero point plus its tile's offset, and the whole number of steps
            by which its RM is too high.
    """

    catalog: Catalog
    sigma_e: float
    cl: Floats
    amplitude: Floats
    phi: Floats
    phi_g: Floats
    phi_e: Floats
    corrupted: Mask
    host: Ints
    offset: Floats
    wraps: Ints

    def _repr_html_(self) -> str:
        facts = {
            "Rows": f"{len(self.catalog):,}, of which {self.corrupted.sum():,} are corrupted",
            "True σₑ": f"{self.sigma_e:g} rad/m²",
            "True foreground": f"{self.phi_g.std():.3g} rad/m² rms at the sources",
        }
        return card("Simulated catalogue", facts)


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
    sky: str = "grid",
    kernel: str | None = None,
    filaments: bool = False,
    patches: int = 0,
    field: float | None = None,
    centre: tuple[float, float] = (0.0, -60.0),
    repeats: float = 0.0,
    extragalactic: str = "gaussian",
    multiple: float = 0.0,
    separation: float = 40.0,
    shared: float = 0.875,
    zero_point: float = 0.0,
    tile_scatter: float = 0.0,
    tile_size: float = 4.0,
    step: float = 0.0,
    gap: tuple[float, float] | None = None,
    polarisation_index: float | None = None,
) -> Simulation:
    """Draw a Galactic sky, and observe it.

    Each row measures::

        rm = φ_g + φ_e + noise,    φ_g = amplitude × s,

    where s is a random field of variance 1, φ_e is independent from host to host, and the
    noise is Gaussian with the quoted error. The defaults follow section 3.3 of Oppermann et al.
    2015.

    Args:
        like: take positions, errors and catalogue names from here. As in the paper, the
            RM-synthesis rows are trusted, unless there is a `vip` column.
        split: take the rows and trusted rows of this split of `like` instead.
        sources: the number of hosts: 41,330 at synthetic positions by default, or a random
            subset of `like`. Further components and repeated measurements add rows.
        sigma_e: the dispersion of the extragalactic parts, in rad/m².
        amplitude: "latitude", or "sky" to multiply the profile by a patchy log-normal field.
        median_error: the typical quoted error of the synthetic survey, in rad/m².
        outlier_share: the share of untrusted rows whose noise is 20 times their quoted error.
        subpixel: Galactic scatter within a pixel, as a fraction of the amplitude.
        sky: "grid" is the paper's, constant within each pixel. "continuous" has structure on all
            scales, and a rough Galactic plane.
        kernel: a continuous sky's turbulence: "rough" (the default), "kolmogorov" or "smooth".
        filaments: whether that turbulence is four times as strong along narrow ridges.
        patches: add this many dense, precise, trusted fields 6° across, at random places.
        field, centre: observe only one such field, of this diameter in degrees, about Galactic
            (l, b). It has 40 sources per square degree, unless `sources` is given.
        repeats: the share of the components that a second survey measures again.
        extragalactic: "gaussian", or "student" for 3 degrees of freedom. Either way 68% of the
            extragalactic parts lie within `sigma_e`.
        multiple: the share of the hosts that have more than one component, as a radio galaxy has
            lobes. A fifth of those have three, and the others two.
        separation: the median distance of a further component from the first, in arcseconds.
        shared: the share of the variance of φ_e that a host's components have in common. It
            matters only if `multiple` is above 0.
        zero_point: what the last catalogue adds to every RM: the second survey, if there is one.
        tile_scatter, tile_size: the largest catalogue is observed in tiles about so many degrees
            across, whose offsets have this standard deviation.
        step: the largest catalogue reports each RM modulo this, on the branch nearest to zero.
        gap: the largest catalogue leaves out the rows whose RMs lie between these two values.
        polarisation_index: each source gets a log-normal fractional polarisation, and its φ_e is
            multiplied by this power of that over the median.
    """
    check_nside(nside)
    check_count("seed", seed)
    check_choice("amplitude model", amplitude, ("latitude", "sky"))
    check_choice("sky", sky, ("grid", "continuous"))
    check_choice("kernel", kernel or "rough", KERNELS)
    check_choice("extragalactic model", extragalactic, ("gaussian", "student"))
    if sky == "grid" and (kernel or filaments):
        raise InputError("a kernel and filaments need a continuous sky: add --sky continuous.")
    check_number("median_error", median_error, above=0)
    check_number("separation", separation, above=0)
    if separation > 3600:
        raise InputError(f"separation must be at most 3600 arcseconds, not {separation}.")
    shares = {
        "outlier_share": outlier_share,
        "repeats": repeats,
        "multiple": multiple,
        "shared": shared,
    }
    for name, value in (("sigma_e", sigma_e), ("subpixel", subpixel), *shares.items()):
        check_number(name, value, at_least=0)
    for name, value in shares.items():
        if value > 1:
            raise InputError(f"{name} must be at most 1, not {value}.")
    check_number("tile_size", tile_size, above=0)
    effects = Survey(
        zero_point=zero_point,
        tile_scatter=tile_scatter,
        step=step,
        gap=gap,
        polarisation_index=polarisation_index,
    )
    if split is not None:
        if like is None:
            raise InputError("a split needs real catalogues to split: give --like as well.")
        like = apply_split(like, split, seed)[0]
    # Each part has its own generator, so that an option leaves the other parts' draws alone.
    layout_rng, sky_rng, patch_rng, row_rng, host_rng, effects_rng = map(
        np.random.default_rng, np.random.SeedSequence(seed).spawn(6)
    )
    catalog = _layout(like, sources, patches, field, centre, median_error, layout_rng)
    host = np.arange(len(catalog))
    if multiple:
        further, first = surveys.further_components(catalog, multiple, separation, host_rng)
        catalog, host = surveys.joined([catalog, further]), np.append(host, first)

    size = len(catalog)
    if sky == "grid":
        cl, amplitude_map, phi = _grid_sky(
            nside, sky_rng, patch_rng if amplitude == "sky" else None
        )
        pixels = pixel_of(nside, catalog.l, catalog.b)
        phi_g, rms = phi[pixels], amplitude_map[pixels]
    else:
        truth = ContinuousSky(
            sky_rng, kernel or "rough", patchy=amplitude == "sky", filaments=filaments
        )
        with thread_limit(None):
            phi, amplitude_map = truth.at(pixel_vectors(nside, np.arange(12 * nside**2)))
            phi_g, rms = truth.at(unit_vectors(catalog.l, catalog.b))
        cl = _spectrum(nside, phi / amplitude_map)
    phi_g = phi_g + subpixel * rms * row_rng.normal(size=size)
    phi_e: Floats
    if multiple:
        phi_e = sigma_e * _shared_and_own(host, shared, extragalactic, host_rng)
    elif extragalactic == "gaussian":
        phi_e = sigma_e * row_rng.normal(size=size)
    else:
        # Dividing by t's 84% quantile puts 68% of the values within sigma_e.
        scale = sigma_e / stdtrit(_STUDENT_DOF, HIGH)
        phi_e = scale * row_rng.standard_t(_STUDENT_DOF, size)
    polarisation = None
    if polarisation_index is not None:
        polarisation, factor = calibration.polarisation(host, polarisation_index, effects_rng)
        phi_e = factor * phi_e
    if repeats:
        second, again = surveys.second_survey(catalog, repeats, layout_rng)
        catalog, size = surveys.joined([catalog, second]), size + len(again)
        phi_g, phi_e = (np.append(values, values[again]) for values in (phi_g, phi_e))
        host = np.append(host, host[again])
        if polarisation is not None:
            polarisation = np.append(polarisation, polarisation[again])

    assert catalog.vip is not None
    sip = np.flatnonzero(~catalog.vip)
    corrupted = np.zeros(size, bool)
    corrupted[row_rng.choice(sip, round(outlier_share * len(sip)), replace=False)] = True
    excess = np.where(corrupted, 20, 1)  # the paper's factor on the noise of a corrupted row
    noise = catalog.rm_err * excess * row_rng.normal(size=size)
    offset, tile = calibration.offsets(catalog, effects, tile_size, effects_rng)
    rm, wraps, kept = calibration.reported(catalog, phi_g + phi_e + offset + noise, effects)
    observed = Catalog(
        l=catalog.l,
        b=catalog.b,
        rm=np.asarray(rm, float),
        rm_err=catalog.rm_err,
        catalog=np.array(catalog.catalog),
        file=np.full(size, "simulation"),
        row=np.cumsum(kept) - 1,
        source_id=catalog.source_id,
        vip=catalog.vip,
        tile=tile,
        polarisation=polarisation,
    )
    of_rows: list[Any] = [x[kept] for x in (phi_g, phi_e, corrupted, host, offset, wraps)]
    return Simulation(observed[kept], sigma_e, cl, amplitude_map, phi, *of_rows)


def _shared_and_own(host: Ints, shared: float, law: str, rng: np.random.Generator) -> Floats:
    """Each component's φ_e over σ_e, of which 68.27% lie within ±1:

        (√f x_host + √(1 − f) x_component) / w,    f = `shared`.

    All x are independent, and either standard Gaussians, for which w = 1, or Student's t.
    """
    weights, hosts = np.sqrt([shared, 1 - shared]), host.max() + 1
    if law == "gaussian":
        x, width = rng.normal(size=hosts + len(host)), 1.0
    else:
        x, width = rng.standard_t(_STUDENT_DOF, hosts + len(host)), _student_sum_width(weights)
    return (weights[0] * x[host] + weights[1] * x[hosts:]) / width


def _student_sum_width(weights: Floats) -> float:
    """The half-width w that holds 68.27% of a t₁ + b t₂, for the weights a ≥ b in either order.

    With F the distribution function of t, it solves ∫₀¹ F((w − b F⁻¹(u)) / a) du = 0.8413.
    """
    from scipy.optimize import brentq

    smaller, larger = np.sort(weights)
    t = stdtrit(_STUDENT_DOF, (np.arange(2000) + 0.5) / 2000)
    return brentq(lambda w: stdtr(_STUDENT_DOF, (w - smaller * t) / larger).mean() - HIGH, 0.5, 3)


def _layout(
    like: Catalog | None,
    sources: int | None,
    patches: int,
    field: float | None,
    centre: tuple[float, float],
    median_error: float,
    rng: np.random.Generator,
) -> Catalog:
    """The rows to observe: their positions, errors and trust, but not yet their RMs."""
    check_count("patches", patches)
    if patches > _MOST_PATCHES:
        raise InputError(
            f"patches must be at most {_MOST_PATCHES:,}, which have the area of the whole sky, not "
            f"{patches:,}. For a dense survey of all of it, use --field 360."
        )
    if sources is not None:
        check_count("sources", sources, at_least=1)
        if sources > (most := _MOST_SOURCES if like is None else len(like)):
            raise InputError(f"sources must be at most {most} here, not {sources}.")
    if field is not None:
        check_number("field", field, above=0)
        if like is not None or patches:
            raise InputError("a lone field has no other rows: drop --like and --patches.")
        if (
            field > 360
            or len(centre) != 2
            or not np.isfinite(centre[0])
            or not abs(centre[1]) <= 90
        ):
            raise InputError("a field is at most 360 degrees across, about Galactic l and b.")
        return surveys.dense_field(centre, field, sources, median_error, rng)
    if like is None:
        catalog = surveys.wide_survey(sources or 41_330, median_error, rng)  # as in the paper
    else:
        catalog = replace(like, vip=_trusted(like))
        if sources is not None:
            catalog = catalog[np.sort(rng.choice(len(like), sources, replace=False))]
    centres = [
        (rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1)))) for _ in range(patches)
    ]
    dense = [
        surveys.dense_field(place, surveys.PATCH, None, median_error, rng) for place in centres
    ]
    return surveys.joined([catalog, *dense])


def _grid_sky(
    nside: int, rng: np.random.Generator, patchy: np.random.Generator | None
) -> tuple[Floats, Floats, Floats]:
    """The paper's sky: the spectrum C_l, and maps of the amplitude and of φ_g = amplitude × s.

    s is Gaussian with variance 1 and C_l ∝ (1 + (l/5)²)^−1.25 (equation 38), and the amplitude is
    `latitude_profile`. Given the generator `patchy`, the amplitude is multiplied by exp(g/2), where
    g is another Gaussian field of variance 1, with patches of some 20°.
    """
    cl, grid = broken_power_law(3 * nside - 1, knee=5, index=2.5), rings(nside)
    amplitude = grid.to_map(latitude_profile(grid.latitude))
    if patchy:
        patchiness = broken_power_law(min(3 * nside - 1, 95), knee=8, index=4)
        amplitude *= np.exp(0.5 * _gaussian_field(nside, patchiness, patchy))
    return cl, amplitude, amplitude * _gaussian_field(nside, cl, rng)


def _gaussian_field(nside: int, cl: Floats, rng: np.random.Generator) -> Floats:
    """A map of an isotropic Gaussian field with the spectrum `cl`."""
    harmonics = transform(nside, len(cl) - 1)
    return harmonics.synthesis(harmonics.white(rng) * np.sqrt(cl)[harmonics.ell])


def _spectrum(nside: int, sky_map: Floats) -> Floats:
    """A map's C_l = Σ_m |a_lm|² / (2l + 1), with each a_lm as a plain sum over the pixels."""
    harmonics = transform(nside, 3 * nside - 1)
    alm = harmonics.adjoint(sky_map) * 4 * np.pi / len(sky_map)
    return harmonics.power(alm) / modes(harmonics.lmax)


def _trusted(catalog: Catalog) -> Mask | None:
    """The VIP rows: a `vip` column's, else those of RM synthesis, else the default split's."""
    has_method = any("rm_method" in table.colnames for table in catalog.tables.values())
    if catalog.vip is None and has_method:
        return Rule(rm_method="RM Synthesis*").select(catalog)
    return apply_split(catalog, None)[0].vip
