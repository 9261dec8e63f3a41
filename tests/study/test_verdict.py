"""The first lines of a result: its forces, its digits, and the check under the full Earth model."""

import copy
import json
import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import earth, relative, study, truth
from jaxrel.study._report._lengths import describe_length
from jaxrel.study._scenario._forces import full_earth_model, is_checked_under_earth
from jaxrel.study._scenario._scenario import read_tables, validate_scenario
from jaxrel.study._scenario._setup import set_up
from tests.cli.test_commands import jaxrel  # noqa: F401
from tests.formats.test_tle import PAIR
from tests.study.scenarios import BASE, UNCHECKED, from_file, write
from tests.support import ROOT, period

EPOCH = datetime(2026, 6, 1, tzinfo=UTC)
DATED = ("format = 1", f"epoch = {EPOCH.isoformat()}")
J2, WITH_J2 = {"forces": {"model": "j2"}}, ("[guidance]", '[forces]\nmodel = "j2"\n[guidance]')
NOMINAL = BASE.split("[dispersion]")[0]
DRAG = {"chief_ballistic_m2_kg": 0.01, "deputy_ballistic_m2_kg": 0.02}
EXPONENTIAL = {"density_kg_m3": 1e-12, "altitude_km": 500, "scale_height_km": 60}
RADIATION = {"chief_reflecting_m2_kg": 0.01, "deputy_reflecting_m2_kg": 0.02}
STORED = study.load(ROOT / "tests/released/format-1/result").summary


def dated(**tables):
    return tomllib.loads(NOMINAL) | {"epoch": EPOCH} | tables


def resolved_forces(table):
    return set_up(validate_scenario(dated(forces=table)), Path()).scenario.forces


def checked_forces(table):
    setup = set_up(validate_scenario(dated(forces=table)), Path())
    return full_earth_model(setup.scenario.forces, setup.force_files)[0]


def lines_with(miss=6e-7, orbits=6, e=0.001, tolerance=0.01, forces=None):
    """What a stored result would print, had it these numbers."""
    summary = copy.deepcopy(STORED)
    summary |= {"miss_roe_m": [0, -miss, 0, 0, 0, 0], "duration_s": orbits * period(6883.5e3)}
    summary["chief_mean_elements"][1] = e
    summary["target_met"] = tolerance and miss <= tolerance
    summary["scenario"]["target"]["tolerance_m"] = tolerance
    if forces:
        summary["scenario"]["forces"] = resolved_forces(forces).model_dump(exclude_none=True)
    summary["scenario"]["forces"]["earth_check"], summary["safety"] = False, None
    return repr(study.Result(summary, None)).splitlines()


@pytest.mark.parametrize(
    ("numbers", "start"),
    [
        ({}, "Target met: within 1 mm (tolerance 0.01 m), for"),
        ({"orbits": 10}, "Target met: within 1 mm ("),
        ({"orbits": 12}, "Target met: within 2 mm ("),
        ({"e": 0.7}, "Target met: within 10 mm (tolerance 0.01 m)"),
        ({"orbits": 200}, "Target met: within 0.4 m (tolerance 0.01 m, but the integration is"),
        ({"miss": 0.00432}, "Target met: off by 0.004 m ("),
        ({"miss": 0.12345, "e": 0.7}, "Target MISSED: off by 0.12 m ("),
        ({"miss": 12345.6}, "Target MISSED: off by 12,300 m ("),
        ({"tolerance": None}, "The unrefined plan ends within 1 mm, for"),
        ({"tolerance": None, "miss": 1.2345}, "The unrefined plan misses by 1.23 m, for"),
    ],
)
def test_the_verdict_gives_no_digit_below_the_integrations_error(numbers, start):
    assert lines_with(**numbers)[0].startswith(start)


def test_nor_does_the_table():
    (row,) = (line for line in lines_with(miss=1.2345, orbits=200) if "miss, flown" in line)
    assert row.split()[2:4] == ["0.0", "-1.2"]


@given(st.floats(0, 1e7), st.sampled_from([0.001, 0.002, 0.01, 0.4, 20.0]))
def test_a_length_is_rounded_but_not_changed(length, error):
    text = describe_length(length, error)
    if length < error:
        assert text.startswith("under ")
        return
    number = re.fullmatch(r"([\d,]+\.?(\d*)) m", text)
    assert 10.0 ** -len(number[2]) > min(error, 1) / 10
    assert abs(float(number[1].replace(",", "")) - length) <= max(0.0051 * length, 0.51 * error)


@pytest.mark.parametrize(
    ("forces", "names"),
    [
        (None, "point mass and J2"),
        ({"body": "earth", "j2": False}, "point mass"),
        ({"body": "moon"}, "the Moon's point mass and J2"),
        (
            {"zonal_degree": 4, "moon": True, "drag": DRAG},
            "point mass, J2 to J4, the Moon and standard-atmosphere drag",
        ),
        ({"model": "j2", "drag": DRAG | EXPONENTIAL}, "point mass, J2 and exponential drag"),
        (
            {"drag": DRAG, "radiation": RADIATION},
            "EGM2008 to degree 70, solid tides, the Sun, the Moon, NRLMSISE-00 drag and radiation",
        ),
        (
            {"model": "earth", "gravity_degree": 8, "solid_tides": False, "sun": False},
            "EGM2008 to degree 8 and the Moon",
        ),
    ],
)
def test_the_verdict_names_the_forces(forces, names):
    assert lines_with(forces=forces)[0].endswith(f" m/s, under {names}.")


def test_a_run_with_no_epoch_says_that_it_was_not_checked():
    result = study.run(tomllib.loads(NOMINAL))
    assert re.match("Not checked under the full Earth model.*epoch", repr(result).splitlines()[1])
    assert result.summary["earth_check"] is None and not result.summary["warnings"]
    for tables in (tomllib.loads(NOMINAL), dated()):
        assert "full" not in repr(study.run(tables | UNCHECKED))


@pytest.mark.slow
def test_the_check_measures_against_a_target_that_was_given_as_a_state():
    state = np.array([300, 200, 400, 0, 0, 0.0])
    target = {"rtn_m": [*state[:3]], "rtn_m_s": [*state[3:]], "duration_orbits": 6}
    result = study.run(dated() | J2 | {"target": target})
    summary = result.summary
    starts, end = summary["initial"].values(), [summary["duration_s"]]
    flight = truth.propagate(*starts, end, earth.forces(EPOCH), plan=result.plan)
    chief, deputies = (
        flight.chief[0],
        (flight.deputies[0], relative.rtn_to_state(flight.chief[0], state)),
    )
    reached, wanted = (relative.state_to_roe(chief, each) for each in deputies)
    assert_allclose(summary["earth_check"]["miss_roe_m"], reached - wanted, atol=1e-4)
    assert np.abs(wanted - np.array(summary["target_roe_m"])).max() > 0.01


def test_the_check_shows_what_j2_leaves_out_and_judges_the_target(jaxrel, tmp_path):  # noqa: F811
    changes = DATED, WITH_J2, ("refine = false", "refine = true")
    code, out, err = jaxrel("run", write(tmp_path, *changes, text=NOMINAL), "--out", "out")
    result = study.load(tmp_path / "out")
    summary, check = result.summary, result.summary["earth_check"]
    assert code == 1 and summary["target_met"] is False and summary["outcome"] == "missed"
    assert re.match("Target MISSED under the full Earth model: off by .* It is within 1 mm", out)

    starts, end = summary["initial"].values(), [summary["duration_s"]]
    flight = truth.propagate(*starts, end, earth.forces(EPOCH), plan=result.plan)
    reached = relative.state_to_roe(flight.chief[0], flight.deputies[0])
    assert_allclose(check["miss_roe_m"], reached - np.array(summary["target_roe_m"]), atol=1e-5)
    assert_allclose(check["shift_roe_m"], check["miss_roe_m"], atol=1e-3)
    nominal = relative.state_to_rtn(*summary["final"].values())
    assert_allclose(check["shift_rtn_m"], (flight.rtn[0] - nominal)[:3], atol=1e-5)

    shift = describe_length(np.abs(check["shift_roe_m"]).max(), 1e-3)
    assert out.splitlines()[1].startswith(f"The full Earth model moves the end by {shift} in mean")
    assert re.search('Warning: The plan misses under the full.*model = "earth"', err)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(line in page for line in out.splitlines()[:2])

    # The check changes no sample, so the study stays the same without it.
    again = study.run(summary["scenario"] | UNCHECKED, tmp_path / "out").summary
    assert again["plan"] == summary["plan"] and again["earth_check"] is None and again["target_met"]


def test_a_shift_within_the_tolerance_is_no_warning():
    tables = dated(**J2)
    tables["target"]["tolerance_m"] = 1000
    summary = study.run(tables).summary
    assert np.abs(summary["earth_check"]["shift_roe_m"]).max() > 0.01 and not summary["warnings"]
    assert summary["target_met"] and summary["outcome"] == "passed"


def test_what_is_checked(tmp_path):
    def is_checked(tables):
        scenario = set_up(validate_scenario(tables), tmp_path).scenario
        return is_checked_under_earth(scenario.model_dump())

    from_files = read_tables(write(tmp_path, *from_file(PAIR, 99901, 99902)))
    assert is_checked(from_files | J2) and not is_checked(from_files)
    assert is_checked(dated(forces={"model": "earth", "solid_tides": False}))
    assert not is_checked(dated(forces={"model": "earth"}))
    assert not is_checked(dated(forces={"body": "mars"}))


def test_a_check_that_fails_leaves_the_target_not_shown(jaxrel, tmp_path, monkeypatch):  # noqa: F811
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(earth, "forces", fail)
    monkeypatch.setattr("jaxrel.study._run._run._write_files", lambda *_: None)
    loose = "duration_orbits = 6", "duration_orbits = 6\ntolerance_m = 1000"
    code, out, _ = jaxrel("run", write(tmp_path, DATED, WITH_J2, loose, text=NOMINAL), "--json")
    summary = json.loads(out)
    assert code == 4 and summary["earth_check"] is None
    assert "so the result is not checked: MemoryError" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("air", "flown"),
    [({}, "nrlmsise00"), ({"atmosphere": "standard"}, "standard"), (EXPONENTIAL, "exponential")],
)
def test_the_check_flies_what_its_remedy_would(air, flown):
    own = {"drag": DRAG | air, "radiation": RADIATION}
    full = checked_forces(own | {"zonal_degree": 3})
    assert full == resolved_forces(own | {"model": "earth"}) and full.atmosphere == flown


def test_the_check_never_lowers_the_degree():
    for degree, checked in ((8, 70), (90, 90)):
        full = checked_forces({"model": "earth", "gravity_degree": degree, "sun": False})
        assert full.gravity_degree == checked and full.sun
