"""Read a text file however it was saved, and write a file whole."""

import contextlib
import errno
import math
import os
import time
import uuid
from pathlib import Path
from typing import Any

import charset_normalizer
from charset_normalizer.utils import any_specified_encoding

from ._archives import unpack

_UNICODE = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
# Files of numbers have too few letters to tell code pages apart, so any other must be declared.
# Latin-1 has the five bytes that Windows-1252 lacks, so that no comment can cost the numbers.
_WESTERN = ("cp1252", "latin_1")
# A line takes 170 bytes of memory, however short. Those of real files average over 20 characters,
# so a file may have one for every 10, and this many more.
_LEAST_MEAN_LINE, _SPARE_LINES = 10, 100_000
# Windows' codes for a file that another program has open, and the seconds to wait between tries.
_IN_USE, _PAUSES = (5, 32), (0.05, 0.1, 0.2, 0.4, 0.8)


def read_bytes(path: Path, largest_megabytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            # One read of the largest size would reserve that much for every file.
            data = b"".join(file.read(2**20) for _ in range(largest_megabytes + 1))
    except FileNotFoundError:
        raise ValueError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > largest_megabytes * 2**20:
        raise ValueError(
            f"{path}: is over {largest_megabytes} MB. Check that it is the right file."
        )
    return data


def decode_text(data: bytes, path: Path) -> tuple[str, bool]:
    """The file's text with plain line ends, and whether some of its letters are a guess."""
    match = charset_normalizer.from_bytes(
        data,
        cp_isolation=[*_UNICODE, *_WESTERN, any_specified_encoding(data) or "utf_8"],
        threshold=math.inf,  # A table need not look like prose.
    ).best()
    if match is None or "\0" in (text := str(match)):
        raise ValueError(f"{path}: is not a text file. Unpack it, or save it as plain text.")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\xa0", " ")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    if (count := text.count("\n")) > _SPARE_LINES + len(text) // _LEAST_MEAN_LINE:
        raise ValueError(
            f"{path}: has {count:,} lines, most of them blank or too short to hold data. Check "
            "that it is the right file."
        )
    return text, match.encoding in _WESTERN


def read_text(path: Path, largest_megabytes: int) -> tuple[str, bool]:
    """As `decode_text`, from a file that may be packed."""
    data, _ = unpack(read_bytes(path, largest_megabytes), path, largest_megabytes)
    return decode_text(data, path)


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
    # Each writer has its own, or one could publish what another is still writing.
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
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
