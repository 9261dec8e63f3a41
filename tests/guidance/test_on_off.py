import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxrel import SolverError, Status, guidance, models, refine
from tests.support import KEPLER, MU, assert_gradient, elements, period, scipy_ends

ORBIT, N = period(7e6), (MU / 7e6**3) ** 0.5
START = np.array([20.0, -2000, 80, -50, 0, 0])


def problem_of(initial=START, orbits_long=10.3, e=0.001, **options):
    options = {"in_plane": True} | options
    return guidance.Reconfiguration(
        elements(e=e), initial, np.zeros(6), orbits_long * ORBIT, **options
    )


def on_off(problem, level=1e-5):
    return guidance.on_off(problem, level, max_orbits=16, throw=False)


def firings(plan):
    used = np.asarray(plan.accelerations[:, 1]) != 0
    starts = np.asarray(plan.starts)[used]
    return starts, starts + np.asarray(plan.durations)[used]


def scipy_miss(problem, plan):
    return np.abs(problem.measure(*scipy_ends(problem, plan)) - problem.target)[:4]


def highs_delta_v(problem, level):
    """The same programme, from Gauss's equations for a circle. `None` if it has no solution."""
    duration, count = float(problem.duration), 24 * int(np.ceil(problem.duration / ORBIT))
    margin = min(ORBIT / 4, duration / 10)
    width = (duration - 2 * margin) / count
    times = margin + width * (np.arange(count) + 0.5)
    u = problem.chief[4] + problem.chief[5] + N * times
    effects = np.array([2 + 0 * u, -3 * N * (duration - times), 2 * np.cos(u), 2 * np.sin(u)]) / N
    change = -np.asarray(models.roe_stm(problem.chief, duration, KEPLER) @ problem.initial)[:4]
    prices = np.tile(1.3 - 0.3 * np.linspace(-1, 1, count) ** 2, 2)
    found = linprog(
        prices, A_eq=np.hstack([effects, -effects]), b_eq=change / (level * width), bounds=(0, 1)
    )
    return found.x.sum() * level * width if found.success else None


def test_it_finds_what_highs_finds_and_fails_where_that_does():
    random, solved = np.random.default_rng(0), 0
    for _ in range(40):
        initial = random.normal(size=6) * [30, 3000, 100, 100, 0, 0] * (random.random(6) < 0.7)
        problem = problem_of(initial, random.uniform(0.5, 16), e=0, body=KEPLER)
        level = 10 ** random.uniform(-6, -3)
        ours, theirs = on_off(problem, level), highs_delta_v(problem, level)
        assert ours.status == (Status.burns_do_not_fit if theirs is None else Status.successful)
        if theirs is not None:
            assert ours.plan.total_delta_v == pytest.approx(theirs, rel=1e-5)
            solved += 1
    assert 20 < solved < 40


@pytest.mark.solves("guidance.on_off")
def test_the_firings_are_at_one_level_and_nearly_arrive():
    plan = on_off(problem_of()).plan
    starts, ends = firings(plan)
    assert np.all(np.abs(plan.accelerations[: len(starts)]) == np.array([[0, 1e-5, 0]]))
    assert np.all(starts[1:] >= ends[:-1]) and starts[0] >= ORBIT / 4 - 1e-6
    # Left alone, it would miss by 20 m of δa, 4 km along track, and 94 m of δe.
    np.testing.assert_array_less(scipy_miss(problem_of(), plan), [0.5, 30, 3, 3])


def test_it_costs_little_more_than_impulses():
    problem = problem_of([-40, -400, 0, 0, 0, 0], axes="t")
    least = guidance.optimal(problem, max_orbits=32).plan.total_delta_v
    assert least <= on_off(problem, 1e-4).plan.total_delta_v <= 1.3 * least


def test_no_firing_touches_a_window():
    starts, ends = firings(on_off(problem_of()).plan)
    opens, closes = starts[0] + 100, ends[0] + 2000
    problem = problem_of(forbidden=[[opens, closes]])
    plan = on_off(problem).plan
    starts, ends = firings(plan)
    assert np.all((ends <= opens) | (starts >= closes))
    np.testing.assert_array_less(scipy_miss(problem, plan), [0.5, 30, 3, 3])


@pytest.mark.parametrize("orbits_long", [0.0, 10.3])
def test_no_change_leaves_two_empty_firings_for_refinement(orbits_long):
    plan = on_off(problem_of(np.zeros(6), orbits_long)).plan
    assert plan.total_delta_v == 0 and firings(plan)[0].tolist() == [0, orbits_long * ORBIT]


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"orbits_long": 0.0}, Status.burns_do_not_fit),
        ({"forbidden": [[-1, 1e9]]}, Status.burns_do_not_fit),
        ({"orbits_long": 16.1}, Status.too_long),
        ({"e": 0.02}, Status.not_circular),
        ({"limits": guidance.BurnLimits(1e-3, 1, 40)}, Status.over_limits),
    ],
)
def test_failures(options, status):
    found = on_off(problem_of(**options))
    assert found.status == status and np.isnan(found.plan.starts).all()


def test_bad_input():
    with pytest.raises(SolverError, match="Raise the thrust"):
        guidance.on_off(problem_of(), 1e-9, max_orbits=16)
    with pytest.raises(ValueError, match="`acceleration` must be"):
        on_off(problem_of(), -1e-5)
    for options in ({"in_plane": False}, {"axes": "rn"}):
        with pytest.raises(ValueError, match='in_plane=True, and "t"'):
            on_off(problem_of(**options))


def test_other_numbers_compile_nothing(compilations):
    on_off(problem_of())
    compilations.clear()
    on_off(problem_of(2 * START, 7.7), 3e-5)
    assert compilations == []


@pytest.mark.ci
def test_under_jit_vmap_and_grad_where_a_failure_has_no_derivative():
    def outcome(x):
        problem = problem_of(START + jnp.pad(x[:3], (0, 3)), 10.3 + x[3])
        found = on_off(problem, 1e-5 + x[4])
        value = 1e5 * found.plan.total_delta_v + found.plan.starts[1] + found.plan.durations[0]
        return jnp.where(found.ok, value, 0.0)

    compiled = jax.jit(outcome)
    value = assert_gradient(compiled, np.zeros(5), [1e-3, 1e-1, 1e-2, 1e-5, 1e-10], 1e-4)
    assert value == pytest.approx(float(outcome(np.zeros(5))), rel=1e-9) and value > 0
    too_weak = np.tile([0, 0, 0, 0, -0.999e-5], (11, 1))
    assert not np.any(jax.vmap(jax.value_and_grad(compiled))(too_weak)[1])


@pytest.mark.slow
def test_refinement_takes_the_plan_with_its_unused_slots_to_a_centimetre():
    refined = refine.arcs(problem_of(), on_off(problem_of()).plan, objective="nearest")
    assert scipy_miss(problem_of(), refined.plan).max() < 0.01
