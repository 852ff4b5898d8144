"""Bytes on disk to text."""

import codecs
from pathlib import Path

MAX_BYTES = 32_000_000
# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path}: larger than the limit of {MAX_BYTES // 10**6} MB.")
    return data


def read_text(path: Path) -> str:
    """The file's text, with every line ending as a line feed."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and keys. The rest is marked unreadable, not guessed.
        text = data.decode("ascii", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path}: not a text file that can be read. Save it as UTF-8 text or CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
