"""Opening text files however they were saved."""

import codecs
import contextlib
import gzip
import io
import logging
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import charset_normalizer

from jtdnet.common.checks import InputError

BLOCK = 2**20  # bytes read at once, so that memory stays flat
MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
UNDECODED = re.compile("[\udc80-\udcff]")
log = logging.getLogger("jtdnet")


@contextlib.contextmanager
def open_text(
    path: Path, encoding: str | None = None, newline: str | None = None
) -> Iterator[TextIO]:
    """The file, decoded. A byte-order mark overrides `encoding`; with neither, it is detected."""
    encoding = detect_encoding(path, encoding)
    with _open_bytes(path) as raw, io.TextIOWrapper(raw, encoding, newline=newline) as file:
        try:
            yield file
        except UnicodeError:
            raise InputError(f"{path} is not valid {encoding} text; save it as UTF-8") from None


@contextlib.contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        try:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise InputError(f"{path} is a gzip file that is damaged or cut short") from None


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return unicodedata.normalize("NFC", file.read())


def detect_encoding(path: Path, given: str | None = None, remedy: str = "") -> str:
    """`remedy` ends the warning that a code page was guessed."""
    try:
        b"text".decode(given or "utf-8", "ignore")
        return _encoding(path, given, remedy)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except LookupError:
        raise InputError(f"{given!r} is not a known text encoding") from None


def _encoding(path: Path, given: str | None, remedy: str) -> str:
    with _open_bytes(path) as file:
        head = file.read(BLOCK)
        for mark, encoding in MARKS.items():
            if head.startswith(mark):
                return encoding
        _refuse_other_formats(path, head)
        if given:
            return given
        if b"\0" in head:
            for zeros, encoding in (head[1::2], "utf-16-le"), (head[::2], "utf-16-be"):
                if zeros.count(0) > len(zeros) / 2:
                    return encoding
            raise InputError(f"{path} is not a text file; save it as UTF-8 text")
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        valid = invalid = lines = first_bad_line = 0
        sample, block = b"", head
        while block:
            text = decoder.decode(block, final=len(block) < BLOCK)
            if not text.isascii():
                bad = UNDECODED.findall(text)
                invalid += len(bad)
                valid += len(text) - len(text.encode("ascii", "ignore")) - len(bad)
                if bad and not sample:
                    sample = block
                    first_bad_line = lines + text.count("\n", 0, text.index(bad[0])) + 1
            lines, block = lines + text.count("\n"), file.read(BLOCK)
    if not invalid:
        return "utf-8"
    if valid > invalid:
        raise InputError(
            f"{path}, line {first_bad_line}: a byte that is not UTF-8 like the rest; retype it"
        )
    encoding = _legacy_encoding(sample)
    log.warning("%s is not UTF-8; reading it as %s%s", path, encoding, remedy)
    return encoding


def _refuse_other_formats(path: Path, head: bytes) -> None:
    zipped = head.startswith(b"PK\3\4")
    sheets = zipped and (b"xl/" in head or b"opendocument.spreadsheet" in head)
    if sheets or head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is a workbook, not a text file; save the sheet as CSV")
    if zipped or re.match(rb"BZh\d1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd", head):
        raise InputError(f"{path} is an archive, not a text file; unpack it, or use gzip")


def _legacy_encoding(sample: bytes) -> str:
    """Windows' Western code page wherever it is plausible: a few letters cannot tell them apart."""
    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())[:20_000]
    if charset_normalizer.from_bytes(lines, cp_isolation=["cp1252"]).best():
        return "cp1252"
    best = charset_normalizer.from_bytes(lines).best()
    return best.encoding if best and not best.encoding.startswith("utf") else "cp1252"
