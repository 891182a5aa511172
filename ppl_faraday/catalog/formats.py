"""Recognising an input by its content, and reading it into a table."""

import hashlib
import io
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog import limits, unpack
from ppl_faraday.catalog.columns import known_names
from ppl_faraday.catalog.fits_table import fits_tables
from ppl_faraday.catalog.source import Source
from ppl_faraday.catalog.taylor import read_fixed_width
from ppl_faraday.catalog.text import read_text
from ppl_faraday.errors import InputError

_CDS_MARK = "Byte-by-byte Description"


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
        path = Path(source).expanduser()
        stored = unpack.read_bytes(path)
        loaded = _parse(unpack.decompress(stored), path, mapped)
        loaded.sha256 = hashlib.sha256(stored).hexdigest()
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
    return loaded


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn whatever astropy raises on a damaged input into an InputError."""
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


def _parse(content: bytes, path: Path, mapped: Collection[str]) -> Source:
    if content.startswith(b"SIMPLE  ="):
        with _reading("FITS"):
            return _choose(fits_tables(content), "FITS", mapped)
    text, guessed = unpack.decode(content)
    loaded = _parse_text(text, path, mapped)
    if guessed:
        loaded.warnings.append(
            "not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8."
        )
    return loaded


def _parse_text(text: str, path: Path, mapped: Collection[str]) -> Source:
    start = text[:100_000].lstrip()
    if not start:
        raise InputError("the file is empty. Copy or export it again.")
    if start.startswith("<") and "VOTABLE" in start:
        return _choose(_votables(text), "VOTable", mapped)
    if re.match(r"<[!?]|<html|\{|\[\s*[{\[]", start, re.IGNORECASE):
        raise InputError(f"it holds HTML, XML or JSON. Save the table as {unpack.FORMATS}.")
    limits.check_rows(text.count("\n") - 1)
    lines = text.split("\n")
    if start.startswith("# %ECSV"):
        return _ascii(lines, "ECSV")
    if re.search(f"^{_CDS_MARK}", start, re.MULTILINE):
        if path.name.lower() == "readme":
            raise InputError("it describes CDS tables. Name the data file that is beside it.")
        return _ascii(lines, "CDS")
    if re.match(r"(\\.*\n|\s*\n)*(\|.*\|\s*\n)+[^|]+\n", start + "\n"):
        return _ascii(lines, "IPAC")
    return _described_by_readme(lines, path) or read_fixed_width(lines) or read_text(lines, mapped)


def _votables(text: str) -> list[Table]:
    from astropy.io import votable

    # The text is decoded already, so the encoding that it declares no longer holds.
    content = re.sub(r"^<\?xml.*?\?>", "", text.lstrip()).strip()
    declared = f'<?xml version="1.0" encoding="utf-8"?>\n{content}'.encode()
    if re.search(r"<STREAM[^>]*\bhref", content):
        raise InputError("the VOTable only links to its data. Save it with the data inside.")
    with _reading("VOTable"):
        found = votable.parse(io.BytesIO(declared), verify="ignore").iter_tables()
        return [table.to_table(use_names_over_ids=True) for table in found]


def _ascii(lines: list[str], kind: str) -> Source:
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
    description, _ = unpack.decode(unpack.read_bytes(readme))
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


def _choose(tables: list[Table], kind: str, mapped: Collection[str]) -> Source:
    """The first of a file's tables that has the most columns the reader knows."""
    if not tables:
        raise InputError(f"this {kind} file holds no table. Check that it is the catalogue.")
    scores = [known_names(table.colnames, mapped) for table in tables]
    best = scores.index(max(scores))
    loaded = Source(tables[best], kind)
    if len(tables) > 1:
        rivals = sum(score >= min(4, max(scores)) for score in scores) > 1
        (loaded.warnings if rivals else loaded.notes).append(
            f"read only table {best + 1} of {len(tables)}. To use another, save it as its own file."
        )
    return loaded
