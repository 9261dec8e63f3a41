"""Refinement under a gravity field, where the Jacobian comes from a cheaper flight."""

import numpy as np
import pytest

from jaxrel import earth, guidance, orbits, refine, truth
from jaxrel.refine._descent import _miss, _refinement
from tests.dispersion.test_table import EPOCH
from tests.support import elements

PROBLEM = guidance.Reconfiguration(
    elements(6878), [0, -3000, 0, 300, 0, 400], [0, -200, 0, 100, 0, 150], 18_000
)


@pytest.fixture
def descents(monkeypatch):
    """The kind of model on which each descent ran."""
    kinds, descend = [], _refinement._descend

    def record(model, *arguments):
        kinds.append(type(model))
        return descend(model, *arguments)

    monkeypatch.setattr(_refinement, "_descend", record)
    return kinds


def refined_and_checked(forces):
    plan = refine.impulses(PROBLEM, guidance.closed_form(PROBLEM).plan, forces).plan
    flight = truth.propagate(*PROBLEM.initial_states(), [18_000], forces, plan=plan)
    miss = PROBLEM.measure(flight.chief[0], flight.deputies[0]) - PROBLEM.target
    assert np.abs(miss).max() < 0.01
    return plan


@pytest.mark.ci
def test_the_cheap_jacobian_meets_the_target_under_the_whole_field(descents):
    refined_and_checked(earth.forces(EPOCH, degree=4))
    assert descents == [_miss.QuasiNewtonMiss]


@pytest.mark.slow
def test_the_exact_jacobian_finds_the_same_cost_and_takes_over_if_the_flights_part(
    descents, monkeypatch
):
    forces = earth.forces(EPOCH, degree=4)
    quick = refined_and_checked(forces)
    # A heavier planet sends the cheap flight a fifth of a radian ahead.
    heavier = truth.Forces(orbits.Body(mu=1.005 * forces.body.mu))
    monkeypatch.setattr(_miss, "cheap_forces", lambda _: heavier)
    plan = guidance.closed_form(PROBLEM).plan
    # Another number of steps has the descent traced again.
    exact = refine.impulses(PROBLEM, plan, forces, steps=149).plan
    assert descents == [_miss.QuasiNewtonMiss, _miss.QuasiNewtonMiss, _miss.TruthMiss]
    assert quick.total_delta_v == pytest.approx(float(exact.total_delta_v), rel=1e-4)
