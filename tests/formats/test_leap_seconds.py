"""A leap second that is newer than pyerfa, as an upgrade of astropy-iers-data would bring it."""

import contextlib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel import formats
from jaxrel.earth._rotation import daily_rotation
from jaxrel.formats import _frames, _orientation, _time
from tests.formats.ephemerides import sp3
from tests.formats.messages import STATE, kvn, oem, opm_keys, records
from tests.support import scipy_flight

# Among the predictions. It is the modified Julian day that starts after the leap second.
DAY = _orientation.table_days()[-100]
MIDNIGHT, SECOND = datetime(1858, 11, 17, tzinfo=UTC) + timedelta(DAY), timedelta(seconds=1)
CACHED = (
    *(_orientation._leap_seconds, _orientation._tables, _orientation.daily_orientation),
    *(_time._tai_less_utc, _frames._from_gcrf),
)


@pytest.fixture
def announced(tmp_path):
    """The Earth turns as it did, so UT1 - UTC grows by the second that UTC is held back."""
    leaps = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text().rstrip()
    row = f"{DAY}.0 {MIDNIGHT:%d %m %Y} {int(leaps.split()[-1]) + 1}"
    (tmp_path / "leaps").write_text(f"{leaps}\n    {row}\n")
    lines = (
        f"{x[:58]}{float(x[58:68]) + (float(x[7:15]) >= DAY):10.7f}{x[68:]}\n"
        for x in Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()
        if x[58:68].strip()
    )
    (tmp_path / "finals").write_text("".join(lines))

    def forget():
        for function in CACHED:
            function.cache_clear()

    @contextlib.contextmanager
    def announced():
        erfas = erfa.leap_seconds.get()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(astropy_iers_data, "IERS_LEAP_SECOND_FILE", str(tmp_path / "leaps"))
            patch.setattr(astropy_iers_data, "IERS_A_FILE", str(tmp_path / "finals"))
            forget()
            yield
        assert_array_equal(erfa.leap_seconds.get(), erfas)

    yield announced
    forget()


@pytest.mark.parametrize("days", [0, 30])
def test_an_sp3_in_gps_time_gives_the_same_state_a_second_earlier_in_utc(read, announced, days):
    when = MIDNIGHT + timedelta(days, hours=12, minutes=5)
    text = sp3().replace("2026  3  1", f"{when.year} {when.month:2} {when.day:2}")
    expected = read(text).find().state_at(when)
    with announced():
        assert_allclose(read(text).find().state_at(when - SECOND), expected, rtol=0, atol=1e-3)


def test_the_new_second_can_be_written_and_lasts_a_second(read, announced):
    eve, day = f"{MIDNIGHT - SECOND:%Y-%m-%d}T23:59:", f"{MIDNIGHT:%Y-%m-%d}T00:00:"
    stamps = [eve + "58", eve + "60", day + "01", day + "03"]
    rows = [row | {"EPOCH": x} for row, x in zip(records([0, 2, 4, 6]), stamps, strict=True)]
    with pytest.raises(ValueError, match="no leap second"):
        read(oem(rows))
    with announced():
        state = read(oem(rows, REF_FRAME_EPOCH="")).find().state_at(MIDNIGHT)
    assert_allclose(state, scipy_flight(STATE, [3])[0], rtol=0, atol=1e-4)


@pytest.mark.parametrize("scale", ["TAI", "TT", "TDB", "UT1"])
def test_every_time_scale_has_it(read, announced, scale):
    text = kvn("OPM", opm_keys(TIME_SYSTEM=scale, EPOCH=f"{MIDNIGHT:%Y-%m-%d}T06:00:00"))
    expected = read(text).find().epoch - SECOND
    with announced():
        assert abs(read(text).find().epoch - expected) < 2e-6 * SECOND


def test_the_gravity_field_turns_as_it_did(announced):
    instant, days = _time.instant_of(MIDNIGHT - timedelta(3)), DAY + np.arange(-5.0, 90)
    expected = daily_rotation(instant, days).angle
    with announced():
        assert_allclose(daily_rotation(instant, days).angle, expected, rtol=0, atol=1e-11)


@pytest.mark.filterwarnings("ignore:The Earth's orientation")
def test_past_the_tables_the_field_turns_with_the_frames(announced):
    when = MIDNIGHT + timedelta(1000)
    with announced():
        instant = _time.instant_of(when)
        rotation = daily_rotation(instant, np.array([DAY + 1000.0]))
        turn = erfa.rz(rotation.angle[0], rotation.to_intermediate[0])
        expected = formats.change_frame(STATE, when, "TEME", "TDR")
    assert_allclose(turn @ STATE[:3], expected[:3], rtol=0, atol=0.05)


def test_past_offsets_are_erfas():
    days = np.arange(33282.0, 60000.0)
    expected = erfa.ufunc.dat(*erfa.jd2cal(erfa.DJM0, days))[0]
    assert_array_equal(_orientation.tai_less_utc(days), expected)
