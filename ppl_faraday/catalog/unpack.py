"""From a file to its content: decompression and text encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from ppl_faraday.catalog import limits
from ppl_faraday.errors import InputError

_UNMEASURED_BYTES = 2**28
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
FORMATS = "FITS, VOTable, ECSV, CSV or plain text"


def read_bytes(path: Path) -> bytes:
    """The file as stored."""
    if path.is_dir():
        raise InputError(f"it is a folder. Name the files in it, as in {path / '*'}")
    try:
        limits.check_bytes(path.stat().st_size)
        return path.read_bytes()
    except FileNotFoundError as error:
        raise InputError("no such file. Check the path.") from error
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}. Check the file's access.") from error


def decompress(stored: bytes) -> bytes:
    """The content of a zip, gzip, bzip2 or xz file; any other file is returned as it is."""
    try:
        if stored.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            stored = _only_member(zipfile.ZipFile(io.BytesIO(stored)))
        if stored.startswith(b"\x1f\x8b"):
            return _expand(gzip.GzipFile(fileobj=io.BytesIO(stored)))
        if stored.startswith(b"BZh") and stored[4:10] == b"1AY&SY":
            return _expand(bz2.BZ2File(io.BytesIO(stored)))
        if stored.startswith(b"\xfd7zXZ"):
            return _expand(lzma.LZMAFile(io.BytesIO(stored)))
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as e:
        raise InputError(f"cannot unzip it ({e}). Copy or download it again.") from e
    return stored


def _only_member(archive: zipfile.ZipFile) -> bytes:
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError("it is a spreadsheet or an office document. Save the table as CSV.")
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir()
        and not PurePosixPath(member.filename).name.lower().startswith((".", "readme", "licen"))
    ]
    if len(members) != 1:
        raise InputError(
            f"the archive holds {len(members)} files, not one table. Unzip it and name the tables."
        )
    limits.check_bytes(members[0].file_size)
    return archive.read(members[0])


def _expand(stream: io.BufferedIOBase) -> bytes:
    """Read a stream that does not declare its size, measuring a large one before holding it."""
    with stream:
        content = stream.read(_UNMEASURED_BYTES)
        if len(content) < _UNMEASURED_BYTES:
            limits.check_bytes(len(content))
            return content
        limits.check_bytes(stream.seek(limits.MAX_BYTES + 1))
        stream.seek(0)
        return stream.read()


def decode(content: bytes) -> tuple[str, bool]:
    """The text with Unix line ends, and whether its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    even, odd = content[0:200:2], content[1:200:2]
    if encoding == "utf-8" and (0 in even) != (0 in odd):
        encoding = "utf-16-be" if 0 in even else "utf-16-le"
    try:
        text, guessed = content.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = content.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(f"it is a binary file of an unknown kind. Save the table as {FORMATS}.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), guessed
