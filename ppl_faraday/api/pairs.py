"""Pairs of sources by separation: a view of a catalogue that needs no model."""

from collections.abc import Sequence
from pathlib import Path

from astropy.table import Table
from astropy.units import Quantity

from ppl_faraday._types import Floats
from ppl_faraday.api.result import fit_and_folder
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError, check_count
from ppl_faraday.files import PathLike, atomic_path, new_file, protecting
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.populations.pairs import check_bins, one_row_each, pair_table
from ppl_faraday.resources import thread_limit
from ppl_faraday.storage.lock import locked
from ppl_faraday.storage.table_files import write_table_file

TABLE, FIGURE = "pairs.ecsv", "pairs.png"


def pairs(
    sample: CatalogLike,
    *,
    fit: Fit | PathLike | None = None,
    bins: Sequence[float | str | Quantity] | Quantity | str | None = None,
    seed: int = 0,
    threads: int | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Table:
    """Count the pairs of sources by separation, and measure how much their RMs differ.

    Returns a table with a row for each bin. `pairs` stands against the number `expected` by
    chance, and `physical` is the share in excess. With the RM difference Δ of a pair and its quoted
    errors σ₁ and σ₂::

        robust² = median((Δ / 0.6745)² − σ₁² − σ₂²),    rms² = mean(Δ² − σ₁² − σ₂²).

    The second is the structure function. Where a square is negative, so is its column. Errors
    come from leaving out blocks of sky. Each column has a description, and `meta["notes"]` says
    what was done to the sample. A source that several rows measure counts once, by its best row.

    Args:
        sample: a `Catalog`, or anything that `read_catalog` takes.
        fit: a fit of either model, or its folder. It adds `robust_fit` and `rms_fit`, the same
            statistics of differences simulated from its prior, and `missed`.
        bins: the edges, in arcminutes or with units, as in "0,30arcsec,5,2deg". By default there
            are 11 bins from 0 to 2°.
        seed: for those simulations, and for the subsample of a bin with over a million pairs.
        output: a folder for pairs.ecsv and pairs.png.
    """
    edges = check_bins(bins)
    check_count("seed", seed)
    result = None if fit is None else fit_and_folder(fit)[0]
    rows = read_catalog(sample) if result is None else read_against(result, sample)
    if len(rows) < 2:
        raise InputError(f"pairs need at least 2 rows, and the sample has {len(rows)}.")
    if output is None:
        return _counted(rows, edges, result, seed, threads)
    with protecting(sample, rows), locked(output) as folder:
        for name in TABLE, FIGURE:
            new_file(folder / name, overwrite=overwrite)
        table = _counted(rows, edges, result, seed, threads)
        _write(table, folder)
    return table


def _counted(
    rows: Catalog, edges: Floats, fit: Fit | None, seed: int, threads: int | None
) -> Table:
    """The table that `pairs` returns."""
    sources = rows[one_row_each(rows, seed)]
    with thread_limit(threads):
        table = pair_table(sources, edges, None if fit is None else fit.posterior, seed=seed)
    if repeats := len(rows) - len(sources):
        table.meta["notes"].append(
            f"Each source counts once, by its best row, which leaves out {counted(repeats)}."
        )
    return table


def _write(table: Table, folder: Path) -> None:
    from ppl_faraday.report.pair_figures import pair_statistics

    with atomic_path(folder / FIGURE) as partial:
        pair_statistics(table).savefig(partial, dpi=130)  # as wide as a page
    write_table_file(table, folder / TABLE)
