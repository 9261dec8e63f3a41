"""`run`: plan a scenario or take up its stored plan, disperse it, and store the result."""

import contextlib
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ... import truth
from ..._cache import brief_work
from ..._core import SolverError, require_x64
from ...formats._internal import write_whole
from ...maneuvers._internal import Plan
from .._planning._earth_check import check_under_earth
from .._planning._nominal import Progress, fly_nominal, nominal_summary, plan_scenario
from .._planning._omitted import omitted_errors, omitted_forces
from .._planning._path import FlownPath
from .._planning._safety import approach_search, nominal_safety, require_measurable
from .._report._report import report
from .._report._verdict import conclude
from .._results._export import export, files_of
from .._results._folder import REPORT, Folder, InMemory, lock_folder
from .._results._record import record_of, require_same_study
from .._results._result import Result, restore_plan_or_loop
from .._results._summary import Planning, Summary
from .._scenario._constraints import cone_of, stops_of
from .._scenario._forces import is_checked_under_earth
from .._scenario._messages import cause_of, prefix_errors
from .._scenario._scenario import read_tables, validate_scenario
from .._scenario._setup import Setup, ending_at, set_up
from ._cluster import Executor
from ._job import Job, errors_of, job_of, trim_times
from ._judge import judge
from ._limits import thresholds_of
from ._navigation import filter_of
from ._rare import add_rare_risks
from ._spread import dispersion_entry, sampled_safety

Store = Folder | InMemory


def _ignore_progress(stage: str, done: int, total: int) -> None:
    pass


def _check_before_planning(setup: Setup) -> Setup:
    """Refuse now what would otherwise fail only after the planning."""
    stops_of(setup)
    cone_of(setup)
    filter_of(setup)
    if table := setup.scenario.dispersion:
        errors_of(table)
        trim_times(setup, table)
    if limits := setup.scenario.safety:
        require_measurable(setup, limits)
    return setup


def _run_nominal(
    given: Setup, store: Store, progress: Progress
) -> tuple[Summary, Setup, Plan | truth.Feedback, FlownPath]:
    """A resumed study keeps its plan to the last bit, even on another machine."""
    if store.record:
        planning = Planning.from_json(store.record["planned"])
    else:
        planning = plan_scenario(given, progress)
    setup = ending_at(given, planning.guidance.least_duration_s)
    plan = restore_plan_or_loop(setup, planning.plan)
    path = fly_nominal(setup, plan, progress)
    with brief_work():
        summary = nominal_summary(setup, planning, path.end)
        summary.omitted_forces = omitted_forces(setup, plan)
    if is_checked_under_earth(summary.scenario):
        progress("Checking under the full model", 0, 1)
        check_under_earth(setup, plan, summary)
        progress("Checking under the full model", 1, 1)
    if limits := setup.scenario.safety:
        progress("Checking safety", 0, 1)
        summary.safety = nominal_safety(setup, limits, plan)
        progress("Checking safety", 1, 1)
    if not store.record:
        store.begin(record_of(given, planning.model_dump(), files_of(setup, plan)))
    return summary, setup, plan, path


def _disperse(job: Job, samples: int, store: Store, executor: Executor, progress: Progress) -> None:
    finished, damaged = store.finished_chunks()
    if damaged:
        progress("Discarding damaged chunks", damaged, damaged)
    done = sum(map(len, finished))
    progress("Dispersing", done, samples)
    tables, writing = executor.tables(job, samples, finished), None

    def report_once_stored() -> None:
        if writing:
            writing.result()
            progress("Dispersing", done, samples)

    # A chunk is written while the next is flown. An interruption still waits for the writer.
    with contextlib.closing(tables), ThreadPoolExecutor(1) as writer:
        for indices, table in tables:
            report_once_stored()
            writing = writer.submit(store.add, indices, table)
            done += len(indices)
    report_once_stored()


def _add_samples(
    summary: Summary,
    setup: Setup,
    plan: Plan | truth.Feedback,
    store: Store,
    executor: Executor,
    progress: Progress,
) -> Job:
    table, limits = setup.scenario.dispersion, setup.scenario.safety
    assert table is not None
    job = job_of(setup, plan, approach_search(setup))
    _disperse(job, table.samples, store, executor, progress)
    progress("Statistics", 0, 1)
    summary.dispersion, warnings = dispersion_entry(job, table.samples, store.chunks)
    summary.warnings += warnings
    progress("Statistics", 1, 1)
    if limits and (entry := summary.safety):
        thresholds = thresholds_of(
            limits, entry, summary.earth_check and summary.earth_check.safety
        )
        entry.samples = sampled_safety(job, thresholds, summary.dispersion, store.chunks)
        summary.warnings += add_rare_risks(job, limits, thresholds, entry.samples, progress)
    return job


def _write_files(
    summary: Summary,
    setup: Setup,
    plan: Plan | truth.Feedback,
    path: FlownPath,
    job: Job | None,
    folder: Folder,
    progress: Progress,
) -> None:
    from .._report._figures import pictures  # matplotlib takes a second to load

    progress("Reporting", 0, 1)
    with brief_work():
        summary.warnings += export(folder.path, setup, plan, path)
        figures = pictures(setup, plan, path, summary, next(folder.chunks(), None), job)
        write_whole(folder.path / REPORT, report(summary, figures, path.least_distance()))
    progress("Reporting", 1, 1)


def run(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    samples: int | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a scenario. Plan, refine, fly and disperse it, and store the result.

    Args:
        scenario: A TOML file, or its tables as a mapping. Paths in a file are relative to it, and
            those in a mapping to the current folder.
        out: The folder to write, or `None` to keep the result in memory. If it holds this study,
            finished or not, only the samples that it lacks are flown. If it holds another, or a
            run is using it, it is refused.
        samples: Replaces `dispersion.samples`.
        seed: Replaces `dispersion.seed`.
        overwrite: Replace any study in `out`, once the new plan has flown. Other files stay.
        scheduler: The address of a Dask scheduler, whose workers fly the samples.
        workers: In its place, start a local Dask cluster of this many processes. A script that
            does so needs the usual `if __name__ == "__main__":`.
        progress: Called with a stage's name, the steps done, and the total.

    Returns:
        The finished study. A miss or a broken limit is in its summary, and is not an error.

    Raises:
        ValueError: For bad input, naming the key or line and the remedy, or for a folder or cluster
            that cannot be used.
    """
    require_x64()
    executor, progress = Executor(scheduler, workers), progress or _ignore_progress
    executor.check()
    if isinstance(scenario, Mapping):
        tables, name, folder = scenario, "scenario", Path()
    else:
        tables, name, folder = read_tables(Path(scenario)), str(scenario), Path(scenario).parent
    with prefix_errors(name), brief_work():
        setup = _check_before_planning(
            set_up(validate_scenario(tables, samples=samples, seed=seed), folder)
        )

    with (
        contextlib.nullcontext(InMemory())
        if out is None
        else lock_folder(Path(out), overwrite) as store
    ):
        if isinstance(store, Folder):
            store.require_not_input(setup.scenario.chief.file, setup.scenario.deputy.file)
            if store.record:
                require_same_study(setup, store, store.record)
        with prefix_errors(name):
            summary, setup, plan, path = _run_nominal(setup, store, progress)
        job = None
        if setup.scenario.dispersion:
            job = _add_samples(summary, setup, plan, store, executor, progress)
        if (limits := setup.scenario.safety) and (entry := summary.safety):
            judge(limits, entry, summary.earth_check and summary.earth_check.safety)
            entry.cautions += omitted_errors(setup)
            summary.warnings += entry.cautions + entry.doubts
        conclude(summary)
        if isinstance(store, Folder):
            try:
                _write_files(summary, setup, plan, path, job, store, progress)
            except (ValueError, SolverError) as error:
                if isinstance(error.__cause__, OSError):
                    # `locked` gives the remedy for a folder that cannot be written.
                    raise error.__cause__ from None
                # The numbers are worth more than their pictures.
                cause = cause_of(error)
                summary.warnings.append(f"The report and the exports are incomplete: {cause}")
        stored = summary.model_dump()
        store.publish(stored)
    return Result(stored, None, tuple(store.chunks())) if out is None else Result(stored, Path(out))
