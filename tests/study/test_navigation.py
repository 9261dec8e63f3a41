import tomllib

import numpy as np
import pytest
from scipy.stats import chi2

from jaxrel import study
from jaxrel.study._report._report import _as_toml
from tests.study.scenarios import BASE, example

CAMERA = {"kind": "angles", "sigma_arcsec": 40, "period_s": 120}


@pytest.mark.slow
def test_the_angles_only_example_is_inside_its_chi_square_bounds():
    result = study.run(example("angles_only"))
    summary = result.summary
    entry, count = summary["dispersion"]["navigation"], summary["dispersion"]["samples"]
    assert summary["safe"] and summary["target_met"] and not summary["warnings"]
    low, high = chi2.ppf([5e-4, 1 - 5e-4], 6 * count) / count
    assert low < entry["normalised_error"] < high and entry["diverged"] == 0
    rows = 2 * count * (summary["duration_s"] // 120)
    assert abs(entry["normalised_innovation"] - 1) < 3.3 * np.sqrt(2 / rows)
    end = result.replay(7, [summary["duration_s"]]).deputies[0, 0]
    assert end == pytest.approx(result.samples["x_m"][7].as_py(), abs=0.02)


@pytest.mark.ci
def test_with_no_loop_the_filter_estimates_and_the_report_draws_it(tmp_path):
    scenario = tomllib.loads(BASE)
    scenario["dispersion"] |= {
        "position_sigma_m": 5,
        "velocity_sigma_m_s": 0.005,
        "pointing_sigma_deg": 1,
    }
    scenario["navigation"] = {"sensor": [{"kind": "position", "sigma_m": 1, "period_s": 300}]}
    study.run(scenario, tmp_path)
    result = study.load(tmp_path)
    entry = result.summary["dispersion"]["navigation"]
    assert entry["error_rms_rtn"] == pytest.approx(entry["sigma_rtn"], rel=0.25)
    assert entry["error_rms_rtn"][1] == pytest.approx(
        np.sqrt(np.mean(result.samples["navigation_error_t_m"].to_numpy() ** 2))
    )
    assert entry["history"]["sigma_rtn"][0] == pytest.approx([5] * 3 + [0.005] * 3)
    assert '<img alt="Navigation"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_sensors_are_written_back_as_toml():
    scenario = example("angles_only")
    assert tomllib.loads("\n".join(_as_toml(scenario))) == scenario


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"navigation": {"sensor": CAMERA}}, r"\[\[navigation.sensor\]\]"),
        ({"navigation": {"sensor": [CAMERA | {"sigma_m": 1}]}}, 'not for kind = "angles"'),
        ({"navigation": {"sensor": [{"kind": "range", "period_s": 1}]}}, "needs sigma_m"),
        ({"navigation": {"sensor": [CAMERA | {"period": 1}]}}, "Did you mean period_s"),
        ({"navigation": {"sensor": [CAMERA | {"period_s": 0.1}]}}, "readings. Lengthen it"),
        ({"navigation": {"sensor": [CAMERA | {"blind_in_eclipse": True}]}}, "Add an epoch"),
        ({"navigation": {"drag_sigma_m2_kg": 0.01}}, r"needs a \[forces.drag\]"),
        ({"dispersion": {"navigation_position_sigma_m": 1}}, "is for single fixes"),
        ({"dispersion": None, "safety": None}, r"needs \[dispersion\]"),
    ],
)
def test_bad_scenarios(tables, message):
    with pytest.raises(ValueError, match=message):
        study.run(example("angles_only", **tables))


@pytest.mark.slow
def test_a_filter_takes_the_miss_out_of_a_far_range_approach():
    """Three days from 40 km. On single fixes of the same noise, a·δa misses by 43 m."""
    chief = {"a_km": 6978.137, "e": 0.001, "i_deg": 97.79, "raan_deg": 30, "argp_deg": 90}
    scenario = {
        "epoch": "2026-06-01T00:00:00Z",
        "chief": chief | {"mean_anomaly_deg": 0},
        "deputy": {"roe_m": [-150, -40000, 0, 600, 0, 600]},
        "target": {"roe_m": [0, 0, 0, 300, 0, 300], "duration_s": 259200},
        "guidance": {
            "forbidden_s": [[0, 21600], [64800, 108000], [151200, 194400], [237600, 250000]],
            "max_delta_v_m_s": 0.05,
            "min_spacing_s": 2400,
            "max_burns": 16,
        },
        "forces": {"drag": {"chief_ballistic_m2_kg": 0.012, "deputy_ballistic_m2_kg": 0.020}},
        "dispersion": {
            "samples": 300,
            "position_sigma_m": [10, 400, 10],
            "velocity_sigma_m_s": 0.005,
            "magnitude_sigma_percent": 3,
            "pointing_sigma_deg": 1,
            "density_sigma_percent": 30,
            "replan": True,
            "trim_s": [43200, 130000, 216000, 234000, 252000, 255000, 258000],
        },
        "navigation": {"sensor": [{"kind": "position", "sigma_m": [3, 30, 3], "period_s": 60}]},
    }
    entry = study.run(scenario).summary["dispersion"]
    assert entry["sources"]["navigation"]["miss"][0] < 0.1 and entry["navigation"]["diverged"] == 0
    assert entry["miss_std_roe_m"][0] < 5
