"""Bad scenarios: one message that names the file, the key or line, and the remedy."""

import pytest

from jaxrel import study
from tests.formats.test_tle import PAIR
from tests.study.scenarios import DEPUTY, ELEMENTS, from_file, safety, snapshot, write

METHOD = 'method = "closed_form"'
SAMPLES = "samples = 100"
BAD = [
    (
        [("duration_orbits", "duraton_orbits")],
        "target.duraton_orbits is not a known key. Did you mean duration_orbits",
    ),
    ([("a_km", "a")], r"chief.a is not a known key. Did you mean a_km\?"),
    ([("[guidance]", "[guidence]")], "guidence is not a known key. Did you mean guidance"),
    ([(METHOD, "seed = 3")], "guidance.seed is not a known key. Move it to dispersion.seed"),
    ([("orbits = 6", "orbits = -6")], "target.duration_orbits must be more than 0, not -6"),
    ([("orbits = 6", "orbits = 1e300")], "target.duration_orbits is over the limit of 1024 orbits"),
    ([("orbits = 6", "orbits = 0.5")], "target.duration_orbits: The time allowed is too short"),
    (
        [("orbits = 6", "orbits = 6\nduration_s = 9")],
        "target has both duration_orbits and duration_s",
    ),
    ([("6883.5", "514")], "chief.a_km and chief.e put the perigee 5865 km underground.*raise it"),
    ([("6883.5", '"6883.5"')], "chief.a_km must be a number without quotes"),
    ([("6883.5", "nan")], "chief.a_km must be a finite number"),
    ([("6883.5", "6883,5")], "not valid TOML.*line 4"),
    ([("e = 0.001", "e = 1")], "chief.e must be less than 1"),
    ([("raan_deg = 95\n", "")], "chief has a_km, so add raan_deg"),
    ([("97.44", "0")], 'chief.i_deg.*coordinates="equinoctial"'),
    ([("format = 1", "format = 2")], "format is 2.*upgrade"),
    (
        [("format = 1", "epoch = 2026-06-01T00:00:00")],
        "epoch must be a date and time with its zone",
    ),
    ([(DEPUTY, "roe_m = [0, 0, 0]")], "deputy.roe_m must hold 6 values, not 3"),
    ([(DEPUTY, "roe_m = [-9e5, 0, 0, 0, 0, 0]")], "deputy.*perigee underground"),
    ([(DEPUTY, "rtn_m = [0, 100, 0]")], "deputy has rtn_m, so add rtn_m_s"),
    ([(DEPUTY, "rtn_m = [0, 100, 0]\nrtn_m_s = [0, -900, 0]")], "deputy.rtn_m.*underground"),
    ([(DEPUTY, "")], "deputy needs roe_m, or rtn_m with rtn_m_s, or lroe_m, or file"),
    ([("closed_form", "best")], "guidance.method must be 'optimal', 'closed_form', "),
    ([(METHOD, "forbidden_s = [[9, 1]]")], r"the window \[9.0, 1.0\] in forbidden_s"),
    (
        [(METHOD, "max_burns = 8")],
        "guidance has max_burns, so add max_delta_v_m_s and min_spacing_s",
    ),
    ([("samples = 100", "samples = 0")], "dispersion.samples must be at least 1"),
    ([("percent = 1", "percent = -1")], "dispersion.magnitude_sigma_percent must be at least 0"),
    ([(SAMPLES, "samples = 1_000_000_001")], "dispersion.samples must be at most"),
    ([(SAMPLES, "density_sigma_percent = 9")], r"density_sigma_percent needs a \[forces.drag\]"),
    ([(SAMPLES, "navigation_position_sigma_m = 1")], "needs a loop that makes estimates"),
    ([(SAMPLES, "trim_s = [5]")], "has trim_s, so add replan"),
    ([(SAMPLES, "replan = true\ntrim_orbits = [7]")], "trim_orbits has a time after the end"),
    ([(SAMPLES, f"covariance_si = {[[1, 2, 0, 0, 0, 0]] * 6}")], "covariance_si: .*semidefinite"),
    (safety("keep_out_m = -1"), r"safety.keep_out_m\[0\] must be more than 0"),
    (safety("passive = true"), "has passive, so add keep_out_m"),
    (safety("keep_out_m = 9\nenforce = true"), "safety.enforce needs .*refine"),
    (safety("coast_orbits = 1e9"), "coast_orbits is over the limit"),
    ([(ELEMENTS, "file = 'nowhere.tle'\n")], "chief.file: .*nowhere.tle: no such file"),
    ([(ELEMENTS, f"file = '{PAIR}'\n")], "chief.object: .*holds several objects"),
    (
        from_file(PAIR, "ALPHA SAT", "GAMMA SAT"),
        "deputy.object: .*has no object 'GAMMA SAT'.*Choose",
    ),
]


@pytest.mark.parametrize(("replacements", "message"), BAD, ids=range(len(BAD)))
def test_bad_input_is_named_and_leaves_the_folder_alone(tmp_path, replacements, message):
    path = write(tmp_path, *replacements)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "result.json").write_text('{"format": 1, "jaxrel_version": "0"}')
    before = snapshot(tmp_path)
    for out in ("out", "new/deeper"):
        with pytest.raises(ValueError, match=message) as caught:
            study.run(path, tmp_path / out, overwrite=True)
        assert str(caught.value).startswith(f"{path}: ") and "\n" not in str(caught.value)
    assert snapshot(tmp_path) == before


def test_a_missing_scenario_and_an_override_with_nothing_to_override(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        study.run(tmp_path / "absent.toml")
    path = write(tmp_path, ("[dispersion]\nsamples = 100\nmagnitude_sigma_percent = 1\n", ""))
    with pytest.raises(ValueError, match=r"no \[dispersion\] table for the samples"):
        study.run(path, samples=10)
