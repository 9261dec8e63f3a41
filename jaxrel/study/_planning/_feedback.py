"""The feedback methods: build the loop that a scenario asks for, and tune it."""

from typing import Any

import numpy as np

from ... import control, guidance, orbits, refine, truth
from ...guidance._internal import NEAR_CIRCULAR, linearise, simple_bound
from .._results._summary import FeedbackEntry, PlanEntry
from .._scenario._messages import prefix_errors
from .._scenario._setup import Setup, duration_key
from ._methods import acceleration_of

# No mean element is off by more than this many times the error in position, or in velocity over n.
# In HCW motion the worst is δa = 4 x + 2 ẏ / n, which gives 6. The rest allows for eccentricity.
_ELEMENTS_PER_ERROR = 8
# A loop gets a warning if it spends this many times the impulsive cost, plus this many m/s.
_WASTEFUL, _NEGLIGIBLE = 10, 1e-3


def _mean_motion(setup: Setup) -> float:
    return float(orbits.mean_motion(setup.problem.chief[0], setup.problem.body))


def _law(setup: Setup, target: Any, gains: Any) -> control.LroeFeedback | control.EulerFeedback:
    table = setup.scenario.guidance
    given = {"gains": gains, "reset_orbits": table.reset_orbits}
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if table.method == "lroe_feedback":
        return control.LroeFeedback(_mean_motion(setup), target_state=target, **options)
    return control.EulerFeedback(target, body=setup.problem.body, **options)


def _close_loop(setup: Setup, law: truth.AbstractLaw, start: float) -> truth.Feedback:
    table, actuator = setup.scenario.guidance, setup.scenario.actuator
    return truth.Feedback(
        law,
        start=start,
        sample_period=table.sample_period_s,
        max_acceleration=actuator and acceleration_of(actuator)[1],
        dead_band=table.dead_band_m_s2 or 0.0,
    )


def build_loop(setup: Setup) -> truth.Feedback:
    problem, table = setup.problem, setup.scenario.guidance
    if table.method == "lroe_feedback" and problem.chief[1] >= NEAR_CIRCULAR:
        raise ValueError(
            f"chief and guidance.method: LROE feedback needs a near-circular chief, with e below "
            f'{NEAR_CIRCULAR}. Use method = "euler_feedback", which serves any ellipse.'
        )
    with prefix_errors(f"target and {duration_key(setup.scenario)}"):
        target = control.natural_target(problem, setup.forces)
    start = table.start_s
    with prefix_errors("guidance.gains"):
        law = _law(setup, target, table.gains)
        if start is None and table.method == "euler_feedback":
            deputy = problem.initial_states()[1]
            best = float(control.least_effort_start(deputy, target, law.gains, problem.body))
            start = best if best < problem.duration / 2 else 0.0
    if (start or 0.0) >= problem.duration:
        raise ValueError("guidance.start_s is after the flight ends. Start earlier, or fly longer.")
    return _close_loop(setup, law, start or 0.0)


def tune_loop(setup: Setup, loop: truth.Feedback) -> truth.Feedback:
    """The cheapest loop found that meets the tolerance, or else the nearest."""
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
    return tuning.control


def loop_warnings(setup: Setup, delta_v: float, missed: bool) -> list[str]:
    warnings = []
    if missed:
        limit = ", or allow the actuator more thrust" * bool(setup.scenario.actuator)
        warnings.append(
            f"The loop has not converged. Lengthen the duration, change the gains{limit}."
        )
    if delta_v > _WASTEFUL * float(simple_bound(linearise(setup.problem))) + _NEGLIGIBLE:
        least = float(guidance.optimal(setup.problem, throw=False).plan.total_delta_v)
        if delta_v > _WASTEFUL * least + _NEGLIGIBLE:
            warnings.append(
                f"Feedback spent {delta_v:.3g} m/s, where impulses need about {least:.3g}. A "
                "target that drifts, by its da or by unequal drag, is far away early on: set a "
                "later start_s. A long sample_period_s also wastes fuel."
            )
    return warnings


def loop_to_entry(loop: truth.Feedback) -> PlanEntry:
    law = loop.law
    assert isinstance(law, control.LroeFeedback | control.EulerFeedback)
    feedback = FeedbackEntry(
        gains=np.asarray(law.gains).tolist(),
        start_s=float(loop.start),
        target_state=np.asarray(law.target_state).tolist(),
    )
    return PlanEntry(feedback=feedback)


def loop_from_entry(setup: Setup, entry: FeedbackEntry) -> truth.Feedback:
    law = _law(setup, np.array(entry.target_state), np.array(entry.gains))
    return _close_loop(setup, law, entry.start_s)
