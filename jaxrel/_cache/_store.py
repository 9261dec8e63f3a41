"""A folder of entries that survives a kill, a full disk and other processes."""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

_SUFFIX = "-program"
_CHECKSUM_BYTES = 32


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


class Store(NamedTuple):
    """An entry appears whole or not at all, and one that is damaged reads as absent."""

    folder: Path
    max_bytes: int
    # JAX's own cache, if it is jaxrel's to keep within the bound.
    shared_with: Path | None = None

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}{_SUFFIX}"

    def get(self, key: str) -> bytes | None:
        try:
            entry = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, packed = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        if checksum != _checksum(key, packed):
            return None
        with contextlib.suppress(OSError):
            self._path(key).touch()
        return zlib.decompress(packed)

    def put(self, key: str, value: bytes) -> None:
        """A failure to write costs only time, and so is silent."""
        packed, draft = zlib.compress(value, 1), None
        try:
            handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.folder)
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(draft, self._path(key))
        except OSError:
            with contextlib.suppress(OSError):
                if draft:
                    os.unlink(draft)

    def prune(self) -> None:
        """Remove the entries that were used longest ago, and so in time any draft that was left."""
        paths, entries = list(self.folder.glob(f"*{_SUFFIX}")), []
        if self.shared_with:
            paths += self.shared_with.glob("*-cache")
        for path in paths:
            with contextlib.suppress(OSError):
                status = path.stat()
                entries.append((max(status.st_mtime, status.st_atime), status.st_size, path))
        excess = sum(size for _, size, _ in entries) - self.max_bytes
        for _, size, path in sorted(entries):
            if excess <= 0:
                break
            with contextlib.suppress(OSError):
                path.unlink()
            excess -= size
