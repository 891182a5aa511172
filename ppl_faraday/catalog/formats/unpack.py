"""From a file to its content: decompression and text encodings."""

import bz2
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from isal import igzip
from isal.igzip_lib import IsalError

from ppl_faraday.catalog import limits
from ppl_faraday.errors import InputError

FORMATS = "FITS, VOTable, ECSV, CSV or plain text"

_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": igzip, rb"BZh.1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_DAMAGED: Any = (OSError, EOFError, RuntimeError, ValueError)
_DAMAGED += (zipfile.BadZipFile, zlib.error, lzma.LZMAError, IsalError)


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
        except _DAMAGED as error:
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


def decode(content: bytes) -> tuple[str, str]:
    """The text with Unix line ends, and its encoding: a mark's, UTF-8 or else Windows-1252."""
    from bs4.dammit import UnicodeDammit

    if not content.strip(b"\xef\xbb\xbf\xfe\xff"):  # at most a byte-order mark
        return "", "utf-8"
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is a spreadsheet in Excel's old format. Save it as CSV or xlsx.")
    decoded = UnicodeDammit(content, user_encodings=["utf-8", "windows-1252", "latin-1"])
    text = re.sub(r"\r\r?\n|\r", "\n", decoded.unicode_markup or "")
    if (place := text.find("\0")) >= 0:
        line, column = text.count("\n", 0, place) + 1, place - text.rfind("\n", 0, place)
        raise InputError(
            f"line {line} has a NUL byte (0x00) at character {column}, so it is a binary file, "
            f"damaged, or UTF-16 without a byte-order mark. Save the table as {FORMATS}, in UTF-8."
        )
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), decoded.original_encoding or "utf-8"
