"""Fly a plan or law once under the full Earth model, to judge what a lesser model leaves out."""

from typing import Any

import numpy as np

from ... import relative, truth
from ..._cache import brief_work
from ...guidance._internal import required_mask
from ...maneuvers._internal import Plan
from ...truth._internal import as_keyword
from .._results._summary import EarthCheckEntry, Summary
from .._scenario._forces import forces_of, full_earth_model
from .._scenario._messages import cause_of, collect_warnings
from .._scenario._setup import Setup, is_short
from .._scenario._shapes import pad_slots
from ._safety import nominal_safety


def _fly(setup: Setup, plan: Plan | truth.Feedback, summary: Summary) -> EarthCheckEntry:
    problem, epoch = setup.problem, setup.scenario.epoch
    # A warning about the check's own forces would be taken for one about the study's.
    with collect_warnings():
        forces = forces_of(*full_earth_model(setup.scenario.forces, setup.force_files), epoch)
    starts, end = problem.initial_states(), problem.duration[None]
    with brief_work(is_short(setup)):
        flight = truth.propagate(*starts, end, forces, **as_keyword(pad_slots(plan)))
    ends = np.asarray(flight.chief)[0], np.asarray(flight.deputies)[0]
    miss = np.asarray(problem.miss(*ends))
    nominal: Any = relative.state_to_rtn(summary.final.chief_state, summary.final.deputy_state)
    moved = np.asarray(flight.rtn)[0, :3] - np.asarray(nominal)[:3]
    if not np.isfinite([*miss, *moved]).all():
        raise ValueError("Its end has no mean elements.")
    limits = setup.scenario.safety
    return EarthCheckEntry(
        miss_roe_m=miss.tolist(),
        shift_roe_m=(miss - summary.miss_roe_m).tolist(),
        shift_rtn_m=moved.tolist(),
        safety=limits and nominal_safety(setup._replace(forces=forces), limits, plan),
    )


def _remedy(setup: Setup) -> str:
    if (table := setup.scenario.forces).is_real_earth:
        keys = "gravity_file, " * bool(table.gravity_file) + "gravity_degree, solid_tides, sun"
        return f"To plan for it, leave {keys} and moon at their defaults."
    return 'To plan for it, set model = "earth" in [forces], with no zonal_degree or j2.'


def check_under_earth(setup: Setup, plan: Plan | truth.Feedback, summary: Summary) -> None:
    """Add it to the summary, whose target it also judges. A failure leaves the study not shown."""
    try:
        entry = summary.earth_check = _fly(setup, plan, summary)
    except Exception as error:
        summary.warnings.append(
            "The flight under the full Earth model failed, so the result is not checked: "
            f"{cause_of(error)} forces.earth_check = false leaves that flight out."
        )
        return
    tolerance = setup.scenario.target.tolerance_m
    miss = np.abs(required_mask(setup.problem) * np.array(entry.miss_roe_m)).max()
    if summary.target_met and tolerance and miss > tolerance:
        summary.target_met = False
        summary.warnings.append(f"The plan misses under the full Earth model. {_remedy(setup)}")
