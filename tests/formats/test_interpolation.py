"""A state between records is right, or its warning bounds the error."""

import re
from datetime import UTC, datetime, timedelta

import brahe
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from jaxrel import formats
from tests.formats.messages import ROWS, STATE, in_first_frame, later, oem, records, rows_of
from tests.support import sample, scipy_flight

# With no warning, in m and m/s.
SILENT = [0.01, 1e-4]


def error_and_bound(ephemeris, seconds, expected):
    error = in_first_frame(ephemeris.state_at(later(seconds)), later(seconds)) - expected
    text = " ".join(ephemeris.warnings_at(later(seconds)))
    stated = re.search(r"off by (\S+) m and (\S+) m/s", text)
    bound = [float(x) for x in stated.groups()] if stated else SILENT
    return np.linalg.norm(error.reshape(2, 3), axis=1), bound, text


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    step=st.sampled_from([10, 60, 240]),
    start=st.floats(0, 14),
    length=st.just(0) | st.floats(0.01, 5),
    size=st.floats(-4, 2),
    direction=st.sampled_from([(0, 1, 0), (1, 0, 0), (0, 0, -1), (0.6, -0.8, 0)]),
    since=st.floats(-2, 6),
    count=st.sampled_from([2, 3, 5, 15, 15]),
)
def test_an_unmarked_burn_of_any_size_and_place(
    read, step, start, length, size, direction, since, count
):
    times, delta_v = step * np.arange(count), 10**size * np.array(direction)
    start *= (count - 1) / 14
    now = round(float(np.clip(start + since, 0, count - 1)) * step, 3)
    plan = {"impulses": [(start * step, delta_v)]}
    if length:
        plan = {"burns": [(start * step, length * step, delta_v / (length * step))]}
    *states, expected = scipy_flight(STATE, [*times, now], **plan)
    try:
        error, bound, text = error_and_bound(
            read(oem(rows_of(times, states))).find(), now, expected
        )
    except ValueError as refusal:
        assert "too sparse" in str(refusal) and 10**size * step > (1000 if count == 15 else 10)
    else:
        # A few records cannot show what is usual, and may hide the 5 mm/s that the manual allows.
        assert np.all(error <= (bound if text or count == 15 else [5e-3 * step / 4, 5e-3]))


def test_records_beside_a_burn_are_as_good_as_any(read):
    plan = {"impulses": [(615, [0, 1.0, 0])]}
    found = read(oem(records(np.arange(0, 1201, 60), **plan))).find()
    for now in (590, 670):
        error, _, text = error_and_bound(found, now, scipy_flight(STATE, [now], **plan)[0])
        assert not text and np.all(error < [1e-4, 1e-6])
    assert "as in a burn" in found.warnings_at(later(630))[0]


@pytest.mark.parametrize("size", [1.0, 100.0])
def test_two_records_before_a_burn_are_enough(read, size):
    found = read(oem(records(np.arange(15) * 60, impulses=[(90, [0, size, 0])]))).find()
    error, _, text = error_and_bound(found, 30, scipy_flight(STATE, [30])[0])
    assert not text and np.all(error < [1e-4, 1e-6])


def test_a_jump_of_position_and_burns_that_cancel_are_told(read):
    times, plan = np.arange(0, 1201, 60), {"impulses": [(610, [0, 0.1, 0]), (650, [0, -0.1, 0])]}
    found = read(oem(records(times, **plan))).find()
    error, bound, text = error_and_bound(found, 630, scipy_flight(STATE, [630], **plan)[0])
    assert "jumps" in text and np.all(error <= bound)
    moved = scipy_flight(scipy_flight(STATE, [660])[0] + [3, 0, 0, 0, 0, 0], times[11:] - 660)
    found = read(oem(records(times[:11]) + rows_of(times[11:], moved))).find()
    error, bound, text = error_and_bound(found, 630, scipy_flight(STATE, [630])[0])
    assert "jumps" in text and np.all(error <= bound)


def test_coarsely_rounded_records_are_within_their_warnings(read):
    times = np.arange(0, 1801, 10)
    flight = scipy_flight(STATE, times)
    rounded = np.hstack([flight[:, :3].round(), flight[:, 3:].round(3)])
    found = read(oem(rows_of(times[::6], rounded[::6]))).find()
    for k in range(2, 180, 6):
        error, bound, text = error_and_bound(found, times[k], flight[k])
        assert np.all(error <= bound) and "jumps" not in text


def test_segments_that_overlap_and_disagree_are_told(read):
    other = [row | {"Z": str(float(row["Z"]) + 0.5)} for row in ROWS[2:]]
    assert "Two segments" in read(oem(ROWS, other)).find().warnings_at(later(300))[0]
    assert not read(oem(ROWS, ROWS[2:])).find().warnings_at(later(310))


@pytest.mark.parametrize("name", ["grace_2010-07-27", "gracefo_2021-07-17"])
@pytest.mark.parametrize("every", [2, 4, 10])
def test_a_thinned_precise_orbit_is_within_its_warnings(read, name, every):
    table = np.loadtxt(sample(f"flown/{name}.csv"), delimiter=",")[: 60 * every + 1]
    found = read(oem(rows_of(table[::every, 0], table[::every, 1:7]))).find()
    for row in table[1 :: 4 * every + 1]:
        error, bound, text = error_and_bound(found, row[0], row[1:7])
        assert np.all(error <= bound) and "jumps" not in text


@pytest.mark.parametrize("name", ["sentinel1.EOF", "grace_fo_rapid.sp3"])
def test_ordinary_files_get_no_warning(name):
    found = formats.read(sample(name)).find()
    for share in np.linspace(1e-4, 1 - 1e-4, 25):
        assert not found.warnings_at(found.epoch + share * (found.end - found.epoch))


def test_the_space_station_coasts_up_to_its_reboost_and_on_from_it():
    """The coast is brahe's, in a full gravity field: one under J2 alone is itself 12 mm/s off."""
    found = formats.read(sample("iss_reboost.oem")).find()
    brahe.set_global_eop_provider(brahe.StaticEOPProvider.from_zero())
    field = brahe.GravityModel.from_model_type(brahe.GravityModelType.JGM3)
    ignition = brahe.Epoch.from_datetime(2024, 2, 24, 0, 21, 0.0, 0.0, brahe.TimeSystem.UTC)

    def rate(t, y):
        turn = brahe.rotation_gcrf_to_itrf(ignition + t)
        return [*y[3:], *brahe.accel_gravity_spherical_harmonics(y[:3].copy(), turn, field, 50, 50)]

    def state(seconds):
        epoch = datetime(2024, 2, 24, 0, 21, tzinfo=UTC) + timedelta(seconds=seconds)
        return formats.change_frame(found.state_at(epoch), epoch, "TEME", "GCRF")

    for seconds in range(-599, 1440, 22):
        ours = state(seconds)
        record = min([-540, -300, -60, 0, 840.57, 1080.57, 1320.57], key=lambda t: abs(t - seconds))
        if not 0 < seconds < 840.57:
            coast = solve_ivp(rate, (record, seconds), state(record), "DOP853", rtol=1e-11).y[:, -1]
            assert np.linalg.norm((ours - coast)[3:]) < 5e-3, seconds
