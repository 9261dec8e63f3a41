"""Conjunction messages, and the probabilities that come from them."""

import csv
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from benchmarks.conjunctions import cases
from jaxrel import formats, safety, study
from tests.support import assert_transforms, axes, sample

TCA = "2026-06-01T00:00:00.000"
STATES = np.array([[7000e3, 0, 0, 0, 7546.0, 0], [7000e3 + 60, 0, 0, 0, 0, 7546.0]])
SIGMAS = np.array([10, 200, 20, 0.2, 0.01, 0.02])
NAMES = "R", "T", "N", "RDOT", "TDOT", "NDOT"


def object_keys(k, state, covariance):
    keys = {"OBJECT": f"OBJECT{k + 1}", "OBJECT_DESIGNATOR": 100 + k, "OBJECT_NAME": "AB"[k]}
    keys |= {"REF_FRAME": "EME2000", "CD_AREA_OVER_MASS": ("0.02", "NaN")[k]}
    keys |= dict(zip(["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"], state / 1e3, strict=True))
    lower = zip(*np.tril_indices(6), strict=True)
    return keys | {f"C{NAMES[i]}_{NAMES[j]}": covariance[i, j] for i, j in lower}


def message(tmp_path, comment="HBR = 10 [m]", correlation=0.0, xml=False, states=STATES):
    covariance = np.diag(SIGMAS**2)
    covariance[1, 0] = correlation * SIGMAS[0] * SIGMAS[1]
    objects = [object_keys(k, state, covariance) for k, state in enumerate(states)]
    pairs = [("TCA", TCA), *(pair for keys in objects for pair in keys.items())]
    text = "\n".join(
        ["CCSDS_CDM_VERS = 1.0", f"COMMENT {comment}", *(f"{k} = {v}" for k, v in pairs)]
    )
    if xml:
        body = "".join(f"<{k}>{v}</{k}>\n" for k, v in [("COMMENT", comment), *pairs])
        text = f'<cdm id="CCSDS_CDM_VERS" version="1.0"><body>{body}</body></cdm>'
    (tmp_path / "event.cdm").write_text(text + "\n", encoding="utf-8")
    return tmp_path / "event.cdm"


@pytest.mark.parametrize("xml", [False, True])
def test_a_message_gives_two_objects_with_covariances_in_their_own_axes(tmp_path, xml):
    first, second = formats.read(message(tmp_path, "HBR = 0.01 km", xml=xml)).objects
    assert (first.name, second.number, first.combined_radius) == ("A", 101, 10)
    assert (first.ballistic, second.ballistic) == (0.02, None)
    assert_allclose(
        second.state_at(), formats.change_frame(STATES[1], second.epoch, "EME2000"), atol=1e-6
    )
    turn = np.kron(np.eye(2), axes(second.state_at()))
    assert_allclose(turn.T @ second.covariance @ turn, np.diag(SIGMAS**2), atol=1e-9)


def test_a_covariance_that_is_not_positive_is_repaired_or_refused(tmp_path):
    first = formats.read(message(tmp_path, correlation=1.001)).objects[0]
    assert "was repaired" in first.warnings_at(first.epoch)[0]
    assert np.linalg.eigvalsh(first.covariance)[0] > -1e-9
    with pytest.raises(ValueError, match="far from positive"):
        study.conjunction(message(tmp_path, correlation=2.0))


def test_a_message_with_no_radius_asks_for_one(tmp_path):
    with pytest.raises(ValueError, match="--radius-m"):
        study.conjunction(message(tmp_path, "none"))
    with pytest.raises(ValueError, match="line 2: HBR is 'wide'"):
        formats.read(message(tmp_path, "HBR = wide"))


@pytest.mark.solves("dispersion.conjunction_risk")
@pytest.mark.ci
def test_a_fast_encounter_agrees_with_a_double_integral(tmp_path):
    found = study.conjunction(message(tmp_path))
    radial, across = np.sqrt(2) * 10, np.hypot(200, 20)

    def density(y, x):
        return stats.norm.pdf(x, 60, radial) * stats.norm.pdf(y, 0, across)

    chord = (lambda x, sign=sign: sign * np.sqrt(100 - x * x) for sign in (-1, 1))
    chance = integrate.dblquad(density, -10, 10, *chord, epsabs=0, epsrel=1e-6)[0]
    assert found["probability_2d"] == pytest.approx(chance, rel=1e-4)
    assert found["probability"] == pytest.approx(chance, rel=0.15) and not found["disagreement"]


@pytest.mark.slow
def test_a_scenario_plans_an_avoidance_and_ends_with_the_messages_covariance(tmp_path):
    states = np.array([[7000e3, 0, 0, 0, 5336.0, 5336.0], [7000e3 + 60, 0, 0, 0, 5336.0, 5335.9]])
    path = str(message(tmp_path, states=states))
    scenario = {
        "epoch": "2026-05-31T20:00:00Z",
        "chief": {"file": path, "object": "A"},
        "deputy": {"file": path, "object": "B"},
        "target": {"roe_m": [0, 3000, 0, 300, 0, 300], "duration_s": 4 * 3600},
        "forces": {"model": "j2", "earth_check": False},
        "dispersion": {"samples": 1000, "covariance_from_files": True},
    }
    summary = study.run(scenario).summary
    # In inertial components, a·δa is 2 (r + v_t / n) and a·δλ is -(t + 2 v_r / n), for each craft.
    rate = 7546 / 7000e3
    each = 2 * np.hypot(SIGMAS[0], SIGMAS[4] / rate), np.hypot(SIGMAS[1], 2 * SIGMAS[3] / rate)
    assert summary["target_met"]
    assert_allclose(
        summary["dispersion"]["miss_std_roe_m"][:2], np.sqrt(2) * np.array(each), rtol=0.1
    )


def test_the_2d_value_under_jit_vmap_and_grad():
    def chance(x):
        spread = jax.numpy.diag(jax.numpy.array([x[1], 50.0, 1e3]) ** 2)
        return safety.collision_probability_2d([x[0], 10, 3, 0, 0, 1e4], spread, x[2])[None]

    assert_transforms(chance, [[0, 25, 5], [40, 50, 5], [3, 0.5, 8]], [1e-3] * 3, 1e-4)


def test_the_published_2d_values():
    text = sample("conjunctions/encounter_plane_expected.csv").read_text(encoding="utf-8-sig")
    for row in csv.DictReader(text.splitlines()):
        x, y, *sigmas, radius, chance = map(float, list(row.values())[1:])
        spread = np.diag([*sigmas, 1.0]) ** 2
        found = safety.collision_probability_2d([x, y, 0, 0, 0, 1e4], spread, radius)
        assert float(found) == pytest.approx(chance, rel=1e-3, abs=0), row["case"]


@pytest.mark.slow
def test_the_published_conjunctions():
    for case in cases(sample("conjunctions")):
        found = study.conjunction(case.path, window=case.window)
        assert found["probability"] == pytest.approx(case.chance, rel=0.15, abs=0), case.path
        assert found["probability_2d"] == pytest.approx(case.straight, rel=1e-3, abs=0)
        assert (found["probability_within_day"] is not None) == found["stays_together"], case.path
        if not 0.5 < case.straight / case.chance < 2:
            assert re.match("The 2-D value (over|under)states", found["disagreement"])
