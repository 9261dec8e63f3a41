import numpy as np
import pytest

from jaxrel import dispersion, study
from tests.cli.test_commands import jaxrel  # noqa: F401
from tests.study.scenarios import example, safety, write
from tests.support import scipy_flight

LIMITS = "keep_out_m = [100, 200, 100]\nmin_radial_normal_m = 150\n"


def run(tmp_path, keys, *replacements, **options):
    return study.run(write(tmp_path, *safety(keys), *replacements), **options)


def test_the_nominal_flight_and_the_samples_are_reported(tmp_path):
    result = run(tmp_path, LIMITS + "drift_samples = 40\nmax_probability = 0.01")
    summary, table = result.summary, result.samples.to_pydict()
    entry, closest = summary["safety"], summary["safety"]["closest"]
    burns = [(burn["time_s"], burn["delta_v_rtn_m_s"]) for burn in summary["plan"]["impulses"]]
    times, starts = closest["time_s"] + np.array([0, -2, 2]), summary["initial"]
    apart = scipy_flight(starts["deputy_state"], times, burns) - scipy_flight(
        starts["chief_state"], times
    )
    there, *beside = np.linalg.norm(apart[:, :3], axis=1)
    assert closest["distance_m"] == pytest.approx(there, abs=1e-3) and there < min(beside)
    stages = [stage["separation_m"] for stage in entry["radial_normal"]]
    assert len(stages) == 6 and stages[::5] == pytest.approx([300, 180], abs=1)
    assert entry["free_drift"][0]["abandoned"]["distance_m"] == pytest.approx(300, abs=3)

    assert entry["samples"]["closest"]["least_m"] == min(table["distance_m"])
    assert entry["samples"]["closest"]["worst"][0] == np.argmin(table["clearance"])
    assert entry["samples"]["closest"]["risk"] == dispersion.probability(0, 100)._asdict()
    assert np.isnan(table["drift_distance_m"]).tolist() == [False] * 40 + [True] * 60
    assert entry["samples"]["free_drift"]["risk"]["samples"] == 40
    assert summary["safe"] and "takes more samples, at least 370" in summary["warnings"][-1]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("keep_out_m = [400, 500, 400]", "nominal flight enters"),
        (LIMITS.replace("150", "190"), "radial-normal separation is 1"),
        (LIMITS.replace("150", "179"), "samples end under safety.min_radial_normal_m"),
        (
            "keep_out_m = [900, 1000, 900]\ncentre_m = [0, 2500, 0]\npassive = true",
            "if it misses burn",
        ),
    ],
)
def test_a_broken_limit_exits_1_and_is_named(jaxrel, tmp_path, keys, cause):  # noqa: F811
    code, out, _ = jaxrel("run", write(tmp_path, *safety(keys + "\ndrift_samples = 10")))
    assert code == 1 and "UNSAFE" in out and cause in out


def test_replanning_and_every_error_key(tmp_path):
    keys = "velocity_sigma_m_s = 0.001\nmissed_probability = 0\nchief_position_sigma_m = 100\n"
    keys += "magnitude_bias_sigma_percent = 0.1\n"
    keys += "pointing_bias_sigma_deg = 0.1\ntiming_bias_sigma_s = 1\n"
    loop = "replan = true\ntrim_orbits = [4.7, 5.4, 6]\nnavigation_position_sigma_m = 0.01\n"
    open_loop, closed = (
        study.run(write(tmp_path, ("samples = 100", "samples = 100\n" + text))).summary[
            "dispersion"
        ]
        for text in (keys, keys + loop)
    )
    assert closed["miss_std_roe_m"][1] < 0.02 * open_loop["miss_std_roe_m"][1]
    assert (
        closed["delta_v_99_m_s"] > closed["delta_v_mean_m_s"] and "navigation" in closed["sources"]
    )


def test_the_example_is_unsafe_as_planned_and_safe_as_refined():
    limits = {"max_probability": 0.05, "drift_samples": 0}
    summary = study.run(example("safe_pass", safety=limits), samples=1000).summary
    assert summary["guidance"]["closest_before"]["clearance"] < 0.01
    assert summary["safe"] and summary["target_met"]
    assert summary["safety"]["samples"]["closest"]["risk"]["high"] < 0.05
