"""What sets each catalogue apart, as far as that is known before the fit.

That is its tiles, its step, its gap and its typical polarisation. `Surveys` keeps those, and gives
the `Conditions` of any row, whether it is in the fit or new.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.multiscale.parts.gaps import find_gap
from ppl_faraday.settings.surveys import Survey, settings_of

#: A tile's offset is a parameter if it has so many rows, and is among so many fullest. The rows of
#: any other tile are taken to have independent offsets.
FEWEST_IN_TILE, _MOST_TILES = 4, 2000

#: So many of a catalogue's rows must have a polarisation for its index to be fitted.
_FEWEST_POLARISED = 10

#: A power law is not followed beyond a factor of 20 from the typical polarisation.
_LOG_RANGE = 3.0

#: What a model can hold fixed, among the parameters of each catalogue.
HELD = ("zero_point", "tile_scatter", "polarisation_index")


class Conditions(NamedTuple):
    """Those under which each row was measured and reported. All but `gap` have the shape (rows,).

    The fit's vector of offsets begins with those of the tiles, and then the groups' zero points.

    Attributes:
        zero_point, tile: the places of the row's two offsets in that vector, or −1 for none.
        in_small_tile: whether it lies in a tile that has no place there.
        log_polarisation: the log of its polarisation over its catalogue's median, or 0.
        step: its RM is known modulo this, unless it is 0.
        gap: the ends of the range that its catalogue leaves out, or two zeros; shape (rows, 2).
    """

    zero_point: Ints
    tile: Ints
    in_small_tile: Mask
    log_polarisation: Floats
    step: Floats
    gap: Floats

    @classmethod
    def plain(cls, rows: int) -> "Conditions":
        """Those of rows that have none of these effects."""
        none, zero = np.full(rows, -1), np.zeros(rows)
        return cls(none, none, zero > 0, zero, zero, np.zeros((rows, 2)))

    def of_rows(self, rows: Any) -> "Conditions":
        """Those of some of the rows."""
        return Conditions._make(values[rows] for values in self)

    def offset(self, offsets: Any, xp: Any = np, rows: Any = slice(None)) -> Any:
        """What the zero point and the tile add to the RM of each of these `rows`."""
        padded = xp.append(offsets, 0.0)
        return padded[self.zero_point[rows]] + padded[self.tile[rows]]

    def design(self, size: int) -> sparse.csr_array:
        """The matrix that gives `offset` from a vector of this size; shape (rows, size)."""
        return design_of(np.column_stack([self.zero_point, self.tile]), size)

    def reporting(self) -> Reporting:
        """The rows' steps and gaps."""
        return Reporting.of(self.step, self.gap)


def design_of(places: Ints, size: int) -> sparse.csr_array:
    """A matrix of shape (rows, size), with ones at each row's `places`, among which −1 is none."""
    rows, columns = np.nonzero(places >= 0)
    entries = np.ones(len(rows)), (rows, places[rows, columns])
    return sparse.csr_array(entries, (len(places), size))


def last_columns(values: Floats, size: int) -> sparse.csr_array:
    """A matrix of shape (rows, size), whose last columns are the `values`."""
    zeros = sparse.csr_array((len(values), size - values.shape[1]))
    return sparse.hstack([zeros, sparse.csr_array(values)], format="csr")


@dataclass(frozen=True, eq=False)
class Surveys:
    """The catalogues of a fit. Arrays have the shape (catalogues,), unless they say otherwise.

    Attributes:
        names, groups: the catalogues in sorted order, and their groups in the `NoiseParameters`.
        step, gap: as in `Conditions`; the latter of shape (catalogues, 2).
        polarisation: the median fractional polarisation, or NaN if too few rows have one.
        has_tiles: whether its tiles' offsets are part of the model.
        held: the values of `HELD` that the model gives, or NaN; shape (catalogues, 3).
        tiles: the labels of the tiles whose offsets are parameters, in sorted order.
        tile_catalog: the number of each one's catalogue.
    """

    names: np.ndarray
    groups: Ints
    step: Floats
    gap: Floats
    polarisation: Floats
    has_tiles: Mask
    held: Floats
    tiles: np.ndarray
    tile_catalog: Ints

    @classmethod
    def of(cls, catalog: Catalog, groups: Ints, surveys: tuple[Survey, ...]) -> "Surveys":
        """From the rows, the `groups` of their catalogues, and a model's settings."""
        settings = list(settings_of(surveys, catalog).values())
        names, index = np.unique(catalog.catalog, return_inverse=True)
        members = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
        held = np.array([[getattr(x, name) for name in HELD] for x in settings], float)
        gaps = [
            setting.gap or find_gap(catalog.rm[own], unit_vectors(catalog.l[own], catalog.b[own]))
            for setting, own in zip(settings, members, strict=True)
        ]
        is_off = held[:, HELD.index("tile_scatter")] == 0
        tiles, tile_catalog = _fullest_tiles(catalog, index, is_off)
        return cls(
            names=names,
            groups=groups,
            step=np.array([setting.step or 0.0 for setting in settings]),
            gap=np.array(gaps),
            polarisation=np.array([_median_polarisation(catalog, own) for own in members]),
            has_tiles=np.isin(np.arange(len(names)), tile_catalog),
            held=held,
            tiles=tiles,
            tile_catalog=tile_catalog,
        )

    @property
    def fits_zero_points(self) -> bool:
        """Whether any is fitted. Each is measured against the others, so one alone is not."""
        return len(self.names) > 1 and bool(np.isnan(self.held[:, HELD.index("zero_point")]).any())

    def offset_places(self, catalog: Catalog) -> tuple[Ints, Ints]:
        """`Conditions.zero_point` and `tile` of some rows."""
        number = _places(self.names, catalog.catalog)
        zero_point = np.where(number >= 0, len(self.tiles) + self.groups[number], -1)
        if catalog.tile is None or not len(self.tiles):
            return zero_point, np.full(len(catalog), -1)
        return zero_point, _places(self.tiles, _tile_labels(catalog, slice(None)))

    def conditions(self, catalog: Catalog, surveys: tuple[Survey, ...] | None = None) -> Conditions:
        """Those of some rows.

        Args:
            surveys: a model's settings. With them, a catalogue that is not in the fit has its own
                step and gap. It has none of the other effects.
        """
        number = _places(self.names, catalog.catalog)
        is_known = number >= 0
        step, gap = is_known * self.step[number], is_known[:, None] * self.gap[number]
        if surveys is not None and not is_known.all():
            new = replace(catalog[~is_known], tile=None, polarisation=None)
            theirs = Surveys.of(new, np.zeros(0, int), surveys)
            place = _places(theirs.names, new.catalog)
            step[~is_known], gap[~is_known] = theirs.step[place], theirs.gap[place]
        gap[(gap[:, 0] < catalog.rm) & (catalog.rm < gap[:, 1])] = 0  # the cut has spared those

        log_polarisation = np.zeros(len(catalog))
        if catalog.polarisation is not None:
            ratio = np.where(is_known, catalog.polarisation / self.polarisation[number], 1)
            log_polarisation = np.clip(np.nan_to_num(np.log(ratio)), -_LOG_RANGE, _LOG_RANGE)
        zero_point, tile = self.offset_places(catalog)
        in_small_tile = is_known & self.has_tiles[number] & (tile < 0)
        return Conditions(zero_point, tile, in_small_tile, log_polarisation, step, gap)


def with_source_polarisation(catalog: Catalog, source: Ints) -> Catalog:
    """The rows, where one without a polarisation has the geometric mean of its source's others."""
    if catalog.polarisation is None:
        return catalog
    is_known = np.isfinite(catalog.polarisation)
    total = np.bincount(source[is_known], np.log(catalog.polarisation[is_known]), len(source))
    count = np.bincount(source[is_known], minlength=len(source))
    with np.errstate(invalid="ignore"):
        of_source = np.exp(total / count).astype(np.float32)[source]
    return replace(catalog, polarisation=np.where(is_known, catalog.polarisation, of_source))


def _places(sorted_names: np.ndarray, names: np.ndarray) -> Ints:
    """Where each of the `names` is among the sorted ones, or −1."""
    place = np.minimum(np.searchsorted(sorted_names, names), len(sorted_names) - 1)
    return np.where(sorted_names[place] == names, place, -1)


def _tile_labels(catalog: Catalog, rows: Mask | slice) -> np.ndarray:
    """Some rows' catalogues and tiles, with a tab between them."""
    assert catalog.tile is not None
    return np.char.add(np.char.add(catalog.catalog[rows], "\t"), catalog.tile[rows])


def _fullest_tiles(catalog: Catalog, index: Ints, is_off: Mask) -> tuple[np.ndarray, Ints]:
    """`Surveys.tiles` and `tile_catalog`. A lone tile's offset would be its catalogue's zero point.

    Args:
        index: the number of each row's catalogue.
        is_off: the catalogues whose tiles the model ignores.
    """
    if catalog.tile is None:
        return np.zeros(0, str), np.zeros(0, int)
    named = (catalog.tile != "") & ~is_off[index]
    labels, first, sizes = np.unique(_tile_labels(catalog, named), True, return_counts=True)
    owner = index[named][first]
    fullest = np.argsort(-sizes, kind="stable")[:_MOST_TILES]
    chosen = np.sort(fullest[sizes[fullest] >= FEWEST_IN_TILE])
    chosen = chosen[np.bincount(owner[chosen])[owner[chosen]] > 1]
    return labels[chosen], owner[chosen]


def _median_polarisation(catalog: Catalog, rows: Ints) -> float:
    known = np.zeros(0) if catalog.polarisation is None else catalog.polarisation[rows]
    known = known[np.isfinite(known)]
    return float(np.median(known)) if len(known) >= _FEWEST_POLARISED and np.ptp(known) else np.nan
