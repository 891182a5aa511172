"""What is left of a user's RMs once the foreground is taken away.

`residuals` subtracts a foreground that was predicted without the source, and assumes nothing about
that source's φ_e. `extragalactic` goes on to the posterior of φ_e under a prior, which shrinks each
residual toward zero.
"""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ppl_faraday._cards import card
from ppl_faraday._types import Floats
from ppl_faraday.api.result import fit_and_folder
from ppl_faraday.catalog.columns import ColumnMap
from ppl_faraday.catalog.covariates import redshift_column, redshifts
from ppl_faraday.catalog.matching import ARCSEC, nearest, unit_vectors
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.units import RM_UNIT, degrees_in
from ppl_faraday.errors import FaradayWarning, InputError, check_count, warn_each
from ppl_faraday.files import PathLike
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.fitting.drawing import SampleStore, draw_samples, samples_of
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.posterior import Posterior, in_batches
from ppl_faraday.fitting.samples import Samples
from ppl_faraday.fitting.tables import make_room, with_units
from ppl_faraday.populations.surroundings import Surroundings, distance_edges
from ppl_faraday.resources import thread_limit
from ppl_faraday.sphere.pixels import pixel_of


def residuals(
    fit: Fit | PathLike,
    sample: CatalogLike,
    *,
    exclude: str | u.Quantity | None = None,
    redshift: str | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    around: Any = None,
    scale: str | None = None,
    bins: Sequence[float] | str | None = None,
    object_where: str | Sequence[str] = (),
    object_columns: ColumnMap | None = None,
    object_units: Mapping[str, str] | None = None,
    cosmology: Any = "Planck18",
) -> Table:
    """The sample's own columns, followed by its residual RMs.

    A map that was fitted to a source has absorbed part of its φ_e. Here every row of the fit
    within the sample's match radius is left out first, so the residual keeps all of it.

    The new columns are that foreground `phi` with its uncertainty `phi_std`, `in_fit`, and::

        rrm = rm − phi,    rrm_err = √(phi_std² + rm_err²).

    So the error does not include σ_e. With a redshift come `rrm_rest` and `rrm_rest_err`, which
    are (1 + z)² times as large: the values for a screen at the source.

    Args:
        fit: a fit of either model, or its folder.
        sample: a `Catalog`, or anything that `read_catalog` takes.
        exclude: also leave out every row within this angle, such as "0.4deg", so that a signal
            which neighbouring sources share survives.
        redshift: the redshift's column, or "none". By default it is one with a usual name, such as
            `z_best`, and possible values. The table's `meta["redshift_column"]` says which.
        executor: where a multiscale fit works out batches of a large sample.
        around: a table of objects. The foreground is then fitted again without the rows that lie
            within the last edge of any of them, as in `stack`. The table gains each row's `object`,
            `distance`, `azimuth` and `bin`.
        scale, bins, object_where, object_columns, object_units, cosmology: as in `stack`. The
            edges are 0 and 1 by default.
    """
    near = surroundings_of(
        around, scale, bins, object_where, object_columns, object_units, cosmology
    )
    return residual_table(fit, sample, exclude, near, redshift, threads, executor, as_written=False)


def surroundings_of(
    around: Any,
    scale: str | None,
    bins: Sequence[float] | str | None,
    object_where: str | Sequence[str],
    object_columns: ColumnMap | None,
    object_units: Mapping[str, str] | None,
    cosmology: Any,
) -> Surroundings | None:
    """The objects that `residuals` is given, if any."""
    if around is None:
        if scale is not None or bins is not None or object_where or object_columns or object_units:
            raise InputError("--scale, --bins and the options of objects need a list: --around.")
        return None
    if scale is None:
        raise InputError("--around needs --scale: arcmin, deg, kpc, Mpc or a column of radii.")
    edges = distance_edges((0, 1) if bins is None else bins)
    reading = object_where, object_columns or {}, object_units or {}
    objects = read_objects(ObjectList(around, scale, *reading, cosmology))
    warn_each(objects.warnings, stacklevel=3)
    return Surroundings(objects, edges)


def residual_table(
    fit: Fit | PathLike,
    sample: CatalogLike,
    exclude: str | u.Quantity | None,
    around: Surroundings | None,
    redshift: str | None,
    threads: int | None,
    executor: Executor | None,
    *,
    as_written: bool,
) -> Table:
    """`residuals`, with the option of `Catalog.input_rows`."""
    radius = 0.0 if exclude is None else np.radians(degrees_in("exclude", exclude, 90))
    fit = fit_and_folder(fit)[0]
    rows = read_against(fit, sample)
    if not len(rows):
        raise InputError("the sample has no rows.")
    table, (redshift, z) = rows.input_rows(as_written=as_written), _redshift(rows, redshift)
    table.meta = {**table.meta, "redshift_column": redshift}
    radius = max(radius, max(rows.match_radius, fit.same_source) * ARCSEC)
    spread = partial(in_batches, executor=executor, threads=threads)
    with thread_limit(threads):
        posterior, places = _around(fit, rows, z, around) if around else (fit.posterior, {})
        phi, std = posterior.left_out(rows.l, rows.b, 2 * np.sin(radius / 2), spread)
    columns = {
        "phi": phi,
        "phi_std": std,
        "rrm": rows.rm - phi,
        "rrm_err": np.hypot(std, rows.rm_err),
    }
    if z is not None:
        columns |= {
            "rrm_rest": columns["rrm"] * (1 + z) ** 2,
            "rrm_rest_err": columns["rrm_err"] * (1 + z) ** 2,
        }
    make_room(table, [*columns, "in_fit", *places])
    for name, values in columns.items():
        table[name] = values * RM_UNIT
    table["in_fit"] = fit.source_at(rows.l, rows.b) >= 0
    for name, values in places.items():
        table[name] = values * u.deg if name == "azimuth" else values
    return table


def _around(
    fit: Fit, rows: Catalog, z: Floats | None, around: Surroundings
) -> tuple[Posterior, dict[str, np.ndarray]]:
    """The foreground without the rows near the objects, and the columns that place each row."""
    from ppl_faraday.multiscale import refit  # only this needs JAX

    known = np.full(len(rows), np.nan) if z is None else z
    places = around.places(unit_vectors(rows.l, rows.b), known)
    around.require_any_near(places)
    posterior, messages = refit.without(fit, around.near, progress=False)
    warn_each(messages, stacklevel=4)
    bins = np.array([*around.names, ""])[around.groups(places)]
    return posterior, around.columns(places) | {"bin": bins}


def _redshift(rows: Catalog, given: str | None) -> tuple[str | None, Floats | None]:
    """The redshifts' column, and its values with NaN for an unusable one; None without any."""
    (name, messages), z = redshift_column(rows, given), None
    if name is not None:
        found = redshifts(rows, name)
        z, messages = found.floats, [*messages, *found.warnings]
        if unusable := np.isnan(z).sum():
            messages.append(
                f"{unusable:,} of {len(z):,} rows have a missing or impossible {name}, so their "
                "rest-frame columns are blank. Their other columns are not affected."
            )
    warn_each(messages, stacklevel=4)
    return name, z


@dataclass(frozen=True, eq=False)
class NewSources:
    """The joint posterior of φ_e for new RMs.

    Attributes:
        sources: each row's `phi_e` and `phi_e_std`, the foreground `phi` and `phi_std` as the
            fit had it, and, given a whole fit, `in_fit`.
        samples: joint draws.
    """

    sources: Table
    samples: Samples

    def _repr_html_(self) -> str:
        facts = {
            f"row {index}, at l = {row['l']:.2f}°, b = {row['b']:.2f}°": (
                f"φₑ = {row['phi_e']:.1f} ± {row['phi_e_std']:.1f} rad/m²"
            )
            for index, row in enumerate(self.sources[:5])
        }
        title = f"Extragalactic parts of {counted(len(self.sources), 'new RM')}"
        return card(title, facts | {"Joint draws": f"{len(self.samples):,}"})


def extragalactic(
    source: Fit | Foreground,
    catalog: CatalogLike,
    *,
    sigma_e: ArrayLike | None = None,
    samples: int = 100,
    seed: int = 0,
    threads: int | None = None,
) -> NewSources:
    """The posterior of φ_e for new RMs, whose quoted errors are trusted.

    For one new source with a Gaussian prior of width σ_e, where the foreground is
    `phi` ± `phi_std`, that posterior is the Gaussian::

        φ_e ~ N(w (rm − phi), (1 − w) σ_e²),    w = σ_e² / (σ_e² + rm_err² + phi_std²).

    Several sources also inform each other's foreground, and their φ_e are correlated through it.

    Given a whole fit, the new rows join its own, with the amplitudes and the other rows'
    noise as fitted. Given maps alone, different pixels have to be taken as independent.

    Args:
        catalog: the new RMs: a `Catalog`, or anything that `read_catalog` takes.
        sigma_e: the width of a Gaussian prior on their φ_e in rad/m², one value or one per
            row. By default the fit's own prior. An FRB with its host needs a far wider one.
    """
    check_count("samples", samples)
    check_count("seed", seed)
    new = read_catalog(catalog)
    if isinstance(source, Fit):  # here every error is trusted, whatever the fit's split
        new = replace(read_against(source, new), vip=new.vip)
    prior = None if sigma_e is None else _prior_variance(sigma_e, len(new))
    columns = {name: np.asarray(values) for name, values in new.to_table().columns.items()}
    with thread_limit(threads):
        phi, std = source.at(new.l, new.b)
        if isinstance(source, Fit):
            mean, spread, draws = _with_the_fit(source, new, prior, samples, seed)
            columns["in_fit"] = source.source_at(new.l, new.b) >= 0
        elif prior is None:
            raise InputError(
                "a map file does not record sigma_e. Give it with --sigma-e (the paper's is 6.9)."
            )
        else:
            mean, spread, draws = _with_the_map(source, new, phi, std, prior, samples, seed)
    table = with_units(columns | {"phi": phi, "phi_std": std, "phi_e": mean, "phi_e_std": spread})
    _warn_if_prior_too_narrow((new.rm - phi) / np.sqrt(std**2 + draws.prior_std**2 + new.rm_err**2))
    return NewSources(table, draws)


_Posterior = tuple[Floats, Floats, Samples]  # the mean, standard deviation and draws of φ_e
_FAR = 5  # standard deviations, which about one Gaussian row in a million exceeds


def _prior_variance(sigma_e: Any, rows: int) -> Floats:
    """The user's σ_e, checked and squared; shape (rows,)."""
    width = np.asarray(sigma_e.to_value(RM_UNIT) if hasattr(sigma_e, "unit") else sigma_e, float)
    if width.shape not in ((), (rows,)) or not np.all(np.isfinite(width) & (width > 0)):
        raise InputError(f"sigma_e must be one positive number, or {rows} of them.")
    return np.broadcast_to(width**2, rows)


def _with_the_fit(
    fit: Fit, new: Catalog, prior: Floats | None, samples: int, seed: int
) -> _Posterior:
    """The posterior of φ_e once the new rows join the fit's, in place of any of the same source."""
    kept = nearest(fit.column("l"), fit.column("b"), new.l, new.b)[1] > fit.same_source
    if not kept.all():
        warnings.warn(
            f"{np.sum(~kept)} sources were already in the fit (see `in_fit`). Their earlier "
            "measurements are set aside here, so that no source counts twice.",
            FaradayWarning,
            stacklevel=3,
        )
    joint, store = fit.posterior.joined(new, prior, kept), SampleStore(samples, len(new), None)
    draw_samples(joint, store, seed)
    return joint.mean, joint.std, samples_of(joint, store)


def _with_the_map(
    foreground: Foreground,
    new: Catalog,
    phi: Floats,
    std: Floats,
    prior: Floats,
    samples: int,
    seed: int,
) -> _Posterior:
    """The posterior of φ_e from maps alone, whose errors in different pixels count as independent.

    Row i in pixel c has the `offset` o_i = rm_i − phi_i = g_c + φ_e,i + noise_i. The map's error
    g_c is common to the pixel, and has the prior N(0, τ_c²), where τ² is std² less the variance
    `within` the pixel. Given g_c, o_i has the `variance` v_i = σ_e,i² + rm_err_i² + within_i. So

        g_c | o ~ N(m_c, V_c),    1 / V_c = 1 / τ_c² + Σ_i 1 / v_i,    m_c = V_c Σ_i o_i / v_i,

        φ_e,i | g_c, o ~ N(w_i (o_i − g_c), (1 − w_i) σ_e,i²),    w_i = σ_e,i² / v_i,

    where V is `cell_variance` and w is `share`. A joint draw takes g and then φ_e.

    Args:
        phi, std, prior: the map, its uncertainty and σ_e² at each row; shape (rows,).

    Returns:
        The means w_i (o_i − m_c), the standard deviations √((1 − w_i) σ_e,i² + w_i² V_c), and the
        draws, of shape (samples, rows).
    """
    if len(new) > 1:
        warnings.warn(
            "a map file holds no correlations between pixels, so the draws treat different "
            "pixels as independent, and averages over nearby sources look too certain. It also "
            "cannot tell which sources were in its fit. A fit's folder does both.",
            FaradayWarning,
            stacklevel=3,
        )
    _, pixels, cell = np.unique(foreground.cells(new.l, new.b), True, True)
    within = foreground.subpixel_variance(pixel_of(foreground.nside, new.l, new.b))
    variance, offset = prior + new.rm_err**2 + within, new.rm - phi
    with np.errstate(divide="ignore"):
        cell_variance = 1 / (
            1 / np.maximum(std**2 - within, 0)[pixels] + np.bincount(cell, 1 / variance)
        )
    residual = offset - (cell_variance * np.bincount(cell, offset / variance))[cell]
    share, rng = prior / variance, np.random.default_rng(seed)
    conditional_variance = prior * (1 - share)
    galactic = (np.sqrt(cell_variance) * rng.normal(size=(samples, len(pixels))))[:, cell]
    draws = share * (residual - galactic) + np.sqrt(conditional_variance) * rng.normal(
        size=galactic.shape
    )
    spread = np.sqrt(conditional_variance + share**2 * cell_variance[cell])
    return share * residual, spread, Samples(draws, np.sqrt(prior))


def _warn_if_prior_too_narrow(normalised: Floats) -> None:
    if count := int(np.sum(np.abs(normalised) > _FAR)):
        warnings.warn(
            f"{count} of the new RMs lie over {_FAR} sigma from the map, given the prior on "
            "phi_e, which then pulls them toward zero. For FRBs or cluster sight lines, widen "
            "--sigma-e.",
            FaradayWarning,
            stacklevel=3,
        )
