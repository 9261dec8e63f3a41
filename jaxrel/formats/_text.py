"""Read a text file however it was saved, and write a file whole."""

import codecs
import contextlib
import errno
import os
import re
import time
from pathlib import Path
from typing import Any

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Windows' codes for a file that another program has open, and the seconds to wait between tries.
_IN_USE, _PAUSES = (5, 32), (0.05, 0.1, 0.2, 0.4, 0.8)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our formats are nearly all ASCII, so in UTF-16 every other byte is zero.
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    # A file saved again as UTF-8 keeps its old declaration.
    is_utf8 = "\ufffd" not in data.decode("utf-8", errors="replace")
    if not is_utf8 and (declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", head)):
        with contextlib.suppress(LookupError, ValueError):
            if data.decode(encoding := declared[1].decode()).lstrip().startswith("<?xml"):
                return encoding
    return "utf-8"


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether any of it is a guess: bytes that are not UTF-8 count as Windows-1252.

    That can touch only names and comments, since numbers are ASCII in every code page.
    """
    if (encoding := _encoding(data)) != "utf-8":
        return data.decode(encoding, errors="replace"), False
    text, guesses = re.subn(
        "[\udc80-\udcff]",
        lambda match: bytes([ord(match[0]) - 0xDC00]).decode("cp1252", errors="replace"),
        data.decode("utf-8", errors="surrogateescape"),
    )
    return text, guesses > 0


def read_bytes(path: Path, largest_megabytes: int) -> bytes:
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
    return data


def decode_text(data: bytes, path: Path) -> tuple[str, bool]:
    """The file's text with plain line ends, and whether some of its letters are a guess."""
    text, guessed = _decode(data)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path}: is not a text file. Unpack it, or save it as plain text.")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " "), guessed


def read_text(path: Path, largest_megabytes: int) -> tuple[str, bool]:
    return decode_text(read_bytes(path, largest_megabytes), path)


def numbered_lines(text: str, path: str) -> list[tuple[str, str]]:
    """Those that are not blank, stripped, each after the words that say where it is."""
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    return [(f"{path}, line {number}", line) for number, line in lines if line]


def _is_in_use(error: OSError) -> bool:
    return getattr(error, "winerror", None) in _IN_USE


def remedy_for(error: OSError) -> str:
    """For a file that could not be written or removed."""
    if _is_in_use(error):
        return "Close any program that has it open, or choose another folder."
    if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
        return "Check the path."
    if isinstance(error, PermissionError):
        return "Choose a folder that you may write to."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space, or choose another folder."
    return "Choose another folder."


def _rename(source: Path, target: Path) -> None:
    """Windows refuses while either is open, as a new file briefly is in a virus scanner."""
    for pause in _PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if not _is_in_use(error):
                raise
        time.sleep(pause)
    source.replace(target)


def write_whole(path: Path, data: Any) -> None:
    """The file appears complete or not at all. Parquet readers skip the hidden one on the way."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _rename(partial, path)
    except OSError as error:
        error.filename = str(path)  # and not the hidden one
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
