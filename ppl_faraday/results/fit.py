"""Everything that a fit found."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.errors import FaradayWarning
from ppl_faraday.models.model_file import model_from_dict
from ppl_faraday.models.settings import Model
from ppl_faraday.results.foreground import RM_UNIT, Estimate, Foreground, galactic_degrees
from ppl_faraday.results.samples import Samples
from ppl_faraday.sky.pixels import pixel_of

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

#: Positions this close, in arcseconds, count as the same source.
SAME_SOURCE = 10.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The contents of a fit's folder.

    Attributes:
        foreground: the maps and the spectrum.
        sources: one row per source used, in input order.
        samples: joint draws of φ_e.
        dropped: the rows left out, each with its reason.
        summary: the numbers, settings and warnings of summary.json.
    """

    foreground: Foreground
    sources: Table
    samples: Samples
    dropped: Table
    summary: dict[str, Any]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<Fit: {len(self.sources)} sources, sigma_e = {self.sigma_e:.2f} rad/m², {state}>"

    @property
    def sigma_e(self) -> float:
        """The extragalactic dispersion, in rad/m²."""
        return float(self.summary["sigma_e"])

    @property
    def converged(self) -> bool:
        """Whether the iteration met its stopping rule, and every solve its tolerance."""
        return bool(self.summary["converged"])

    @property
    def model(self) -> Model:
        """The settings of the fit."""
        return model_from_dict(self.summary["settings"]["model"])

    @property
    def influence(self) -> Table:
        """The VIP rows that move σ_e most, and σ_e without them."""
        return Table(rows=self.summary["influence"] or None)

    @property
    def catalogs(self) -> Table:
        """Each catalogue's size and residuals and, with learned noise, its errors."""
        return Table(rows=self.summary["catalogs"])

    def column(self, name: str) -> np.ndarray:
        """A column of `sources` as a plain array."""
        return np.asarray(self.sources[name])

    def source_at(self, l: Floats, b: Floats) -> Ints:
        """The row of `sources` at each position in Galactic degrees, or −1."""
        own_l, own_b = self.column("l"), self.column("b")
        shape, l, b = np.shape(l), np.ravel(l), np.ravel(b)
        # Only positions in a fine pixel that a source touches are worth a search.
        nside, step = 1024, 1.5 * SAME_SOURCE / 3600
        touched = np.zeros(12 * nside**2, bool)
        stretch = 1 / np.maximum(np.cos(np.radians(own_b)), 1e-9)
        for angle in np.arange(8) * np.pi / 4:
            moved_b = np.clip(own_b + step * np.sin(angle), -90, 90)
            touched[pixel_of(nside, own_l + step * np.cos(angle) * stretch, moved_b)] = True
        near = np.flatnonzero(touched[pixel_of(nside, l, b)] | (np.abs(b) > 89.9))
        found = np.full(len(l), -1)
        if len(near):
            index, separation = nearest(l[near], b[near], own_l, own_b)
            found[near] = np.where(separation <= SAME_SOURCE, index, -1)
        return found.reshape(shape)

    def in_fit(self, coords: "SkyCoord") -> np.ndarray:
        """Whether each position lies within 10″ of a source of this fit."""
        return self.source_at(*galactic_degrees(coords)) >= 0

    def query(self, coords: "SkyCoord") -> Estimate:
        """The foreground at `coords`, with a warning if any of them is a source of this fit."""
        l, b = galactic_degrees(coords)
        phi, std = self.foreground.at(l, b)
        warn_if_fitted(self.source_at(l, b))
        return Estimate(phi * RM_UNIT, std * RM_UNIT)


def sigma_e_remark(summary: dict[str, Any]) -> str:
    """How well a fit knows σ_e, in a few words."""
    if not summary["sigma_e_fitted"]:
        return "not fitted: the first guess"
    return "68% interval {:.2f} to {:.2f}".format(*summary["sigma_e_interval"])


def warn_if_fitted(rows: Ints) -> None:
    """Tell the user about queried positions that `Fit.source_at` found."""
    if count := int(np.sum(rows >= 0)):
        warnings.warn(
            f"{count} of {np.size(rows)} positions were already in the fit (within "
            f"{SAME_SOURCE:g} arcsec). The map has partly absorbed their RMs, so RM minus map "
            "understates their extragalactic part: use phi_e from the fit's sources.",
            FaradayWarning,
            stacklevel=3,
        )
