"""What a fit has found of each catalogue's calibration, for its summary."""

from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday._stats import HIGH, LOW, half_width
from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import degrees_of, unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.summary import catalog_members
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.noise import NoiseParameters


def catalogs(
    data: FitData, sources: Table, noise: NoiseParameters, offsets: Floats
) -> list[dict[str, Any]]:
    """More keys for each catalogue's entry in the summary. An effect that is off has 0 ± 0.

    The error of `zero_point` includes that of the zero which all catalogues have in common, and
    which no data measure. `zero_point_difference` is measured: it is the zero point less the mean
    of the other catalogues', weighted by their rows.

    Args:
        noise, offsets: many draws of those parameters.
    """
    surveys, entries = data.surveys, []
    zero_points = offsets[:, len(surveys.tiles) + surveys.groups]
    members = catalog_members(sources)
    sizes = np.array([len(members.get(name, ())) for name in surveys.names])
    for name, rows in members.items():
        number = int(np.searchsorted(surveys.names, name))
        group = surveys.groups[number]
        is_learned = not data.rows.trusted[rows].all()
        others = sizes * (np.arange(len(sizes)) != number)
        difference = zero_points[:, number] - zero_points @ others / max(others.sum(), 1)
        wrap_probability = np.asarray(sources["wrap_probability"])[rows]
        tile_scatter = np.exp(noise.log_tile_scatter[:, group])
        low, high = surveys.gap[number]
        entries.append(
            {
                **_estimate("zero_point", zero_points[:, number]),
                **_estimate("zero_point_difference", difference),
                "error_scale_std": is_learned * _std(np.exp(noise.log_error_scale[:, group])),
                "error_floor_std": is_learned * _std(np.exp(noise.log_floor[:, group])),
                "n_tiles": int(np.sum(surveys.tile_catalog == number)),
                **_estimate("tile_scatter", tile_scatter),
                "tile_scatter_low": round(float(np.quantile(tile_scatter, LOW)), 10),
                "tile_scatter_high": round(float(np.quantile(tile_scatter, HIGH)), 10),
                **_estimate("polarisation_index", noise.polarisation_index[:, group]),
                "median_polarisation": _or_none(surveys.polarisation[number]),
                "gap_low": float(low),
                "gap_high": float(high),
                "step": float(surveys.step[number]),
                "n_wrapped": int(np.count_nonzero(sources["wraps"][rows])),
                "n_wraps_in_doubt": int(np.sum(np.abs(wrap_probability - 0.5) < 0.4)),
            }
        )
    return entries


def tiles(catalog: Catalog, data: FitData, offsets: Floats) -> list[dict[str, Any]]:
    """An entry for each tile whose offset is a parameter: its centre, rows, offset and error."""
    tile, count = data.rows.conditions.tile, len(data.surveys.tiles)
    vectors = unit_vectors(catalog.l, catalog.b)
    sums = [np.bincount(tile + 1, axis, count + 1)[1:] for axis in vectors.T]
    l, b = degrees_of(np.transpose(sums))
    sizes = np.bincount(tile + 1, minlength=count + 1)[1:]
    return [
        {
            "catalog": str(data.surveys.names[data.surveys.tile_catalog[number]]),
            "tile": label.rpartition("\t")[2],
            "l": float(l[number] % 360),
            "b": float(b[number]),
            "n_sources": int(sizes[number]),
            **_estimate("offset", offsets[:, number]),
        }
        for number, label in enumerate(data.surveys.tiles.tolist())
        if sizes[number]
    ]


def _estimate(name: str, draws: Floats) -> dict[str, float]:
    """The median and the error. Rounding makes zero of a width that counts as none."""
    return {name: round(float(np.median(draws)), 10), f"{name}_std": _std(draws)}


def _std(draws: Floats) -> float:
    return round(float(half_width(draws)), 10)


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
