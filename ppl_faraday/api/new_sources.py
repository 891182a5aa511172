"""The extragalactic part of new RMs, such as an FRB's.

Without a prior from the user, the answer is the residual RM and its error. With one, it is the
posterior of φ_e, which shrinks the residual toward zero.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ppl_faraday._cards import card
from ppl_faraday._types import Floats
from ppl_faraday.api.residuals import columns_of, left_out, redshifts_of
from ppl_faraday.catalog.accuracy import coarse_matches
from ppl_faraday.catalog.covariates import possible_redshifts
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog
from ppl_faraday.catalog.units import RM_UNIT
from ppl_faraday.errors import FaradayWarning, InputError, check_count
from ppl_faraday.fitting.against_fit import named_as_fitted, read_against
from ppl_faraday.fitting.drawing import SampleStore, draw_samples, samples_of
from ppl_faraday.fitting.fit import Fit, rows_of, sources_in_fit
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.posterior import Expected
from ppl_faraday.fitting.residual_errors import error_with_noise
from ppl_faraday.fitting.samples import Samples
from ppl_faraday.fitting.tables import with_units
from ppl_faraday.resources import thread_limit
from ppl_faraday.sphere.pixels import pixel_of

#: A Gaussian prior of this width, in rad/m², is flat for every RM that has been measured.
_FLAT = 1e6

_FAR = 5  # standard deviations, which about one Gaussian row in a million exceeds

_Columns = dict[str, Floats]
_Posterior = tuple[Floats, Floats, Samples]  # the mean, standard deviation and draws of φ_e


@dataclass(frozen=True, eq=False)
class NewSources:
    """The joint posterior of φ_e for new RMs.

    Attributes:
        sources: a table with each row's `phi_e` and `phi_e_std`, among the columns that
            `extragalactic` lists.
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
    redshift: str | ArrayLike | None = None,
) -> NewSources:
    """The extragalactic part φ_e of new RMs, where the foreground is `phi` ± `phi_std`.

    Without `sigma_e`, nothing is assumed about φ_e. Then `phi_e` and `phi_e_std` are the residual
    `rrm` and its error `rrm_err`, as `residuals` gives them::

        φ_e ~ N(rm − phi, phi_std² + rm_err²).

    With `sigma_e`, the prior of every φ_e is the Gaussian N(0, σ_e²), whatever the fit's model. For
    one source the posterior is then::

        φ_e ~ N(w (rm − phi), (1 − w) σ_e²),    w = σ_e² / (σ_e² + rm_err² + phi_std²),

    and several sources also inform each other's foreground.

    Either way the draws are joint, since neighbouring sources share the foreground's error. Given
    maps alone, different pixels have to be taken as independent. Given a whole fit, the table says
    which sources are `in_fit`, and rows of a fitted catalogue have its learned noise for `rm_err`.

    Args:
        catalog: the new RMs: a `Catalog`, or anything that `read_catalog` takes.
        sigma_e: the prior's standard deviation in rad/m², one value or one per row.
        redshift: one value, one per row, a column's name, or "none". By default it is a column with
            a usual name. It adds the values for a screen at that redshift, which are (1 + z)² times
            as large: `rrm_rest` and `rrm_rest_err` or, with a prior, `phi_e_rest` and
            `phi_e_rest_std`.
    """
    check_count("samples", samples)
    check_count("seed", seed)
    new = read_against(source, catalog) if isinstance(source, Fit) else read_catalog(catalog)
    z = _redshifts(new, redshift)
    with thread_limit(threads):
        if sigma_e is None:
            found, draws = _without_a_prior(source, new, samples, seed)
            in_rest_frame = {"rrm_rest": "rrm", "rrm_rest_err": "rrm_err"}
        else:
            prior = _prior_variance(sigma_e, len(new))
            found, draws = _with_a_prior(source, new, prior, samples, seed)
            in_rest_frame = {"phi_e_rest": "phi_e", "phi_e_rest_std": "phi_e_std"}
    if z is not None:
        found |= {name: found[observed] * (1 + z) ** 2 for name, observed in in_rest_frame.items()}

    table = with_units({name: np.asarray(getattr(new, name)) for name in ROW_FIELDS})
    if isinstance(source, Fit):
        table["in_fit"] = sources_in_fit(source, new)
    for name, values in found.items():
        table[name] = values if name.startswith("wrap") else values * RM_UNIT
    return NewSources(table, draws)


def _redshifts(new: Catalog, given: str | ArrayLike | None) -> Floats | None:
    """Each row's redshift, from numbers or from a column; None if there is none."""
    if given is None or isinstance(given, str):
        return redshifts_of(new, given)[1]
    z = np.asarray(given, float)
    if z.shape not in ((), (len(new),)) or np.isnan(possible_redshifts(z)).any():
        raise InputError(
            f"--redshift must be a column, or a redshift above 0 and up to 20, for all rows or for "
            f"each. It is {given}."
        )
    return np.broadcast_to(z, len(new))


def _residuals(source: Fit | Foreground, new: Catalog, *, leave_out: bool) -> _Columns:
    """The columns of `residuals`, as far as the `source` has them.

    Args:
        leave_out: the fit's own sources, a part of whose φ_e it may have absorbed.
    """
    if not isinstance(source, Fit):
        phi, std = (np.array(values, float) for values in source.at(new.l, new.b))
        return {
            "phi": phi,
            "phi_std": std,
            "rrm": new.rm - phi,
            "rrm_err": np.hypot(std, new.rm_err),
        }
    posterior, rows = source.posterior, named_as_fitted(source, new)
    expected = np.array(posterior.expected(rows, None))
    seen = sources_in_fit(source, new) | posterior.near_a_host(new.l, new.b)
    if leave_out and seen.any():
        expected[:, seen] = left_out(source, posterior, rows[seen])
    return columns_of(posterior, rows, Expected(*expected))


def _without_a_prior(
    source: Fit | Foreground, new: Catalog, samples: int, seed: int
) -> tuple[_Columns, Samples]:
    """The residuals, and draws about them that have the correlations of a flat prior."""
    found = _residuals(source, new, leave_out=True)
    found |= {"phi_e": found["rrm"], "phi_e_std": found["rrm_err"]}
    flat = np.full(len(new), _FLAT)
    if not samples:
        return found, Samples(np.empty((0, len(new))), flat)
    mean, std, draws = _joint_posterior(source, new, found, flat**2, samples, seed)
    standardised = (draws.phi_e - mean) / std
    return found, replace(draws, phi_e=found["rrm"] + found["rrm_err"] * standardised)


def _with_a_prior(
    source: Fit | Foreground, new: Catalog, prior: Floats, samples: int, seed: int
) -> tuple[_Columns, Samples]:
    """The foreground as the fit had it, and the posterior of φ_e for these prior variances."""
    found = _residuals(source, new, leave_out=False)
    mean, std, draws = _joint_posterior(source, new, found, prior, samples, seed)
    _warn_if_prior_too_narrow(found.pop("rrm") / np.sqrt(found.pop("rrm_err") ** 2 + prior))
    return found | {"phi_e": mean, "phi_e_std": std}, draws


def _joint_posterior(
    source: Fit | Foreground,
    new: Catalog,
    foreground: _Columns,
    prior: Floats,
    samples: int,
    seed: int,
) -> _Posterior:
    """That of φ_e under Gaussian priors with these variances, given a fit or maps alone."""
    phi, std = foreground["phi"], foreground["phi_std"]
    if not isinstance(source, Fit):
        return _with_the_map(source, new, phi, std, prior, samples, seed)
    rows = named_as_fitted(source, new)
    noise = error_with_noise(source.posterior, rows, np.zeros(len(new)))
    corrected = replace(rows, rm=phi + foreground["rrm"], rm_err=noise)
    return _with_the_fit(source, corrected, prior, samples, seed)


def _prior_variance(sigma_e: Any, rows: int) -> Floats:
    """The user's σ_e, checked and squared; shape (rows,)."""
    width = u.Quantity(sigma_e, RM_UNIT).value
    if width.shape not in ((), (rows,)) or not np.all(np.isfinite(width) & (width > 0)):
        raise InputError(f"sigma_e must be one positive number, or {rows} of them.")
    return np.broadcast_to(width**2, rows)


def _with_the_fit(fit: Fit, new: Catalog, prior: Floats, samples: int, seed: int) -> _Posterior:
    """The posterior of φ_e once the new rows join the fit's, in place of any of the same source."""
    kept = nearest(fit.column("l"), fit.column("b"), new.l, new.b)[1] > fit.same_source
    kept &= ~coarse_matches(rows_of(fit), new)
    if not kept.all():
        warnings.warn(
            f"{np.sum(~kept)} rows of these sources were already in the fit (see `in_fit`). "
            "They are set aside here, so that no source counts twice.",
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
            "--sigma-e, or leave it out.",
            FaradayWarning,
            stacklevel=3,
        )
