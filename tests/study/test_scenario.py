"""Bad scenarios: one message that names the file, the key or line, and the remedy."""

import pytest

from jaxrel import study
from tests.formats.test_tle import PAIR
from tests.study.scenarios import DEPUTY, ELEMENTS, forces, from_file, safety, snapshot, write

METHOD = 'method = "closed_form"'
SAMPLES = "samples = 100"
DATED = ("format = 1", "epoch = 2026-06-01T00:00:00Z")
EARTH = 'model = "earth"\n'
DRAG = "[forces.drag]\nchief_ballistic_m2_kg = 0.01\ndeputy_ballistic_m2_kg = 0.01\n"
EXPONENTIAL = "density_kg_m3 = 1e-12\naltitude_km = 500\nscale_height_km = 60\n"
J2 = 'model = "j2"\n'
BAD_FORCES = {
    'model = "full"': "forces.model must be 'earth'",
    EARTH + "zonal_degree = 2": 'has both model = "earth" and zonal_degree',
    EARTH + "j2 = false": "gravity includes J2",
    EARTH + 'body = "mars"': 'has model = "earth", which is for body = "earth"',
    EARTH + "gravity_degree = 1": "gravity_degree must be at least 2",
    EARTH + "gravity_degree = 121": "forces.gravity_degree.*120",
    EARTH + "prime_meridian_deg = 0": "the epoch sets the Earth's rotation",
    EARTH + "gravity_file = 'nowhere.gfc'": "forces.gravity_file: .*nowhere.gfc: no such file",
    EARTH + "gravity_file = ''": "gravity_file must not be empty",
    EARTH + "gravity_file = 'scenario.toml'": "forces.gravity_file: .*scenario.toml",
    EARTH + 'gravity_file = "C:\\Users\\egm.gfc"': "backslash",
    J2 + "solid_tides = false": 'has solid_tides, which needs model = "earth"',
    J2 + "gravity_degree = 8": 'has gravity_degree, which needs model = "earth"',
    J2 + "gravity_file = 'a.gfc'": 'has gravity_file, which needs model = "earth"',
    'body = "moon"\ngravity_degree = 8': "has gravity_degree, which needs gravity_file",
    'body = "moon"\nprime_meridian_deg = 8': "has prime_meridian_deg, which needs gravity_file",
    'body = "moon"\ngravity_file = "a"\nsolid_tides = true': "solid_tides, which is for body",
    'body = "moon"\nearth_check = true': "earth_check, which is for body",
    J2 + DRAG + "f107_sfu = 100": "drag.f107_sfu, which the standard atmosphere does not use",
    EARTH + DRAG + EXPONENTIAL + "ap = 0": "drag.ap, which the exponential atmosphere does not",
    EARTH + DRAG + "f107 = 100": "Did you mean f107_sfu",
    EARTH + DRAG + "ap = 4000": "forces.drag.f107_sfu and ap: ",
    EARTH + DRAG + "ap = 4\nspace_weather_file = 'a'": "both space_weather_file and ap",
    EARTH + DRAG + "space_weather_file = 'nowhere'": "space_weather_file: .*no such file",
    DRAG + 'atmosphere = "exponential"': "needs density_kg_m3 with altitude_km",
    DRAG + EXPONENTIAL + 'atmosphere = "standard"': 'is for atmosphere = "exponential"',
}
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
    *(([DATED, *forces(keys)], message) for keys, message in BAD_FORCES.items()),
    (forces(EARTH), "forces.model needs the date"),
    (forces("earth_check = true"), "forces.earth_check needs the date"),
    (forces(DRAG + 'atmosphere = "NRLMSISE00"'), "forces.drag.atmosphere needs the date"),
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
