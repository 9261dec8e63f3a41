import contextlib
import re
from datetime import UTC, datetime

import astropy_iers_data
import brahe
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sgp4.api import Satrec
from sgp4.io import fix_checksum

from jaxrel import formats, relative
from tests.formats.ephemerides import EPHEMERIDES
from tests.formats.messages import (
    COVARIANCE,
    EPOCH,
    FILES,
    FULL_OMM,
    OMM,
    ROWS,
    STATE,
    in_first_frame,
    kvn,
    later,
    oem,
    opm_keys,
    records,
    table,
)
from tests.support import axes, scipy_flight


@pytest.mark.parametrize("name", [name for name in FILES if "omm" in name])
def test_an_omm_is_its_tle(read, name):
    lines = (
        "1 00001U 26001A   26060.50000000  .00000000  00000+0  45000-4 0  999",
        "2 00001  97.4455 124.1234 0001614  88.5000 271.6400 15.19148080    1",
    )
    _, position, velocity = Satrec.twoline2rv(*map(fix_checksum, lines)).sgp4_tsince(1440.0)
    found = read(FILES[name]).find(799500001)
    assert (found.name, found.epoch) == ("ALPHA SAT [A]", EPOCH)
    assert_allclose(
        found.state_at(later(86400)), 1e3 * np.array([*position, *velocity]), rtol=0, atol=1e-4
    )


SAVED = {
    "byte-order mark": lambda text: (text, "utf-8-sig"),
    "utf-16": lambda text: (text, "utf-16"),
    "utf-16 unmarked": lambda text: (text, "utf-16-be"),
    "code page": lambda text: (text.replace("SAT", "SÄT"), "cp1252"),
    "line ends": lambda text: (text.replace("\n", "\r"),),
    "loose": lambda text: ("\n" + text.replace("\n", "  \r\n\r\n"),),
    "lower case": lambda text: (text.lower(),),
}


@pytest.mark.parametrize("name", FILES | EPHEMERIDES)
def test_files_as_people_save_them(read, name):
    text = (FILES | EPHEMERIDES)[name]
    clean = read(text).find().state_at()
    for how, saved in SAVED.items():
        assert_array_equal(read(*saved(text)).find().state_at(), clean, how)


@pytest.mark.parametrize("name", ["opm kvn", "opm xml"])
def test_an_opm_has_its_state_covariance_and_parameters(read, name):
    found, turn = read(FILES[name]).find("beta  sat"), np.kron(np.eye(2), axes(STATE))
    assert_allclose(found.state_at(), STATE, rtol=0, atol=1e-8)
    assert_allclose(found.covariance, turn @ COVARIANCE @ turn.T, atol=1e-12)
    assert (found.mass, found.ballistic, found.reflecting) == (200, pytest.approx(0.0165), None)


def test_a_covariance_in_turning_axes_is_that_of_rtn(read):
    found = read(kvn("OPM", opm_keys(COV_REF_FRAME="RSW_ROTATING"))).find()
    to_rtn = np.asarray(relative.state_to_rtn(STATE, STATE + np.eye(6))).T
    assert_allclose(to_rtn @ found.covariance @ to_rtn.T, COVARIANCE, atol=1e-8)
    assert not found.warnings_at(EPOCH)
    assert "RSW_ROTATING" in read(FILES["opm kvn"]).find().warnings_at(EPOCH)[0]


def test_an_opm_coasts_both_ways_but_not_through_a_manoeuvre(read):
    ahead = scipy_flight(STATE, [4000])[0]
    found = read(kvn("OPM", opm_keys(MAN_EPOCH_IGNITION="2026-03-01T14:00:00"))).find()
    assert_allclose(
        in_first_frame(found.state_at(later(4000)), later(4000)), ahead, rtol=0, atol=1e-3
    )
    assert "1.11 hours" in found.warnings_at(later(4000))[0]
    behind = in_first_frame(found.state_at(later(-4000)), later(-4000))
    assert_allclose(scipy_flight(behind, [4000])[0], STATE, rtol=0, atol=1e-3)
    with pytest.raises(ValueError, match="manoeuvres at 2026-03-01T14"):
        found.state_at(later(9000))


@pytest.mark.parametrize(
    "text", [FILES["oem kvn"], FILES["oem xml"], oem(ROWS, INTERPOLATION="Lagrange")]
)
def test_an_ephemeris_is_interpolated(read, text):
    found = read(text).find()
    assert (found.epoch, found.end) == (EPOCH, later(600)) and not found.warnings_at(later(271.5))
    state = in_first_frame(found.state_at(later(271.5)), later(271.5))
    assert_allclose(state, scipy_flight(STATE, [271.5])[0], rtol=0, atol=1e-4)


def test_rounded_positions_do_not_spoil_the_velocity(read):
    rows = [
        row | {key: f"{float(row[key]):.5f}" for key in "XYZ"} for row in records(np.arange(12))
    ]
    state = read(oem(rows)).find().state_at(later(5.5))
    assert_allclose(state[3:], scipy_flight(STATE, [5.5])[0, 3:], rtol=0, atol=1e-6)


def test_objects_of_one_name_and_messages_of_one_object(read):
    twins = read(
        "".join(kvn("OPM", opm_keys(OBJECT_ID=f"2026-001{x}", MASS=m)) for x, m in ("A1", "B2"))
    )
    assert twins.find("2026-001b").mass == 2
    with pytest.raises(ValueError, match=r"'BETA SAT' \(2026-001A\), 'BETA SAT' \(2026-001B\)"):
        twins.find("beta sat")
    assert read(oem(ROWS[:6]) + oem(ROWS[5:])).find().end == later(600)


def test_segments_gaps_and_sparse_records(read):
    jumped = [row | {"Z": "1000"} for row in ROWS[5:8]]
    found = read(oem(ROWS[:6], jumped, ROWS[9:])).find()
    assert found.state_at(later(300))[2] == pytest.approx(1e6, abs=1)
    assert_allclose(
        in_first_frame(found.state_at(later(290)), later(290)),
        scipy_flight(STATE, [290])[0],
        atol=1e-3,
    )
    with pytest.raises(ValueError, match="does not cover 2026-03-01T12:08"):
        found.state_at(later(500))
    # With no J2, the records depart from the coast that they are measured against.
    sparse = read(oem(records(np.arange(6) * 300, j2=0))).find()
    assert "may be off by" in sparse.warnings_at(later(700))[0]
    with pytest.raises(ValueError, match=r"too sparse.*such as 2026-03-01T13:00:00"):
        read(oem(records(np.arange(5) * 3600, j2=0))).find().state_at(later(3000))


@pytest.mark.parametrize(
    ("scale", "stamp"),
    [
        ("UTC", "2026-03-02T01:30:00+13:30"),
        ("TAI", "2026-03-01T12:00:37"),
        ("GPS", "2026-03-01T12:00:18.0"),
        ("tt", "2026-060T12:01:09.184"),
    ],
)
def test_time_scales(read, scale, stamp):
    assert read(kvn("OPM", opm_keys(TIME_SYSTEM=scale, EPOCH=stamp))).find().epoch == EPOCH


def test_a_leap_second_lasts_a_second(read):
    stamps = [
        "2016-12-31T23:59:58",
        "2016-12-31T23:59:60",
        "2017-01-01T00:00:01",
        "2017-01-01T00:00:03",
    ]
    rows = [
        row | {"EPOCH": stamp} for row, stamp in zip(records([0, 2, 4, 6]), stamps, strict=True)
    ]
    state = read(oem(rows, REF_FRAME_EPOCH="")).find().state_at(datetime(2017, 1, 1, tzinfo=UTC))
    assert_allclose(state, scipy_flight(STATE, [3])[0], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "epoch", [datetime(2024, 2, 19, 7, tzinfo=UTC), datetime(2016, 12, 30, 18, tzinfo=UTC)], ids=str
)
def test_frames_agree_with_brahe(epoch):
    # Bulletin A, where jaxrel has the final series, so the data are independent too.
    provider = brahe.FileEOPProvider.from_standard_file(astropy_iers_data.IERS_A_FILE, True, "Hold")
    brahe.set_global_eop_provider(provider)
    when = brahe.Epoch.from_datetime(*epoch.timetuple()[:5], 0.0, 0.0, brahe.TimeSystem.UTC)
    theirs = {
        "TEME": brahe.state_gcrf_to_teme(when, STATE),
        "ITRF2020": brahe.state_gcrf_to_itrf(when, STATE),
        "EME2000": brahe.state_gcrf_to_eme2000(STATE),
    }
    for frame, state in theirs.items():
        off = formats.change_frame(STATE, epoch, "GCRF", frame) - state
        assert np.abs(off[:3]).max() < 0.03 and np.abs(off[3:]).max() < 1e-4, (frame, off)


def test_true_of_date_is_vallados():
    # Vallado's worked case. It corrects the 1980 theory, to within 4 mas of the 2006 one.
    epoch, still = datetime(2004, 4, 6, 7, 51, 28, 386009, tzinfo=UTC), np.zeros(3)
    true_of_date = np.append([5094514.7804, 6127366.4612, 6380344.5328], still)
    gcrf = formats.change_frame(true_of_date, epoch, "TOD", "GCRF")
    assert_allclose(gcrf[:3], [5102508.958, 6123011.401, 6378136.928], rtol=0, atol=0.2)


def test_the_earth_turns_evenly_through_a_leap_second():
    def longitude(*time):
        x, y, *_ = formats.change_frame([1, 0, 0, 0, 0, 0], datetime(*time, tzinfo=UTC), "TDR")
        return np.arctan2(y, x)

    turned = longitude(2017, 1, 1, 0, 0, 1) - longitude(2016, 12, 31, 23, 59, 59)
    assert turned == pytest.approx(3 * 7.2921159e-5, abs=1e-10)


def test_earth_fixed_axes_get_a_warning_only_where_the_orientation_is_not_known(read):
    def warnings(stamp):
        found = read(kvn("OPM", opm_keys(REF_FRAME="ITRF", EPOCH=stamp, COV_REF_FRAME=""))).find()
        return found.warnings_at(found.epoch)

    assert not warnings("1965-01-01T00:00:00") and not warnings("2024-12-01T00:00:00")
    assert "0.5 km" in warnings("2150-01-01T00:00:00")[0] and warnings("1958-01-01T00:00:00")
    last = re.search(r"to ([\d-]{10})", warnings("2150-01-01T00:00:00")[0])[1]
    assert "long prediction" in warnings(f"{last}T00:00:00")[0]
    with pytest.warns(UserWarning, match="upgrade astropy-iers-data"):
        formats.change_frame(STATE, datetime(2150, 1, 1, tzinfo=UTC), "ITRF")


ENTITY = '<?xml version="1.0"?>\n<!DOCTYPE a [<!ENTITY b "c">]>\n<omm>&b;</omm>'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (kvn("OPM", opm_keys(CENTER_NAME="MARS")), "line 5: the central body is 'MARS'"),
        (kvn("OPM", opm_keys(REF_FRAME="MCI")), "line 6: the frame 'MCI'"),
        (kvn("OPM", opm_keys(TIME_SYSTEM="MET")), "line 7: the time scale is 'MET'"),
        (kvn("OPM", opm_keys(EPOCH="2026-366T00:00:00")), "line 8: .*not a date"),
        (kvn("OPM", opm_keys(EPOCH="2026-06-30T23:59:60")), "no leap second"),
        (kvn("OPM", opm_keys(X="7000000 [m]")), "line 9: X is in 'm'"),
        (kvn("OPM", opm_keys(X="7000,5")), "line 9: X is '7000,5'"),
        (kvn("OPM", opm_keys(CZ_Z="")), "has no CZ_Z"),
        (FILES["opm kvn"] + "X = 1\n", "gives X a second value"),
        (kvn("OMM", FULL_OMM | {"MEAN_ELEMENT_THEORY": "DSST"}), "theory .* is 'DSST'"),
        (kvn("OMM", FULL_OMM | {"ECCENTRICITY": "1614"}), "line 8: ECCENTRICITY is 1614"),
        (kvn("CDM", {}), "is a CCSDS CDM"),
        (FILES["oem kvn"][:-20], "line 21: has 5 values"),
        (oem(ROWS, STOP_TIME="2026-03-02T00:00:00")[:-5], "line 22: the file stops in this line"),
        (kvn("OPM", opm_keys(MASS=-1)), "MASS is negative"),
        ("ALPHA\n1 99901U 26001A   26", "line 2: is line 1 of an element set with no line 2"),
        (oem([ROWS[1], ROWS[0]]), "line 12: is not later"),
        (FILES["oem xml"][:-30], "not valid XML"),
        (FILES["omm json"][:-9], "line 14: is not valid JSON"),
        (FILES["omm csv"][:-9], "line 2: has 10 values under 12"),
        (ENTITY, "line 2: defines an XML entity"),
    ],
)
def test_what_is_damaged_or_foreign_is_refused_with_its_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def declared(name, encoding):
    return FILES["opm xml"].replace("BETA", name).replace('"1.0"', f'"1.0" encoding="{encoding}"')


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("БЕТА", "windows-1251"), ("БЕТА", "koi8-r"), ("はやぶさ", "shift_jis"), ("ØRSTED", "utf-16")],
)
def test_xml_is_read_as_it_declares_or_as_it_was_saved_again(read, name, encoding):
    for saved_as in (encoding, "utf-8"):
        catalogue = read(declared(name, encoding), saved_as)
        assert catalogue.find().name == f"{name} SAT" and not catalogue.warnings


@pytest.mark.parametrize("name", ["ØRSTED", "SÄT", "Pléiades", "São João", "µ", "“Œil” – 5°"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_western_name_is_kept(read, name, encoding):
    for kind in ("opm kvn", "opm xml", "omm csv", "oem kvn"):
        catalogue = read(re.sub("ALPHA|BETA|GAMMA", name, FILES[kind]), encoding)
        assert catalogue.find().name.startswith(f"{name} SAT")
        assert bool(catalogue.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(("name", "encoding"), [("БЕТА", "cp1251"), ("はやぶさ、", "cp932")])
def test_an_undeclared_code_page_keeps_the_numbers_and_its_guess_is_told(read, name, encoding):
    catalogue = read(FILES["opm kvn"].replace("BETA", name), encoding)
    assert_allclose(catalogue.find().state_at(), STATE, rtol=0, atol=1e-8)
    assert "Windows-1252" in catalogue.warnings[0]


@pytest.mark.slow
def test_a_full_catalogue(read):
    many = [
        OMM | {"OBJECT_NAME": f"SAT {k % 29_999}", "NORAD_CAT_ID": 90_000 + k}
        for k in range(30_000)
    ]
    catalogue = read(table(many))
    assert (
        catalogue.find("sat 777").number == 90_777 and catalogue.find("A0001").name == "SAT 10001"
    )
    with pytest.raises(ValueError, match=r"'SAT 0' \(90000\), 'SAT 0' \(119999\)"):
        catalogue.find("Sat 0")


PIECES = [
    "",
    "\n",
    "=",
    "[",
    "<",
    "</X>",
    "{",
    '"',
    ",",
    "-",
    "e999",
    "9" * 30,
    "٣",
    "META_START\n",
    "META_STOP\n",
    "COVARIANCE_START\n",
]
EDITS = st.tuples(
    st.floats(0, 1), st.integers(0, 40), st.sampled_from(PIECES) | st.text(max_size=2)
)


@settings(max_examples=1000, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from([*FILES, *EPHEMERIDES]), st.lists(EDITS, min_size=1, max_size=3))
def test_any_damage_gives_a_finite_state_or_a_message(read, name, edits):
    text = (FILES | EPHEMERIDES)[name]
    for where, length, piece in edits:
        start = int(where * len(text))
        text = text[:start] + piece + text[start + length :]
    try:
        objects = read(text).objects
    except ValueError as error:
        assert "orbit.txt" in str(error) and "\n" not in str(error)
        return
    with contextlib.suppress(ValueError):
        for each in objects:
            for epoch in (each.epoch, later(95) if isinstance(each, formats.Ephemeris) else None):
                assert np.isfinite(each.state_at(epoch)).all()
                assert all(each.warnings_at(epoch or each.epoch))
            if isinstance(each, formats.Ephemeris):
                covariance = each.covariance_at(later(95))
                assert covariance is None or np.isfinite(covariance).all()
