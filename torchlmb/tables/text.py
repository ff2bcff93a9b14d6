"""Text files, in the encodings that editors and spreadsheets save them in."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from torchlmb.errors import InputError

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WIDE = (("utf-32-le", 4, (2, 3)), ("utf-32-be", 4, (0, 1)), ("utf-16-le", 2, (1,)), ("utf-16-be", 2, (0,)))
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got a {type(path).__name__}")
    return Path(os.path.expanduser(path))


def read_text(path: Path, *, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with no byte-order mark and with "\\n" for line ends."""
    raw = read_bytes(path, limit=limit)
    if len(raw) > limit:  # a pipe does not know its size in advance
        raise _too_large(path, limit)
    return _decode(raw, path)


@contextmanager
def open_text(path: Path, *, limit: int) -> Iterator[TextIO]:
    """A file too long to hold in memory, judged by its first megabyte."""
    head = read_bytes(path, limit=limit, first=1 << 20)
    _decode(head, path, whole=False)  # refuses what is not text
    encoding, errors = _codec(head)
    try:
        with path.open(encoding=encoding, errors=errors) as file:
            yield file
    except UnicodeDecodeError:
        raise InputError(f"{path} is damaged {encoding} text: save it again as UTF-8") from None


def read_bytes(path: Path, *, limit: int, first: int | None = None) -> bytes:
    """The bytes of a file of at most `limit` bytes, or only the `first` of them."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file")
        if path.stat().st_size > limit:
            raise _too_large(path, limit)
        with path.open("rb") as file:
            return file.read(limit + 1 if first is None else first)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def _codec(raw: bytes) -> tuple[str, str]:
    """The encoding and the error handler for a file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding, "strict"
    # Our files are mostly ASCII, so without a mark the wide encodings show in where their zero bytes fall.
    head = raw[:4096]
    for encoding, width, zeros in _WIDE:
        if all(head[start::width].count(0) > len(head) / width / 2 for start in zeros):
            return encoding, "strict"
    # Deciding byte by byte needs no second pass, and copes with a file edited in both encodings.
    return "utf-8-sig", "torchlmb.cp1252"


def _decode(raw: bytes, path: Path, *, whole: bool = True) -> str:
    """The text of the bytes of `path`, or of its first bytes if not `whole`."""
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{path} is a compressed archive, not text: unpack it first")
    encoding, errors = _codec(raw)
    try:
        text = codecs.getincrementaldecoder(encoding)(errors).decode(raw, final=whole)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is binary, or damaged {encoding} text (byte {error.start}): save it again as UTF-8"
        ) from None
    if _CONTROL.search(text):
        raise InputError(f"{path} is a binary file, not text")
    # DOS programs end a file with Ctrl-Z, and a file saved twice can carry two marks.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _too_large(path: Path, limit: int) -> InputError:
    size = f"{limit / 1e6:,.0f} MB" if limit >= 1e6 else f"{limit:,} bytes"
    return InputError(f"{path} is larger than the limit of {size} for this kind of file")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("torchlmb.cp1252", _as_cp1252)
