"""Every expected value of every case in tests/reference/impulsive-control.json."""

import functools

import numpy as np
import pytest

from jaxrel import guidance, models, orbits
from tests.support import CASES, case_problem, flown_miss


@functools.cache
def scheme(name):
    problem, slots = case_problem(name), CASES[name].get("slots")
    if slots:
        return guidance.tangential_burns(problem, slots, max_orbits=32)
    return guidance.cross_track_burn(problem, max_orbits=32)


def chief_at(name, t):
    problem = case_problem(name)
    return np.asarray(orbits.propagate_mean(problem.chief, t, problem.body))


def latitude(name, *, true):
    _, e, _, _, argp, mean = chief_at(name, scheme(name).plan.times[0])
    return argp + (orbits.mean_to_true_anomaly(mean, e) if true else mean)


def pseudostate(name):
    problem = case_problem(name)
    return (
        problem.target
        - models.roe_stm(problem.chief, problem.duration, problem.body) @ problem.initial
    )


def swept(measure):
    def over_final_da(name):
        values = [measure(case_problem(name, da)) for da in CASES[name].get("final_da", [None])]
        return np.squeeze(values)

    return over_final_da


def tangential_cost(slots):
    return swept(lambda p: guidance.tangential_burns(p, slots, max_orbits=32).plan.total_delta_v)


def mean_chief(name):
    return np.array(list(CASES[name]["chief"].values()))


def short_period_terms(name):
    mean = mean_chief(name)
    both = [mean, np.asarray(orbits.mean_to_osculating(mean))]
    sets = [
        [a / mean[0], w + m, e * np.cos(w), e * np.sin(w), i, node] for a, e, i, node, w, m in both
    ]
    return mean[0] * np.subtract(sets[1], sets[0])


def stm(name):
    t0, t1 = CASES[name]["t0"], CASES[name]["t1"]
    return models.roe_stm(orbits.propagate_mean(mean_chief(name), t0), t1 - t0)


MEASURES = {
    "times": lambda name: scheme(name).plan.times,
    "dvs": lambda name: scheme(name).plan.delta_vs,
    "dvs[:,1]": lambda name: scheme(name).plan.delta_vs[:, 1],
    "dvs[:,2]": lambda name: scheme(name).plan.delta_vs[:, 2],
    "total_dv": lambda name: scheme(name).plan.total_delta_v,
    "total_dv of Eq 36": lambda name: scheme(name).plan.total_delta_v,
    "linear_miss": lambda name: scheme(name).miss,
    "nonlinear_miss": lambda name: flown_miss(case_problem(name), scheme(name).plan),
    "pseudostate": pseudostate,
    "mean argument of latitude of the burn": functools.partial(latitude, true=False),
    "true argument of latitude of the burn": functools.partial(latitude, true=True),
    "optimum_dv": swept(lambda p: guidance.optimal(p, max_orbits=32).plan.total_delta_v),
    "eq21_as_printed": swept(lambda p: guidance.delta_v_estimate(p).delta_v),
    "total_dv with slots 0, 1, 6": tangential_cost([0, 1, 6]),
    "total_dv with the best slots": tangential_cost(None),
    "a*ROE jumps (m)": lambda name: guidance.intermediate_roe(case_problem(name)).jumps,
    "STM from t0 to t1": stm,
    "a * Gamma at t1 (s)": lambda name: models.roe_control_matrix(
        orbits.propagate_mean(mean_chief(name), CASES[name]["t1"])
    ),
    "osculating minus mean at t = 0": short_period_terms,
}


@pytest.mark.parametrize(
    ("name", "entry"),
    [
        pytest.param(name, entry, id=f"{name}-{entry['quantity'][:30]}-{entry['source'][:5]}")
        for name, case in CASES.items()
        for entry in case["expected"]
    ],
)
def test_reference_value(name, entry):
    measure = MEASURES[entry["quantity"].split(", short-period")[0]]
    found, value, tolerance = (
        np.asarray(measure(name)),
        np.array(entry["value"]),
        entry["tolerance"],
    )
    assert found.shape == value.shape
    assert np.all(
        np.abs(found - value) <= tolerance.get("abs", 0) + tolerance.get("rel", 0) * abs(value)
    )


@pytest.mark.parametrize(
    ("name", "components", "achieved"),
    [("test1", [2, 3], [36.8, 72.5]), ("test2", [2, 3], [171.0, 17.4]), ("test4", [5], [143.3])],
)
def test_precompensation_alone_misses_as_in_tables_5_7_and_9(name, components, achieved):
    problem, options = case_problem(name), {"keplerian": True, "max_orbits": 32}
    if slots := CASES[name].get("slots"):
        solution = guidance.tangential_burns(problem, slots, **options)
    else:
        solution = guidance.cross_track_burn(problem, **options)
    miss = flown_miss(problem, solution.plan)[components]
    np.testing.assert_allclose(miss + problem.target[components], achieved, atol=0.5)
    np.testing.assert_allclose(np.asarray(solution.miss)[components], miss, atol=0.5)
