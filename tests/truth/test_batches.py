"""Many deputies, failures, and compilation."""

import pickle

import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, relative, truth
from jaxrel.maneuvers import Impulses
from tests.support import KEPLER, elements, scipy_flight, textbook_state

CHIEF = textbook_state(elements())
_RNG = np.random.default_rng(0)
DEPUTIES = np.asarray(
    relative.rtn_to_state(CHIEF, _RNG.normal(size=(1000, 6)) * np.repeat([100, 0.1], 3))
)
TIMES, DELTA_VS = _RNG.uniform(0, 9000, (1000, 1)), _RNG.normal(size=(1000, 1, 3)) * 0.1
BAD = 417


def fly(deputies=DEPUTIES, times=TIMES, delta_vs=DELTA_VS, **options):
    return truth.propagate(
        CHIEF, deputies, [4000, 12000], plan=Impulses(times, delta_vs), **options
    )


def with_bad(array, value):
    array = array.copy()
    array[BAD] = value
    return array


def test_each_deputy_flies_its_own_plan():
    flight = fly()
    assert flight.deputies.shape == flight.rtn.shape == (1000, 2, 6)
    for k in (0, 255, 999):
        theirs = scipy_flight(DEPUTIES[k], [4000, 12000], [(TIMES[k, 0], DELTA_VS[k, 0])])
        assert_allclose(flight.deputies[k], theirs, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"delta_vs": with_bad(DELTA_VS, [0, -900, 0])}, Status.hit_surface),
        ({"delta_vs": with_bad(DELTA_VS, [0, -185, 0])}, Status.hit_surface),
        ({"delta_vs": with_bad(DELTA_VS, [0, -7000, 0])}, Status.hit_surface),
        ({"deputies": with_bad(DEPUTIES, CHIEF * [1, 1, 1, 0.9, 0.9, 0.9])}, Status.hit_surface),
        ({"deputies": with_bad(DEPUTIES, np.nan)}, Status.invalid_input),
        ({"times": with_bad(TIMES, -1)}, Status.negative_time),
    ],
)
def test_one_failure_in_a_thousand_spoils_no_other(changes, reason):
    flight, others = fly(**changes, throw=False), np.arange(1000) != BAD
    np.testing.assert_array_equal(flight.ok, others)
    assert (flight.status == reason)[BAD]
    assert f"1 of 1000 failed, first at index {BAD}: {Status[reason]}" == flight.message
    assert np.isnan(flight.deputies[BAD]).all() and np.isnan(flight.rtn[BAD]).all()
    np.testing.assert_array_equal(flight.deputies[others], fly().deputies[others])


def test_one_deputy_runs_out_of_steps():
    slow = np.tile(textbook_state(elements(42164)), (1000, 1))
    plan = Impulses(TIMES, DELTA_VS)
    flight = truth.propagate(
        slow[0], with_bad(slow, CHIEF), [1e3, 1e5], plan=plan, max_steps=300, throw=False
    )
    assert flight.ok.sum() == 999
    assert (flight.status == Status.max_steps_reached)[BAD]


def test_a_deputy_that_escapes_is_still_flown():
    flight = fly(delta_vs=with_bad(DELTA_VS, [0, 4000, 0]))
    theirs = scipy_flight(DEPUTIES[BAD], [4000, 12000], [(TIMES[BAD, 0], [0, 4000, 0])])
    assert_allclose(flight.deputies[BAD], theirs, rtol=0, atol=1e-3)


def test_throw_raises_once_with_the_remedy_inside_jit_too():
    with pytest.raises(
        RuntimeError, match="index 417: A burn or a saved time lies before t = 0"
    ) as e:
        fly(times=with_bad(TIMES, -1))
    # A cluster's worker sends its error back by pickle.
    assert pickle.loads(pickle.dumps(e.value)).status == Status.negative_time
    options = {"plan": Impulses([0.5], [[0, 0.1, 0]]), "solver": truth.Stormer()}
    flown = jax.jit(lambda t: truth.propagate(CHIEF, CHIEF, [t], **options).rtn)
    assert np.isfinite(flown(1.0)).all()
    with pytest.raises(Exception, match="before t = 0"):
        jax.block_until_ready(flown(-1.0))


def test_a_chief_that_decays_fails_every_deputy():
    air = truth.ExponentialAtmosphere(3e-10, 200e3, 37e3)
    forces, low = truth.Forces(drag=truth.Drag(air, 1.0, 0.0)), textbook_state(elements(6578))
    flight = truth.propagate(low, low, [1, 2, 3, 1e5], forces, throw=False)
    assert flight.status == Status.hit_surface
    assert np.isnan(flight.chief).all() and np.isnan(flight.deputies).all()


def test_vmap_agrees_with_a_batch():
    def one(deputy, times, delta_vs, end):
        plan = Impulses(times, delta_vs)
        return truth.propagate(
            CHIEF, deputy, [end], plan=plan, solver=truth.Stormer(), throw=False
        ).rtn[0]

    few = DEPUTIES[:3], TIMES[:3], DELTA_VS[:3]
    batch = np.asarray(fly().rtn[:3])
    assert_allclose(jax.vmap(one, (0, 0, 0, None))(*few, 12000.0), batch[:, 1], atol=1e-4)
    ends = np.array([4000.0, 12000, 4000])
    assert_allclose(jax.vmap(one)(*few, ends), batch[[0, 1, 2], [0, 1, 0]], atol=1e-4)


def test_new_numbers_compile_nothing(compilations):
    fly()
    compilations.clear()
    forces = truth.Forces(KEPLER)
    plan = Impulses(TIMES / 2, DELTA_VS)
    truth.propagate(
        CHIEF, DEPUTIES[::-1], [1, 9e4], forces, plan=plan, tolerance=0.1, max_steps=5000
    )
    assert compilations == []
    jax.jit(lambda x: x + 1)(0.0)
    assert compilations


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((CHIEF, CHIEF, [-1.0]), {"plan": Impulses([], [])}, ValueError, "must not be negative"),
        ((CHIEF, CHIEF, 100.0), {}, ValueError, r"pass \[duration\]"),
        ((CHIEF, CHIEF[:3], [1.0]), {}, ValueError, "`deputy_states` must have shape"),
        ((DEPUTIES, CHIEF, [1.0]), {}, ValueError, "`chief_state` must have shape"),
        (
            (CHIEF, CHIEF * 0.95, [1.0]),
            {},
            ValueError,
            "`deputy_states` has its perigee underground",
        ),
        ((CHIEF, CHIEF * np.nan, [1.0]), {}, ValueError, "`deputy_states` holds NaN"),
        ((CHIEF, CHIEF, [1.0]), {"plan": Impulses(TIMES, DELTA_VS)}, ValueError, "one for each"),
        ((CHIEF, CHIEF, [1.0]), {"tolerance": 0}, ValueError, "`tolerance` must be positive"),
        ((CHIEF, CHIEF, [1.0]), {"solver": diffrax.Kvaerno5()}, TypeError, "adaptive explicit"),
        ((CHIEF, CHIEF, [1.0]), {"solver": diffrax.Tsit5}, TypeError, "Tsit5"),
    ],
)
def test_bad_input(arguments, options, error, message):
    with pytest.raises(error, match=message):
        truth.propagate(*arguments, **options)
