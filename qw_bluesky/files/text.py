"""Bytes on disk to text."""

import codecs
import difflib
import itertools
import os
import re
from pathlib import Path
from typing import NamedTuple

from qw_bluesky.files.limits import MAX_BYTES

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WESTERN = "cp1252"
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_SAMPLE_BYTES = 20_000
_NOT_TEXT = "not a text file, or damaged. Save it as UTF-8 text or, if it is a table, as .xlsx."


class Text(NamedTuple):
    """A file's text, in which every line ends in a line feed alone."""

    content: str
    #: The likeliest code page of a file that is not Unicode. Only its ASCII is certain.
    guess: str | None


def user_path(typed: str | os.PathLike[str]) -> Path:
    """The path as typed. If that does not exist, it is tried without quotes and backslashes."""
    path = os.path.expanduser(typed)
    tidy = os.path.expanduser(path.strip().strip("\"'").replace("\\", "/"))
    return Path(tidy if not os.path.exists(path) and os.path.exists(tidy) else path)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path}: larger than the limit of {MAX_BYTES // 10**6} MB.")
    return data


def unreadable(path: Path, error: OSError) -> ValueError:
    return ValueError(f"{path}: cannot be read ({error.strerror}). {_cure(path)}")


def _cure(path: Path) -> str:
    try:
        names = {f.name.lower(): f.name for f in itertools.islice(path.parent.iterdir(), 2000)}
    except OSError:
        names = {}
    near = difflib.get_close_matches(path.name.lower()[:255], names, n=1, cutoff=0.8)
    if near and names[near[0]] != path.name:
        return f"Did you mean {names[near[0]]!r}?"
    return "Check the path."


def read_text(path: Path) -> Text:
    data, guess = read_bytes(path), None
    encoding = unicode_form(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{path}: {_NOT_TEXT}") from None
        guess = _code_page(data)
        text = data.removeprefix(codecs.BOM_UTF8).decode(guess, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path}: {_NOT_TEXT}")
    text = text.lstrip("\N{BYTE ORDER MARK}").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    return Text(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess)


def unicode_form(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # With no mark, UTF-16 shows in the zero that stands beside every digit and line feed.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _code_page(data: bytes) -> str:
    """Western unless the bytes speak against it: a few letters are too little to go by."""
    sample = b"\n".join(line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii())
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return _WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else _WESTERN
