"""Awkward conjunction messages, all invented. Right values are by quadrature or by a count."""

import csv
import json
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import dispersion, formats, safety, study, truth
from jaxrel.cli import _commands
from jaxrel.cli._printing import print_conjunction
from tests.support import J2, MU, RADIUS, ROOT, SPIN, axes

CASES = ROOT / "tests" / "cases" / "conjunctions"
# Of the encounter that Space-Track's files and several others share, for 20 m.
SHARED = 1.028e-2
VELOCITY_ROWS = r"(?m)^(C[RTN]DOT_\w+) = .*\n"


def edited(tmp_path, name, *changes):
    """Each change is a pattern, its replacement and optionally a count."""
    text = (CASES / name).read_text(encoding="utf-8")
    for pattern, replacement, *count in changes:
        text, made = re.subn(pattern, replacement, text, count=sum(count))
        assert made, pattern
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


def in_object(number, lines):
    return f"OBJECT = OBJECT{number}\n", rf"\g<0>{lines}\n"


def in_header(lines):
    return "(?m)^TCA =", rf"{lines}\n\g<0>"


def pair_in(path):
    objects = formats.read(path).objects
    return np.array([o.state_at() for o in objects]), np.array([o.covariance for o in objects])


def record(**changes):
    return json.loads((CASES / "space_track.json").read_text(encoding="utf-8"))[0] | changes


def table(path, records):
    with path.open("w", encoding="utf-8", newline="") as file:
        if path.suffix == ".json":
            json.dump(records, file)
        else:
            writer = csv.DictWriter(file, list({key: 0 for each in records for key in each}))
            writer.writeheader()
            writer.writerows(records)
    return path


@pytest.fixture
def command(monkeypatch, capsys):
    monkeypatch.setattr(_commands, "configure", lambda: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxrel", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            _commands.main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "right", "warning"),
    [
        ("position_only.cdm", 5.8e-5, "no velocity terms"),
        ("position_only_twin.cdm", 5.8e-5, None),
        ("position_only_far.cdm", 5.3e-7, "no velocity terms"),
        ("stale_debris.cdm", 5.6e-6, "no velocity terms"),
        ("stale_debris_twin.cdm", 5.6e-6, None),
        ("space_track.json", SHARED, None),
        ("space_track.csv", SHARED, None),
        ("version2_hbr.cdm", SHARED, None),
        ("bad_velocity_terms.cdm", SHARED, "velocity terms that are far from positive"),
    ],
)
def test_a_fast_encounter_has_its_right_value(name, right, warning):
    found = study.conjunction(CASES / name, radius=20.0 if "space_track" in name else None)
    assert found["probability"] == pytest.approx(right, rel=0.1) and found["radius_m"] == 20
    assert found["probability_2d"] == pytest.approx(right, rel=0.01) and not found["disagreement"]
    assert found["probability_within_day"] is None and not found["stays_together"]
    assert warning in found["warnings"][0] if warning else not found["warnings"]


@pytest.mark.ci
@pytest.mark.parametrize(
    "change",
    [
        (VELOCITY_ROWS, ""),
        (r"(?m)^(C([RTN])DOT_\2DOT) = \S+", r"\1 = 1e-6"),
    ],
    ids=["left out", "filled with a small diagonal"],
)
def test_velocity_terms_that_say_nothing_do_not_bend_a_long_error(tmp_path, change):
    found = study.conjunction(edited(tmp_path, "position_only.cdm", change))
    assert found["probability"] == pytest.approx(5.8e-5, rel=0.1)


@pytest.mark.ci
def test_an_error_of_thousands_of_kilometres_dilutes_the_probability_in_proportion(tmp_path):
    path = edited(tmp_path, "stale_debris.cdm", (r"6\.250+e\+10", "9e12"))
    assert study.conjunction(path)["probability"] == pytest.approx(5.6e-6 * 250 / 3000, rel=0.1)


PLACEHOLDERS = {
    "null_covariance.cdm": "line 59: .*'SHARD' is a placeholder, with all zeros",
    "both_null.cdm": "line 23: .*'HERON' is a placeholder, with all zeros",
    "default_covariance.cdm": "line 59: .*'SHARD' is a placeholder, of ten Earth radii",
}


@pytest.mark.parametrize(("name", "cause"), PLACEHOLDERS.items())
def test_a_placeholder_is_refused_by_name_and_the_states_are_still_read(command, name, cause):
    code, out, err = command("conjunction", CASES / name, "--json")
    assert (code, out) == (2, "") and re.search(cause, err)
    second = formats.read(CASES / name).objects[1]
    assert second.covariance is None and "placeholder" in second.warnings_at(second.epoch)[0]
    assert np.linalg.norm(second.state_at()[:3]) == pytest.approx(6928.2e3, abs=100)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ((r"(?m)^(C[RTN]_[RTN]) = \S+", r"\1 = 0", 6), "all zeros"),
        ((r"(?m)^(C([RTN])_\2) = \S+", r"\1 = 4.068e15", 3), "ten Earth radii"),
        ((VELOCITY_ROWS, r"\1 = 0\n", 15), "no velocity terms"),
    ],
)
def test_neither_a_scenario_nor_a_slow_encounter_takes_such_a_covariance(tmp_path, change, cause):
    path = str(edited(tmp_path, "second_pass.cdm", change))
    scenario = {
        "chief": {"file": path, "object": "SAT A"},
        "deputy": {"file": path, "object": "SAT B"},
        "target": {"roe_m": [0, 3000, 0, 300, 0, 300], "duration_orbits": 3},
        "dispersion": {"samples": 1000, "covariance_from_files": True},
    }
    with pytest.raises(ValueError, match=f"covariance_from_files: .*'SAT A'.*{cause}"):
        study.run(scenario)
    with pytest.raises(ValueError, match=f"'SAT A'.*{cause}"):
        study.conjunction(path)


def test_bad_velocity_terms_leave_the_states_and_the_position_terms(tmp_path):
    states, sound = pair_in(CASES / "version2_hbr.cdm")
    # A correlation of 1.5 is dropped, and one of 1.03 is repaired.
    slightly = edited(tmp_path, "bad_velocity_terms.cdm", (r"1\.500+e-01", "0.103"))
    for path, has_velocity in ((CASES / "bad_velocity_terms.cdm", False), (slightly, True)):
        found, covariances = pair_in(path)
        assert_allclose(found, states, rtol=0, atol=1e-9)
        assert_allclose(covariances[:, :3, :3], sound[:, :3, :3], rtol=0, atol=1e-7)
        assert np.linalg.eigvalsh(covariances[0])[0] > -1e-11
        assert covariances[0, 3:].any() == has_velocity


def test_a_message_that_is_cut_short_is_not_taken_for_one_with_no_velocity_terms(tmp_path):
    with pytest.raises(ValueError, match="has no CNDOT_NDOT"):
        formats.read(edited(tmp_path, "version2_hbr.cdm", (r"CNDOT_NDOT.*\s*\Z", "")))


EXCLUSION, OPERATOR = "COMMENT Exclusion Volume Radius =", "COMMENT Operator Hard Body Radius ="


@pytest.mark.parametrize(
    ("changes", "radius"),
    [
        ([in_object(1, "HBR = 12 [m]"), in_object(2, "HBR = 0.008 [km]")], 20),
        ([in_header(f"{OPERATOR} 20.00 [m]")], 20),
        ([in_header("COMMENT EFFECTIVE_HBR = 20")], 20),
        ([in_object(1, f"{EXCLUSION} 5 [m]"), in_object(2, f"{EXCLUSION} 1 [m]")], 6),
        ([("OBJECT = OBJECT", r"COMMENT EXCLUSION_VOLUME_RADIUS = 5 [m]\n\g<0>")], 10),
        (
            [
                in_object(1, f"{EXCLUSION} 5 [m]\n{OPERATOR} 12 [m]"),
                in_object(2, f"{EXCLUSION} 1 [m]\n{OPERATOR} 0.00 [m]"),
            ],
            13,
        ),
        ([in_header("COMMENT HBR = 2"), *(in_object(k, f"{EXCLUSION} 5") for k in (1, 2))], 2),
        ([in_object(1, f"{OPERATOR} 20")], 20),
        ([in_object(1, "HBR = 12 [m]")], None),
        ([in_object(2, f"{EXCLUSION} 5 [m]")], None),
    ],
)
def test_each_way_to_give_the_radius(tmp_path, changes, radius):
    path = edited(tmp_path, "version2_hbr.cdm", ("HBR = .*\n", ""), *changes)
    assert formats.read(path).objects[0].combined_radius == radius


@pytest.mark.parametrize("name", ["rows.json", "rows.csv"])
def test_space_tracks_comments_units_and_nulls(tmp_path, name):
    given = record(
        SAT1_COMMENT_EXCLUSION_VOLUME_RADIUS="Exclusion Volume Radius = 5.000000 [m]",
        SAT2_COMMENT_EXCLUSION_VOLUME_RADIUS="1.5",
        SAT1_COMMENT_APOGEE="Apogee Altitude = 550 [km]",
        COMMENT_EFFECTIVE_HBR=None,
        SAT1_X_UNIT="km",
        SAT1_SEDR="5.9e-05",
        SAT1_SEDR_UNIT="W/kg",
        SAT2_SEDR=None,
        TCA="2026-06-01 12:00:00.000000",
    )
    first, second = formats.read(table(tmp_path / name, [given])).objects
    assert len(formats.read(table(tmp_path / name, [given] * 3)).objects) == 6
    assert (first.name, second.number, first.combined_radius) == ("HERON", 90002, 6.5)
    assert (first.energy_dissipation, second.energy_dissipation) == (5.9e-5, None)
    with pytest.raises(ValueError, match="CR_R is in 'km"):
        formats.read(table(tmp_path / name, [given | {"SAT2_CR_R_UNIT": "km**2"}]))
    summary = {"CDM_ID": "1", "TCA": given["TCA"], "PC": "1e-4", "SAT_1_ID": "1", "SAT_2_ID": "2"}
    with pytest.raises(ValueError, match="with no states"):
        formats.read(table(tmp_path / name, [summary]))


@pytest.mark.ci
def test_every_message_of_a_file_is_answered_and_a_bad_one_sets_the_code(command, tmp_path):
    records = [
        record(),
        record(MESSAGE_ID="DAMAGED", SAT2_X="far"),
        record(MESSAGE_ID="Z", SAT2_CR_R="0", SAT2_CT_T="0", SAT2_CN_N="0"),
        record(MESSAGE_ID="UPDATE", CREATION_DATE="2026-05-31T00:00:00", SAT2_CR_R="9e6"),
    ]
    path = table(tmp_path / "rows.csv", records)
    code, out, err = command("conjunction", path, "--radius-m", 20, "--json")
    first, null, update, damaged = json.loads(out)
    assert code == 2 and err.count("Error:") == 2
    assert first["probability"] == pytest.approx(SHARED, rel=0.1)
    assert update["probability"] < SHARED / 20 and not update["warnings"]
    assert first["warnings"] == ["This encounter has a later message in the file: UPDATE."]
    assert null["message_id"] == "Z" and "all zeros" in null["error"]
    assert "X is 'far'" in damaged["error"]
    with pytest.raises(ValueError, match=r"study\.conjunctions"):
        study.conjunction(path, radius=20.0)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("stated", "radius", "reason"),
    [
        (SHARED, 20, "FOSTER-1992.\nThis is message INVENTED-1"),
        (SHARED * 4 / np.pi, 20, "4/π times"),
        (SHARED, 10, "own radius is 20 m, rather than 10 m"),
        (0.2, 20, "a scaled covariance"),
    ],
)
def test_the_messages_own_value_is_shown_and_explained(command, tmp_path, stated, radius, reason):
    lines = f"COLLISION_PROBABILITY = {stated}\nCOLLISION_PROBABILITY_METHOD = FOSTER-1992"
    path = edited(tmp_path, "version2_hbr.cdm", in_header(lines))
    code, out, _ = command("conjunction", path, "--radius-m", radius)
    assert code == 0 and f"The message states {stated:.4g}, by FOSTER-1992." in out
    assert reason in out and "chance" not in out.lower()


def count_collisions(path, samples, drag=None):
    """Within 20 m in the next day, by RK4 under J2. `drag` is ρ Cd A / m of each, (2, samples)."""
    random, step = np.random.default_rng(1), 45.0
    draws = [
        random.multivariate_normal(*each, samples).T for each in zip(*pair_in(path), strict=True)
    ]

    def rate(y):
        position, r = y[:3], np.sqrt(np.sum(y[:3] ** 2, axis=0))
        zonal = np.array([1, 1, 3])[:, None, None] - 5 * (position[2] / r) ** 2
        pull = -MU / r**3 * position * (1 + 1.5 * J2 * (RADIUS / r) ** 2 * zonal)
        if drag is not None:
            wind = y[3:] - SPIN * np.array([-position[1], position[0], 0 * r])
            pull -= 0.5 * drag * np.linalg.norm(wind, axis=0) * wind
        return np.concatenate([y[3:], pull])

    y, has_met = np.stack(draws, axis=1), np.zeros(samples, bool)
    for _ in range(round(86_400 / step)):
        start, a = y[:3, 1] - y[:3, 0], rate(y)
        c = rate(y + step / 2 * (b := rate(y + step / 2 * a)))
        y = y + step / 6 * (a + 2 * b + 2 * c + rate(y + step * c))
        chord = y[:3, 1] - y[:3, 0] - start
        share = np.clip(-np.sum(start * chord, axis=0) / np.sum(chord**2, axis=0), 0, 1)
        has_met |= np.linalg.norm(start + share * chord, axis=0) < 20
    return int(has_met.sum())


def assert_agrees_with_count(low, high, count, samples):
    counted = stats.binomtest(count, samples).proportion_ci()
    assert low < counted.high and counted.low < high and high < 1.3 * low


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("speed", [7900.0, 10_200.0])
def test_an_eccentric_object_with_no_velocity_terms_has_its_2d_value(order, speed):
    # With the mean states at the collision, the curve of the orbits cannot matter.
    states = np.array([[7e6, 0, 0, 0, 7546, 0], [7e6 + 30, 0, 0, 500, 0.6 * speed, 0.8 * speed]])
    along = states[1, 3:] / np.linalg.norm(states[1, 3:])
    spreads = np.array([100 * np.eye(3), 900 * np.eye(3) + 1e10 * np.outer(along, along)])
    covariances = np.pad(spreads, [(0, 0), (0, 3), (0, 3)])
    risk = dispersion.conjunction_risk(states[::order], covariances[::order], 5, seed=0)
    right = safety.collision_probability_2d(states[1] - states[0], spreads.sum(axis=0), 5)
    assert risk.estimate == pytest.approx(float(right), rel=0.1) and risk.high < 1.15 * right


@pytest.mark.ci
@pytest.mark.parametrize(("orbits", "count"), [(1, 30), (2, 537)])
def test_a_pair_that_stays_together_meets_in_the_next_orbits(orbits, count):
    window = 1.0, orbits * 2 * np.pi * np.sqrt(6878e3**3 / MU)
    risk = dispersion.conjunction_risk(
        *pair_in(CASES / "second_pass.cdm"), 20, seed=0, window=window, forces=truth.Forces()
    )
    assert_agrees_with_count(risk.low, risk.high, count, 20_000)


@pytest.mark.ci
def test_the_probability_within_a_day_leads_and_agrees_with_a_count(command, capsys):
    code, out, _ = command("conjunction", CASES / "second_pass.cdm", "--json")
    found = json.loads(out)
    assert found["probability"] < 1e-12 and found["forces_within_day"] == ["J2"]
    count = count_collisions(CASES / "second_pass.cdm", 2000)
    assert_agrees_with_count(found["low_within_day"], found["high_within_day"], count, 2000)
    print_conjunction(found)
    lead = f"Probability of collision within the next day: {found['probability_within_day']:.3g}"
    assert code == 0 and capsys.readouterr().out.splitlines()[1].startswith(lead)


@pytest.mark.ci
def test_a_brief_pass_of_a_slow_pair_with_no_velocity_terms_has_no_day(command, tmp_path):
    # The second object crosses the first one's track at 100 m/s.
    velocity = 1e3 * np.array([0, 4.728601759962, 5.966010632641])
    turned = velocity + 100 * axes(np.array([6878e3, 0, 0, *velocity]))[:, 2]
    second = "X = 6878\nY = 0\nZ = 0\nX_DOT = {}\nY_DOT = {}\nZ_DOT = {}\n".format(*turned / 1e3)
    path = edited(tmp_path, "second_pass.cdm", (VELOCITY_ROWS, ""), (r"X = 6877(.*\n){6}", second))
    code, out, err = command("conjunction", path, "--json")
    found = json.loads(out)
    # For each radial error, the error of 14 m along the track must lie within the disc's chord.
    radial = np.sqrt(8) * stats.norm.ppf((np.arange(999) + 0.5) / 999)
    right = np.mean(2 * stats.norm.cdf(np.sqrt((400 - radial**2) / 200)) - 1)
    assert found["probability"] == pytest.approx(right, rel=0.05)
    assert (code, found["probability_within_day"]) == (1, None) and "errors of velocity" in err


@pytest.mark.slow
def test_a_rare_collision_within_a_day_agrees_with_a_count(tmp_path):
    # The second object is 0.02 m/s faster, so it falls behind unless its error undoes that.
    faster = (r"4\.728601751966", "4.728614175"), (r"5\.966010622552", "5.966026296")
    path = edited(tmp_path, "second_pass.cdm", *faster)
    found = study.conjunction(path)
    assert 1e-4 < found["probability_within_day"] < 1e-2
    count = count_collisions(path, 40_000)
    assert_agrees_with_count(found["low_within_day"], found["high_within_day"], count, 40_000)


@pytest.mark.slow
def test_a_day_is_flown_with_the_drag_that_the_message_gives(tmp_path):
    # The air is at a third of the standard density, which only the SEDR tells.
    ballistics, density, random = np.array([0.06, 0.02]), 1.7e-13, np.random.default_rng(2)
    wind = 7612.7 - SPIN * 6878e3 * np.cos(np.radians(51.6))
    lines = [
        f"CD_AREA_OVER_MASS = {each}\nSEDR = {density * each * wind**2 * 7612.7 / 2} [W/kg]"
        for each in ballistics
    ]
    path = edited(tmp_path, "second_pass.cdm", in_object(1, lines[0]), in_object(2, lines[1]))
    found = study.conjunction(path)
    sigmas = np.array([[0.1], [0.1], [0.3]])
    factors = np.exp(sigmas * random.normal(size=(3, 8000)) - sigmas**2 / 2)
    count = count_collisions(path, 8000, density * factors[2] * ballistics[:, None] * factors[:2])
    assert found["forces_within_day"] == ["J2", "drag"] and not found["warnings"]
    assert_agrees_with_count(found["low_within_day"], found["high_within_day"], count, 8000)
    without = study.conjunction(CASES / "second_pass.cdm")
    assert found["high_within_day"] < without["low_within_day"]
