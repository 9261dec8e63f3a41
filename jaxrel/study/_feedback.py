"""The feedback methods: build the loop that a scenario asks for, and tune it."""

from typing import Any

import numpy as np

from .. import control, guidance, orbits, refine, truth
from ..guidance._bound import simple_bound
from ..guidance._linear import linearised
from ..guidance._problem import NEAR_CIRCULAR
from ._methods import acceleration_of
from ._setup import Setup, blaming, duration_key

# No mean element is off by more than this many times the error in position, or in velocity over n.
_ELEMENTS_PER_ERROR = 8
# A warning is due at this many times the impulsive cost, and this many m/s more.
_WASTEFUL, _NEGLIGIBLE = 10, 1e-3


def _mean_motion(setup: Setup) -> float:
    return float(orbits.mean_motion(setup.problem.chief[0], setup.problem.body))


def loop_of(setup: Setup) -> truth.Feedback:
    problem, table, actuator = setup.problem, setup.scenario.guidance, setup.scenario.actuator
    if table.method == "lroe_feedback" and problem.chief[1] >= NEAR_CIRCULAR:
        raise ValueError(
            f"chief and guidance.method: LROE feedback needs a near-circular chief, with e below "
            f'{NEAR_CIRCULAR}. Use method = "euler_feedback", which serves any ellipse.'
        )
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


def tuned(setup: Setup, loop: truth.Feedback) -> truth.Feedback:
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
    if delta_v > _WASTEFUL * float(simple_bound(linearised(setup.problem))) + _NEGLIGIBLE:
        least = float(guidance.optimal(setup.problem, throw=False).plan.total_delta_v)
        if delta_v > _WASTEFUL * least + _NEGLIGIBLE:
            warnings.append(
                f"Feedback spent {delta_v:.3g} m/s, where impulses need about {least:.3g}. A "
                "target that drifts, by its da or by unequal drag, is far away early on: set a "
                "later start_s. A long sample_period_s also wastes fuel."
            )
    return warnings


def stored_loop(loop: truth.Feedback, delta_v: float) -> dict[str, Any]:
    law = loop.law
    assert isinstance(law, control.LroeFeedback | control.EulerFeedback)
    entry = {
        "gains": np.asarray(law.gains).tolist(),
        "start_s": float(loop.start),
        "target_state": np.asarray(law.target_state).tolist(),
    }
    return {"total_delta_v_m_s": delta_v, "impulses": [], "feedback": entry}
