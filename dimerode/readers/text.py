"""From a path to bytes, and from bytes to text."""

import codecs
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from dimerode.model.errors import ModelError, suggest
from dimerode.model.limits import require_memory
from dimerode.model.numbers import brief

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed; unpack it first",
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "is a workbook or an archive; save the table as CSV, or unpack it",
    (b"\x89HDF", b"MATLAB 5", b"MATLAB 7"): "is an HDF5, netCDF or MATLAB file; save the table as text",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, which could run code; save the table as text",
}


def read_bytes(path: Any) -> bytes:
    """The content of a file."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path is {brief(path)}; give the name of a file")
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise ModelError(f"{path} is a folder; give the name of a file in it")
        if file.is_char_device() or file.is_block_device():
            raise ModelError(f"{path} is a device; give the name of a file")
        require_memory(4 * file.stat().st_size, f"reading {path}", "use a smaller file")
        return file.read_bytes()
    except FileNotFoundError:
        near = ""
        with suppress(OSError):
            near = suggest(file.name, os.listdir(file.parent)[:1000])
        raise ModelError(f"{path} does not exist (looked in {file.absolute().parent}){near}") from None
    except ModelError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"{brief(str(path))} cannot be read: {getattr(error, 'strerror', None) or error}") from None


def decode(data: bytes, name: str) -> str:
    """The text of a file, without its byte-order mark, and with every line ended by a line feed."""
    for signatures, complaint in _NOT_TEXT.items():
        if data.startswith(signatures):
            raise ModelError(f"{name} {complaint}")
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ModelError(f"{name}, line {line}: this is not valid {encoding}; save the file again") from None
        # Code pages agree on digits and separators, so a wrong guess can only misspell a label or a comment.
        text = data.decode("utf-8", "surrogateescape").translate(_windows_1252())
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(f"{name}, line {line}: a zero byte, so the file is binary or damaged; save it as text")
    return text


def _marked_encoding(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes that UTF-16 puts beside each digit."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 and min(even, odd) < len(data) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _windows_1252() -> dict[int, str]:
    """What each escaped byte is in this code page, or in Latin-1 for the five that it leaves out."""
    return {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}
