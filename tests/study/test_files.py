"""Orbit files in, through `inspect` and scenarios; and a report and orbit files out."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
import tomllib
from datetime import datetime, timedelta

import brahe
import ccsds_ndm
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import formats, maneuvers, relative, study
from jaxrel.study._planning._path import path_of
from jaxrel.study._results._export import export
from jaxrel.study._scenario._scenario import validate_scenario
from jaxrel.study._scenario._setup import set_up
from tests.cli.test_commands import jaxrel  # noqa: F401
from tests.formats.ephemerides import EPHEMERIDES
from tests.formats.messages import COVARIANCE, EPOCH, FILES, STATE, kvn, opm_keys
from tests.study.scenarios import BASE, UNCHECKED
from tests.support import ROOT, axes, sample, scipy_flight

HOSTILE = '=1+1 <img src=x onerror="document.title=1"> ü\nX = 5'
DISTANCES_KM = {
    "terrasarx_tandemx.tle": [0.5773],
    "grace_fo.tle": [200.1],
    "starling.tle": [211.9, 2264, 117],
    "proba3.tle": [71.05],
    "mms.tle": [21.61, 18.22, 30.11],
    "terrasarx_tandemx_omm.json": [0.3743],
}


def test_every_sample_file_is_read_or_is_about_mars():
    for path in sorted(path for path in sample("").glob("*.*") if path.suffix != ".md"):
        if path.name.startswith("mars"):
            with pytest.raises(
                ValueError, match=r"line \d+: the central body is 'MARS BARYCENTER'"
            ):
                study.inspect(path)
        elif path.name != "starling.tle":
            distances = [each["distance_m"] / 1e3 for each in study.inspect(path)["deputies"]]
            assert distances == pytest.approx(DISTANCES_KM.get(path.name, []), rel=3e-4)
    found = study.inspect(sample("starling.tle"))
    assert [each["distance_m"] / 1e3 for each in found["deputies"]] == pytest.approx(
        DISTANCES_KM["starling.tle"], rel=3e-4
    )
    assert "27.1 hours apart" in found["warnings"][-1]


@pytest.fixture
def pair(tmp_path):
    """A chief in an ephemeris in TEME, and a deputy in a state in GCRF."""
    deputy = formats.change_frame(
        relative.rtn_to_state(STATE, [300, 0, 500, 0, -0.65, 0]), EPOCH, "TEME", "GCRF"
    )
    (tmp_path / "a.oem").write_text(FILES["oem kvn"])
    (tmp_path / "b.opm").write_text(kvn("OPM", opm_keys(deputy, REF_FRAME="GCRF")))
    return tmp_path / "a.oem", tmp_path / "b.opm"


def test_inspect_brings_files_to_one_frame(jaxrel, pair):  # noqa: F811
    code, out, _ = jaxrel("inspect", *pair, "--json")
    (deputy,), chief = json.loads(out)["deputies"], json.loads(out)["chief"]
    assert (code, chief["name"], json.loads(out)["epoch"]) == (
        0,
        "GAMMA SAT",
        "2026-03-01T12:00:00Z",
    )
    assert_allclose(deputy["rtn"], [300, 0, 500, 0, -0.65, 0], atol=1e-5)
    assert_allclose(deputy["roe_m"], relative.state_to_roe(STATE, deputy["state"]), atol=1e-5)
    code, out, _ = jaxrel("inspect", *pair, "--object", "beta sat", "--object", "gamma sat")
    assert code == 0 and re.search(r"GAMMA SAT +583.1 +-300", out)
    code, _, err = jaxrel("inspect", *pair, "--epoch", "2027-01-01T00:00:00Z")
    assert code == 2 and "does not cover" in err


def push(t, state):
    return 1e-12 * state[:3]


@pytest.mark.slow
def test_a_scenario_takes_coefficients_and_covariance_from_an_opm(pair):
    tables = tomllib.loads(BASE) | {"chief": {"file": "a.oem"}, "deputy": {"file": "b.opm"}}
    tables["forces"] = {"zonal_degree": 4, "moon": True, "drag": {"chief_ballistic_m2_kg": 0.01}}
    tables["forces"]["extra"] = "tests.study.test_files:push"
    tables["dispersion"]["covariance_from_files"] = True
    setup = set_up(validate_scenario(tables), pair[0].parent)
    assert setup.forces.drag.deputy_ballistic == pytest.approx(0.0165) and setup.problem.drag
    assert_is_the_files_covariance(setup.scenario.dispersion.covariance_si)


def assert_is_the_files_covariance(found):
    turning = np.eye(6)
    turning[3, 1], turning[4, 0] = (
        np.array([1, -1]) * (STATE[3:] @ axes(STATE))[1] / np.linalg.norm(STATE[:3])
    )
    expected = turning @ COVARIANCE @ turning.T
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / scale, expected / scale, atol=1e-3)


def test_a_scenario_takes_a_covariance_from_an_oem(tmp_path):
    (tmp_path / "a.oem").write_text(EPHEMERIDES["oem kvn covariance"])
    tables = tomllib.loads(BASE) | {"chief": {"file": "a.oem"}}
    tables["dispersion"] = {"covariance_from_files": True}
    setup = set_up(validate_scenario(tables), tmp_path)
    assert_is_the_files_covariance(setup.scenario.dispersion.chief_covariance_si)
    assert "RSW_ROTATING" in setup.warnings[-1]


def test_exports_carry_what_the_input_gave_in_the_form_asked_for(tmp_path):
    keys = opm_keys(OBJECT_ID="2026-901B", SOLAR_RAD_COEFF=1.3)
    (tmp_path / "a.ocm").write_text(EPHEMERIDES["ocm kvn"])
    (tmp_path / "b.opm").write_text(kvn("OPM", keys))
    tables = tomllib.loads(BASE) | {"chief": {"file": "a.ocm"}, "deputy": {"file": "b.opm"}}
    tables["export"] = {"frame": "EME2000", "oem_version": 1.0, "interpolation": "Lagrange"}
    setup, plan = (
        set_up(validate_scenario(tables), tmp_path),
        maneuvers.Impulses([90], [[0, 0.01, 0]]),
    )
    path = path_of(setup, plan)
    export(tmp_path, setup, plan, path)
    written = formats.read(tmp_path / "plan.opm").find("2026-901B")
    assert written.parameters == formats.read(tmp_path / "b.opm").find().parameters
    message = ccsds_ndm.from_file(str(tmp_path / "deputy.oem"))
    first = message.segments[0].metadata
    assert (message.version, first.ref_frame, first.interpolation) == ("1.0", "EME2000", "LAGRANGE")
    assert_allclose(
        formats.read(tmp_path / "deputy.oem").find("2026-901B").state_at(), STATE, rtol=0, atol=1e-4
    )

    tables["forces"] = {"drag": {"deputy_ballistic_m2_kg": 0.02}}
    setup = set_up(validate_scenario(tables), tmp_path)
    export(tmp_path, setup, plan, path)
    assert setup.forces.drag.chief_ballistic == pytest.approx(0.0165)
    assert formats.read(tmp_path / "plan.opm").find().ballistic == pytest.approx(0.02)
    with pytest.raises(ValueError, match=r"\[export\] is for CCSDS files"):
        validate_scenario(tomllib.loads(BASE) | {"export": {}})


@pytest.mark.slow
def test_a_burn_at_the_end_leaves_no_segment_too_short_to_fly(tmp_path):
    scenario = tomllib.loads((ROOT / "tests/formats/cases/burn_at_the_end.toml").read_text())
    scenario |= UNCHECKED
    summary = study.run(scenario, tmp_path).summary
    for name in ("chief.oem", "deputy.oem"):
        for each in ccsds_ndm.from_file(str(tmp_path / name)).segments:
            assert len(each.data.state_vector) > each.metadata.interpolation_degree == 7
    end = formats.read(tmp_path / "deputy.oem").find().end
    found = study.inspect([tmp_path / "chief.oem", tmp_path / "deputy.oem"], epoch=end)
    assert (
        np.abs(found["deputies"][0]["rtn"][3:]).max() < 5e-3 < summary["plan"]["total_delta_v_m_s"]
    )
    # Another form of export is the same study.
    study.run(scenario | {"export": {"oem_version": "1.0"}}, tmp_path)
    assert ccsds_ndm.from_file(str(tmp_path / "chief.oem")).version == "1.0"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    tables = tomllib.loads(BASE) | {"epoch": EPOCH} | UNCHECKED
    tables["deputy"]["name"] = HOSTILE
    return study.run(tables, tmp_path_factory.mktemp("result"))


def seconds(stamp):
    whole, _, fraction = str(stamp).rstrip("Z").partition(".")
    return (datetime.fromisoformat(whole + "Z") - EPOCH).total_seconds() + float("0." + fraction)


def test_another_library_reads_the_exports_to_a_millimetre(result):
    message = ccsds_ndm.from_file(str(result.folder / "plan.opm")).segment.data
    vector = message.state_vector
    start = 1e3 * np.array([vector.x, vector.y, vector.z, vector.x_dot, vector.y_dot, vector.z_dot])
    burns = [
        (
            seconds(each.man_epoch_ignition),
            1e3 * np.array([each.man_dv_1, each.man_dv_2, each.man_dv_3]),
        )
        for each in message.maneuver_parameters
    ]
    segments = ccsds_ndm.from_file(str(result.folder / "deputy.oem")).segments
    rows = [row for segment in segments for row in segment.data.state_vector]
    states = 1e3 * np.array([[v.x, v.y, v.z, v.x_dot, v.y_dot, v.z_dot] for v in rows])
    assert len(segments) == len(burns) + 1 == 5 and segments[0].metadata.ref_frame == "GCRF"

    start, states = (formats.change_frame(each, EPOCH, "GCRF") for each in (start, states))
    assert_allclose(start, result.summary["initial"]["deputy_state"], rtol=0, atol=1e-6)
    flown = scipy_flight(start, [seconds(row.epoch) for row in rows], burns)
    assert np.abs(states - flown)[:, :3].max() < 1e-3
    # Only the state before a burn, or after it, can fall on its other side.
    assert np.sum(np.abs(states - flown)[:, 3:].max(axis=1) > 1e-6) == len(burns)

    at_burn = EPOCH + timedelta(seconds=burns[0][0])
    assert not formats.read(result.folder / "deputy.oem").find().warnings_at(at_burn)
    between = EPOCH + timedelta(seconds=12345.678)
    ours = formats.change_frame(
        formats.read(result.folder / "chief.oem").find().state_at(between), between, "TEME", "GCRF"
    )
    expected = scipy_flight(result.summary["initial"]["chief_state"], [12345.678])[0]
    assert_allclose(formats.change_frame(ours, EPOCH, "GCRF"), expected, rtol=0, atol=1e-3)


def test_the_csv_holds_the_plan_and_no_formula(result):
    with (result.folder / "plan.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["delta_v_t_m_s"]) for row in rows] == result.plan.delta_vs[:, 1].tolist()
    assert [seconds(row["utc"]) for row in rows] == pytest.approx(result.plan.times, abs=1e-8)
    assert rows[0]["object"] == "'" + HOSTILE.replace("\n", " ")


def test_the_report_repeats_the_run_and_needs_no_network(result):
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    scenario = tomllib.loads(
        html.unescape(re.search('<pre id="scenario">(.*?)</pre>', page, re.DOTALL)[1])
    )
    assert study.run(scenario).summary == result.summary
    assert "http:" not in page and "https:" not in page and "<img src=x" not in page
    assert "along mm/s" in repr(result) and "<table>" in result._repr_html_()


PROBE = """<iframe src="report.html" onload="
  const page = this.contentDocument;
  document.body.textContent = JSON.stringify([
    page.title, page.querySelector('h1').nextElementSibling.innerText,
    [...page.images].map(image => image.naturalWidth), page.documentElement.scrollWidth])
" width="700"></iframe>"""


def test_the_report_in_a_browser(result, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if not browser:
        pytest.skip("no Chromium is installed")
    shutil.copy(result.folder / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    )
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    done = subprocess.run(
        [*command, (tmp_path / "probe.html").as_uri()], capture_output=True, timeout=120
    )
    title, verdict, widths, width = json.loads(
        html.unescape(re.search("<body>(.*)</body>", done.stdout.decode(), re.DOTALL)[1])
    )
    assert title == HOSTILE.replace("\n", " ") + " relative to chief"
    assert (
        verdict.startswith("The unrefined plan misses by") and "approach is about 209 m" in verdict
    )
    assert len(widths) == 3 and min(widths) > 1000 and width <= 700


def test_a_users_own_orbit_file_is_never_replaced(result, tmp_path):
    tables = tomllib.loads(BASE) | {"chief": {"file": str(result.folder / "chief.oem")}}
    with pytest.raises(ValueError, match="is an input"):
        study.run(tables, result.folder, overwrite=True)
    (tmp_path / "plan.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"plan\.csv: is not jaxrel's"):
        study.run(tomllib.loads(BASE), tmp_path, overwrite=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ["terrasarx_tandemx.tle"],
        ["grace_fo.tle"],
        ["mms.tle"],
        ["proba3.tle"],
        ["pair_a.oem", "pair_b.oem"],
    ],
    ids=lambda names: names[0],
)
def test_each_real_pair_runs_to_a_report(names, tmp_path):
    paths = [sample(name) for name in names]
    found = study.inspect(paths)
    deputy = found["deputies"][0]
    tables = {
        "chief": {"file": str(paths[0]), "object": found["chief"]["name"]},
        "deputy": {"file": str(paths[-1]), "object": deputy["name"]},
        "target": {"roe_m": [0, *(0.9 * x for x in deputy["roe_m"][1:])], "duration_orbits": 6},
    }
    summary = study.run(tables, tmp_path).summary
    assert summary["scenario"]["forces"]["model"] == "earth"
    assert summary["target_met"] and deputy["name"] in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )
    assert_allclose(summary["initial_roe_m"], deputy["roe_m"], rtol=0, atol=1e-4)


def test_a_scenario_about_mars_flies_with_its_constants():
    tables = tomllib.loads(BASE.split("[dispersion]")[0]) | {"forces": {"body": "mars"}}
    tables["chief"]["a_km"] = 3800
    summary = study.run(tables).summary
    assert summary["duration_s"] == pytest.approx(12 * np.pi * np.sqrt(3800e3**3 / brahe.GM_MARS))
    assert np.abs(summary["miss_roe_m"]).max() < 20 and summary["frame"] == "inertial"
