"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from dask.utils import format_bytes

from ..errors import DorkValueError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, kind: str, limit: int) -> str:
    """Decode a file of at most ``limit`` bytes, with every line ending turned into a line feed.

    A legacy code page cannot be told from its bytes, so it is refused and not guessed.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise DorkValueError(
            f"cannot read the {kind} {path}: {error.strerror}; check the path"
        ) from error
    if len(data) > limit:
        raise DorkValueError(
            f"{path} is larger than {format_bytes(limit)}, the limit for a {kind}; "
            "load large data in a model file instead"
        )
    if data.startswith(_WORKBOOK_MARKS):
        raise DorkValueError(
            f"{path} is a workbook or an archive, and a {kind} is text; "
            "save it as UTF-8 text (in a spreadsheet, as CSV)"
        )
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise DorkValueError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding.upper()} "
            f"text; save the {kind} with the encoding UTF-8"
        ) from error
    if "\0" in text:
        raise DorkValueError(f"{path} holds NUL bytes; save the {kind} as UTF-8 text")
    # Files that were joined keep a mark each, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero half of each ASCII character.
    start = data[:256]
    for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return encoding
    return "utf-8"
