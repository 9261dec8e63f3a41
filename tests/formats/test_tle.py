"""pair.tle holds two made-up satellites."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sgp4.api import Satrec, jday
from sgp4.io import fix_checksum

from jaxrel import formats
from tests.support import sample

PAIR = Path(__file__).with_name("pair.tle")
TEXT = PAIR.read_text()
LINES = TEXT.splitlines()


def read(folder, content):
    path = folder / "file.tle"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return formats.read(path)


def edited(index, line):
    return "\n".join([*LINES[:index], line, *LINES[index + 1 :]])


def test_states_are_sgp4s_in_si_units():
    beta = formats.read(PAIR).find("BETA SAT")
    assert (beta.number, beta.epoch) == (99902, datetime(2026, 4, 10, 6, 0, 0, 86400, UTC))
    _, position, velocity = Satrec.twoline2rv(*LINES[4:]).sgp4(*jday(2026, 4, 11, 7, 30, 0))
    found = beta.state_at(datetime(2026, 4, 11, 7, 30, tzinfo=UTC))
    np.testing.assert_allclose(found, 1e3 * np.array([*position, *velocity]), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kilometres"),
    [("terrasarx_tandemx", 0.5773), ("grace_fo", 200.1), ("proba3", 71.05), ("mms", 21.61)],
)
def test_real_pairs_are_the_published_distance_apart(name, kilometres):
    objects = formats.read(sample(f"{name}.tle")).objects
    first, second = (each.state_at(max(o.epoch for o in objects)) for each in objects[:2])
    assert np.linalg.norm((second - first)[:3]) / 1e3 == pytest.approx(kilometres, rel=3e-4)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "  \t\n\n"),
        TEXT.replace("ALPHA", "0 ALPHA").lower(),
        TEXT.replace(" ", "\xa0"),
        "# saved by café\n".encode("cp1252") + TEXT.encode(),
        *(
            TEXT.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
    ],
    ids=range(11),
)
def test_files_as_people_save_them(tmp_path, content):
    catalogue, clean = read(tmp_path, content), formats.read(PAIR)
    for found, expected in zip(catalogue.objects, clean.objects, strict=True):
        assert found.epoch == expected.epoch and (found.state_at() == expected.state_at()).all()
    assert catalogue.find("alpha  sat").number == 99901


def test_objects_by_number_without_names_and_in_alpha_5(tmp_path):
    lines = [fix_checksum(line.replace("99901", "E8493")) for line in LINES[1:3]]
    catalogue = read(tmp_path, "\n".join(lines + LINES[4:]))
    assert catalogue.find(148493).name == "148493"
    assert (catalogue.find("099902").state_at() == formats.read(PAIR).objects[1].state_at()).all()


def test_missing_and_ambiguous_objects_list_the_choices(tmp_path):
    with pytest.raises(ValueError, match=r"has no object 'ALFA SAT'.*'ALPHA SAT' \(99901\)"):
        formats.read(PAIR).find("ALFA SAT")
    with pytest.raises(ValueError, match=r"several objects named 'ALPHA SAT'.*99901.*99902"):
        read(tmp_path, edited(3, "ALPHA SAT")).find("ALPHA SAT")


def test_of_several_sets_for_one_object_the_nearest_or_latest_is_used(tmp_path):
    newer = fix_checksum(LINES[1].replace("26100", "26101"))
    catalogue = read(tmp_path, "\n".join([newer, LINES[2], *LINES[:3]]))
    older = formats.read(PAIR).find(99901).epoch
    assert catalogue.find().epoch == older + timedelta(days=1)
    assert catalogue.find(epoch=older + timedelta(hours=11)).epoch == older


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(5, LINES[5].replace("97.5002", "97.6002")), "line 6: the checksum"),
        (edited(2, LINES[2].replace("0012000", "OO12000")), "line 3: the eccentricity"),
        (edited(2, " ".join(LINES[2].split())), "line 3: has 66 characters"),
        (edited(2, LINES[5]), "line 3: is for object 99902"),
        (edited(2, ""), "line 2: is line 1 of an element set with no line 2"),
        (edited(1, ""), "line 3: is line 2 of an element set with no line 1"),
        ("a shopping list", "is not an orbit file. It starts 'a shopping list'"),
        (np.arange(25.0).tobytes(), "not a text file"),
    ],
    ids=range(8),
)
def test_damaged_files(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        catalogue = read(tmp_path, content)
        assert len(catalogue.objects) == 1 and message in catalogue.warnings[0]
        catalogue.find(99901), catalogue.find(99902)


@given(st.integers(0, len(TEXT) - 1), st.sampled_from("0123456789 .-+AO\n\t"))
def test_any_changed_character_is_refused_or_harmless(tmp_path_factory, index, character):
    folder = tmp_path_factory.getbasetemp()
    for clean in formats.read(PAIR).objects:
        try:
            each = read(folder, TEXT[:index] + character + TEXT[index + 1 :]).find(clean.number)
        except ValueError as error:
            assert "file.tle, line" in str(error)
        else:
            assert np.linalg.norm(each.state_at() - clean.state_at()) == 0


def test_a_decayed_object_is_an_error(tmp_path):
    heavy = fix_checksum(LINES[1].replace("50000-4", "50000-1"))
    with pytest.raises(ValueError, match="SGP4 cannot take 'ALPHA SAT'"):
        read(tmp_path, edited(1, heavy)).find(99901).state_at(datetime(2026, 9, 1, tzinfo=UTC))
