"""Everything that a fit found."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ppl_faraday._cards import card
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.accuracy import coarse_matches
from ppl_faraday.catalog.citations import with_names
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog
from ppl_faraday.catalog.units import RM_UNIT
from ppl_faraday.errors import FaradayWarning, InputError, check_count
from ppl_faraday.fitting.foreground import Estimate, Foreground, check_positions, galactic_degrees
from ppl_faraday.fitting.posterior import Posterior, in_batches
from ppl_faraday.fitting.samples import Samples
from ppl_faraday.resources import require_memory, thread_limit
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.pixels import match

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

#: In a fit on a grid, positions this close, in arcseconds, count as the same source.
SAME_SOURCE = 10.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(ABC):
    """The contents of a fit's folder. `FitResult` describes them, and adds saving.

    Attributes:
        multiscale: what a multiscale fit predicts from. Its contents are not public.
        numpyro_model: the user's function that it was made with. A folder cannot keep that.
    """

    foreground: Foreground
    sources: Table
    samples: Samples
    dropped: Table
    summary: dict[str, Any]
    multiscale: Posterior | None = None
    numpyro_model: Callable[..., Any] | None = None

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<Fit: {len(self.sources)} sources, {sigma_e_text(self.summary)} rad/m², {state}>"

    def _repr_html_(self) -> str:
        return card("Faraday sky fit", overview(self), map(with_names, self.summary["warnings"]))

    @property
    def sigma_e(self) -> float:
        """The extragalactic dispersion in rad/m², or, if the summary says so, its upper limit."""
        return float(self.summary["sigma_e"])

    @property
    def converged(self) -> bool:
        """Whether the iteration met its stopping rule, and every solve its tolerance."""
        return bool(self.summary["converged"])

    @property
    @abstractmethod
    def model(self) -> Model:
        """The settings of the fit."""

    @cached_property
    @abstractmethod
    def posterior(self) -> Posterior:
        """What predictions are asked of. Its methods are not public."""

    @property
    def same_source(self) -> float:
        """A position this close to a source of the fit, in arcseconds, counts as that source."""
        return float(self.summary["match_radius"]) if self.multiscale else SAME_SOURCE

    @property
    def influence(self) -> Table:
        """The trusted rows that move σ_e most, and σ_e without them."""
        return Table(rows=self.summary["influence"] or None)

    @property
    def catalogs(self) -> Table:
        """Each catalogue's size and residuals and, with learned noise, its errors."""
        return Table(rows=self.summary["catalogs"])

    @property
    def tiles(self) -> Table:
        """The tiles whose offsets a multiscale fit has found, with their centres and errors."""
        return Table(rows=self.summary.get("tiles") or None)

    def column(self, name: str) -> np.ndarray:
        """A column of `sources` as a plain array."""
        return np.asarray(self.sources[name])

    def source_at(self, l: Floats, b: Floats) -> Ints:
        """The row of `sources` at each position in Galactic degrees, or −1."""
        return match(l, b, self.column("l"), self.column("b"), self.same_source)

    def in_fit(self, coords: "SkyCoord") -> np.ndarray:
        """Whether each position lies within `same_source` of a source of this fit."""
        return self.source_at(*galactic_degrees(coords)) >= 0

    def at(
        self, l: Floats, b: Floats, *, threads: int | None = None, executor: Executor | None = None
    ) -> tuple[Floats, Floats]:
        """`query` for Galactic degrees, without units or a warning."""
        check_positions(l, b)
        with thread_limit(threads):
            return self.posterior.at(l, b, partial(in_batches, executor=executor, threads=threads))

    def query(
        self, coords: "SkyCoord", *, threads: int | None = None, executor: Executor | None = None
    ) -> Estimate:
        """The foreground at `coords`, with a warning if any of them is a source of this fit.

        Args:
            executor: where a multiscale fit works out batches of many positions.
        """
        l, b = galactic_degrees(coords)
        phi, std = self.at(l, b, threads=threads, executor=executor)
        self.warn_if_fitted(self.source_at(l, b))
        return Estimate(phi * RM_UNIT, std * RM_UNIT)

    def draw(
        self, coords: "SkyCoord", samples: int = 100, seed: int = 0, *, threads: int | None = None
    ) -> u.Quantity:
        """Joint draws of the foreground at `coords`; shape `(samples, *coords.shape)`.

        They have the mean and the spread that `query` gives, and the correlations between the
        positions. So they give the error of any statistic of the foreground. For more than fit in
        memory, use `export`.
        """
        check_count("samples", samples, at_least=1)
        check_count("seed", seed)
        l, b = galactic_degrees(coords)
        check_positions(l, b)
        job = f"{samples:,} draws at {np.size(l):,} positions"
        require_memory(
            5e8 + 4 * samples * np.size(l), job, "Use `export --draws`, or ask for fewer."
        )
        draws = np.empty((samples, np.size(l)), np.float32)
        if draws.size:
            with thread_limit(threads):
                self.posterior.draw(np.ravel(l), np.ravel(b), draws, seed)
        return draws.reshape(samples, *np.shape(l)) << RM_UNIT

    def average(
        self, nside: int = 8, *, threads: int | None = None
    ) -> tuple[u.Quantity, u.Quantity]:
        """The foreground's mean in each Galactic RING pixel, and the covariance of their errors.

        The covariance has full rank, so a model of the Galactic field can be fitted with it.

        Args:
            nside: at most 16.

        Returns:
            Quantities of the shapes (pixels,) and (pixels, pixels).
        """
        if isinstance(nside, bool) or nside not in (1, 2, 4, 8, 16):
            raise InputError(f"an average needs an nside of 1, 2, 4, 8 or 16, not {nside!r}.")
        with thread_limit(threads):
            mean, covariance = self.posterior.average(int(nside))
        return mean << RM_UNIT, covariance << RM_UNIT**2

    def warn_if_fitted(self, rows: Ints) -> None:
        """Tell the user about queried positions that `source_at` found."""
        if count := int(np.sum(rows >= 0)):
            warnings.warn(
                f"{count} of {np.size(rows)} positions were already in the fit (within "
                f"{self.same_source:g} arcsec). The map has partly absorbed their RMs, so RM minus "
                "map understates their extragalactic part: use `residuals`.",
                FaradayWarning,
                stacklevel=3,
            )


def function_of(fit: Fit, given: Callable[..., Any] | None, call: str) -> Callable[..., Any] | None:
    """The NumPyro function for new work on a fit: the `given` one, or else the fit's own.

    Args:
        call: how the user can give it, for the refusal of a fit that has lost its function.
    """
    function, described = given or fit.numpyro_model, fit.summary.get("numpyro_model")
    if described and function is None:
        raise InputError(
            f"this fit was made with the NumPyro function {described['name']}, which a fit cannot "
            f"save. Give that function again from Python, with {call}."
        )
    return function


def rows_of(fit: Fit) -> Catalog:
    """The rows as they were fitted."""
    columns: dict[str, Any] = {name: fit.column(name) for name in (*ROW_FIELDS, "vip")}
    errors = None
    if "position_error" in fit.sources.colnames:
        error = fit.column("position_error")
        coarse = error > 0
        errors = dict(zip(columns["catalog"][coarse].tolist(), error[coarse].tolist(), strict=True))
    for name, column in ("tile", "tile"), ("polarisation", "fracpol"):
        if column in fit.sources.colnames:
            columns[name] = fit.column(column)
    return Catalog(**columns, match_radius=fit.same_source, position_errors=errors)


def sources_in_fit(fit: Fit, rows: Catalog) -> Mask:
    """Which of the rows from `read_against` measure a source of the fit."""
    return (fit.source_at(rows.l, rows.b) >= 0) | coarse_matches(rows, rows_of(fit))


def counted_rows(sources: Table) -> Mask:
    """The rows of a fit's table that the paper's model has counted: the best of each source."""
    return np.asarray(sources.columns.get("counted", np.ones(len(sources))), bool)


def with_counted_rows(fit: Fit) -> Fit:
    """The fit, with only those rows in its table."""
    return replace(fit, sources=fit.sources[counted_rows(fit.sources)])


def overview(fit: Fit) -> dict[str, str]:
    """The facts that a notebook and the report show first."""
    summary, model = fit.summary, fit.model
    parts = f"noise {model.noise}, amplitude {model.amplitude}, extragalactic {model.extragalactic}"
    kind = (
        "multiscale"
        if fit.multiscale
        else "of release 0.1.0"
        if model.multiscale
        else "the paper's"
    )
    facts = {
        "Model": f"{kind} ({parts}), nside {model.nside}",
        "Sources": f"{summary['n_sources']:,} used, {summary['n_dropped']:,} left out",
        "Split": f"{summary['split']}: {summary['n_vip']:,} trusted rows",
        "Extragalactic dispersion": f"{sigma_e_text(summary, 'σₑ')} rad/m² "
        f"({sigma_e_remark(summary)})",
        "Converged": f"{'yes' if fit.converged else 'no'}, {summary['iterations']} steps",
        "Samples": f"{len(fit.samples):,}, seed {summary['settings']['seed']}",
    }
    if multiple := summary.get("n_with_companion"):
        treatment = "they share part of their φₑ" if fit.multiscale else "taken as independent here"
        facts["Rows with a companion"] = f"{multiple:,}, as in the lobes of one galaxy; {treatment}"
    if summary.get("sigma_e_shared") and not summary["sigma_e_is_upper_limit"]:
        parts = "{sigma_e_shared:.2f} shared within a host, and {sigma_e_own:.2f} a component's own"
        facts["Parts of σₑ"] = parts.format(**summary)
    for mean in summary.get("means", []):
        facts[f"Factor on {mean['name']}"] = "{factor:.4g} ± {factor_std:.2g}".format(**mean)
    if function := summary.get("numpyro_model"):
        facts["NumPyro function"] = function["name"]
        for name, site in function["sites"].items():
            if np.ndim(site["median"]) == 0:
                interval = "{median:.3g} (68% interval {low:.3g} to {high:.3g})"
                facts[f"Its site {name}"] = interval.format(**site)
    if "chains" in summary:
        facts["Converged"] = "yes" if fit.converged else "no: see the warnings"
        facts["Averaged over"] = (
            f"{summary['chains']} Markov chains, with {summary['draws']:,} draws each"
        )
    return facts


def sigma_e_text(summary: dict[str, Any], name: str = "sigma_e") -> str:
    """A fit's σ_e, as an equation or a limit."""
    return (
        f"{name} {'<' if summary.get('sigma_e_is_upper_limit') else '='} {summary['sigma_e']:.2f}"
    )


def sigma_e_remark(summary: dict[str, Any]) -> str:
    """How well a fit knows σ_e, in a few words."""
    if not summary["sigma_e_fitted"]:
        return "not fitted: the first guess"
    if summary.get("sigma_e_is_upper_limit"):
        return "95% upper limit: no row is trusted"
    return "68% interval {:.2f} to {:.2f}".format(*summary["sigma_e_interval"])
