"""The files in `cases`, whose names and numbers are made up. `expected.json` has true states."""

import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from sgp4.io import fix_checksum

from jaxrel import formats, study
from tests.formats.messages import FULL_OMM, OMM, ROWS, kvn, oem, opm_keys, table

CASES = Path(__file__).with_name("cases")
EXPECTED = json.loads((CASES / "expected.json").read_text())
HERONS, NOON = ["HERON A", "HERON B"], datetime(2026, 6, 1, 12, tzinfo=UTC)
# In m, by python-sgp4.
APART = 1208.912
PAIR = (CASES / "type2.tle").read_text()


@pytest.mark.parametrize("name", sorted(set(EXPECTED) - {"tdr.oem"}))
def test_an_ephemeris_gives_the_true_state(name):
    found = formats.read(CASES / name).find()
    for stamp, expected in EXPECTED[name].items():
        epoch = datetime.fromisoformat(stamp + "Z")
        error = np.linalg.norm((found.state_at(epoch) - expected).reshape(2, 3), axis=1)
        if (name, stamp[11:19]) == ("impulse_unmarked.oem", "12:10:30"):
            assert "velocity or position jumps" in found.warnings_at(epoch)[0]
            assert np.all(error < [0.01, 2e-4])
        else:
            # The stamps in TDB are rounded to a microsecond, in which the craft goes 8 mm.
            assert np.all(error < ([8e-3, 1e-5] if name == "tdb.oem" else [1e-3, 1e-6])), stamp
            assert not found.warnings_at(epoch)


def test_tdr_turns_with_ut1(read):
    """The file was made with UT1 = UTC, but the IERS has UT1 17.77 ms ahead at that time."""
    ((stamp, made_with_utc),) = EXPECTED["tdr.oem"].items()
    epoch, turn = datetime.fromisoformat(stamp + "Z"), Rotation.from_euler("z", 7.2921e-5 * 0.01777)
    found = formats.read(CASES / "tdr.oem").find()
    error = found.state_at(epoch).reshape(2, 3) - turn.apply(np.reshape(made_with_utc, (2, 3)))
    assert np.all(np.linalg.norm(error, axis=1) < [0.05, 1e-4])
    assert "as GMAT does" in found.warnings_at(epoch)[0]
    text = (CASES / "tdr.oem").read_text()
    gmats = read(text.replace("= TEST", "= GMAT USER")).find()
    assert_allclose(gmats.state_at(epoch), read(text.replace("TDR", "ITRF")).find().state_at(epoch))


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("shared_number.tle", None),
        ("trailer.tle", None),
        ("type2.tle", None),
        ("type_as_float.csv", None),
        ("designator.json", None),
        ("no_checksum.tle", "no checksums"),
        ("one_bad.tle", "line 9: the checksum"),
        ("one_xp.tle", "SGP4-XP"),
        ("renamed.tle", "renamed"),
    ],
)
@pytest.mark.parametrize("objects", [(), HERONS], ids=["all", "by name"])
def test_a_catalogue_gives_the_pair(name, warning, objects):
    found = study.inspect(CASES / name, objects)
    (deputy,), others = found["deputies"], found["warnings"][1:]
    assert [found["chief"]["name"], deputy["name"]] == HERONS
    assert deputy["distance_m"] == pytest.approx(APART, abs=1e-3)
    assert warning in others[0] if warning else not others


@pytest.mark.parametrize(
    ("name", "objects", "message"),
    [
        ("day366.tle", (), "line 2: the epoch is on day 366 of 2026"),
        ("one_bad.tle", ["HERON A", "stranger"], "line 9: the checksum"),
        ("one_xp.tle", ["HERON A", 71003], "line 8: .*SGP4-XP.*Ask for a set of type 0"),
        ("shared_number.tle", [99999], "several objects.*'HERON A'.*'HERON B'"),
        ("api_error.json", (), "not an orbit file.*You must be logged in"),
    ],
)
def test_what_cannot_be_given_is_refused(name, objects, message):
    with pytest.raises(ValueError, match=message):
        study.inspect(CASES / name, objects)


def test_an_object_by_its_designator_its_theory_and_its_older_name():
    expected = formats.read(CASES / "trailer.tle").find("2026-901a")
    for name in ("designator.json", "theory_tle.omm"):
        found = formats.read(CASES / name).find("2026-901A")
        assert_allclose(found.state_at(), expected.state_at(), rtol=0, atol=1e-6)
    then = datetime(2026, 5, 20, 12, tzinfo=UTC)
    found = study.inspect(CASES / "renamed.tle", HERONS, then)
    assert found["deputies"][0]["distance_m"] == pytest.approx(APART, abs=1e-3)
    assert found["chief"]["name"] == "HERON A" and "days from" not in str(found["warnings"])
    assert "is named 'OBJECT C'" in found["warnings"][1]


def edit(text, old, new):
    lines = text.replace(old, new).splitlines()
    return "\n".join(fix_checksum(line) if line[0] in "12" else line for line in lines)


def test_no_object_vanishes(read, tmp_path):
    read(edit(PAIR, "71002", "71001"))
    assert len(study.inspect(tmp_path / "orbit.txt")["deputies"]) == 1
    nameless = edit(PAIR, "71002", "71001").replace("HERON A", "").replace("HERON B", "")
    assert "only the first is used" in read(nameless).warnings[0]
    assert read(edit(PAIR, "26152.5", "24366.5")).find(71001).epoch.day == 31
    # An object that has decayed by the epoch.
    read(PAIR + edit(PAIR.replace("HERON", "BRICK").replace("7100", "7200"), "61000-4", "61000-1"))
    found = study.inspect(tmp_path / "orbit.txt", epoch=NOON.replace(month=12))
    assert len(found["deputies"]) == 1 and "'BRICK A' is left out. SGP4" in str(found["warnings"])


BAD = {"OBJECT_NAME": "BAD", "NORAD_CAT_ID": "5"}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([OMM | BAD | {"MEAN_MOTION": "fast"}, OMM]),
        table([OMM | BAD | {"ECCENTRICITY": "7"}, OMM]),
        table([OMM]) + "BAD,2026-002A\n",
        kvn("OMM", FULL_OMM | BAD | {"MEAN_ELEMENT_THEORY": "DSST"}) + kvn("OMM", FULL_OMM),
        kvn("OPM", opm_keys()) + kvn("OPM", opm_keys(OBJECT_NAME="BAD", CENTER_NAME="MOON")),
        oem(ROWS[::-1], OBJECT_NAME="BAD") + oem(ROWS),
    ],
    ids=range(6),
)
def test_one_bad_record_does_not_cost_the_rest(read, text):
    catalogue = read(text)
    (good,) = catalogue.objects
    assert catalogue.find(good.name) is good and "'BAD' is left out" in catalogue.warnings[0]
    for name in ("bad", None):
        with pytest.raises(ValueError, match=r"orbit\.txt, (line|record) \d"):
            catalogue.find(name)
