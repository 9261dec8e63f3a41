import tomllib

import numpy as np
import pytest

from jaxrel import dispersion, study
from jaxrel.study._results._summary import SafetyEntry
from jaxrel.study._run._judge import judge
from jaxrel.study._run._limits import thresholds_of
from jaxrel.study._scenario._schema import Safety
from tests.cli.test_commands import jaxrel  # noqa: F401
from tests.study.scenarios import BASE, example, safety, write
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
    for sampled in (entry["samples"][name] for name in ("closest", "radial_normal")):
        assert sampled["risk"]["high"] > 0.01 > sampled["rare"]["high"]
    assert summary["safe"]


@pytest.mark.slow
def test_a_small_chance_of_ending_too_close_agrees_with_a_count_of_more_samples(tmp_path):
    keys = "keep_out_m = [100, 200, 100]\nmin_radial_normal_m = 176.8\ndrift_samples = 0\n"
    counted, estimated = (
        run(tmp_path, keys + limit, samples=samples).summary["safety"]["samples"]["radial_normal"]
        for limit, samples in (("", 8000), ("max_probability = 0.02", 100))
    )
    risk, rare = counted["risk"], estimated["rare"]
    assert risk["events"] > 30 and rare["method"] == "gradient"
    assert rare["low"] < risk["high"] and risk["low"] < rare["high"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("keep_out_m = [400, 500, 400]", "nominal flight enters"),
        pytest.param(
            LIMITS.replace("150", "190"),
            "radial-normal separation falls to 1",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            LIMITS.replace("150", "179"),
            "samples fall under safety.min_radial_normal_m",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "keep_out_m = [900, 1000, 900]\ncentre_m = [0, 2500, 0]\npassive = true",
            "if it misses burn",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_broken_limit_exits_1_and_is_named(jaxrel, tmp_path, keys, cause):  # noqa: F811
    code, out, _ = jaxrel("run", write(tmp_path, *safety(keys + "\ndrift_samples = 10")))
    assert code == 1 and "UNSAFE" in out and cause in out


def entry_with(count, drifted=0, entered=0, rare=None, clearance=2):
    sampled = {"least_m": 1, "worst": [], "quantiles_m": None}
    samples = {
        name: sampled | {"risk": dispersion.probability(events, count)._asdict()}
        for name, events in (("closest", entered), ("free_drift", drifted))
    }
    if rare is not None:
        search = {"flights": 1, "method": "subset", "distance": None, "likeliest": None}
        samples["closest"]["rare"] = search | {"estimate": 0, "low": 0, "high": rare}
    closest = {"distance_m": 200, "time_s": 0, "position_rtn_m": [200, 0, 0]}
    return SafetyEntry(
        **{"free_drift": [], "radial_normal": None, "samples": samples},
        closest=closest | {"clearance": clearance},
        horizon_s=1,
        drift_horizon_s=1,
    )


def judged(entry, under_full_model=None, **limits):
    judge(Safety(keep_out_m=[100.0] * 3, **limits), entry, under_full_model)
    return entry


def test_too_few_samples_and_no_estimate_show_nothing():
    (doubt,) = judged(entry_with(100), max_probability=0.01).doubts
    assert "Raise dispersion.samples to 370" in doubt


@pytest.mark.parametrize(("bound", "is_shown"), [(1e-14, False), (9e-4, True)])
def test_an_estimate_never_overrides_a_count_that_contradicts_it(bound, is_shown):
    entry = judged(entry_with(10_000, entered=8, rare=bound), max_probability=1e-3)
    assert not entry.broken and ["contradicts" in each for each in entry.doubts] == [True] * (
        not is_shown
    )


@pytest.mark.parametrize(
    ("passive", "drifted", "broken", "cautions"),
    [(False, 748, 0, 1), (False, 5, 0, 0), (True, 748, 1, 0)],
)
def test_samples_that_drift_into_the_zone_are_never_passed_over(passive, drifted, broken, cautions):
    entry = judged(entry_with(10_000, drifted), max_probability=0.002, passive=passive)
    assert (len(entry.broken), len(entry.cautions), entry.doubts) == (broken, cautions, [])
    assert all("748 of 10,000" in each for each in entry.broken + entry.cautions)


def test_the_full_model_judges_the_plan_and_takes_its_margin_from_the_samples():
    (broken,) = judged(entry_with(100), entry_with(100, clearance=0.9)).broken
    assert broken.startswith("Under the full Earth model: The nominal flight enters")
    for full, threshold in ((1.25, 1.75), (3, 1)):
        found = thresholds_of(
            Safety(keep_out_m=[9.0] * 3), entry_with(9), entry_with(9, clearance=full)
        )
        assert found == {"closest": threshold, "free_drift": threshold}


@pytest.mark.slow
def test_equinoctial_coordinates_give_the_separation_that_is_flown():
    chief = {"a_km": 6878, "e": 0.001, "i_deg": 97.4028, "raan_deg": 40.107}
    tables = tomllib.loads(BASE.split("[dispersion]")[0])
    ends = {"roe_m": [0, 0, 193.3, 229.5, -135.5, 20]}
    tables |= {
        "chief": tables["chief"] | chief,
        "deputy": ends,
        "target": ends | {"duration_orbits": 6},
    }
    tables["guidance"]["coordinates"] = "equinoctial"
    entry = study.run(tables | {"safety": {"keep_out_m": [1, 1e9, 1]}}).summary["safety"]
    least = min(stage["separation_m"] for stage in entry["radial_normal"])
    assert least == pytest.approx(entry["closest"]["clearance"], abs=1)


@pytest.mark.slow
def test_safety_is_not_claimed_without_limits_or_when_samples_fail(tmp_path):
    assert run(tmp_path, "keep_out_m = [100, 200, 100]\ndrift_samples = 0").summary["safe"]
    wild = ("magnitude_sigma_percent = 1", "velocity_sigma_m_s = 100")
    summary = run(tmp_path, "keep_out_m = [1, 2, 1]\ndrift_samples = 0", wild).summary
    assert summary["safe"] is None and "more failed in flight" in summary["warnings"][-1]
    assert run(tmp_path, "drift_samples = 0").summary["safe"] is None


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_example_is_unsafe_as_planned_and_safe_as_refined():
    limits = {"max_probability": 0.05, "drift_samples": 0}
    summary = study.run(example("safe_pass", safety=limits), samples=1000).summary
    assert summary["guidance"]["closest_before"]["clearance"] < 0.01
    assert summary["safe"] and summary["target_met"]
    assert summary["safety"]["samples"]["closest"]["risk"]["high"] < 0.05


@pytest.mark.slow
def test_a_chance_that_the_samples_cannot_show_is_estimated_by_importance(tmp_path):
    errors = ("magnitude_sigma_percent = 1", "magnitude_sigma_percent = 2")
    path = write(
        tmp_path, *safety("keep_out_m = 160\nmax_probability = 1e-3\ndrift_samples = 0"), errors
    )
    summary = study.run(path, tmp_path / "out").summary
    closest = summary["safety"]["samples"]["closest"]
    assert closest["risk"]["high"] > 1e-3 > closest["rare"]["high"] > 0 and summary["safe"]
    assert "The likeliest failure" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
