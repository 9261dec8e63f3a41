"""What other programs need of our OEMs and OPMs, as ccsds-ndm-py reads them."""

import os

import ccsds_ndm
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import formats, maneuvers
from tests.formats.messages import EPOCH, STATE, in_first_frame, later
from tests.support import scipy_flight


@pytest.mark.parametrize("interpolation", ["HERMITE", "LAGRANGE"])
@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 20])
def test_each_segment_has_more_records_than_its_degree(tmp_path, count, interpolation):
    times = 60.0 * np.array([*range(count), count - 1])
    states = scipy_flight(STATE, times)
    states[-1, 3] += 0.5
    formats.write_oem(tmp_path / "a", "a", EPOCH, times, states, interpolation=interpolation)
    segments = ccsds_ndm.from_file(str(tmp_path / "a")).segments
    assert len(segments) == 2
    for each in segments:
        assert 1 <= each.metadata.interpolation_degree < len(each.data.state_vector)
        assert each.metadata.interpolation == interpolation
    found = formats.read(tmp_path / "a").find()
    assert found.end == later(times[-1])
    assert_allclose(
        in_first_frame(found.state_at(found.end), found.end), states[-1], atol=1e-6, rtol=0
    )


def test_an_opm_carries_what_is_known_and_never_a_mass_of_zero(tmp_path):
    def write(plan, **known):
        formats.write_opm(tmp_path / "a", "a", EPOCH, STATE, plan, **known)
        return ccsds_ndm.from_file(str(tmp_path / "a")).segment

    burn, none = maneuvers.Burns([10], [100], [[0, 1e-4, 0]]), maneuvers.Impulses([0], [[0, 0, 0]])
    given = {"DRAG_COEFF": 2.2, "MASS": 120.5, "DRAG_AREA": 0.8}
    found = write(burn, designator="2026-901A", parameters=given)
    craft = found.data.spacecraft_parameters
    assert (craft.mass, craft.drag_area, craft.drag_coeff) == (120.5, 0.8, 2.2)
    assert craft.solar_rad_area is None and found.metadata.object_id == "2026-901A"
    assert "axes that turn" in found.data.maneuver_parameters[0].comment[0]
    assert formats.read(tmp_path / "a").find().parameters == given
    assert write(none).data.spacecraft_parameters is None
    craft = write(burn, parameters={"DRAG_AREA": 0.8}).data.spacecraft_parameters
    assert craft.mass > 0 and "placeholder" in craft.comment[0] and craft.drag_area is None
    assert formats.read(tmp_path / "a").find().mass is None
    for bad in ({"MASS": 0}, {"mass": 1}, {"DRAG_AREA": np.nan}):
        with pytest.raises(ValueError, match="`parameters` has"):
            write(burn, parameters=bad)


def test_two_writers_of_one_file_each_publish_their_own(tmp_path, monkeypatch):
    def write(name):
        formats.write_opm(tmp_path / "a", name, EPOCH, STATE, maneuvers.Impulses([0], [[0, 1, 0]]))
        return formats.read(tmp_path / "a").find().name

    def let_another_write(_):
        monkeypatch.undo()
        assert write("SECOND") == "SECOND"

    monkeypatch.setattr(os, "fsync", let_another_write)
    assert write("FIRST") == "FIRST"
    assert [each.name for each in tmp_path.iterdir()] == ["a"]
    # Others may read it as they may any new file.
    (tmp_path / "plain").touch()
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "plain").stat().st_mode
