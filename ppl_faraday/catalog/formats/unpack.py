"""From a file to its content: decompression and text encodings."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ppl_faraday.catalog import limits
from ppl_faraday.errors import InputError

FORMATS = "FITS, VOTable, ECSV, CSV or plain text"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh.1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_DAMAGED = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
#: So many bytes show an encoding. UTF-16 of mostly ASCII has zeros in half, and this share is safe.
_ENCODING_BYTES, _ZEROS = 200, 1 / 8

#: So many characters tell damaged text from a binary file, in which over this share are controls.
_TEXT_START, _CONTROLS = 1000, 1 / 20


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The content of a zip, gzip, bzip2 or xz file, or any other file itself, as a stream."""
    if path.is_dir():
        raise InputError(f"it is a folder. Name the files in it, as in {path / '*'}")
    with ExitStack() as stack:
        try:
            stream: Any = stack.enter_context(open(path, "rb"))
        except FileNotFoundError as error:
            raise InputError("no such file. Check the path.") from error
        except OSError as error:
            raise InputError(
                f"cannot read it: {error.strerror}. Check the file's access."
            ) from error
        try:
            if stream.peek(4).startswith((b"PK\x03\x04", b"PK\x05\x06")):
                stream = stack.enter_context(_only_member(zipfile.ZipFile(stream), stream))
            for mark, library in _COMPRESSED.items():
                if re.match(mark, stream.peek(10), re.DOTALL):
                    stream = stack.enter_context(library.open(stream))
                    break
            yield stream
        except InputError:
            raise
        except (*_DAMAGED, ValueError) as error:
            raise InputError(f"cannot unzip it ({error}). Copy or download it again.") from error


def _only_member(archive: zipfile.ZipFile, stored: IO[bytes]) -> IO[bytes]:
    """The one table in an archive. A workbook is such an archive too, and is left as it is."""
    if "xl/workbook.xml" in archive.namelist():
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), whole=True)
        stored.seek(0)
        return stored
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError("it is an office document. Save the table as CSV or xlsx.")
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
    return archive.open(members[0])


def whole(path: Path) -> bytes:
    """All of the content. A stream does not declare its size, so that is measured first."""
    with opened(path) as stream:
        size = 0
        while piece := stream.read(limits.PIECE_BYTES):
            limits.check_bytes(size := size + len(piece), whole=True)
    with opened(path) as stream:
        return stream.read()


def encoding_of(content: bytes) -> str:
    """UTF-8, unless a mark, or a zero in every other byte, shows a wider encoding."""
    start = content[:_ENCODING_BYTES]
    even, odd = (start[first::2].count(0) > _ZEROS * len(start) for first in (0, 1))
    unmarked = "utf-8" if even == odd else "utf-16-be" if even else "utf-16-le"
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), unmarked)


def decode(content: bytes) -> tuple[str, bool]:
    """The text with Unix line ends, and whether its encoding had to be guessed."""
    try:
        text, guessed = content.decode(encoding_of(content)), False
    except UnicodeDecodeError:
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (place := text.find("\0")) >= 0:
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is a spreadsheet in Excel's old format. Save it as CSV or xlsx.")
        start = text[:_TEXT_START].rstrip("\0")
        if not start or len(_CONTROL.findall(start)) > 1 + _CONTROLS * len(start):
            raise InputError(
                f"it is a binary file of an unknown kind. Save the table as {FORMATS}."
            )
        line, column = text.count("\n", 0, place) + 1, place - text.rfind("\n", 0, place)
        raise InputError(
            f"line {line} has a NUL byte (0x00) at character {column}, so the file may be damaged. "
            "Copy it again, or remove the byte."
        )
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), guessed
