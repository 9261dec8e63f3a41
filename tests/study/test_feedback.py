import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import relative, study
from tests.study.scenarios import example
from tests.support import period, scipy_flight

SMALL = {
    "deputy": {"roe_m": [1, -40, 10, 20, -15, 30]},
    "target": {"roe_m": [0, 25, -20, 5, 30, -10], "duration_orbits": 12},
}


def small(method, **tables):
    return example(
        "euler_feedback", **{"guidance": {"method": method}, "dispersion": None, **SMALL, **tables}
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lroe_feedback", "euler_feedback"])
def test_the_examples(name, tmp_path, capsys):
    study.run(example(name), tmp_path, samples=64)
    result = study.load(tmp_path)
    summary, spent = result.summary, result.samples["total_delta_v_m_s"].to_numpy()
    assert summary["target_met"] and result.plan is None and summary["dispersion"]["failed"] == 0
    assert max(summary["dispersion"]["miss_std_roe_m"]) < 0.05
    assert spent.mean() == pytest.approx(summary["plan"]["total_delta_v_m_s"], rel=0.1)
    assert summary["dispersion"]["delta_v_std_m_s"] == pytest.approx(spent.std(ddof=1))
    assert spent.std() > 1e-3 * spent.mean()
    print(result)
    assert "Feedback from" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lroe_feedback", "euler_feedback"])
def test_default_gains_join_the_targets_natural_motion_under_j2(method):
    summary = study.run(small(method)).summary
    assert np.abs(summary["miss_roe_m"]).max() < 0.05 and summary["target_met"]
    starts = summary["initial"]["chief_state"], summary["plan"]["feedback"]["target_state"]
    coasted = [scipy_flight(state, [summary["duration_s"]])[0] for state in starts]
    assert_allclose(relative.state_to_roe(*coasted), summary["target_roe_m"], atol=1e-3)
    # Fighting the short-period terms would cost more with every orbit.
    longer = study.run(small(method, target={**SMALL["target"], "duration_orbits": 24})).summary
    assert longer["plan"]["total_delta_v_m_s"] < 1.1 * summary["plan"]["total_delta_v_m_s"] < 0.4


@pytest.mark.slow
def test_an_eccentric_chief_starts_far_from_perigee_or_is_refused():
    chief = {"a_km": 42095.7, "e": 0.8182}
    summary = study.run(small("euler_feedback", chief=chief)).summary
    assert summary["target_met"]
    assert 0.05 < summary["plan"]["feedback"]["start_s"] / period(42095.7e3) < 0.95
    with pytest.raises(ValueError, match=r'near-circular chief.*"euler_feedback"'):
        study.run(small("lroe_feedback", chief=chief))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"guidance": {"gains": [1, 1, 0, 1, 1, 1]}}, "guidance.gains: .*positive"),
        ({"guidance": {"start_s": 1e6}}, "start_s is after the flight ends"),
        ({"guidance": {"axes": "t"}}, "uses every axis"),
        (
            {"guidance": {"method": "euler_feedback", "reset_orbits": 2}},
            "reset_orbits, which needs",
        ),
        ({"guidance": {"sample_period_s": 2000}}, "closed loop diverges"),
        ({"chief": {"e": 0.05}}, "deputy.lroe_m needs a near-circular chief"),
    ],
)
def test_bad_scenarios(tables, message):
    with pytest.raises(ValueError, match=message):
        study.run(example("lroe_feedback", **tables))


@pytest.mark.slow
def test_a_saturated_thruster_still_has_its_errors_and_a_weak_one_is_named():
    weak = {"acceleration_m_s2": 1e-9}
    result = study.run(example("lroe_feedback", actuator=weak), samples=64).summary
    assert result["dispersion"]["delta_v_std_m_s"] == pytest.approx(
        0.02 * 1e-9 * result["duration_s"], rel=0.3
    )
    assert not result["target_met"] and "more thrust" in result["warnings"][0]


@pytest.mark.slow
def test_chasing_a_drifting_target_gets_a_warning():
    tables = {"deputy": {"roe_m": [0] * 6}, "target": {"roe_m": [10, 0, 0, 0, 0, 0]}}
    assert "later start_s" in study.run(small("euler_feedback", **tables)).summary["warnings"][0]
    assert not study.run(small("euler_feedback")).summary["warnings"]
