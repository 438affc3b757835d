"""Users' text files, as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from rse_grid.errors import InputError

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


LENIENT = "rse-grid-cp1252"
"""A decoder's ``errors`` that reads stray bytes as Windows's Western code page, for a file that streams."""
codecs.register_error(LENIENT, _as_cp1252)


def sniff_encoding(head: bytes) -> str:
    """Name the encoding that the first bytes of a file mark; UTF-8 where they mark none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2] and head[:2] != b"\0\0":
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path, *, limit_mb: float, fallback: str | None = None) -> str:
    """Read a text file, with its line ends as ``\\n``.

    ``fallback`` is the code page to take for a file that is not Unicode. Give one only where a wrong
    guess can't change the result, as in the comments of a case file.
    """
    try:
        if (size_mb := path.stat().st_size / 1e6) > limit_mb:
            raise InputError(f"{path}: the file has {size_mb:.0f} MB, and the limit is {limit_mb:g} MB.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    try:
        text = data.decode(sniff_encoding(data))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}: line {line} is not UTF-8 text. Save the file as UTF-8.") from error
        text = data.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
