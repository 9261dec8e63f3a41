"""Scenarios under `model = "earth"`, and with gravity and space-weather files."""

import math
import pickle
import tomllib
from datetime import UTC, datetime, timedelta

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import earth, formats, orbits, relative, study, truth
from jaxrel.study._run._cluster import _serialize
from jaxrel.study._run._job import job_of
from jaxrel.study._scenario._scenario import validate_scenario
from jaxrel.study._scenario._setup import set_up
from tests.study.scenarios import BASE, example
from tests.support import ROOT, scipy_flight

EPOCH = datetime(2024, 6, 1, tzinfo=UTC)
DRAG = {"chief_ballistic_m2_kg": 0.01, "deputy_ballistic_m2_kg": 0.012}
RADIATION = {"chief_reflecting_m2_kg": 0.006, "deputy_reflecting_m2_kg": 0.009}
LOW_DEGREE = {"model": "earth", "gravity_degree": 4, "earth_check": False}
FILES = {"gravity_file": "field.gfc", "drag": DRAG | {"space_weather_file": "weather.csv"}}


def write_field(folder, body=orbits.EARTH, c22=2.4e-6, header="tide_system tide_free"):
    rows = {(2, 0): -float(body.j2) / math.sqrt(5), (2, 1): 0.0, (2, 2): c22}
    (folder / "field.gfc").write_text(
        f"earth_gravity_constant {float(body.mu)!r}\nradius {float(body.radius)!r}\n{header}\n"
        "end_of_head\n" + "".join(f"gfc {n} {m} {c:.15e} 0.0\n" for (n, m), c in rows.items())
    )


def write_weather(folder, f107=180, days=range(-2, 3)):
    rows = [f"{(EPOCH + timedelta(day)).date()},{f107},170,9\n" for day in days]
    (folder / "weather.csv").write_text(
        "DATE,F10.7_OBS,F10.7_OBS_CENTER81,AP_AVG\n" + "".join(rows)
    )


def tables_with(forces, **tables):
    return tomllib.loads(BASE) | {"epoch": EPOCH, "forces": forces} | tables


def set_up_with(forces, folder, **tables):
    return set_up(validate_scenario(tables_with(forces, **tables)), folder)


def assert_same_forces(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_each_key_reaches_the_forces(tmp_path):
    write_field(tmp_path)
    write_weather(tmp_path)
    field = earth.read_gravity_field(tmp_path / "field.gfc")
    weather = earth.read_space_weather(tmp_path / "weather.csv")
    pairs = {"ballistic": (0.01, 0.012), "reflecting": (0.006, 0.009)}
    drag = {"ballistic": pairs["ballistic"]}
    off = {"solid_tides": False, "sun": False, "moon": False}
    for keys, arguments in [
        ({}, {}),
        ({"drag": DRAG, "radiation": RADIATION}, pairs),
        ({"gravity_degree": 9, **off}, {"degree": 9, **off}),
        ({"drag": DRAG | {"f107_sfu": 90, "ap": 0}}, drag | {"f107": 90, "ap": 0}),
        (
            {"drag": DRAG | {"density_scale": 2}},
            drag | {"atmosphere": earth.NRLMSISE00(EPOCH, scale=2)},
        ),
        (
            {"drag": DRAG | {"atmosphere": "standard"}},
            drag | {"atmosphere": truth.StandardAtmosphere()},
        ),
        (FILES, drag | {"field": field, "degree": 2, "space_weather": weather}),
    ]:
        setup = set_up_with({"model": "earth"} | keys, tmp_path)
        assert_same_forces(setup.forces, earth.forces(EPOCH, **arguments))
        stored = setup.scenario.model_dump(mode="json", exclude_none=True)
        assert set_up(validate_scenario(stored), ROOT).scenario == setup.scenario
    alone = set_up_with(
        {"model": "j2", "drag": DRAG | {"atmosphere": "nrlmsise00"}}, tmp_path
    ).forces
    assert_same_forces(alone, truth.Forces(drag=truth.Drag(earth.NRLMSISE00(EPOCH), 0.01, 0.012)))


@pytest.mark.parametrize(
    ("days", "tables"),
    [
        (range(-5, 0), {}),
        (range(5), {}),
        (range(-1, 1), {"safety": {"coast_orbits": 10}}),
        (range(-1, 1), {"safety": {}}),
        (range(-1, 1), {"epoch": EPOCH + timedelta(hours=20)}),
    ],
)
def test_space_weather_must_cover_the_flight(tmp_path, days, tables):
    write_weather(tmp_path, days=days)
    forces = {"drag": FILES["drag"] | {"atmosphere": "nrlmsise00"}}
    with pytest.raises(ValueError, match=r"forces\.drag\.space_weather_file.* serves "):
        set_up_with(forces, tmp_path, **tables)


def test_the_librarys_warnings_are_kept_with_the_result(tmp_path, recwarn):
    write_field(tmp_path, header="max_degree 3")
    missing, tides = set_up_with({"model": "earth", "gravity_file": "field.gfc"}, tmp_path).warnings
    assert "lacks 4 of the rows" in missing and "tide system" in tides and not recwarn


def test_a_job_carries_its_files_numbers_to_a_worker(tmp_path):
    write_field(tmp_path)
    write_weather(tmp_path)
    setup = set_up_with({"model": "earth", "radiation": RADIATION} | FILES, tmp_path)
    packed = _serialize(
        job_of(setup, study.load(ROOT / "tests/released/format-1/result").plan, None)
    )
    for file in tmp_path.iterdir():
        file.unlink()
    assert_same_forces(pickle.loads(packed).forces, setup.forces)


@pytest.mark.ci
def test_a_study_about_mars_flies_its_gravity_file_and_notices_a_change(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrel.study._run._run._write_files", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    tables = tomllib.loads(BASE.split("[dispersion]")[0]) | {"dispersion": {"samples": 1}}
    tables["chief"]["a_km"] = 3800

    def run(out=None, **keys):
        return study.run(tables | {"forces": {"body": "mars", **keys}}, out)

    def end(**keys):
        return run(**keys).summary["final"]["chief_state"]

    write_field(tmp_path, orbits.MARS, c22=0.0)
    result = run("out", gravity_file="field.gfc")
    summary = result.summary
    assert repr(result).splitlines()[0].endswith("under Mars's field.gfc to degree 2.")
    plain = truth.propagate(
        *summary["initial"].values(), [summary["duration_s"]], truth.Forces(orbits.MARS)
    )
    assert_allclose(summary["final"]["chief_state"], plain.chief[0], rtol=0, atol=0.01)
    assert run("out", gravity_file=str(tmp_path / "field.gfc")).summary == summary

    write_field(tmp_path, orbits.MARS, c22=-8e-5)
    with pytest.raises(ValueError, match=r"forces\.gravity_file has changed"):
        run("out", gravity_file="field.gfc")
    with pytest.raises(ValueError, match=r"forces\.gravity_file has changed"):
        result.replay(0, [1.0])
    # A quarter turn changes the sign of C22.
    turned = end(gravity_file="field.gfc", prime_meridian_deg=90)
    write_field(tmp_path, orbits.MARS, c22=8e-5)
    assert_allclose(end(gravity_file="field.gfc"), turned, rtol=0, atol=0.01)
    assert np.abs(np.subtract(turned, plain.chief[0])).max() > 100


def miss_under(forces, result):
    summary = result.summary
    flight = truth.propagate(
        *summary["initial"].values(), [summary["duration_s"]], forces, plan=result.plan
    )
    reached = relative.state_to_roe(flight.chief[0], flight.deputies[0])
    return np.asarray(reached) - summary["target_roe_m"]


@pytest.mark.ci
def test_a_plan_is_flown_under_the_earth_model():
    tables = tables_with(LOW_DEGREE)
    del tables["dispersion"]
    result = study.run(tables)
    miss = result.summary["miss_roe_m"]
    assert_allclose(miss, miss_under(earth.forces(EPOCH, degree=4), result), rtol=0, atol=1e-3)
    assert np.abs(miss - miss_under(truth.Forces(), result)).max() > 0.05


def test_the_float32_mode_refuses_these_forces(tmp_path):
    for keys in (LOW_DEGREE, {"drag": DRAG | {"atmosphere": "nrlmsise00"}}):
        setup = set_up_with(keys, tmp_path)
        flight = *setup.problem.initial_states(), [60.0], setup.forces
        with pytest.raises(ValueError, match="leave out `solver`"):
            truth.propagate(*flight, solver=truth.Float32Differences())


@pytest.mark.slow
def test_the_example(tmp_path):
    result = study.run(ROOT / "jaxrel/examples/real_earth.toml", tmp_path, samples=256)
    summary, epoch = result.summary, datetime(2026, 6, 1, tzinfo=UTC)
    assert summary["target_met"] and summary["dispersion"]["failed"] == 0
    assert not summary["warnings"] and summary["earth_check"] is None
    forces = earth.forces(epoch, ballistic=(0.010, 0.011), reflecting=(0.006, 0.007))
    assert np.abs(miss_under(forces, result)).max() < 0.01
    replayed = study.load(tmp_path).replay(7, [summary["duration_s"]]).deputies[0, :3]
    assert_allclose(replayed, [result.samples[f"{x}_m"][7].as_py() for x in "xyz"], atol=0.005)

    # The ephemeris is dense enough for the field's ripples.
    start, times = summary["initial"]["chief_state"], np.linspace(100, 60_000, 23).round()
    flown, stored = (
        truth.propagate(start, start, times, forces),
        formats.read(tmp_path / "chief.oem"),
    )
    for t, state in zip(times, flown.chief, strict=True):
        when = epoch + timedelta(seconds=t)
        found = formats.change_frame(stored.find().state_at(when), when, "TEME", "GCRF")
        assert_allclose(
            found[:3], formats.change_frame(state, epoch, "TEME", "GCRF")[:3], atol=2e-3
        )


METHODS = {
    "finite burns": example(
        "reconfiguration", guidance={"method": "finite_burns"}, actuator={"acceleration_m_s2": 1e-3}
    ),
    "on_off by drag": example("cubesats"),
    "input shaping": example("input_shaping"),
    "replanning": example("reconfiguration", dispersion={"replan": True}),
    "feedback": example("lroe_feedback"),
    "enforced safety": example("safe_pass", safety={"max_probability": 0.2, "drift_samples": 16}),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_flies_the_earth_model(method, tmp_path):
    tables = METHODS[method] | {"epoch": EPOCH}
    tables["forces"] = tables.get("forces", {}) | LOW_DEGREE
    result = study.run(tables, tmp_path, samples=32)
    summary = result.summary
    assert summary["target_met"] and summary["safe"] is not False, summary["warnings"]
    assert summary["dispersion"]["failed"] == 0 and (tmp_path / "deputy.oem").exists()
    coasted = scipy_flight(summary["initial"]["chief_state"], [summary["duration_s"]])[0]
    assert np.abs(coasted - summary["final"]["chief_state"]).max() > 100


@pytest.mark.slow
def test_a_cluster_flies_the_same_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_weather(tmp_path)
    tables = tables_with(LOW_DEGREE | {"drag": FILES["drag"], "radiation": RADIATION})
    there, here = (study.run(tables, samples=16, workers=count).samples for count in (1, None))
    assert there.equals(here) and not any(here["failed"].to_pylist())


@pytest.mark.slow
def test_proba_3_is_dispersed_with_its_eclipses():
    summary = study.run(ROOT / "tests/formats/cases/proba3.toml", samples=10_000).summary
    assert summary["target_met"] and summary["dispersion"]["failed"] == 0
    # The cheapest plan lets the deputy swing past the chief at perigee.
    assert summary["safe"] is False and summary["safety"]["closest"]["distance_m"] < 30
