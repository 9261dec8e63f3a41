import json
import shutil
import tomllib

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from jaxrel import dispersion, formats, guidance, relative, study
from tests.formats.test_tle import PAIR
from tests.study.scenarios import BASE, forces, from_file, write
from tests.support import ROOT, period, sample, scipy_flight

REFINED = ("refine = false", "refine = true")
UNCHECKED = forces('model = "j2"\nearth_check = false')


def assert_flies_as_stated(summary):
    start, final, end = summary["initial"], summary["final"], [summary["duration_s"]]
    burns = [(burn["time_s"], burn["delta_v_rtn_m_s"]) for burn in summary["plan"]["impulses"]]
    theirs = scipy_flight(start["deputy_state"], end, burns) - scipy_flight(
        start["chief_state"], end
    )
    ours = np.subtract(final["deputy_state"], final["chief_state"])
    assert np.linalg.norm((theirs[0] - ours)[:3]) < 5e-3


def test_the_result_folder(tmp_path):
    stages = []
    result = study.run(
        write(tmp_path),
        tmp_path / "out",
        samples=9000,
        seed=5,
        progress=lambda *s: stages.append(s),
    )
    summary = json.loads((tmp_path / "out" / "result.json").read_text())
    assert summary == result.summary == study.load(tmp_path / "out").summary
    assert summary["duration_s"] == pytest.approx(6 * period(6883.5e3))
    assert summary["target_met"] is None
    assert ("Dispersing", 9000, 9000) in stages
    assert_flies_as_stated(summary)

    table = pq.read_table(tmp_path / "out" / "samples")
    assert table["sample"].to_pylist() == list(range(9000)) and table.equals(result.samples)
    miss = np.array([table[name] for name in table.column_names if name.startswith("miss_")]).T
    assert_allclose(summary["dispersion"]["miss_mean_roe_m"], miss.mean(axis=0))
    assert_allclose(summary["dispersion"]["miss_std_roe_m"], miss.std(axis=0, ddof=1))
    spread, spent = summary["dispersion"], table["total_delta_v_m_s"].to_numpy()
    assert_allclose(spread["miss_covariance_roe_m2"], np.cov(miss.T), atol=1e-12)
    exact = {"q": spread["quantile_levels"], "axis": 0, "method": "inverted_cdf"}
    assert spread["miss_quantiles_roe_m"] == np.quantile(miss, **exact).tolist()
    assert spread["delta_v_99_m_s"] == np.sort(spent)[8909]
    assert spread["worst"]["miss"] == np.argsort(-np.linalg.norm(miss, axis=1))[:10].tolist()
    assert list(spread["sources"]) == ["magnitude"]
    worst = spread["worst"]["delta_v"][0]
    flown = study.load(tmp_path / "out").replay(worst, [summary["duration_s"]])
    assert spent[worst] == spent.max()
    assert flown.deputies[0, 0] == pytest.approx(table["x_m"][worst].as_py(), abs=1e-4)

    keys = "chief_mean_elements", "initial_roe_m", "target_roe_m", "duration_s"
    problem = guidance.Reconfiguration(*(summary[key] for key in keys))
    again = dispersion.monte_carlo(
        problem, result.plan, dispersion.Errors(magnitude_sigma=0.01), samples=1, seed=5, first=8500
    )
    assert_allclose(again.miss[0], miss[8500], atol=1e-5)
    assert study.run(summary["scenario"]).summary == summary


def test_failed_samples_leave_strict_json_and_a_warning(tmp_path):
    path = write(tmp_path, ("magnitude_sigma_percent = 1", "velocity_sigma_m_s = 100"))
    result = study.run(path, tmp_path / "out")
    assert 0 < result.summary["dispersion"]["failed"] == sum(result.samples["failed"].to_pylist())
    assert "reaches the body's surface" in result.summary["warnings"][0]


def test_a_scenario_saved_by_windows_gives_the_same_result(tmp_path):
    path = tmp_path / "windows.toml"
    path.write_bytes(BASE.replace("\n", "\r\n").encode("utf-16"))
    assert study.run(path).summary == study.run(tomllib.loads(BASE)).summary


@pytest.mark.slow
def test_drag_and_j2_follow_the_forces_table():
    tables = tomllib.loads(BASE.split("[dispersion]")[0])
    drag = {"density_kg_m3": 7e-13, "altitude_km": 500, "scale_height_km": 64}
    drag |= {"chief_ballistic_m2_kg": 0.01, "deputy_ballistic_m2_kg": 0.0}
    summary = study.run(tables | {"forces": {"j2": False, "drag": drag}}).summary
    chief = scipy_flight(
        summary["initial"]["chief_state"], [summary["duration_s"]], j2=0, drag=(7e-15, 500e3, 64e3)
    )
    assert_allclose(summary["final"]["chief_state"], chief[0], rtol=0, atol=1e-3)
    # The plan allows for the hundreds of metres that the chief gains.
    assert abs(summary["miss_roe_m"][1]) < 1


def test_tle_states_are_at_one_epoch_and_paths_start_at_the_scenario(tmp_path):
    shutil.copy(PAIR, tmp_path)
    epoch = ("format = 1", "epoch = 2026-04-20T02:00:00+02:00")
    pair = from_file("pair.tle", "alpha sat", 99902)
    summary = study.run(write(tmp_path, *pair, epoch, *UNCHECKED)).summary
    assert (summary["epoch"], summary["frame"]) == ("2026-04-20T00:00:00Z", "TEME")
    when = tomllib.loads(epoch[1])["epoch"]
    for role, each in zip(("chief", "deputy"), formats.read(PAIR).objects, strict=True):
        assert_allclose(summary["initial"][f"{role}_state"], each.state_at(when), rtol=0, atol=1e-5)
    assert "9.8 days from the epoch" in summary["warnings"][1]


@pytest.mark.slow
def test_terrasar_x_and_tandem_x(tmp_path):
    pair = from_file(sample("terrasarx_tandemx.tle"), "TERRASAR-X", "TANDEM-X")
    summary = study.run(write(tmp_path, *pair, REFINED, *UNCHECKED), samples=10_000).summary
    apart = np.subtract(*summary["initial"].values())[:3]
    assert np.linalg.norm(apart) == pytest.approx(577.3, abs=0.1)
    assert summary["target_met"] and np.abs(summary["miss_roe_m"]).max() < 0.01
    assert (summary["dispersion"]["samples"], summary["dispersion"]["failed"]) == (10_000, 0)
    assert_flies_as_stated(summary)


@pytest.mark.slow
def test_the_eccentric_example_keeps_its_windows():
    summary = study.run(ROOT / "jaxrel/examples/eccentric.toml", samples=100).summary
    assert summary["target_met"] and summary["dispersion"]["failed"] == 0
    assert_flies_as_stated(summary)
    for burn in summary["plan"]["impulses"]:
        assert abs(burn["time_s"] / period(36943e3) % 1 - 0.5) >= 0.05 - 1e-12


@pytest.mark.slow
def test_the_geostationary_example_arrives_at_its_rtn_target():
    summary = study.run(ROOT / "jaxrel/examples/geostationary.toml", samples=100).summary
    assert summary["coordinates"] == "equinoctial" and summary["target_met"]
    assert summary["dispersion"]["failed"] == 0
    assert_flies_as_stated(summary)
    target = summary["scenario"]["target"]
    arrived = relative.state_to_rtn(*summary["final"].values())
    assert_allclose(arrived[:3], target["rtn_m"], atol=0.02)
    assert_allclose(arrived[3:], target["rtn_m_s"], atol=2e-6)
