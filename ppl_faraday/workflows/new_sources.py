"""The extragalactic part of RMs that were not in the fit."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ppl_faraday._cards import card
from ppl_faraday._checks import check_count
from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.units import RM_UNIT
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.foreground import Foreground
from ppl_faraday.results.samples import Samples
from ppl_faraday.results.tables import with_units
from ppl_faraday.sky.pixels import pixel_of
from ppl_faraday.threads import thread_limit
from ppl_faraday.workflows.drawing import SampleStore, draw_samples, samples_of

_Posterior = tuple[Floats, Floats, Samples]  # mean, standard deviation and draws
_FAR = 5  # standard deviations, which one Gaussian row in a million exceeds
_SHOWN = 5  # rows in a notebook's summary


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
            for index, row in enumerate(self.sources[:_SHOWN])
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


def _prior_variance(sigma_e: Any, rows: int) -> Floats:
    width = np.asarray(sigma_e.to_value(RM_UNIT) if hasattr(sigma_e, "unit") else sigma_e, float)
    if width.shape not in ((), (rows,)) or not np.all(np.isfinite(width) & (width > 0)):
        raise InputError(f"sigma_e must be one positive number, or {rows} of them.")
    return np.broadcast_to(width**2, rows)


def _with_the_fit(
    fit: Fit, new: Catalog, prior: Floats | None, samples: int, seed: int
) -> _Posterior:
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
    own = prior * (1 - share)
    galactic = (np.sqrt(cell_variance) * rng.normal(size=(samples, len(pixels))))[:, cell]
    draws = share * (residual - galactic) + np.sqrt(own) * rng.normal(size=galactic.shape)
    spread = np.sqrt(own + share**2 * cell_variance[cell])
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
