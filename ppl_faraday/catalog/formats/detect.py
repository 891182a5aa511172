"""Recognising an input by its content, and handing it to the reader of its format.

Binary formats are known by their first bytes, and kinds of text by marks near the top. Of a large
file only the first rows are kept, with a function that reads any of its columns in pieces.
"""

import hashlib
import io
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog import limits
from ppl_faraday.catalog.formats import containers, latex, psrcat, taylor, unpack
from ppl_faraday.catalog.formats.fits_table import fits_sources
from ppl_faraday.catalog.formats.layout import find_layout
from ppl_faraday.catalog.formats.text import read_rows, read_text
from ppl_faraday.catalog.frames import commented_keywords, declared_frame
from ppl_faraday.catalog.headings import known_names
from ppl_faraday.catalog.source import Source
from ppl_faraday.errors import InputError

_CDS_MARK = "Byte-by-byte Description"
_GUESSED = "not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8."
_SNIFFED = 100_000  # characters that tell the kind of a text
_COMPLETE = 4  # known columns: a position, an RM and its error
_HEAD = 1000  # rows of a large table that stay in memory, to show what each column holds


def is_path(source: object) -> bool:
    """Whether `source` names a file."""
    return isinstance(source, str | os.PathLike)


def is_table(source: object) -> bool:
    """Whether `source` is a Table, a record array or a DataFrame, without importing pandas."""
    if isinstance(source, np.ndarray):
        return source.dtype.names is not None
    pandas = sys.modules.get("pandas")
    return isinstance(source, Table) or (
        pandas is not None and isinstance(source, pandas.DataFrame)
    )


def load(source: Any, mapped: Collection[str]) -> Source:
    """Read a path or take a table. `mapped` holds the column names that the user gave."""
    if is_path(source):
        loaded = _read(Path(source).expanduser().absolute(), mapped)
    elif is_table(source) and isinstance(source, Table | np.ndarray):
        loaded = Source(Table(source, copy=False), "astropy Table")
    elif is_table(source):
        with _reading("DataFrame"):
            table = Table.from_pandas(source.rename(columns=str), index=bool(source.index.name))
        table.meta.update(source.attrs)
        loaded = Source(table, "pandas DataFrame")
    else:
        raise InputError(
            f"cannot read a {type(source).__name__}. "
            "Give a path, an astropy Table or a pandas DataFrame."
        )
    if len(loaded.table) == 0:
        raise InputError("the table is empty: it has no rows. Check how it was exported.")
    limits.check_rows(len(loaded.table))
    meta = loaded.table.meta
    comments = commented_keywords(list(np.ravel(meta.get("comments", []))))
    loaded.frame = loaded.frame or declared_frame(meta) or declared_frame(comments)
    return loaded


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged input into an InputError."""
    try:
        with warnings.catch_warnings():
            # These are about conformance to the standards; the values used are checked later.
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"cannot read it as {kind} ({cause}). Export it again.") from error


def _read(path: Path, mapped: Collection[str]) -> Source:
    """A file's table and checksum, whatever its format and compression."""
    with unpack.opened(path) as stream:
        start = stream.read(limits.PIECE_BYTES + 1)
        large, packed = len(start) > limits.PIECE_BYTES, not isinstance(stream, io.BufferedReader)
        if not path.is_file():  # a pipe, which can be read only once
            start, large, packed = start + stream.read(limits.MAX_WHOLE_BYTES), False, True
    if start.startswith(b"SIMPLE  ="):
        with unpack.opened(path) if large else io.BytesIO(start) as stream, _reading("FITS"):
            loaded = _choose(fits_sources(stream, path), "FITS", mapped)
    elif start.startswith((b"PAR1", b"\x89HDF\r\n")):
        stored = io.BytesIO(unpack.whole(path) if large else start) if packed else path
        with _reading(kind := "Parquet" if start.startswith(b"PAR1") else "HDF5"):
            if kind == "HDF5":
                loaded = _choose(containers.hdf5_sources(stored), kind, mapped)
            else:
                loaded = containers.parquet_source(stored)
    elif large and (head := _text_head(start, path, mapped)):
        loaded = head
    else:
        loaded = _parse(unpack.whole(path) if large else start, path, mapped)
    if path.is_file():
        with open(path, "rb") as file:
            loaded.sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    if loaded.pieces:
        loaded.head = loaded.table = loaded.table[:_HEAD].copy()
        loaded.pieces = partial(_checked, loaded.pieces, loaded.format, path, _stamp(path))
    return loaded


def _parse(content: bytes, path: Path, mapped: Collection[str]) -> Source:
    """The table of a workbook or a text that is wholly in memory."""
    if content.startswith(b"PK\x03\x04"):
        with _reading("a spreadsheet"):
            sheets = containers.workbook_rows(content)
        return _choose(_grids(sheets, "xlsx", mapped), "xlsx", mapped)
    text, encoding = unpack.decode(content)
    loaded = _parse_text(text, path, mapped)
    loaded.warnings += [] if encoding.startswith("utf") else [_GUESSED]
    return loaded


def _kind(start: str) -> str | None:
    """The format of a text that marks it."""
    start = start[:_SNIFFED].lstrip()
    if not start:
        raise InputError("the file is empty. Copy or export it again.")
    if start.startswith("<") and "VOTABLE" in start:
        return "VOTable"
    if re.match(r"<[!?]|<html|<table|\{\s*\"|\[\s*[{\[]", start, re.IGNORECASE):
        raise InputError(f"it holds HTML, XML or JSON. Save the table as {unpack.FORMATS}.")
    table_lines = (line for line in start.split("\n") if line.strip() and line[0] != "\\")
    first = next(table_lines, "").strip()
    after = next((line for line in table_lines if not line.startswith("|")), "|")
    marks = {
        "ECSV": start.startswith("# %ECSV"),
        "CDS": re.search(f"^{_CDS_MARK}", start, re.MULTILINE),
        "LaTeX": latex.TABLE.search(start) or start.startswith("\\documentclass"),
        "psrcat": psrcat.RECORD_END.search(start) and re.search("^PSRJ ", start, re.MULTILINE),
        "IPAC": first.startswith("|")
        and first.endswith("|")
        and "|" not in after
        and after[0] == " ",
    }
    return next((kind for kind, marked in marks.items() if marked), None)


def _parse_text(text: str, path: Path, mapped: Collection[str]) -> Source:
    limits.check_rows(text.count("\n") - 1)
    match kind := _kind(text):
        case "VOTable":
            with _reading(kind):
                return _choose(containers.votable_sources(text), kind, mapped)
        case "LaTeX":
            with _reading(kind):
                return _choose(_grids(latex.latex_rows(text), kind, mapped), kind, mapped)
        case "psrcat":
            with _reading("psrcat's database"):
                return read_rows(psrcat.psrcat_rows(text), kind, mapped)
        case "CDS" if path.name.lower() == "readme":
            raise InputError("it describes CDS tables. Name the data file that is beside it.")
    lines = text.split("\n")
    if kind:
        return _ascii(lines, kind)
    if rows := psrcat.listing_rows(lines):
        return read_rows(rows, "psrcat", mapped)
    known = _described_by_readme(lines, path) or taylor.read_authors_file(lines, mapped)
    return known or read_text(lines, find_layout(lines, mapped))


def _grids(grids: list[list[list[str]]], kind: str, mapped: Collection[str]) -> list[Source]:
    """The sheets or tables that can be read. If there is none, the first one's error."""
    sources, errors = [], []
    for rows in grids:
        try:
            sources.append(read_rows(rows, kind, mapped))
        except InputError as error:
            errors.append(error)
    if errors and not any(known_names(s.table.colnames, mapped) >= _COMPLETE - 1 for s in sources):
        raise errors[0]
    return sources


def _choose(sources: Iterable[Source], kind: str, mapped: Collection[str]) -> Source:
    """The first of a file's tables that has the most columns the reader knows."""
    tables, scores = [], []
    for source in sources:
        tables.append(source)
        scores.append(known_names(source.table.colnames, mapped))
        if source.pieces and kind == "FITS" and scores[-1] >= _COMPLETE:
            break  # to reach the next would take as long as reading this one
    if not tables:
        raise InputError(f"this {kind} file holds no table. Check that it is the catalogue.")
    best = scores.index(max(scores))
    loaded = tables[best]
    if len(tables) > 1:
        rivals = sum(score >= min(_COMPLETE, max(scores)) for score in scores) > 1
        (loaded.warnings if rivals else loaded.notes).append(
            f"read only table {best + 1} of {len(tables)}. To use another, save it as its own file."
        )
    return loaded


def _ascii(lines: list[str], kind: str) -> Source:
    """A table in one of astropy's text formats: ECSV, CDS or IPAC."""
    with _reading(kind):
        filled = [line for line in lines if line.strip()]
        table = Table.read(filled, format=f"ascii.{kind.lower()}", guess=False)
    if kind == "CDS" and (name := re.match(r"\s*(J/\S+)", filled[0])):
        table.meta["name"] = name[1]
    return Source(table, kind)


def _described_by_readme(lines: list[str], path: Path) -> Source | None:
    """A CDS data file, if a ReadMe in its folder describes it."""
    readme = path.with_name("ReadMe")
    if not readme.is_file():
        return None
    description, _ = unpack.decode(unpack.whole(readme))
    name = re.sub(r"\.(gz|zip|bz2|xz)$", "", path.name)
    listed = " ".join(re.findall(f"^{_CDS_MARK} of file:(.*)", description, re.MULTILINE))
    if not any(Path(name).match(pattern) for pattern in listed.replace(",", " ").split()):
        return None
    from astropy.io import ascii

    with _reading("the CDS table that its ReadMe describes"):
        reader = ascii.get_reader(ascii.Cds, readme=str(readme))
        reader.data.table_name = name
        table = reader.read([line for line in lines if line.strip()])
    table.meta["name"] = description.split()[0]
    return Source(table, "CDS")


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def _checked(pieces: Any, kind: str, path: Path, stamp: Any, names: list[str]) -> Iterator[Source]:
    """The pieces of a large file, which is read again whenever other columns are wanted."""
    if _stamp(path) != stamp:
        raise InputError(f"{path.name} has changed or gone since it was read. Read it again.")
    with _reading(kind):
        yield from pieces(names)


def _text_head(start: bytes, path: Path, mapped: Collection[str]) -> Source | None:
    """The head of a large text, if its rows are lines that can be read piece by piece."""
    if b"\0" in start or b"\n" not in start:
        return None
    text = unpack.decode(start[: start.rfind(b"\n") + 1])[0]
    if (kind := _kind(text)) not in (None, "ECSV") or path.with_name("ReadMe").is_file():
        return None
    lines = text.split("\n")
    if psrcat.listing_rows(lines):
        return None
    if kind:
        top = next((i for i, line in enumerate(lines) if not line.startswith("#")), len(lines)) + 1
        pieces = partial(_text_pieces, path, lines[:top], None)
    elif (layout := find_layout(lines, mapped)).header is not None:
        pieces = partial(_text_pieces, path, lines[: layout.start], layout)
    else:
        return None
    head = next(pieces(None))
    head.pieces, head.cells = pieces, {}
    return head


def _text_pieces(
    path: Path, top: list[str], layout: Any, names: list[str] | None
) -> Iterator[Source]:
    """Each piece, read with the `top` lines of the file before it."""
    with unpack.opened(path) as stream:
        before = size = 0
        while content := stream.read(limits.PIECE_BYTES) + stream.readline(_SNIFFED):
            ending = [content]  # a piece goes on until its last quotation is closed
            quotes = content.count(b'"')
            while quotes % 2 and len(ending) < _HEAD:
                ending.append(stream.readline(_SNIFFED))
                quotes += ending[-1].count(b'"')
            content = b"".join(ending)
            size += len(content)
            limits.check_bytes(size, whole=False)
            text, encoding = unpack.decode(content)
            lines = [*(top if before else []), *text.split("\n")]
            skipped = max(before - len(top), 0)
            piece = read_text(lines, layout, names, skipped) if layout else _ascii(lines, "ECSV")
            before += text.count("\n")
            piece.warnings += [] if encoding.startswith("utf") else [_GUESSED]
            if len(piece.table) or not names:
                piece.table.keep_columns(names or piece.table.colnames)
                yield piece
