"""Files as real programs write them. Those in `cases/readers` have made-up names and numbers."""

import json
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sgp4.api import Satrec
from sgp4.io import fix_checksum

from jaxrel import earth, formats
from tests.formats.messages import OMM

CASES = Path(__file__).with_name("cases") / "readers"
EPOCH = datetime(2024, 6, 2, 0, 0, 30, tzinfo=UTC)
STATE = [5271136.053, -569025.273, 4378535.860, -4891.457460, -751.830331, 5781.815961]
SP3, OCM, DEEP, WEATHER, FIELD = (
    (CASES / name).read_text()
    for name in (
        *("label_ier97.sp3", "tod_earth.ocm", "type2_deep.tle"),
        *("cssi_v12.txt", "zero_tide_spaced.gfc"),
    )
)


def assert_is_the_state(catalogue, frame):
    found = formats.change_frame(catalogue.find().state_at(EPOCH), EPOCH, "TEME", frame)
    assert_allclose(found[:3], STATE[:3], rtol=0, atol=5e-3)
    assert_allclose(found[3:], STATE[3:], rtol=0, atol=1e-4)
    assert not catalogue.warnings and not catalogue.find().warnings_at(EPOCH)


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("minute_60.sp3", "GCRF"),
        ("seconds_60.sp3", "GCRF"),
        ("no_leading_zero.sp3", "GCRF"),
        ("label_ier97.sp3", "GCRF"),
        ("teme.e", "TEME"),
        ("tod_earth.ocm", "TOD"),
    ],
)
def test_an_ephemeris_gives_the_true_state(name, frame):
    assert_is_the_state(formats.read(CASES / name), frame)


@pytest.mark.parametrize(
    ("name", "frame"),
    [("MOD_EARTH", "MOD"), ("TEMEOFDATE", "TEME"), ("GCRF3", "GCRF"), ("ICRF2", "ICRF")],
)
def test_a_frame_by_its_registered_name(read, name, frame):
    assert_is_the_state(read(OCM.replace("TOD_EARTH", name)), frame)


@pytest.mark.parametrize(
    "midnight", ["1 24  0  0", "2 24  0  0", "1 23 59 60", "2  0 60  0", "2  0  0 60", "1 23 60  0"]
)
def test_an_sp3_time_overflows_with_or_without_its_carry(read, midnight):
    assert_is_the_state(read(SP3.replace("6  2  0  0  0.", f"6  {midnight}.")), "GCRF")


@pytest.mark.parametrize(
    ("before", "after", "written"),
    [("5 31", "6  1", "5 31"), ("5 31", "6  1", "6  1"), ("6  1", "6  2", "6  1")],
)
def test_day_0_of_an_sp3_is_the_day_that_its_header_says(read, before, after, written):
    text = SP3.replace("2024  6  1", f"2024  {before}").replace("2024  6  2", f"2024  {after}")
    found, clean = (
        read(x).find() for x in (text.replace(f"*  2024  {written}", "*  2024  6  0"), text)
    )
    assert (found.epoch, found.end) == (clean.epoch, clean.end)
    assert_array_equal(found.state_at(found.end), clean.state_at(clean.end))


@pytest.mark.parametrize("last", ["2  0 60  0", "2 24  0  0", "0  0 10  0", "2  0 10 61"])
def test_an_overflow_where_no_epoch_is_due_is_refused(read, last):
    with pytest.raises(ValueError, match="line 67: '2024-06-0"):
        read(SP3.replace("6  2  0 10  0.", f"6  {last}."))


def test_a_leap_second_in_an_sp3_is_no_overflow(read):
    text = SP3.replace("2024  6  1", "2016 12 31").replace(
        "2024  6  2  0  0  0", "2016 12 31 23 59 60"
    )
    for minute in range(1, 11):
        text = text.replace(f"2024  6  2  0 {minute:2}  0", f"2017  1  1  0 {minute - 1:2} 59")
    state = read(text).find().state_at(datetime(2017, 1, 1, 0, 0, 29, tzinfo=UTC))
    assert np.linalg.norm(state[:3]) == pytest.approx(np.linalg.norm(STATE[:3]), abs=5e-3)


def element_set(kind, turns):
    name, first, second = DEEP.splitlines()
    second = second.replace("8000000", "0010000").replace(" 0.10000000", f"{turns:11.8f}")
    return [name, fix_checksum(f"{first[:62]}{kind}{first[63:]}"), fix_checksum(second)]


def test_a_type_that_the_period_contradicts_is_refused(read):
    with pytest.raises(ValueError, match=r"line 2: .* type is 2, for SGP4 without the deep-space"):
        formats.read(CASES / "type2_deep.tle")
    for kind, turns in ((2, 6.3), (3, 6.5)):
        omm = OMM | {"EPHEMERIS_TYPE": kind, "MEAN_MOTION": turns}
        for text in ("\n".join(element_set(kind, turns)), json.dumps([omm])):
            with pytest.raises(ValueError, match=f"type is {kind}.*225 minutes.*set of type 0"):
                read(text)


@pytest.mark.parametrize(("kind", "turns"), [(2, 6.5), (3, 6.3)])
def test_a_type_that_fits_the_period_is_read(read, kind, turns):
    _, position, _ = Satrec.twoline2rv(*element_set(0, turns)[1:]).sgp4_tsince(0)
    found = read("\n".join(element_set(kind, turns))).find().state_at()
    assert_allclose(found[:3] / 1e3, position, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["cssi_v12.txt", "prm_among_days.csv"])
def test_six_days_of_space_weather(name):
    weather = earth.read_space_weather(CASES / name)
    assert weather.first_day == date(2026, 3, 1)
    assert_array_equal(weather.f107, range(131, 137))
    assert_array_equal([weather.f107_mean, weather.ap], [[135] * 6, [7] * 6])


def test_a_predicted_row_is_told_from_one_that_lost_a_number(tmp_path):
    month = WEATHER.splitlines()[-2].replace("03 06", "03 08").replace("7 0.4", "9 0.4")
    (tmp_path / "a").write_text(f"{WEATHER}BEGIN MONTHLY_PREDICTED\n{month}\nEND MONTHLY_PREDICTED")
    assert_array_equal(earth.read_space_weather(tmp_path / "a").ap[-3:], [7, 8, 9])
    (tmp_path / "a").write_text(WEATHER.replace("2626  5 20", "2626  5"))
    with pytest.raises(ValueError, match="line 14: has 32 numbers, and not 33"):
        earth.read_space_weather(tmp_path / "a")


def test_a_monthly_row_does_not_hide_missing_days(tmp_path):
    lines = (CASES / "prm_among_days.csv").read_text().splitlines()
    (tmp_path / "a").write_text("\n".join(lines[:3] + lines[4:]))
    with pytest.raises(ValueError, match="between 2026-03-02 and 2026-03-04 are missing"):
        earth.read_space_weather(tmp_path / "a")


@pytest.mark.parametrize(
    ("written", "system"),
    [
        ("zero tide", "zero_tide"),
        ("Zero-Tide (as adopted)", "zero_tide"),
        ("tide free\nnorm fully normalized", "tide_free"),
        ("meantide", "mean_tide"),
    ],
)
def test_a_tide_system_in_two_words(tmp_path, written, system):
    (tmp_path / "a").write_text(FIELD.replace("zero tide", written))
    field = earth.read_gravity_field(tmp_path / "a")
    assert (field.tide_system, field.cosines[2, 0]) == (system, -4.841695e-4)
