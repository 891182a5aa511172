"""Tables from the formats that another library parses: Parquet, HDF5, xlsx and VOTable.

The readers here keep the units, masks and frames that such a file declares. Parquet and HDF5 files
of over `PIECE_ROWS` rows are read in pieces. A workbook only gives rows of cells, for the reader of
text.
"""

import datetime
import io
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.table.meta import get_header_from_yaml

from ppl_faraday.catalog import limits
from ppl_faraday.catalog.frames import Frame, declared_frame
from ppl_faraday.catalog.lookup import unique
from ppl_faraday.catalog.source import Source
from ppl_faraday.errors import InputError

Stored = Path | io.BytesIO

#: A table of more rows is read in pieces of so many.
PIECE_ROWS = 100_000


def _with_astropy_header(table: Table, lines: list[str]) -> Table:
    """The table with the units, masks and coordinates that astropy has noted beside its data."""
    from astropy.table.serialize import _construct_mixins_from_columns

    header = get_header_from_yaml(lines)
    table.meta.update(header.get("meta", {}))
    for about in header["datatype"]:
        for key in {"unit", "description", "meta"} & about.keys():
            if about["name"] in table.colnames:
                setattr(table[about["name"]], key, about[key])
    return _construct_mixins_from_columns(table)


def _source(pieces: Any, rows: int, kind: str) -> Source:
    """The first piece of a table, which can read the others if there are more."""
    limits.check_rows(rows)
    source = next(pieces(None), Source(Table(), kind))
    source.pieces = pieces if rows > PIECE_ROWS else None
    return source


def _column(name: str, values: np.ndarray, about: dict[str, Any], mask: Any = False) -> Column:
    """A column with the unit, description and UCD that its attributes `about` give."""
    column = Column(values, name, unit=about.get("unit") or about.get("units") or None, copy=False)
    column.description = about.get("description")
    column.meta.update({"ucd": about["ucd"]} if "ucd" in about else {})
    return MaskedColumn(column, mask=mask) if np.any(mask) and values.ndim == 1 else column


def parquet_source(stored: Stored) -> Source:
    """The table of a Parquet file."""
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError as error:
        raise InputError(
            "reading Parquet needs pyarrow: install this package's `formats` extra."
        ) from error
    rows = ParquetFile(stored).metadata.num_rows
    return _source(partial(_parquet_pieces, stored), rows, "Parquet")


def _parquet_pieces(stored: Stored, names: list[str] | None) -> Iterator[Source]:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(stored)
    meta = {
        key.decode(): value.decode() for key, value in (file.schema_arrow.metadata or {}).items()
    }
    yaml = meta.get("table_meta_yaml", "")
    wanted = None if "__serialized_columns__" in yaml else names
    small = file.metadata.num_rows <= PIECE_ROWS
    for batch in [file.read()] if small else file.iter_batches(PIECE_ROWS, columns=wanted):
        table = Table(list(map(_arrow_column, batch.schema, batch.columns)), copy=False)
        table = _with_astropy_header(table, yaml.split("\n")) if yaml else table
        yield Source(table[names] if names else table, "Parquet", frame=declared_frame(meta))


def _arrow_column(field: Any, stored: Any) -> Column:
    import pyarrow as arrow

    kind, types = getattr(field.type, "value_type", field.type), arrow.types
    if types.is_dictionary(field.type):
        stored = stored.cast(kind)
    mask = np.asarray(stored.is_null())
    if types.is_nested(field.type):
        values = np.array(
            stored.to_pylist(), None if types.is_fixed_size_list(field.type) else object
        )
    elif types.is_boolean(kind) or types.is_integer(kind):
        values = np.asarray(stored.fill_null(False if types.is_boolean(kind) else 0))
    elif types.is_floating(kind) or types.is_decimal(kind):
        values = np.asarray(stored if types.is_floating(kind) else stored.cast("double"))
    else:
        values = np.asarray(stored.cast("string").fill_null("")).astype(str)
    about = {key.decode().lower(): value.decode() for key, value in (field.metadata or {}).items()}
    return _column(field.name, values, about, mask)


def attributes(node: Any) -> dict[str, Any]:
    """The single-valued attributes of an HDF5 node and its parents, by lower-case name."""
    values = {} if node.name == "/" else attributes(node.parent)
    for key, value in node.attrs.items():
        if np.size(value) == 1 and isinstance(value := np.asarray(value).item(), bytes):
            value = value.decode(errors="replace")
        if isinstance(value, str | int | float):
            values[key.lower()] = value
    return values


def hdf5_sources(stored: Stored) -> list[Source]:
    """The tables of an HDF5 file: datasets of records, and groups of equally long datasets."""
    import h5py

    lengths: dict[str, int] = {}

    def note(_: str, node: Any) -> None:
        if (
            isinstance(node, h5py.Dataset)
            and node.ndim == 1
            and "__table_column_meta__" not in node.name
        ):
            name = node.name if node.dtype.names else node.parent.name
            lengths[name] = max(lengths.get(name, 0), len(node))
        if "pandas_type" in node.attrs:
            raise InputError("it is in pandas' own HDF5 layout. Save it with to_parquet or to_csv.")

    with h5py.File(stored) as file:
        file.visititems(note)
    return [
        _source(partial(_hdf5_pieces, stored, *table), table[1], "HDF5")
        for table in lengths.items()
    ]


def _hdf5_pieces(stored: Stored, path: str, rows: int, names: list[str] | None) -> Iterator[Source]:
    import h5py

    with h5py.File(stored) as file:
        node, yaml = file[path], file.get(f"{path}.__table_column_meta__")
        lines = [] if yaml is None else [line.decode() for line in yaml]
        wanted = None if any("__serialized_columns__" in line for line in lines) else names
        for start in range(0, rows, PIECE_ROWS):
            part, columns = slice(start, start + PIECE_ROWS), []
            if isinstance(node, h5py.Dataset):
                records = node.fields(wanted or list(node.dtype.names))[part]
                columns = [Column(records[name], name) for name in records.dtype.names]
            for name, dataset in [] if columns else node.items():
                if getattr(dataset, "shape", ())[:1] == (rows,) and name in (wanted or [name]):
                    about, values = attributes(dataset), dataset[part]
                    fill = about.get("_fillvalue", about.get("missing_value"))
                    columns.append(
                        _column(name, values, about, fill is not None and values == fill)
                    )
            table = Table(columns, copy=False)
            table = _with_astropy_header(table, lines) if lines else table
            if scaled := attributes(node).get("errscald"):
                table.meta["ERRSCALD"] = scaled
            yield Source(
                table[names] if names else table, "HDF5", frame=declared_frame(attributes(node))
            )


def workbook_rows(content: bytes) -> list[list[list[str]]]:
    """The rows of each visible sheet, as text. A formula gives the value that was saved with it."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True, rich_text=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if any(sheet.max_row * sheet.max_column > limits.MAX_ROWS for sheet in sheets):
        raise InputError(f"a sheet spans over {limits.MAX_ROWS:,} cells. Save the table as CSV.")
    return [[list(map(_cell_text, row)) for row in sheet.values] for sheet in sheets]


def _cell_text(value: Any) -> str:
    """A cell as it was typed. A superscript gets a caret."""
    if isinstance(value, list):  # runs of text in several fonts
        raised = [hasattr(run, "font") and run.font.vertAlign == "superscript" for run in value]
        return "".join("^" * up + str(run) for up, run in zip(raised, value, strict=True))
    # A spreadsheet takes 45:45:00 for a duration, or for a time on one of the first days of 1900.
    is_early = isinstance(value, datetime.datetime) and value.year == 1900
    if is_early or isinstance(value, datetime.timedelta):
        duration = value - datetime.datetime(1899, 12, 31) if is_early else value
        minutes, seconds = divmod(abs(duration.total_seconds()), 60)
        return (
            f"{'-' * (duration.days < 0)}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        )
    return "" if value is None else str(value)


def votable_sources(text: str) -> list[Source]:
    """Every table of a VOTable document, with the frames that it declares."""
    from astropy.io import votable

    # The text is decoded already, so the encoding that it declares no longer holds.
    content = re.sub(r"^<\?xml.*?\?>", "", text.lstrip()).strip()
    declared = f'<?xml version="1.0" encoding="utf-8"?>\n{content}'.encode()
    if re.search(r"<STREAM[^>]*\bhref", content):
        raise InputError("the VOTable only links to its data. Save it with the data inside.")
    document = votable.parse(io.BytesIO(declared), verify="ignore")
    systems = {
        system.ID: declared_frame({"FRAME": system.system or "", "EQUINOX": system.equinox or ""})
        for system in document.iter_coosys()
    }
    return [_votable_source(table, systems) for table in document.iter_tables()]


def _votable_source(table: Any, systems: dict[str, Frame | None]) -> Source:
    source = Source(table.to_table(use_names_over_ids=True), "VOTable")
    names = unique([field.name for field in table.fields])  # astropy would call a second z "z 2"
    source.table = Table(list(source.table.columns.values()), names=names, meta=source.table.meta)
    refs = {field.ID: field.ref for field in table.fields}
    for group in table.iter_groups():
        refs |= {entry.ref: group.ref for entry in group.entries if group.ref in systems}
    for field, name in zip(table.fields, source.table.colnames, strict=True):
        if frame := systems.get(refs[field.ID]):
            source.frames[name] = frame
    # A system that no column refers to is the whole table's.
    spare = {frame for name, frame in systems.items() if frame and name not in refs.values()}
    source.frame = declared_frame({param.name: param.value for param in table.params})
    source.frame = source.frame or (spare.pop() if len(spare) == 1 else None)
    return source
