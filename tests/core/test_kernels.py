"""Under `jit` with `throw=False`, every solver is one program that a GPU or the cache can hold."""

import jax
import numpy as np
import pytest

from jaxrel import control, dispersion, guidance, models, orbits, refine, relative, safety, truth
from jaxrel.maneuvers import Impulses
from tests.support import generic_problem

PLAN = Impulses([1000, 9000, 15000, 25000], np.full((4, 3), 0.01))
QUIET = {"throw": False}
MANY = np.ones((2**15, 1))
CALLS = {
    "element maps": lambda p: relative.state_to_roe(
        orbits.elements_to_state(orbits.mean_to_osculating(p.chief)), p.initial_states()[1]
    ),
    "many states to RTN": lambda p: relative.state_to_rtn(
        *(MANY * state[None] for state in p.initial_states())
    ),
    "STMs": lambda p: (
        models.hcw_stm(1e-3, p.duration),
        models.roe_stm(p.chief, p.duration),
        models.yamanaka_ankersen_stm(p.chief, p.duration),
    ),
    "float32": lambda p: truth.propagate(
        *p.initial_states(), [p.duration], plan=PLAN, solver=truth.Float32Differences(), **QUIET
    ),
    "propagate": lambda p: truth.propagate(*p.initial_states(), [p.duration], plan=PLAN, **QUIET),
    "from_rtn": lambda p: guidance.Reconfiguration.from_rtn(
        p.chief, p.initial / 1e3, np.zeros(6), p.duration
    ),
    "closed_form": lambda p: guidance.closed_form(p, **QUIET),
    "optimal": lambda p: guidance.optimal(p, **QUIET),
    "optimal_by_duration": lambda p: guidance.optimal_by_duration(p, [p.duration], **QUIET),
    "optimality": lambda p: guidance.optimality(p, PLAN, **QUIET),
    "primer_vector": lambda p: guidance.primer_vector(p, PLAN, p.duration, **QUIET),
    "improve": lambda p: guidance.improve(p, PLAN, **QUIET),
    "staged": lambda p: guidance.staged(p, **QUIET),
    "through_waypoints": lambda p: guidance.through_waypoints(
        p, [p.duration / 2], [p.target], **QUIET
    ),
    "keep_formation": lambda p: guidance.keep_formation(p, np.ones(6), cycles=2, **QUIET),
    "on_off": lambda p: guidance.on_off(
        guidance.Reconfiguration(p.chief, p.initial, p.target, p.duration, in_plane=True),
        1e-5,
        **QUIET,
    ),
    "refine": lambda p: refine.impulses(p, PLAN, **QUIET),
    "input_shaping": lambda p: guidance.input_shaping(p.initial, 1e-3, 1e-5, 0, ellipse=9, **QUIET),
    "integrate_relative": lambda p: models.integrate_relative(
        p.initial_states()[0], p.initial / 1e3, [p.duration], **QUIET
    ),
    "thrust_arcs": lambda p: models.thrust_arcs(p.initial, 7e6, PLAN.delta_vs, PLAN.times),
    "refine.arcs": lambda p: refine.arcs(
        p, guidance.finite_burns(p, PLAN, 1.0, **QUIET).plan, **QUIET
    ),
    "feedback": lambda p: truth.propagate(
        *p.initial_states(),
        [p.duration],
        control=control.EulerFeedback(control.natural_target(p)),
        **QUIET,
    ),
    "refine.gains": lambda p: refine.gains(
        *p.initial_states(), control.LroeFeedback(1e-3, target_lroe=p.target), p.duration, **QUIET
    ),
    "monte_carlo": lambda p: dispersion.monte_carlo(
        *(p, dispersion.Replanning(PLAN), dispersion.Errors(1)),
        samples=9,
        seed=0,
        keep_out=safety.KeepOut([1, 2, 3]),
        free_drift=True,
    ),
}
QUICK = ("closed_form", "monte_carlo", "feedback")


def cuda_program(function, argument):
    return jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_lowers_for_cuda_with_no_host_callback(name):
    program = cuda_program(CALLS[name], generic_problem())
    assert "callback" not in program and "xla_cpu" not in program


def test_the_check_sees_the_callback_that_throw_adds():
    throwing = jax.jit(lambda problem: guidance.two_impulse(problem))
    assert "callback" in throwing.lower(generic_problem()).as_text()
