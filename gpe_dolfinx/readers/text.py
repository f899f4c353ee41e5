"""Text files as editors, Windows and spreadsheets save them."""

import codecs
import os
from pathlib import Path

from ..runtime.errors import InputError

_MARKS = {  # UTF-32 first, since its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}") from None
    if too_large or len(data) > limit:
        raise InputError(f"it is larger than the limit of {limit:,} bytes")
    if not data or data.isspace():
        raise InputError("it is empty")
    return data


def decode(data: bytes) -> str:
    """Text with plain line ends. A legacy code page is taken as Windows-1252: only comments and
    labels can differ, and anything else fails later with the line shown."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:100]:
        encoding = "utf-16-be" if data[:100:2].count(0) > data[1:100:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError("it is not a text file; save it as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    text = text.strip("\ufeff\x1a")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """Typographic minus signs, spaces and quotes as a keyboard types them."""
    return text if text.isascii() else text.translate(_PLAIN)
