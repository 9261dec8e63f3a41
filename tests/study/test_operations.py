"""Scenarios with low thrust, waypoints, a cone or station keeping."""

import html
import re
import tomllib

import numpy as np
import pytest

from jaxrel import relative, study, truth
from jaxrel.study._report._report import _as_toml
from tests.refine.test_constraints import scipy_positions
from tests.study.scenarios import BASE, example
from tests.study.test_finite_thrust import problem_of
from tests.support import assert_sendable, period, scipy_ends

ELECTRIC = {
    "chief": {"a_km": 6978.137, "i_deg": 97.79, "raan_deg": 30},
    "deputy": {"roe_m": [0, -25000, 0, 300, 0, 300]},
    "guidance": {"thrust_in_eclipse": True},
    "dispersion": None,
}
STOP = {"time_orbits": 1, "rtn_m": [0, -500, 0]}
CONE = {"axis": [0, -1, 0], "half_angle_deg": 15}


def v_bar(**tables):
    waypoints = tables.pop("waypoint", None)
    return example("v_bar", **tables) | ({} if waypoints is None else {"waypoint": waypoints})


@pytest.mark.slow
@pytest.mark.parametrize(("duration", "least"), [(259_200, 2.291), (130_000, 2.588)])
def test_an_electric_transfer_costs_what_a_cone_program_finds(duration, least):
    target = {"roe_m": [0, -5000, 0, 1300, 0, 2300], "duration_s": duration}
    summary = study.run(example("electric", target=target, **ELECTRIC)).summary
    assert summary["plan"]["total_delta_v_m_s"] == pytest.approx(least, rel=0.01)
    assert np.abs(summary["miss_roe_m"]).max() < 0.01


@pytest.mark.slow
def test_the_electric_example_has_over_a_hundred_pieces_and_is_dispersed():
    summary = study.run(example("electric"), samples=32).summary
    assert summary["target_met"] and summary["dispersion"]["failed"] == 0
    assert len(summary["plan"]["burns"]) > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", [{"roe_m": [0, 200, 0, 180, 0, 300]}, {"rtn_m": [0, 200, 0], "rtn_m_s": [0, 0, 0]}]
)
def test_the_least_time_is_the_results_duration_and_resumes(target, tmp_path):
    scenario = tomllib.loads(BASE) | {
        "target": target | {"duration_orbits": 4},
        "guidance": {"method": "low_thrust", "objective": "time"},
        "actuator": {"acceleration_m_s2": 1e-4},
    }
    result = study.run(scenario, tmp_path, samples=8)
    summary, plan = result.summary, result.plan
    assert summary["target_met"] and summary["duration_s"] < 2 * period(6883.5e3)
    assert plan.durations.sum() > 0.7 * summary["duration_s"]
    if "rtn_m" in target:
        ends = relative.state_to_rtn(*scipy_ends(problem_of(summary), plan))
        assert np.abs(ends[:3] - np.array(target["rtn_m"])).max() < 0.03
    longer = study.run(scenario, tmp_path, samples=16)
    replayed = longer.replay(12, [summary["duration_s"]]).deputies[0, 0]
    assert replayed == pytest.approx(longer.samples["x_m"][12].as_py(), abs=1e-3)


@pytest.mark.slow
def test_the_v_bar_example(tmp_path):
    result = study.run(v_bar(), tmp_path)
    summary, orbit = result.summary, period(6878e3)
    assert summary["target_met"] and summary["safe"]
    positions = scipy_positions(problem_of(summary), result.plan, orbit * np.array([1.2, 2.6]))
    assert np.abs(positions - [[0, -500, 0], [0, -100, 0]]).max() < 0.01
    assert all(each["hold_margin_m"] >= 0 for each in summary["guidance"]["waypoints"])
    assert_sendable(result.plan, 2e-4)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    stored = html.unescape(re.search(r'id="scenario">(.*?)</pre>', page, re.S)[1])
    assert tomllib.loads(stored) == summary["scenario"]


@pytest.mark.slow
def test_the_v_bar_example_is_replanned_through_its_waypoints_and_inside_its_cone():
    errors = {"magnitude_sigma_percent": 1, "pointing_sigma_deg": 0.5, "samples": 300}
    trims = {"replan": True, "trim_orbits": np.arange(0.15, 3.99, 0.15).tolist()}
    open_loop, replanned = (study.run(v_bar(dispersion=errors | each)) for each in ({}, trims))
    left = [
        x.summary["safety"]["samples"]["cone"]["risk"]["events"] for x in (open_loop, replanned)
    ]
    assert left[0] > 100 and left[1] < 10
    summary, orbit = replanned.summary, period(6878e3)
    stops = replanned.replay(7, orbit * np.array([1.2, 1.5, 2.6, 2.9])).rtn[:, :3]
    assert np.linalg.norm(stops - np.outer([500, 500, 100, 100], [0, -1, 0]), axis=1).max() < 2.5

    misses = np.column_stack([replanned.samples[f"miss_{axis}_m"] for axis in "rtn"])
    end = replanned.replay(7, [summary["duration_s"]]).rtn[0]
    assert misses[7] == pytest.approx(np.asarray(end[:3]) - [0, -30, 0], abs=1e-3)
    assert summary["dispersion"]["miss_std_rtn"][:3] == pytest.approx(misses.std(axis=0, ddof=1))
    assert np.abs(summary["miss_rtn"][:3]).max() < 0.03 and "along mm/s" in repr(replanned)


@pytest.mark.slow
def test_a_waypoint_that_cannot_be_kept_is_named_and_fails_the_run():
    stops = v_bar()["waypoint"]
    stops[1]["rtn_m"] = [60, -100, 0]
    summary = study.run(
        v_bar(waypoint=stops, dispersion=None, safety={"max_probability": None})
    ).summary
    assert False in (summary["target_met"], summary["safe"])
    assert re.search(r"The worst is (waypoint\[1\]|safety\.cone)", summary["warnings"][0])


@pytest.mark.slow
def test_finite_burns_are_kept_out_of_a_zone():
    tables = {"guidance": {"method": "finite_burns"}, "actuator": {"acceleration_m_s2": 1e-3}}
    scenario = example("safe_pass", dispersion=None, safety={"max_probability": None}, **tables)
    summary = study.run(scenario).summary
    assert summary["guidance"]["closest_before"]["clearance"] < 1
    assert summary["target_met"] and 1 <= summary["safety"]["closest"]["clearance"] < 1.01


@pytest.mark.ci
def test_a_cone_is_checked_without_being_enforced():
    scenario = tomllib.loads(BASE) | {"safety": {"cone": CONE, "drift_samples": 0}}
    result = study.run(scenario)
    entry, problem = result.summary["safety"], problem_of(result.summary)
    times = np.linspace(0, problem.duration, 4000)
    x, y, z = truth.propagate(*problem.initial_states(), times, plan=result.plan).rtn[:, :3].T
    beyond = np.minimum(np.arctan2(np.hypot(x, z), -y) - np.radians(15), np.pi / 2)
    furthest = np.max(np.sqrt(x * x + y * y + z * z) * np.sin(beyond))
    assert entry["cone"]["margin_m"] == pytest.approx(-furthest, rel=1e-3)
    assert result.summary["safe"] is False and entry["samples"]["cone"]["risk"]["events"] == 100
    assert "leaves the cone" in repr(result)


@pytest.mark.slow
def test_station_keeping_reports_a_year_and_how_often_the_box_is_left(tmp_path):
    tables = {"target": {"duration_orbits": 24}, "guidance": {"box_m": [5, 40, 20, 20, 10, 10]}}
    result = study.run(example("station_keeping", **tables), tmp_path, samples=32)
    summary, margins = result.summary, result.samples["box_margin_m"].to_numpy()
    years = summary["duration_s"] / (365.25 * 86400)
    yearly = summary["guidance"]["station_keeping"]["delta_v_per_year_m_s"]
    assert yearly == pytest.approx(result.plan.total_delta_v / years) and summary["target_met"]
    assert 0 < summary["dispersion"]["box"]["risk"]["events"] == np.sum(margins < 0)
    problem, worst = problem_of(summary), summary["dispersion"]["box"]["worst"][0]
    flight = result.replay(worst, np.linspace(0, problem.duration, 30_000))
    errors = np.abs(problem.measure(flight.chief, flight.deputies) - problem.target[None])
    assert margins[worst] == pytest.approx(40 - errors[:, 1].max(), abs=0.05)


def test_waypoints_are_written_back_as_toml():
    scenario = v_bar()
    assert tomllib.loads("\n".join(_as_toml(scenario))) == scenario


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"waypoint": STOP}, r"\[\[waypoint\]\]"),
        ({"waypoint": [STOP | {"time_orbit": 1}]}, r"waypoint\[0\].time_orbit .* time_orbits"),
        ({"waypoint": [STOP | {"time_orbits": 5}]}, r"waypoint\[0\] is at \d+ s, after the end"),
        ({"waypoint": [STOP | {"hold_s": 9}]}, "add hold_radius_m"),
        ({"waypoint": [STOP | {"hold_s": 9e4, "hold_radius_m": 1}]}, "Shorten the hold"),
        ({"waypoint": [{"time_s": 1, "roe_m": [0] * 6, "hold_s": 9}]}, "goes with rtn_m"),
        ({"guidance": {"refine": False}}, r"\[\[waypoint\]\] needs .* and refine"),
        ({"guidance": {"max_delta_v_m_s": 1e-4}}, "min_delta_v_m_s at or above"),
        ({"guidance": {"objective": "time"}}, 'needs method = "low_thrust"'),
        ({"guidance": {"method": "station_keeping"}}, "add box_m"),
        ({"safety": {"cone": CONE | {"axis": [0, 0, 0]}}}, "axis of zero"),
        ({"safety": {"cone": CONE | {"from_s": 1e6}}}, "from_s is after the end"),
        ({"safety": {"cone": CONE | {"reserve_deg": 15}}}, "reserve_deg at or above"),
        ({"safety": {"enforce": False}}, "Add enforce = true"),
    ],
)
def test_bad_scenarios(tables, message):
    with pytest.raises(ValueError, match=message):
        study.run(v_bar(**tables))
