"""Joining the pieces of a large table in little memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from ppl_faraday.catalog import limits
from ppl_faraday.catalog.values import AMBIGUOUS_ROW, as_bytes


def stacked(pieces: Iterable[Table]) -> Table:
    """One table, whose text is UTF-8 bytes no wider than they need be. No piece is kept."""
    parts: dict[str, list[Any]] = {}
    rows, meta = 0, {}
    for piece in pieces:
        for name, column in piece.columns.items():
            parts.setdefault(name, []).append(_compact(column, rows))
        rows, meta = rows + len(piece), piece.meta
        limits.check_rows(rows)
    return Table({name: _joined(parts.pop(name)) for name in list(parts)}, meta=meta, copy=False)


def _like(column: Column, values: np.ndarray, mask: np.ndarray) -> Column:
    about = {key: getattr(column, key) for key in ("name", "unit", "description", "meta")}
    if mask.any():
        return MaskedColumn(values, mask=mask, copy=False, **about)
    return Column(values, copy=False, **about)


def _compact(column: Any, before: int) -> Any:
    if not isinstance(column, Column) or column.ndim > 1:
        return column.copy()
    if column.dtype.kind in "SU":
        found = _like(column, as_bytes(column), np.ma.getmask(column))
    else:
        native = np.asarray(column).astype(column.dtype.newbyteorder("="))
        found = _like(column, native, np.ma.getmask(column))
    if AMBIGUOUS_ROW in found.meta:
        found.meta[AMBIGUOUS_ROW] += before
    return found


def _joined(parts: list[Any]) -> Any:
    if not isinstance(parts[0], Column) or parts[0].ndim > 1:
        return vstack([Table({"x": part}, copy=False) for part in parts])["x"]
    # A piece of text whose cells are all blank says nothing about their type.
    blank = [part.dtype.kind == "S" and not np.any(np.asarray(part) != b"") for part in parts]
    typed = [part for part, empty in zip(parts, blank, strict=True) if not empty] or parts
    first = next((part for part in parts if AMBIGUOUS_ROW in part.meta), typed[0])
    if any(part.dtype.kind == "S" for part in typed):
        values, masks = [as_bytes(part) for part in parts], [np.ma.getmaskarray(p) for p in parts]
    else:
        pairs = list(zip(parts, blank, strict=True))
        values = [np.zeros(len(p), first.dtype) if empty else np.asarray(p) for p, empty in pairs]
        masks = [np.ma.getmaskarray(part) | empty for part, empty in pairs]
    return _like(first, np.concatenate(values), np.concatenate(masks))
