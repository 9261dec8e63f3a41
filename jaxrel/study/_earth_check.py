"""Fly a plan or law once under the full Earth model, to show what a lesser model leaves out."""

from typing import Any

import numpy as np

from .. import relative, truth
from ..guidance._internal import required_mask
from ..maneuvers._internal import Plan
from ..truth._internal import as_keyword
from ._forces import forces_of, full_earth_model, is_lesser_earth_model
from ._lengths import describe_length, integration_error_of
from ._messages import collect_warnings, in_scenario_terms
from ._schema import KEEPING
from ._setup import Setup
from ._shapes import pad_slots
from ._summary import EarthCheckEntry, Summary


def wants_earth_check(setup: Setup) -> bool:
    scenario = setup.scenario
    lesser = is_lesser_earth_model(scenario.forces.model_dump())
    # Station keeping would answer other forces with other burns, so its plan shows nothing.
    wanted = scenario.forces.earth_check is not False and scenario.guidance.method != KEEPING
    return lesser and scenario.epoch is not None and wanted


def _fly(setup: Setup, plan: Plan | truth.Feedback, summary: Summary) -> EarthCheckEntry:
    problem, epoch = setup.problem, setup.scenario.epoch
    # A warning about the check's own forces would be taken for one about the study's.
    with collect_warnings():
        forces = forces_of(*full_earth_model(setup.scenario.forces, setup.force_files), epoch)
    starts, end = problem.initial_states(), problem.duration[None]
    flight = truth.propagate(*starts, end, forces, **as_keyword(pad_slots(plan)))
    ends = np.asarray(flight.chief)[0], np.asarray(flight.deputies)[0]
    miss = np.asarray(problem.measure(*ends)) - problem.target
    nominal: Any = relative.state_to_rtn(summary.final.chief_state, summary.final.deputy_state)
    moved = np.asarray(flight.rtn)[0, :3] - np.asarray(nominal)[:3]
    if not np.isfinite([*miss, *moved]).all():
        raise ValueError("Its end has no mean elements.")
    return EarthCheckEntry(
        miss_roe_m=miss.tolist(),
        shift_roe_m=(miss - summary.miss_roe_m).tolist(),
        shift_rtn_m=moved.tolist(),
    )


def _remedy(setup: Setup) -> str:
    if (table := setup.scenario.forces).model:
        keys = "gravity_file, " * bool(table.gravity_file) + "gravity_degree, solid_tides, sun"
        return f"To plan for it, leave {keys} and moon at their defaults."
    return 'To plan for it, set model = "earth" in [forces].'


def check_under_earth(
    setup: Setup, plan: Plan | truth.Feedback, summary: Summary
) -> tuple[EarthCheckEntry | None, list[str]]:
    """The entry, and any warning. The study stands without the check, so this never raises."""
    try:
        entry = _fly(setup, plan, summary)
    except Exception as error:
        cause = in_scenario_terms(str(error).partition("\n")[0] or type(error).__name__)
        return None, [
            f"The flight under the full Earth model failed, so the result is not checked: {cause} "
            "forces.earth_check = false leaves that flight out."
        ]
    tolerance, error = setup.scenario.target.tolerance_m, integration_error_of(summary)
    shift, miss = (
        float(np.abs(required_mask(setup.problem) * np.array(each)).max())
        for each in (entry.shift_roe_m, entry.miss_roe_m)
    )
    if tolerance is None or shift < error:
        return entry, []
    if shift > tolerance:
        outcome = "which is over"
    elif summary.target_met and miss > tolerance:
        outcome = "which takes it outside"
    else:
        return entry, []
    return entry, [
        f"Under the full Earth model the end moves by {describe_length(shift, error)}, {outcome} "
        f"the tolerance of {tolerance:g} m. {_remedy(setup)}"
    ]
