"""The one place where users' text files are read and decoded."""

import codecs
import io
from pathlib import Path

from fracfem import _limits
from fracfem._errors import InputError

_SNIFFED = 200  # bytes; enough to show the zeros that UTF-16 puts beside each ASCII character
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, limit: str) -> bytes:
    """The file's contents, if its size is within the limit of that name."""
    try:
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot be read ({cause}); check the path {path}") from None
    if not path.is_file():
        raise InputError(f"is not a plain file; check the path {path}")
    _limits.enforce(limit, size, "size", "use a smaller file")
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check its permissions") from None


def decode(data: bytes) -> str:
    """Text with plain line ends. What is not Unicode is taken as Windows-1252.

    The guess can only change names and comments: digits are the same in all such code pages.
    """
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("is a workbook or an archive, not text; save it as CSV or plain text")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:_SNIFFED]
    if encoding is None and b"\0" in head:  # UTF-16 without a mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError("is not text, or is cut short; save it as UTF-8") from None
        text = data.decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ").replace("\u202f", " ")
    return io.StringIO(text, newline=None).read()


def read_text(path: Path) -> str:
    return decode(read_bytes(path, "text_bytes"))
