"""A file inside gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY|\x17r)": bz2.open, rb"\xfd7zXZ\0": lzma.open}
# As a server sends a .gz in a zip.
_DEEPEST = 2
# Real files pack up to 22 times, in UTF-16 and by xz. Parsing takes up to 80 times a file's size in
# memory, so one that packs far better is refused, unless it is this few bytes.
_MOST_GROWTH, _HARMLESS_SIZE = 200, 2**20
_DAMAGE = (OSError, EOFError, MemoryError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def _zip_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    # macOS adds hidden files to every zip that it makes.
    members = [
        each
        for each in archive.infolist()
        if not re.search(r"(^|/)(__MACOSX/|\._|\.DS_Store$|$)", each.filename)
    ]
    if any(each.filename == "[Content_Types].xml" for each in members):
        raise ValueError("it is a workbook or another Office document. Save it as CSV or as text")
    if len(members) != 1:
        raise ValueError(f"it is a zip of {len(members)} files. Unpack it, and give those you want")
    if members[0].flag_bits & 1:
        raise ValueError("it is a zip with a password. Unpack it first")
    # For its other methods, `zipfile` unpacks all that it reads, whatever the limit.
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is a zip that is not made by Deflate. Unpack it first")
    return members[0]


def _unpack_once(data: bytes, name: str, limit: int) -> tuple[bytes, str]:
    for mark, opener in _STREAMS.items():
        if re.match(mark, data):
            with opener(io.BytesIO(data)) as stream:
                return stream.read(limit), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            member = _zip_member(archive)
            with archive.open(member) as stream:
                return stream.read(limit), PurePosixPath(member.filename).name
    return data, name


def unpack(data: bytes, path: Path, largest_megabytes: int) -> tuple[bytes, str]:
    """The contents and the name of the file within, or its own if it is not packed."""
    name, largest = path.name, largest_megabytes * 2**20
    limit = min(largest, max(_MOST_GROWTH * len(data), _HARMLESS_SIZE))
    for _ in range(_DEEPEST):
        try:
            data, name = _unpack_once(data, name, limit + 1)
        except _DAMAGE as error:
            raise ValueError(
                f"{path}: cannot be unpacked, since it is damaged or cut short ({error}). Get the "
                "file again."
            ) from None
        except (ValueError, NotImplementedError) as error:
            raise ValueError(f"{path}: cannot be unpacked: {error}.") from None
        if len(data) > largest:
            raise ValueError(
                f"{path}: is over {largest_megabytes} MB when unpacked. Cut it down to what you "
                "need."
            )
        if len(data) > limit:
            raise ValueError(
                f"{path}: unpacks to over {_MOST_GROWTH} times its size, which real data do not. "
                "Check that it is the right file, and if so unpack it first."
            )
    return data, name
