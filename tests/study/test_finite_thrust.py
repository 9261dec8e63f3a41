import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import dispersion, guidance, relative, study, truth
from jaxrel.maneuvers import Burns, DragSwitches
from tests.study.scenarios import BASE, example
from tests.support import KEPLER, scipy_ends

AIR = truth.Drag(truth.ExponentialAtmosphere(7e-12, 370e3, 55e3), 0.01, 0.01)
THRUSTER = {"thrust_n": 0.04, "mass_kg": 100, "specific_impulse_s": 60}


def problem_of(summary, **options):
    keys = "chief_mean_elements", "initial_roe_m", "target_roe_m", "duration_s"
    return guidance.Reconfiguration(*(summary[key] for key in keys), **options)


def run(scenario, folder, capsys):
    study.run(scenario, folder, samples=400)
    result = study.load(folder)
    assert result.summary["target_met"] and result.summary["dispersion"]["failed"] == 0
    print(result)
    return result, capsys.readouterr().out


@pytest.mark.slow
def test_the_input_shaping_example(tmp_path, capsys):
    result, printed = run(example("input_shaping"), tmp_path, capsys)
    ends = scipy_ends(problem_of(result.summary), result.plan)
    assert np.linalg.norm(relative.state_to_rtn(*ends)[:2]) < 0.05
    assert_allclose(np.abs(result.plan.accelerations[:, 1]) / 5e-6, [1, 1, 2, 2, 1, 1])
    assert result.summary["scenario"]["target"]["tolerance_m"] == 1
    assert "in the plane" in printed and "-0.005" in printed


@pytest.mark.slow
def test_the_differential_drag_example(tmp_path, capsys):
    result, printed = run(example("differential_drag"), tmp_path, capsys)
    problem, plan = problem_of(result.summary), result.plan
    assert isinstance(plan, DragSwitches) and "no propellant" in printed
    assert (
        np.abs(problem.measure(*scipy_ends(problem, plan, AIR)) - problem.target)[:4].max() < 0.01
    )
    assert 0 < max(plan.chief_changes.max(), plan.deputy_changes.max()) <= 0.04

    # Each craft's switches add their own part to the spread of δa.
    errors, forces = dispersion.Errors(magnitude_sigma=0.01), truth.Forces(drag=AIR)
    flown = dispersion.monte_carlo(problem, plan, errors, samples=1000, seed=0, forces=forces)
    parts = 2 * 6e-6 * np.array([0.5, 0.5, 1, 1, 0.5, 0.5]) * plan.durations / 1.139e-3
    assert flown.miss_std[0] == pytest.approx(0.01 * np.linalg.norm(parts), rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("refined", [False, True])
def test_drag_alone_stops_a_drift_with_all_that_its_ranges_give(refined):
    air = {"density_kg_m3": 7e-12, "altitude_km": 370, "scale_height_km": 55}
    drag = air | {"chief_ballistic_m2_kg": 0.01, "deputy_ballistic_m2_kg": 0.01}
    tables = {"guidance": {"refine": refined}, "forces": {"drag": drag}, "dispersion": None}
    result = study.run(example("cubesats", **tables))
    problem, plan = problem_of(result.summary), result.plan
    miss = np.abs(problem.measure(*scipy_ends(problem, plan, AIR)) - problem.target)[:4]
    # Left alone, it would miss by 40 m of δa, 2 km along track, and 36 m of δe.
    np.testing.assert_array_less(miss, 0.05 if refined else [5, 700, 8, 8])
    assert len(plan.starts) < 20
    assert np.abs(plan.chief_changes - plan.deputy_changes) == pytest.approx(0.0495, rel=2e-3)


@pytest.mark.slow
def test_the_eureca_example(tmp_path, capsys):
    result, _ = run(example("eureca"), tmp_path, capsys)
    plan = result.plan
    assert_allclose([plan.starts[0], *plan.durations], [32400.4, 139.74, 139.80], atol=0.01)
    ends = scipy_ends(problem_of(result.summary, body=KEPLER), plan)
    assert np.linalg.norm((ends[1] - ends[0])[:3]) < 0.01


@pytest.mark.slow
def test_a_craft_that_sheds_all_its_drag_can_be_dispersed():
    ranges = {"chief_range_m2_kg": [0, 0.05], "deputy_range_m2_kg": [0, 0.05]}
    scenario = example("differential_drag", actuator=ranges, guidance={"refine": False})
    assert study.run(scenario, samples=32).summary["dispersion"]["failed"] == 0


@pytest.mark.slow
def test_an_ellipse_out_of_the_shapers_reach_names_another_method():
    scenario = example(
        "differential_drag", target={"roe_m": [0, -100, 900, 0, 0, 0]}, dispersion=None
    )
    assert '"on_off"' in study.run(scenario).summary["warnings"][0]


@pytest.mark.parametrize("start", ["closed_form", "phased_hohmann"])
@pytest.mark.slow
def test_eureca_under_j2_with_every_axis(start):
    tables = {"guidance": {"impulses": start, "axes": "rtn"}, "forces": None, "dispersion": None}
    assert study.run(example("eureca", **tables)).summary["target_met"]


@pytest.mark.slow
def test_a_thruster_reports_its_propellant():
    scenario = tomllib.loads(BASE) | {
        "guidance": {"method": "finite_burns", "impulses": "closed_form"},
        "actuator": THRUSTER,
    }
    del scenario["dispersion"]
    result = study.run(scenario)
    assert isinstance(result.plan, Burns) and result.summary["target_met"]
    burned = result.plan.durations.sum() * 0.04 / (60 * 9.80665)
    assert result.summary["plan"]["propellant_kg"] == pytest.approx(burned, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "tables", "message"),
    [
        ("input_shaping", {"actuator": None}, r": guidance.method = .* needs an \[actuator\]"),
        ("input_shaping", {"actuator": THRUSTER}, "has both acceleration_m_s2 and thrust_n"),
        ("input_shaping", {"guidance": {"method": "optimal"}}, r"ignores \[actuator\]"),
        ("input_shaping", {"guidance": {"forbidden_s": [[1, 2]]}}, "forbidden_s, which needs"),
        ("input_shaping", {"guidance": {"in_plane": False}}, "Remove in_plane"),
        ("differential_drag", {"target": {"duration_orbits": 5}}, r"take 1\d\.\d\d orbits"),
        ("differential_drag", {"chief": {"e": 0.02}}, "near-circular"),
        ("differential_drag", {"forces": None}, r"needs a \[forces.drag\]"),
        (
            "differential_drag",
            {"actuator": {"acceleration_m_s2": 2e-5}},
            r"more than the \d.\d+e-06",
        ),
        ("cubesats", {"actuator": {"deputy_range_m2_kg": [0.0055] * 2}}, "Widen them"),
        ("cubesats", {"target": {"duration_orbits": 2}}, "duration_orbits is too short"),
        ("cubesats", {"guidance": {"method": "optimal"}}, '"on_off" or "input_shaping"'),
        ("differential_drag", {"actuator": {"chief_range_m2_kg": [0.02, 0.1]}}, "must run from"),
        ("eureca", {"actuator": {"acceleration_m_s2": 1e-3}}, "would overlap. Raise the thrust"),
        ("eureca", {"target": {"duration_s": 3e4}}, 'right phase.*impulses = "optimal"'),
        ("eureca", {"guidance": {"wait_s": 5}}, 'wait_s, which needs method = "input_shaping"'),
    ],
)
def test_bad_scenarios(name, tables, message):
    with pytest.raises(ValueError, match=message):
        study.run(example(name, **tables))
