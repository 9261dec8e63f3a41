"""Read a text file however it was saved, and write a file whole."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our formats are nearly all ASCII, so in UTF-16 every other byte is zero.
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # The guess can touch only names and comments: numbers are ASCII in every code page.
        return "cp1252"
    return "utf-8"


def read_text(path: Path, largest_megabytes: int) -> str:
    """The file's text with plain line ends, or a `ValueError` that names the file."""
    limit = largest_megabytes * 2**20
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise ValueError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > limit:
        raise ValueError(
            f"{path}: is over {largest_megabytes} MB. Check that it is the right file."
        )
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path}: is not a text file. Unpack it, or save it as plain text.")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ")


def write_whole(path: Path, data: Any) -> None:
    """The file appears complete or not at all. Parquet readers skip the hidden one on the way."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
