"""SP3, STK, Starlink, EOF and OCM files; covariances; archives; and kinds that are not read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from datetime import UTC, datetime

import brahe
import ccsds_ndm
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel import formats
from tests.formats.ephemerides import (
    EPHEMERIDES,
    OCM_ROWS,
    TIMES,
    covariance_block,
    kvn_block,
    sp3,
    stk,
)
from tests.formats.messages import COVARIANCE, EPOCH, FILES, STATE, in_first_frame, later
from tests.support import axes, differences, sample, scipy_flight

SP3, STK, STARLINK, EOF, OCM = (
    EPHEMERIDES[k] for k in ("sp3", "stk", "starlink", "eof", "ocm kvn")
)
LAYOUTS = {
    "stk fixed": stk("Fixed", "ITRF"),
    "stk true of date": stk("TrueOfDate", "TOD", "DistanceUnit Kilometers", unit=1e3),
    "stk mean of date": stk("MeanOfDate", "MOD"),
    "stk positions": stk("ICRF", "GCRF", table="EphemerisTimePos"),
    "stk old heading": stk("", table="EphemerisEciTimePosVel"),
    "stk dated": stk(keys="TimeFormat UTCG", stamp=lambda t: f"{later(t):%d Mar %Y %H:%M:%S}"),
    "sp3 version a": sp3(satellites=[" 12"]).replace("#dV", "#aV").replace("GPS", "ccc"),
    "sp3 respaced": re.sub(" +", " ", SP3),
    "sp3 with a missing record": re.sub(r"(12  5 18.0+\nPL51).{42}", r"\1" + f"{0:14.6f}" * 3, SP3),
    "sp3 in BeiDou time": SP3.replace("GPS", "BDT").replace(" 18.0000", "  4.0000"),
}


def assert_is_the_flight(found, seconds, **flight):
    error = in_first_frame(found.state_at(later(seconds)), later(seconds))
    error -= scipy_flight(STATE, [seconds], **flight)[0]
    # SP3 holds millimetres, and axes of date turn by 3e-5 m/s at this radius.
    assert np.abs(error[:3]).max() < 3e-3 and np.abs(error[3:]).max() < 1e-4, error


@pytest.mark.parametrize("name", EPHEMERIDES | LAYOUTS)
def test_each_kind_gives_the_flight(read, name):
    found = read((EPHEMERIDES | LAYOUTS)[name]).find()
    assert found.epoch == EPOCH and not found.warnings_at(later(271.5))
    assert_is_the_flight(found, 271.5)
    assert_is_the_flight(found, 360)


def test_other_libraries_read_the_same_from_our_test_files(read, tmp_path):
    name = "MEME_71009_STARLINK-9_0601200_Operational_1456401600_UNCLASSIFIED.txt"
    ours, theirs = read(STARLINK, name=name).find(71009), brahe.ITC.from_str(STARLINK).states[2]
    state = formats.change_frame(ours.state_at(later(120)), later(120), "TEME", "EME2000")
    assert ours.name == "STARLINK-9"
    assert_allclose(state, [*theirs.position, *theirs.velocity], rtol=0, atol=1e-6)
    craft = read(OCM).find(71005)
    assert craft.parameters == {"MASS": 200, "DRAG_AREA": 1.5, "DRAG_COEFF": 2.2}
    theirs = ccsds_ndm.from_file(str(sample("example.ocm"))).segment.data.traj[0].traj_lines[0]
    ours = formats.read(sample("example.ocm")).find("1998-999a")
    state = formats.change_frame(ours.state_at(), ours.epoch, "TEME", "TDR")
    assert_allclose(state / 1e3, theirs.values, rtol=0, atol=1e-5)


def test_ut1_is_that_of_the_sentinels_own_file(read):
    text = sample("sentinel1.EOF").read_text()
    ut1, utc = (re.search(f">{scale}=([^<]*\\.\\d+)<", text)[1] for scale in ("UT1", "UTC"))
    found = read(OCM.replace("2026-060T12:00:00", f"{ut1}\nTIME_SYSTEM = UT1")).find()
    assert abs((found.epoch - datetime.fromisoformat(utc + "Z")).total_seconds()) < 1e-4


def test_an_stk_file_breaks_at_its_impulse():
    found = formats.read(sample("stk_impulse.e")).find()
    before, after = (datetime(2007, 1, 12, 0, *at, UTC) for at in ((4, 59, 999000), (5, 0, 2000)))
    speeds = [np.linalg.norm(found.state_at(epoch)[3:]) for epoch in (before, after)]
    assert speeds[1] - speeds[0] == pytest.approx(50, abs=1e-2)


def test_marked_burns_and_makers_doubts(read):
    burn = {"impulses": [(330, [0, 0.1, 0])]}
    text = sp3(states=scipy_flight(STATE, TIMES, **burn))
    marked = read(re.sub(r"(12  6 18.0+\n.*)", r"\1" + " " * 18 + "M", text)).find()
    assert_is_the_flight(marked, 290, **burn)
    assert_is_the_flight(marked, 370, **burn)
    with pytest.raises(ValueError, match="does not cover"):
        marked.state_at(later(340))
    degraded = read(EOF.replace("NOMINAL", "DEGRADED-MANOEUVRE", 2)).find("delta-1")
    assert "DEGRADED-MANOEUVRE" in degraded.warnings_at(later(90))[0]
    assert not degraded.warnings_at(later(130))
    assert "taken as Fixed" in read(stk("", "ITRF")).find().warnings_at(EPOCH)[0]
    elements = kvn_block("TRAJ", {"TRAJ_TYPE": "KEPLERIAN"}, OCM_ROWS)
    assert "KEPLERIAN" in read(OCM + elements).find().warnings_at(EPOCH)[0]


@pytest.mark.parametrize("text", [SP3, STK, STARLINK], ids=["sp3", "stk", "starlink"])
def test_a_file_cut_anywhere_is_refused_or_gets_a_warning(read, text):
    whole = read(text).find()
    for length in range(len(text) // 2, len(text) // 2 + 400, 3):
        try:
            found = read(text[:length]).find()
        except ValueError:
            continue
        assert "cut short" in found.warnings_at(found.end)[-1]
        assert_array_equal(found.state_at(found.end), whole.state_at(found.end))


def test_one_satellite_of_an_sp3_does_not_cost_the_others(read):
    catalogue = read(sp3(satellites=("L51", "L52")).replace("PL52 ", "PL52x", 1))
    assert [each.name for each in catalogue.objects] == ["L51"] and "'L52'" in catalogue.warnings[0]
    with pytest.raises(ValueError, match="line 8: does not hold x, y and z"):
        catalogue.find("l52")


@pytest.mark.parametrize("name", ["oem kvn covariance", "oem xml covariance", "starlink"])
def test_an_ephemeris_gives_its_covariance(read, name):
    turn = np.kron(np.eye(2), axes(STATE))
    found = read(EPHEMERIDES[name]).find().covariance_at(EPOCH)
    assert_allclose(turn.T @ found @ turn, COVARIANCE, rtol=1e-9, atol=1e-11)


def test_a_covariance_between_two_is_the_one_that_flies_there(read):
    def flown(seconds):
        steps = [10] * 3 + [0.01] * 3
        transition = differences(lambda state: scipy_flight(state, [seconds])[0], STATE, steps)
        return transition @ COVARIANCE @ transition.T

    first, last = covariance_block(0, COVARIANCE, "TEME"), covariance_block(600, flown(600), "TEME")
    found = read(FILES["oem kvn"] + first + last).find().covariance_at(later(200))
    scale = np.sqrt(np.outer(*[np.diag(flown(200))] * 2))
    assert_allclose(found / scale, flown(200) / scale, rtol=0, atol=1e-6)
    assert read(FILES["oem kvn"]).find().covariance_at() is None
    with pytest.raises(ValueError, match=r"is for 2026-03-01T12:00:00\.000000\. Make that the"):
        read(FILES["oem kvn"] + first).find().covariance_at(later(200))
    damaged = read(FILES["oem kvn"] + first.replace("\nCOVARIANCE_STOP", " 1\nCOVARIANCE_STOP"))
    assert_is_the_flight(damaged.find(), 200)
    with pytest.raises(ValueError, match="line 23: the covariance has 22 values"):
        damaged.find().covariance_at()


def zip_of(data, *others):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("folder/orbit.e", *others):
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


PACKERS = {
    "gzip": lambda data: gzip.compress(data, 1, mtime=0),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": zip_of,
}


@pytest.mark.parametrize("packer", PACKERS)
def test_packed_files_are_read_up_to_the_limit(read, packer):
    for text in (FILES | EPHEMERIDES).values():
        found, plain = read(PACKERS[packer](text.encode("utf-16"))).find(), read(text).find()
        assert found.name == plain.name
        assert_array_equal(found.state_at(), plain.state_at())
    # The noise keeps it from packing too well to be data.
    noise = np.random.default_rng(0).bytes(400_000)
    with pytest.raises(ValueError, match="over 64 MB when unpacked"):
        read(PACKERS[packer](noise.ljust(64 * 2**20 + 1)))
    assert read(zip_of(STK.encode(), "__MACOSX/folder/._orbit.e", "folder/")).find("orbit")


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(list(PACKERS)), st.floats(0, 1), st.integers(0, 255), st.booleans())
def test_a_damaged_archive_is_refused_or_harmless(read, packer, where, byte, cut):
    data = PACKERS[packer](STK.encode())
    at = int(where * (len(data) - 1))
    try:
        found = read(data[:at] + (b"" if cut else bytes([byte]) + data[at + 1 :])).find()
    except ValueError as error:
        assert "orbit.txt" in str(error)
    else:
        assert_array_equal(found.state_at(found.end), read(STK).find().state_at(found.end))


REFUSED = [
    (zip_of(b"1", "other.e"), "a zip of 2 files"),
    (zip_of(b"1", "[Content_Types].xml"), "a workbook"),
    (b"DAF/SPK \2\0\0\0", "a SPICE kernel"),
    (b"\x1f\x9d\x90#", "Unix compress"),
    (gzip.compress(b"a".ljust(257, b"\0") + b"ustar\0"), "a tar archive"),
    ("     3.04           N: GNSS NAV DATA    M: MIXED  RINEX VERSION / TYPE\n", "a RINEX file"),
    ("******** Week 360 almanac for PRN-01 ********\n", "a YUMA almanac"),
    ("H1 CPF  2  SGF 2026  3  1  2  060 1 lageos1\n", "an ILRS prediction"),
    ("stk.v.11.0\nBEGIN Attitude\n", "an STK file with no ephemeris"),
    ("<!DOCTYPE html>\n<html><p>Log in", "a web page"),
    ("No GP data found", "not an orbit file. It starts 'No GP data found'"),
    ("[]", r"not an orbit file. It starts '\[\]'"),
    (SP3.replace("GPS", "GLO"), "line 3: the time scale is 'GLO'"),
    (SP3.replace("IGS20", "INERT"), "line 1: the frame 'INERT'"),
    (SP3 + SP3, "a second SP3 file"),
    (re.sub(r"(?m)^(VL51).{42}", r"\1" + f"{7.5:14.6f}" * 3, SP3), "not in dm/s"),
    (stk("B1950"), "line 6: the coordinate system is 'B1950'"),
    (stk(keys="CentralBody Moon"), "line 7: the central body is 'Moon'"),
    (stk(keys="TimeFormat JDate"), "the time format is 'JDate'"),
    (stk(table="EphemerisLLATimePos"), "line 8: .*'EPHEMERISLLATIMEPOS'"),
    (stk("TEMEOfEpoch"), "has no COORDINATESYSTEMEPOCH"),
    (EOF.replace('unit="m"', 'unit="km"'), "line 6: X is in 'km'"),
    (EOF.replace("EARTH_FIXED", "HEL_MEAN_2000"), "line 3: the frame is 'HEL_MEAN_2000'"),
    (OCM.replace("km, km, km,", "m, m, m,"), "line 8: the units are not km"),
    (OCM.replace("TRAJ_START", "TRAJ_START\nCENTER_NAME = MOON"), "the central body is 'MOON'"),
    (OCM.partition("TRAJ_STOP")[0], "stops before TRAJ_STOP"),
    (STARLINK.replace("2026060120100", "2026400120100"), "line 9: .*not a date"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[each[1] for each in REFUSED])
def test_what_is_not_read_is_refused_by_its_name(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
