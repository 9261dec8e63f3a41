"""Go through a study with a stand-in plan, only so that its programs are compiled and stored."""

from pathlib import Path

from .._cache import brief_work
from ..maneuvers import Impulses
from ._folder import InMemory
from ._job import fly_chunk, job_of
from ._nominal import plan_scenario
from ._result import restore_plan_or_loop
from ._run import ignore_progress, run_nominal
from ._safety import approach_search
from ._scenario import read_tables, validate_scenario
from ._schema import KEEPING
from ._setup import Setup, ending_at, set_up
from ._spread import dispersion_entry

# A batch has the same shape however few of its samples are wanted.
_SAMPLES = 2


def _disperse(setup: Setup) -> None:
    plan = Impulses([], [])
    # The samples of station keeping find their own burns.
    if setup.scenario.guidance.method != KEEPING:
        planning = plan_scenario(setup, ignore_progress)
        setup = ending_at(setup, planning.guidance.least_duration_s)
        plan = restore_plan_or_loop(setup, planning.plan)
    job = job_of(setup, plan, approach_search(setup))
    chunk = fly_chunk(job, range(_SAMPLES))
    dispersion_entry(job, _SAMPLES, lambda: iter([chunk]))


def rehearse(file: Path, samples: int | None) -> None:
    """The unrefined plan usually has the shapes of the refined one, and takes a moment to find.

    The samples come first, since the real run gets to them last. Nothing is written but programs.
    """
    scenario = validate_scenario(read_tables(file), samples=samples, seed=None)
    guidance = scenario.guidance.model_copy(update={"refine": False})
    with brief_work():
        setup = set_up(scenario.model_copy(update={"guidance": guidance}), file.parent)
    if scenario.dispersion:
        _disperse(setup)
    summary, setup, plan, path = run_nominal(setup, InMemory(), ignore_progress)
    from ._figures import pictures  # matplotlib takes a second to load

    with brief_work():
        list(pictures(setup, plan, path, summary, None, None))
