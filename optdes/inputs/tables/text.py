"""From a path to bytes, and from bytes to text."""

import codecs
import contextlib
import os
import re
from pathlib import Path
from typing import TypeAlias

from optdes.errors import OptdesError

FilePath: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = re.compile(r"[\x00-\x08\x0e-\x1f]")


def as_path(path: FilePath) -> Path:
    try:
        if os.fspath(path) and b"\0" not in os.fsencode(path):
            return Path(os.path.expanduser(path))
    except (TypeError, ValueError):
        pass
    raise OptdesError(f"Expected the name of a file, not {path!r:.80}.")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    if os.path.isdir(path):
        raise OptdesError(f"{path} is a directory; name a file in it.")
    data = bytearray()
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so count as well.
            while size <= max_bytes and (chunk := file.read(2**20)):
                data += chunk
                size = max(size, len(data))
    except FileNotFoundError:
        raise OptdesError(f"The file {path} does not exist; check its name and folder.") from None
    except OSError as error:
        raise OptdesError(f"Cannot read {path}: {error.strerror}.") from None
    if size > max_bytes:
        raise too_large(str(path), max_bytes)
    return bytes(data)


def too_large(name: str, max_bytes: int) -> OptdesError:
    return OptdesError(
        f"{name} is larger than the limit of {max_bytes / 2**20:.3g} MB; use a smaller file."
    )


def _encoding(data: bytes, name: str) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 every other byte of digits, delimiters and line ends is zero.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        # Windows text is seldom valid UTF-8 by chance; a mixture read either way is garbled.
        valid = data.decode("utf-8", "ignore")
        accents = len(valid) - len(valid.encode("ascii", "ignore"))
        if accents < len(data) - len(valid.encode()):
            return "cp1252"
        line = data.count(b"\n", 0, error.start) + 1
        raise OptdesError(
            f"{name}, line {line} has a character in another encoding than the rest; "
            "type it again and save the file as UTF-8."
        ) from None
    return "utf-8"


def decode(data: bytes, name: str) -> str:
    with contextlib.suppress(UnicodeError):
        text = data.decode(_encoding(data, name))
        text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends files with Ctrl-Z
        if not _BINARY.search(text):
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise OptdesError(f"{name} is not a text file in a known encoding; save it as UTF-8 text.")


def read_text(path: FilePath, max_bytes: int) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with line feeds for line ends."""
    return decode(read_bytes(as_path(path), max_bytes), os.fspath(path))
