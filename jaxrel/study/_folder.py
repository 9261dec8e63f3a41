"""The result folder: `result.json`, and Parquet chunks in `samples/`."""

import contextlib
import dataclasses
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..maneuvers._plans import Plan
from ._plans import restored
from ._schema import FORMAT

_SUMMARY, _SAMPLES = "result.json", "samples"
_CHUNK_NAME = re.compile(r"chunk-\d+\.parquet")


@dataclasses.dataclass(frozen=True)
class Result:
    """A finished study.

    Attributes:
        summary: What `result.json` holds.
        folder: Where it is stored, or `None` if it was run without one.
    """

    summary: dict[str, Any]
    folder: Path | None
    _chunks: tuple[pa.Table, ...] = dataclasses.field(default=(), repr=False, compare=False)

    @property
    def plan(self) -> Plan | None:
        """The `Impulses`, `Burns` or `DragSwitches` that were flown, or `None` under feedback."""
        return None if "feedback" in self.summary["plan"] else restored(self.summary["plan"])

    @property
    def samples(self) -> pa.Table | None:
        """A row for each sample, or `None` with no dispersion. See `.to_pandas()`."""
        if self.summary["dispersion"] is None:
            return None
        if self.folder is None:
            return pa.concat_tables(self._chunks)
        if _read_summary(self.folder) != self.summary:
            raise ValueError(f"{self.folder}: now holds a later run. Open it with study.load.")
        remedy = "Run the scenario again."
        try:
            table = pq.read_table(self.folder / _SAMPLES)
        except (OSError, pa.ArrowException) as error:
            raise ValueError(f"{self.folder}: the samples cannot be read. {remedy}") from error
        if len(table) != self.summary["dispersion"]["samples"]:
            raise ValueError(f"{self.folder}: some of the samples are missing. {remedy}")
        return table


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False)


def _read_summary(folder: Path) -> dict[str, Any]:
    path = folder / _SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise ValueError(
            f"{path}: cannot be read ({error.strerror}). Give the folder that a run wrote."
        ) from None
    except ValueError:
        summary = None
    if not isinstance(summary, dict) or "jaxrel_version" not in summary:
        raise ValueError(f"{path}: is damaged, or is not jaxrel's. Choose another folder.")
    if summary.get("format") != FORMAT:
        raise ValueError(
            f"{path}: has format {summary.get('format')!r}, but this jaxrel knows format "
            f"{FORMAT}. Upgrade jaxrel, or choose another folder."
        )
    return summary


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a folder that `run` wrote. The samples are read only when asked for."""
    return Result(_read_summary(Path(folder)), Path(folder))


def _require_replaceable(folder: Path) -> None:
    """A run replaces only what an earlier run wrote."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder}: is a file. Choose a folder for the result.")
    if (folder / _SUMMARY).exists():
        _read_summary(folder)
    samples = folder / _SAMPLES
    entries = list(samples.iterdir()) if samples.is_dir() else [samples] * samples.exists()
    ours = all(_CHUNK_NAME.fullmatch(each.name) or each.name == ".DS_Store" for each in entries)
    if entries and not (ours and (folder / _SUMMARY).exists()):
        raise ValueError(f"{samples}: holds files that are not jaxrel's. Choose another folder.")


class Draft:
    """A result being written beside the old one, which stays whole until `publish`."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self._folder, self._scratch, self._chunks = folder, scratch, 0

    def add(self, chunk: pa.Table) -> None:
        (self._scratch / _SAMPLES).mkdir(exist_ok=True)
        pq.write_table(chunk, self._scratch / _SAMPLES / f"chunk-{self._chunks:06d}.parquet")
        self._chunks += 1

    def publish(self, summary: dict[str, Any]) -> None:
        _require_replaceable(self._folder)
        (self._scratch / _SUMMARY).write_text(as_json(summary) + "\n", encoding="utf-8")
        # The summary leaves first and arrives last, so it never sits beside another run's samples.
        moves = [(self._folder / n, self._scratch / f"old-{n}") for n in (_SUMMARY, _SAMPLES)]
        moves += [(self._scratch / n, self._folder / n) for n in (_SAMPLES, _SUMMARY)]
        with contextlib.ExitStack() as undo:
            for source, destination in moves:
                if source.exists():
                    source.rename(destination)
                    undo.callback(destination.rename, source)
            undo.pop_all()


@contextlib.contextmanager
def drafting(folder: Path) -> Iterator[Draft]:
    """Leaves nothing behind unless the draft is published."""
    try:
        _require_replaceable(folder)
        created = [each for each in (folder, *folder.parents) if not each.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
        try:
            yield Draft(folder, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            for each in created:
                with contextlib.suppress(OSError):
                    each.rmdir()
    except OSError as error:
        raise ValueError(
            f"{folder}: cannot be written ({error.strerror or error}). Free some space, or choose "
            "another folder."
        ) from None
