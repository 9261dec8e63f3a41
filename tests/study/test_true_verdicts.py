"""Scenarios that look safe and are not, each with its answer from a count or another propagator."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import dispersion, relative, safety, study, truth
from jaxrel.maneuvers import Impulses
from jaxrel.study._planning._omitted import omitted_errors
from jaxrel.study._run._job import trim_times
from jaxrel.study._scenario._scenario import validate_scenario
from jaxrel.study._scenario._setup import set_up
from tests.cli.test_commands import jaxrel  # noqa: F401
from tests.formats.test_tle import PAIR
from tests.study.scenarios import BASE, UNCHECKED, write
from tests.support import ROOT, period, sample, scipy_flight

CASES = ROOT / "tests/cases/verdicts"
ORBIT = period(6883.5e3)


def case(name, **changes):
    tables = tomllib.loads((CASES / f"{name}.toml").read_text(encoding="utf-8"))
    for craft in (tables["chief"], tables["deputy"]):
        if "file" in craft:
            craft["file"] = str(CASES / craft["file"])
    return tables | {key: tables.get(key, {}) | value for key, value in changes.items()}


@pytest.mark.ci
def test_a_box_that_is_left_between_two_burns_is_not_kept():
    tables = case("box_daily", target={"duration_orbits": 30})
    result = study.run(tables)
    plan, problem = result.plan, set_up(validate_scenario(tables), Path()).problem
    burns = list(zip(plan.times, plan.delta_vs, strict=True))
    times = np.sort(plan.times) + 0.5
    chief, deputy = problem.initial_states()
    flown = problem.measure(scipy_flight(chief, times), scipy_flight(deputy, times, burns))
    least = 3 - np.abs(flown[:, 0]).max()
    margins = result.summary["guidance"]["station_keeping"]["box_margin_m"]
    assert least < -9 and margins[0] == pytest.approx(least, abs=0.02)
    assert result.summary["target_met"] is False and "Box kept" not in repr(result)


def first_line(result):
    return repr(result).splitlines()[0]


def assert_unsafe(result):
    assert result.summary["safe"] is False and result.summary["outcome"] == "unsafe"
    assert first_line(result).startswith("UNSAFE")


@pytest.mark.parametrize(
    ("name", "events", "samples"),
    [
        pytest.param("nav_rare", 40, 10**6, marks=pytest.mark.ci),
        pytest.param("filter_rare", 9, 10**5, marks=pytest.mark.slow),
    ],
)
def test_a_risk_that_navigation_noise_makes(name, events, samples):
    result = study.run(case(name), samples=128)
    assert_unsafe(result)
    rare = result.summary["safety"]["samples"]["closest"]["rare"]
    count = dispersion.probability(events, samples)
    assert count.low < rare["low"] < rare["high"] < count.high
    assert np.abs(rare["likeliest"]["noise"]).max() > 0.5


@pytest.mark.ci
def test_a_braking_burn_at_the_end_can_be_late_and_the_first_can_be_early():
    result = study.run(case("late_burn", safety={"drift_samples": 0}), samples=4000)
    assert_unsafe(result)
    risk = result.summary["safety"]["samples"]["closest"]["risk"]
    assert risk["low"] < 0.06 < risk["high"]


@pytest.mark.ci
def test_a_free_drift_is_watched_for_a_day():
    tables = case("passive_horizon", safety={"max_probability": 0.1})
    result = study.run(tables, samples=64)
    assert_unsafe(result)
    assert "1.58 h after the end, and its free drifts until 24 h after" in first_line(result)
    summary = result.summary
    missed = summary["safety"]["free_drift"][-1]["missed"]
    burns = [(each["time_s"], each["delta_v_rtn_m_s"]) for each in summary["plan"]["impulses"]]
    times, (chief, deputy) = ORBIT * np.linspace(4, 6, 4001), summary["initial"].values()
    apart = scipy_flight(deputy, times, burns[:-1]) - scipy_flight(chief, times)
    least = np.linalg.norm(apart[:, :3], axis=1).min()
    assert missed["distance_m"] == pytest.approx(least, abs=0.01) and 75 < least < 79
    assert 5.5 < missed["time_s"] / ORBIT < 5.75


@pytest.mark.ci
def test_a_passive_radial_normal_limit_holds_for_missed_burns_and_samples():
    tables = tomllib.loads(BASE) | {"safety": {"min_radial_normal_m": 179.2, "passive": True}}
    result = study.run(tables)
    entry, summary = result.summary["safety"], result.summary
    assert min(stage["separation_m"] for stage in entry["radial_normal"]) > 179.2
    assert_unsafe(result)
    assert "radial-normal separation falls under its limit if it misses burn" in first_line(result)

    burns = [(each["time_s"], each["delta_v_rtn_m_s"]) for each in summary["plan"]["impulses"]]
    times, (chief, deputy) = np.linspace(0, 6 * ORBIT + 86_400, 128), summary["initial"].values()
    chiefs, least = scipy_flight(chief, times), []
    for k, drifts in enumerate(entry["free_drift"]):
        roe = relative.state_to_roe(chiefs, scipy_flight(deputy, times, burns[:k] + burns[k + 1 :]))
        least.append(float(safety.radial_normal_separation(roe).min()))
        assert drifts["missed"]["radial_normal_m"] == pytest.approx(least[-1], abs=0.2)
    assert min(result.samples["drift_radial_normal_m"].to_numpy()) < min(least) < 179.2
    planned, adrift = (
        entry["samples"][x]["risk"] for x in ("radial_normal", "drift_radial_normal")
    )
    assert 0 < planned["events"] < adrift["events"]


@pytest.mark.slow
def test_samples_that_reenter_leave_safety_not_shown(jaxrel):  # noqa: F811
    code, out, _ = jaxrel("run", CASES / "reentry.toml", "--samples", 32, "--out", "out")
    assert code == 4 and out.startswith("Safety is NOT SHOWN")
    assert json.loads(Path("out/result.json").read_text())["safe"] is None
    assert 'id="verdict" class="not_shown"' in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.ci
def test_burns_keep_clear_of_windows_by_four_deviations_and_the_rest_are_counted():
    result = study.run(case("window_edge"), samples=40_000)
    times = np.asarray(result.plan.times)
    assert_allclose([times.min(), times.max()], [0.3 * ORBIT + 60, 1.2 * ORBIT - 60], atol=1e-3)
    risk = result.summary["dispersion"]["forbidden"]
    assert risk["events"] == np.count_nonzero(result.samples["forbidden_burns"]) > 0
    assert risk["low"] < 2 * 3.17e-5 < risk["high"]
    assert "Samples that fire in a forbidden window" in repr(result)


def test_a_trim_keeps_the_same_margin():
    tables = case("window_edge", dispersion={"replan": True, "trim_orbits": [0.3, 0.7]})
    setup = set_up(validate_scenario(tables), Path())
    assert_allclose(trim_times(setup, setup.scenario.dispersion), [0.3 * ORBIT + 60, 0.7 * ORBIT])


def test_a_free_drift_into_the_zone_is_the_first_line_and_the_banner(jaxrel, tmp_path):  # noqa: F811
    limits = "[safety]\nkeep_out_m = [900, 1000, 900]\ncentre_m = [0, 2500, 0]\ndrift_samples = 0\n"
    code, out, _ = jaxrel("run", write(tmp_path, ("[dispersion]", limits + "[dispersion]")))
    assert code == 0 and out.startswith("CAUTION: The deputy enters the keep-out zone if it")
    assert "That leaves out the rest of the gravity field, solid tides, the Sun, the Moon" in out
    page = Path("scenario-result/report.html").read_text(encoding="utf-8")
    assert re.search('id="verdict" class="caution">[^/]*CAUTION', page)


def test_a_low_orbit_with_no_coefficients_is_told_what_drag_would_do():
    result = study.run(tomllib.loads(BASE.split("[dispersion]")[0]))
    (note,), summary = result.summary["omitted_forces"], result.summary
    flight = *summary["initial"].values(), [summary["duration_s"]]
    equal, unequal = (
        truth.propagate(*flight, truth.Forces(drag=truth.Drag(truth.StandardAtmosphere(), 0.01, b)))
        for b in (0.01, 0.012)
    )
    assert note["shift_m"] == pytest.approx(unequal.rtn[0, 1] - equal.rtn[0, 1], rel=0.25)
    assert re.search("Drag is left out.* would move the end by about 4\\d m", repr(result))


@pytest.mark.ci
def test_a_lunar_orbit_is_told_what_the_earth_would_do():
    result = study.run(case("lunar"))
    assert re.search("Earth's pull is left out, as is the gravity field.* 2\\d0 m", repr(result))
    summary, shifts = result.summary, []
    body = validate_and_set_up(case("lunar")).problem.body
    flight = *summary["initial"].values(), [summary["duration_s"]]
    nominal = truth.propagate(*flight, truth.Forces(body), plan=result.plan).rtn[0, :3]
    for direction in np.random.default_rng(0).normal(size=(40, 3)):
        forces = truth.Forces(body, terms=[LinearTide(direction / np.linalg.norm(direction))])
        shifts.append(truth.propagate(*flight, forces, plan=result.plan).rtn[0, :3] - nominal)
    largest = np.linalg.norm(shifts, axis=1).max()
    assert summary["omitted_forces"][0]["shift_m"] == pytest.approx(largest, rel=0.2)


class LinearTide(truth.AbstractForce):
    towards: np.ndarray

    def acceleration(self, t, position, velocity, craft):
        return 3.986e14 / 3.844e8**3 * (3 * self.towards * (self.towards @ position) - position)


def validate_and_set_up(tables):
    return set_up(validate_scenario(tables), Path())


def test_with_an_epoch_the_default_is_the_real_earth_with_the_files_coefficients():
    def forces(**keys):
        return validate_scenario(case("opm_default", forces=keys)).forces

    assert forces().model == "earth"
    assert {forces(zonal_degree=3).model, forces(j2=False).model, forces(model="J2").model} == {
        "j2"
    }
    assert validate_scenario(case("late_burn")).forces.model == "j2"
    drag = validate_and_set_up(case("opm_default", **UNCHECKED)).forces.drag
    assert_allclose([drag.chief_ballistic, drag.deputy_ballistic], [0.005, 0.02])
    without = case("opm_default", forces={"model": "j2", "coefficients_from_files": False})
    assert validate_and_set_up(without).forces.drag is None


@pytest.mark.parametrize(
    ("name", "errors", "caution"),
    [
        ("element sets", {"position_sigma_m": 1}, "good to about a kilometre"),
        ("element sets", {"position_sigma_m": [50, 1000, 50]}, None),
        ("message", {"covariance_from_files": False}, "files give a covariance"),
        ("message", {"covariance_from_files": False, "velocity_sigma_m_s": 1e-3}, None),
    ],
)
def test_limits_that_rest_on_too_sure_a_start_get_a_caution(name, errors, caution):
    tables = case("cdm_drag", **UNCHECKED, dispersion=errors)
    del tables["epoch"]
    if name == "element sets":
        tables["forces"].pop("drag")
        tables["dispersion"]["covariance_from_files"] = False
        tables["chief"], tables["deputy"] = (
            {"file": str(PAIR), "object": n} for n in (99901, 99902)
        )
    found = omitted_errors(validate_and_set_up(tables))
    assert [caution in text for text in found] == [True] * bool(caution)


def test_an_opm_whose_covariance_lacks_its_velocity_is_refused(tmp_path):
    axes = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
    rows = [
        f"C{axes[i]}_{axes[j]} = {1e-4 * (i == j < 3)}\n" for i in range(6) for j in range(i + 1)
    ]
    (tmp_path / "a.opm").write_text((CASES / "deputy.opm").read_text() + "".join(rows))
    changes = {"deputy": {"file": str(tmp_path / "a.opm")}, **UNCHECKED}
    with pytest.raises(ValueError, match="deputy's covariance has only zeros"):
        validate_and_set_up(
            case("opm_default", **changes, dispersion={"covariance_from_files": True})
        )


@pytest.mark.parametrize(
    "forces",
    [pytest.param(UNCHECKED, marks=pytest.mark.ci), pytest.param({}, marks=pytest.mark.slow)],
    ids=["j2", "earth"],
)
def test_states_carried_back_under_the_scenarios_forces_keep_the_messages_pass(forces):
    tables = case("cdm_drag", **forces, safety={"drift_samples": 0}, guidance={"refine": False})
    result = study.run(tables, samples=512)
    assert_unsafe(result)
    closest = result.summary["safety"]["closest"]
    assert closest["distance_m"] == pytest.approx(20, abs=0.05)
    assert closest["time_s"] == pytest.approx(43_200, abs=1)
    # The pass is across the track, so the message's radial and along-track errors move it.
    errors = np.random.default_rng(0).normal([20, 0], np.sqrt([2, 50]), (10_000, 2))
    expected = np.linalg.norm(errors, axis=1).std()
    assert np.std(result.samples["distance_m"]) == pytest.approx(expected, rel=0.15)


@pytest.mark.ci
def test_a_plan_that_is_safe_only_under_j2_is_unsafe():
    result = study.run(case("earth_safe", forces={"model": "j2"}, safety={"drift_hours": 0}))
    assert_unsafe(result)
    summary = result.summary
    assert summary["safety"]["closest"]["distance_m"] > 40 and summary["target_met"] is False
    # brahe has this plan end at 28.4 m.
    assert summary["earth_check"]["safety"]["closest"]["distance_m"] < 28.5
    assert "Under the full Earth model: The nominal flight enters" in first_line(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["earth_safe", "opm_default"])
def test_the_default_plans_under_the_real_earth(name):
    tables = case(name, safety={"drift_hours": 0})
    tables.pop("dispersion", None)
    result = study.run(tables)
    assert result.summary["target_met"] and "under EGM2008 to degree 70" in repr(result)
    assert ("NRLMSISE-00 drag" in repr(result)) == (name == "opm_default")
    setup = validate_and_set_up(tables)
    assert isinstance(result.plan, Impulses)
    times = np.linspace(0, result.summary["safety"]["horizon_s"], 16_384)
    path = truth.propagate(*setup.problem.initial_states(), times, setup.forces, plan=result.plan)
    least = np.linalg.norm(path.rtn[:, :3], axis=1).min()
    assert result.summary["safety"]["closest"]["distance_m"] == pytest.approx(least, abs=0.05)
    assert result.summary["safe"] == (least > tables["safety"]["keep_out_m"])


@pytest.mark.slow
def test_a_rendezvous_whose_drifts_enter_the_zone_has_no_green_banner(tmp_path):
    result = study.run(case("green_banner", safety={"max_probability": 0.1}), tmp_path, samples=64)
    assert result.summary["outcome"] != "passed" and not first_line(result).startswith("Target met")
    assert 'class="passed"' not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_two_real_element_sets_under_the_defaults(tmp_path):
    file = str(sample("terrasarx_tandemx.tle"))
    tables = tomllib.loads(BASE) | {"guidance": {}, "safety": {"keep_out_m": 50}}
    tables["chief"], tables["deputy"] = (
        {"file": file, "object": x} for x in ("TERRASAR-X", "TANDEM-X")
    )
    result = study.run(tables, tmp_path)
    assert result.summary["target_met"] and "under EGM2008 to degree 70" in repr(result)
    assert (tmp_path / "report.html").exists()
