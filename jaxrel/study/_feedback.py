"""The feedback methods: build the loop that a scenario asks for, and tune it."""

from typing import Any

import numpy as np

from .. import control, orbits, refine, truth
from ._methods import acceleration_of
from ._setup import Setup, blaming, duration_key, in_scenario_terms

# No mean element is off by more than this many times the error in position, or in velocity over n.
_ELEMENTS_PER_ERROR = 8


def _mean_motion(setup: Setup) -> float:
    return float(orbits.mean_motion(setup.problem.chief[0], setup.problem.body))


def loop_of(setup: Setup) -> truth.Feedback:
    problem, table, actuator = setup.problem, setup.scenario.guidance, setup.scenario.actuator
    with blaming(f"target and {duration_key(setup.scenario)}"):
        target = control.natural_target(problem, setup.forces)
    options: dict[str, Any] = {
        key: getattr(table, key) for key in table.given("gains", "reset_orbits")
    }
    start = table.start_s
    with blaming("guidance.gains"):
        if table.method == "lroe_feedback":
            law = control.LroeFeedback(_mean_motion(setup), target_state=target, **options)
        else:
            law = control.EulerFeedback(target, body=problem.body, **options)
            if start is None:
                deputy = problem.initial_states()[1]
                best = float(control.least_effort_start(deputy, target, law.gains, problem.body))
                start = best if best < problem.duration / 2 else 0.0
    if (start or 0.0) >= problem.duration:
        raise ValueError("guidance.start_s is after the flight ends. Start earlier, or fly longer.")
    return truth.Feedback(
        law,
        start=start or 0.0,
        sample_period=table.sample_period_s,
        max_acceleration=actuator and acceleration_of(actuator)[1],
        dead_band=table.dead_band_m_s2 or 0.0,
    )


def tuned(setup: Setup, loop: truth.Feedback) -> tuple[truth.Feedback, list[str]]:
    """The cheapest loop found that meets the tolerance, and any warnings."""
    problem, bound = setup.problem, (setup.scenario.target.tolerance_m or 1.0) / _ELEMENTS_PER_ERROR
    starts = problem.initial_states()
    tuning = refine.gains(
        *starts,
        loop,
        problem.duration,
        setup.forces,
        position_tolerance=bound,
        velocity_tolerance=bound * _mean_motion(setup),
        throw=False,
    )
    return tuning.control, [in_scenario_terms(tuning.message)] if tuning.message else []


def stored_loop(loop: truth.Feedback, delta_v: float) -> dict[str, Any]:
    law = loop.law
    assert isinstance(law, control.LroeFeedback | control.EulerFeedback)
    entry = {
        "gains": np.asarray(law.gains).tolist(),
        "start_s": float(loop.start),
        "target_state": np.asarray(law.target_state).tolist(),
    }
    return {"total_delta_v_m_s": delta_v, "impulses": [], "feedback": entry}
