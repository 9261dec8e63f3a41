"""A finished study, in memory or in its folder."""

import dataclasses
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ... import dispersion, truth
from ..._core import Numbers, as_count, as_html, as_text
from ...maneuvers._internal import Plan
from .._planning._feedback import loop_from_entry
from .._planning._plans import plan_from_entry
from .._report._lengths import describe_length, integration_error_of
from .._report._tables import blocks_of
from .._run._job import STATE_COLUMNS, job_of
from .._scenario._scenario import validate_scenario
from .._scenario._setup import Setup, set_up
from ._folder import SUMMARY, chunk_files, read_chunk, read_json
from ._migration import migrate
from ._summary import PlanEntry, Summary

# A replay may differ by this many times the integration's tolerance, which is on relative position.
_REPLAY_ERRORS = 10


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """A finished study.

    Attributes:
        summary: What `result.json` holds, in SI units unless a key names another.
        folder: Where it is stored, or `None` if it was run without one.
    """

    summary: dict[str, Any]
    folder: Path | None
    _chunks: tuple[pa.Table, ...] = dataclasses.field(default=(), compare=False)

    @property
    def _fields(self) -> Summary:
        return Summary.from_json(self.summary)

    def __repr__(self) -> str:
        return as_text(blocks_of(self._fields))

    def _repr_html_(self) -> str:
        return as_html(blocks_of(self._fields))

    @property
    def plan(self) -> Plan | None:
        """The `Impulses`, `Burns` or `DragSwitches` that were flown, or `None` under feedback."""
        entry = self._fields.plan
        return None if entry.feedback else plan_from_entry(entry)

    @property
    def samples(self) -> pa.Table | None:
        """A row for each sample, or `None` with no dispersion. See `.to_pandas()`."""
        if (spread := self._fields.dispersion) is None:
            return None
        if self.folder is None:
            return pa.concat_tables(self._chunks)
        if migrate(read_json(self.folder / SUMMARY)) != self.summary:
            raise ValueError(f"{self.folder}: now holds a later run. Open it with study.load.")
        count, remedy = spread.samples, "Run the scenario into it again."
        tables = []
        for path in (path for indices, path in chunk_files(self.folder) if indices.start < count):
            try:
                tables.append(read_chunk(path))
            except OSError as error:
                raise ValueError(f"{path}: cannot be read ({error.strerror}).") from None
            if tables[-1] is None:
                raise ValueError(f"{path}: is damaged. {remedy}")
        table = pa.concat_tables(tables)[:count] if tables else None
        if table is None or not np.array_equal(table["sample"], np.arange(count)):
            raise ValueError(f"{self.folder}: some of the samples are missing. {remedy}")
        return table

    def replay(self, sample: int, times: Numbers, *, throw: bool = True) -> truth.Trajectory:
        """Fly one sample again alone.

        If the study has a `forces.extra`, this imports the module that the result names, and so
        runs its code. It warns first, unless that module is already loaded. Before you replay
        someone else's result, look at `summary["scenario"]["forces"]`.

        A gravity file or a space-weather file must still be where it was, and unchanged. There is a
        warning if the flight does not end where the stored sample did, as after a change of model.

        Args:
            sample: Its index, as in the `sample` column.
            times: (T,) seconds at which to save it.
            throw: Raise if it fails. Otherwise the status says so.

        Returns:
            Its trajectory, in m and m/s. Inertial states are in the summary's `frame`.
        """
        summary = self._fields
        if summary.dispersion is None:
            raise ValueError(
                "This study has no samples. Add a [dispersion] table and run it again."
            )
        _warn_of_import(summary)
        setup = _setup_of(summary)
        job = job_of(setup, restore_plan_or_loop(setup, summary.plan), None)
        options = {
            "sample": as_count(sample, "sample", 0),
            "seed": job.seed,
            "forces": job.forces,
            "navigation": job.navigation,
        }
        flight = job.problem, job.plan, job.errors
        found = dispersion.replay(*flight, times, throw=throw, **options)
        if options["sample"] < summary.dispersion.samples:
            # With as many times as were asked for, it compiles nothing more.
            ends = np.full(found.times.shape, summary.duration_s)
            again = dispersion.replay(*flight, ends, throw=False, **options)
            self._warn_unless_stored(options["sample"], np.asarray(again.deputies)[0, :3])
        return found

    def _stored_position(self, sample: int) -> np.ndarray | None:
        """`None` if its chunk is missing or damaged."""
        files = chunk_files(self.folder) if self.folder else []
        tables = self._chunks or [read_chunk(path) for indices, path in files if sample in indices]
        for table in filter(None, tables):
            if 0 <= (row := sample - table["sample"][0].as_py()) < len(table):
                return np.array([table[name][row].as_py() for name in STATE_COLUMNS[:3]], float)
        return None

    def _warn_unless_stored(self, sample: int, position: np.ndarray) -> None:
        stored, error = self._stored_position(sample), integration_error_of(self._fields)
        if stored is None:
            text = "is missing from the folder, so its replay cannot be checked."
        elif np.allclose(position, stored, rtol=0, atol=_REPLAY_ERRORS * error, equal_nan=True):
            return
        else:
            apart = float(np.linalg.norm(position - stored))
            how = "apart" if np.isnan(apart) else describe_length(apart, error)
            text = (
                f"now ends {how} from where jaxrel {self.summary['jaxrel_version']} left it, "
                "since a model has changed. Run the scenario again for samples that replay."
            )
        warnings.warn(f"Sample {sample} {text}", stacklevel=3)


def restore_plan_or_loop(setup: Setup, entry: PlanEntry) -> Plan | truth.Feedback:
    return loop_from_entry(setup, entry.feedback) if entry.feedback else plan_from_entry(entry)


def _warn_of_import(summary: Summary) -> None:
    extra = (summary.scenario.get("forces") or {}).get("extra")
    module = str(extra or "").partition(":")[0]
    if module and module not in sys.modules:
        warnings.warn(
            f"This result names {extra!r} as forces.extra, so replaying it imports {module!r} and "
            "runs its code. If you trust that module, import it first to silence this warning.",
            stacklevel=3,
        )


def _setup_of(summary: Summary) -> Setup:
    """From the stored numbers, so that no orbit file is needed. The forces' files are."""
    a, e, *angles = summary.chief_mean_elements
    keys = "a_km", "e", "i_deg", "raan_deg", "argp_deg", "mean_anomaly_deg"
    tables = summary.scenario | {
        "chief": dict(zip(keys, [a / 1e3, e, *np.degrees(angles).tolist()], strict=True)),
        "deputy": {"roe_m": summary.initial_roe_m},
        "target": {"roe_m": summary.target_roe_m, "duration_s": summary.duration_s},
    }
    setup = set_up(validate_scenario(tables), Path())
    for key, checksum in setup.force_files.checksums.items():
        if checksum != (summary.force_file_checksums or {}).get(key):
            raise ValueError(
                f"The file in {key} has changed since this study, so a sample would not fly as it "
                "did. Put the old file back, or run the scenario again."
            )
    return setup


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a folder that `run` wrote. The samples are read only when asked for.

    Args:
        folder: It holds `result.json`.

    Raises:
        ValueError: If that is missing, damaged or of a later format.
    """
    return Result(migrate(read_json(Path(folder) / SUMMARY)), Path(folder))
