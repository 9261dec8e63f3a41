"""The result folder: `result.json`, what a later run needs in `study.json`, and `samples/`."""

import contextlib
import errno
import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from ...formats._internal import remedy_for, write_whole
from ._summary import RESULT_FORMAT

SUMMARY, _RECORD, _SAMPLES, _LOCK = "result.json", "study.json", "samples", ".lock"
REPORT = "report.html"
_EXPORTS = (REPORT, "plan.csv", "plan.opm", "chief.oem", "deputy.oem")
# The first sample, one past the last, and the start of the file's SHA-256.
_CHUNK_NAME = re.compile(r"chunk-(\d{10})-(\d{10})-([0-9a-f]{16})\.parquet")
# Hidden files, and those that Windows' file manager leaves in a folder.
_HARMLESS_NAME = re.compile(r"\..*|desktop\.ini|thumbs\.db", re.IGNORECASE | re.DOTALL)
START_AFRESH = "Choose another folder, or pass --overwrite to replace it."
RESUME = "Finished chunks are kept: run it again, without --overwrite, to go on from them."


def as_json(entry: dict[str, Any]) -> bytes:
    return (json.dumps(entry, indent=2, allow_nan=False) + "\n").encode()


def checksum(record: dict[str, Any]) -> str:
    return digest(json.dumps({k: v for k, v in record.items() if k != "checksum"}).encode())


def digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def read_json(path: Path) -> dict[str, Any]:
    try:
        entry = json.loads(path.read_bytes())
    except OSError as error:
        raise ValueError(
            f"{path}: cannot be read ({error.strerror}). Give the folder that a finished run wrote."
        ) from None
    except (ValueError, RecursionError):
        entry = None
    if not isinstance(entry, dict) or "jaxrel_version" not in entry:
        raise ValueError(f"{path}: is damaged, or is not jaxrel's. Choose another folder.")
    if entry.get("format") not in range(1, RESULT_FORMAT + 1):
        raise ValueError(
            f"{path}: has format {entry.get('format')!r}, but this jaxrel knows formats up to "
            f"{RESULT_FORMAT}. Upgrade jaxrel, or choose another folder."
        )
    return entry


def chunk_files(folder: Path) -> list[tuple[range, Path]]:
    """Each chunk's samples and file, in order of sample."""
    names = (_CHUNK_NAME.fullmatch(path.name) for path in sorted((folder / _SAMPLES).glob("*")))
    return [(range(int(m[1]), int(m[2])), folder / _SAMPLES / m[0]) for m in names if m]


def read_chunk(path: Path) -> pa.Table | None:
    """`None` if its checksum shows that it is damaged."""
    data = path.read_bytes()
    if not path.stem.endswith(digest(data)):
        return None
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


class InMemory:
    """Where a study with no folder keeps its chunks."""

    def __init__(self) -> None:
        self.record: dict[str, Any] | None = None
        self._tables: dict[int, pa.Table] = {}

    def begin(self, record: dict[str, Any]) -> None:
        self.record = record

    def finished_chunks(self) -> tuple[list[range], int]:
        return [], 0

    def add(self, indices: range, table: pa.Table) -> None:
        self._tables[indices.start] = table

    def chunks(self) -> Iterator[pa.Table]:
        return (table for _, table in sorted(self._tables.items()))

    def publish(self, summary: dict[str, Any]) -> None:
        pass


class Folder:
    """A folder that this run has locked. `record` is that of the study to go on with, if any."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.record = path, None
        samples = path / _SAMPLES
        entries = list(samples.iterdir()) if samples.is_dir() else [samples] * samples.exists()
        names = [each.name for each in entries]
        if not all(_CHUNK_NAME.fullmatch(name) or _HARMLESS_NAME.fullmatch(name) for name in names):
            raise ValueError(
                f"{samples}: holds files that are not jaxrel's. Choose another folder."
            )
        # Even `overwrite` replaces only what jaxrel wrote, and one of these files proves that.
        faults, found = {}, [name for name in (_RECORD, SUMMARY) if (path / name).exists()]
        self._written = list(_EXPORTS) if found else []
        for name in found:
            try:
                entry = read_json(path / name)
                if name == _RECORD:
                    self.record = None if overwrite else entry
                    listed = entry["files"] if isinstance(entry.get("files"), list) else []
                    self._written = [each for each in _EXPORTS if each in listed]
            except ValueError as error:
                faults[name] = error
        if found and len(faults) == len(found) and not chunk_files(path):
            raise faults[found[0]]
        if (found or chunk_files(path)) and not (self.record or overwrite):
            raise ValueError(
                f"{path}: holds a study that cannot be continued, since its {_RECORD} is missing, "
                f"damaged or of another format. {START_AFRESH}"
            )

    def require_not_input(self, *files: str | None) -> None:
        """Refuse to export over an input. Files are compared, since paths may differ in case."""
        for path in (self.path / name for name in _EXPORTS):
            if path.exists() and any(path.samefile(file) for file in files if file):
                raise ValueError(
                    f"{path}: is an input, and would be replaced. Choose another folder."
                )

    @property
    def _stamp(self) -> dict[bytes, bytes]:
        return {b"jaxrel_study": checksum(self.record or {}).encode()}

    def begin(self, record: dict[str, Any]) -> None:
        """Replace any earlier study. Its record goes last, so no chunk is left without one."""
        for path in (self.path / name for name in record["files"] if name not in self._written):
            if path.exists():
                raise ValueError(f"{path}: is not jaxrel's, and would be replaced. Move it away.")
        for name in (SUMMARY, *self._written):
            (self.path / name).unlink(missing_ok=True)
        for _, path in chunk_files(self.path):
            path.unlink()
        write_whole(self.path / _RECORD, as_json(record))
        self.record = record

    def finished_chunks(self) -> tuple[list[range], int]:
        """Remove damaged and foreign chunks. Returns the sound ones, and how many went."""
        for partial in (self.path / _SAMPLES).glob(".*.partial"):
            # On some drives macOS adds a companion file, which goes with its original.
            partial.unlink(missing_ok=True)
        sound, files = [range(0)], chunk_files(self.path)
        for indices, path in files:
            table = read_chunk(path)
            ours = table is not None and table.schema.metadata == self._stamp
            rows = table and (table["sample"][0].as_py(), len(table)) if ours else None
            if rows == (indices.start, len(indices)) and indices.start >= sound[-1].stop:
                sound.append(indices)
            else:
                path.unlink()
        return sound[1:], len(files) - len(sound[1:])

    def add(self, indices: range, table: pa.Table) -> None:
        stream = pa.BufferOutputStream()
        stamped = table.replace_schema_metadata(self._stamp)
        pq.write_table(stamped, stream, use_dictionary=False)
        data = stream.getvalue()
        (self.path / _SAMPLES).mkdir(exist_ok=True)
        name = f"chunk-{indices.start:010d}-{indices.stop:010d}-{digest(data)}.parquet"
        write_whole(self.path / _SAMPLES / name, data)

    def chunks(self) -> Iterator[pa.Table]:
        for _, path in chunk_files(self.path):
            if (table := read_chunk(path)) is None:
                raise ValueError(f"{path}: was damaged during the run. {RESUME}")
            yield table

    def publish(self, summary: dict[str, Any]) -> None:
        write_whole(self.path / SUMMARY, as_json(summary))


def _acquire_lock(path: Path) -> filelock.AcquireReturnProxy:
    try:
        return filelock.FileLock(path / _LOCK, timeout=0).acquire()
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOTSUP):
            raise
        raise ValueError(
            f"{path}: its file system gives no locks, so two runs could spoil each other's files. "
            "Choose a folder on a local disk, or have locking turned on for this mount."
        ) from None


@contextlib.contextmanager
def lock_folder(path: Path, overwrite: bool) -> Iterator[Folder]:
    """The system frees the lock however a run ends. A new folder that stays empty is removed."""
    try:
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path}: is a file. Choose a folder for the result.")
        created = [each for each in (path, *path.parents) if not each.exists()]
        path.mkdir(parents=True, exist_ok=True)
        try:
            with _acquire_lock(path):
                yield Folder(path, overwrite)
        except filelock.Timeout:
            created = []
            raise ValueError(
                f"{path}: another run is using this folder. Wait for it, or choose another folder."
            ) from None
        finally:
            with contextlib.suppress(OSError):
                if created and {each.name for each in path.iterdir()} <= {_LOCK}:
                    (path / _LOCK).unlink(missing_ok=True)
                    for each in created:
                        each.rmdir()
    except OSError as error:
        raise ValueError(
            f"{error.filename or path}: cannot be written or read ({error.strerror or error}). "
            f"{remedy_for(error)} {RESUME}"
        ) from None
