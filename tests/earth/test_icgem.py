"""ICGEM files as they are published, and as they get damaged."""

import contextlib
import gzip
import warnings
from datetime import UTC, datetime, timedelta

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import earth, orbits
from tests.earth.fields import icgem_text, kaula_field

FIELD = kaula_field(4, orbits.EARTH)
TEXT = icgem_text(FIELD)
HEAD = """radius and mass are those of the Earth
begin_of_head
gravity_constant 0.3986004415D+15
radius           6378136.3
max_degree       2
{}
key L M C S
end_of_head =====
"""
ROWS = "gfc 2 1 0.0 0.0\ngfc 2 2 1.574536D-06 -9.03868d-07\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("icgem") / "field.gfc"

    def read(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return earth.read_gravity_field(path, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.rstrip(),
        TEXT.replace("e-", "D-").replace("e+", "d+"),
        TEXT.replace(" 1.0e-12 1.0e-12", ""),
        TEXT.replace(" 1.0e-12", " 1.0e-12 0.0"),
        TEXT.replace("\n", "\r\n\r\n").replace(" ", "\t").upper(),
        gzip.compress(TEXT.encode()),
        TEXT.encode("utf-16"),
        "Förste\n".encode("latin-1") + TEXT.encode(),
        "".join(line for line in TEXT.splitlines(True) if line[:5] not in ("gfc 0", "gfc 1")),
    ],
    ids=range(10),
)
def test_spellings_of_one_field(read, text):
    assert eqx.tree_equal(read(text), FIELD)


def test_unnormalised_coefficients(read):
    # JGM-3's, as they are published in both forms.
    field = read(HEAD.format("norm unnormalized") + "gfc 2 0 -1.082636e-3 0\n" + ROWS)
    found = field.cosines[2, 0], field.cosines[2, 2], field.sines[2, 2]
    assert_allclose(found, [-4.841695e-4, 2.439261e-6, -1.400266e-6], rtol=1e-6)
    assert (field.mu, field.radius, field.tide_system) == (3.986004415e14, 6378136.3, "unknown")


def test_missing_rows_are_zero_with_a_warning(read):
    with pytest.warns(UserWarning, match="lacks 7 of the rows"):
        field = read(TEXT[: TEXT.index("gfc 3 2")])
    assert field.degree == 3 and field.cosines[3, 2] == 0 != field.cosines[3, 1]


FIRST_FORMAT = HEAD.format("") + ROWS
FIRST_FORMAT += """gfct 2 0 -4.8e-4 0 1e-12 0 20050101
trnd 2 0 1e-11 0 1e-12 0
acos 2 0 2e-10 0 1e-12 0 0.5
asin 2 0 3e-10 0 1e-12 0 1.0
"""
SECOND_FORMAT = HEAD.format("format icgem2.0") + ROWS
SECOND_FORMAT += """gfct 2 0 -4.7e-4 0 19500101.0000 20050101.0000
trnd 2 0 9e-11 0 19500101.0000 20050101.0000
gfct 2 0 -4.8e-4 0 20050101.0000 20200101.1230
trnd 2 0 1e-11 0 20050101.0000 20200101.1230
acos 2 0 2e-10 0 20050101.0000 20200101.1230 0.5
asin 2 0 3e-10 0 20050101.0000 20200101.1230 1.0
"""


@pytest.mark.parametrize("text", [FIRST_FORMAT, SECOND_FORMAT], ids=["1.0", "2.0"])
def test_a_field_that_changes_is_taken_at_the_epoch(read, text):
    field = read(text, epoch=datetime(2005, 1, 1, tzinfo=UTC) + timedelta(4.25 * 365.25))
    assert field.cosines[2, 0] + 4.8e-4 == pytest.approx(4.25e-11 - 2e-10 + 3e-10, abs=1e-18)
    with pytest.raises(ValueError, match=r"line 11, a gfct row .* Pass `epoch`"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not an ICGEM file"),
        (TEXT[: TEXT.index("gfc 2 0")], "no coefficient of degree 2"),
        (TEXT.replace("radius", "size"), "has no radius"),
        (TEXT.replace("gravity_field", "topography"), "product_type is 'topography'"),
        (TEXT.replace("fully_normalized", "schmidt"), "norm is 'schmidt'"),
        (TEXT.replace("gfc 3 1", "gfc 1 3"), "line 18, order 3 is above degree 1"),
        (TEXT.replace("gfc 3 1", "gfc 3 2"), "second time"),
        (TEXT.replace("gfc 3 1", "gfx 3 1"), "'gfx' is not one of"),
        (TEXT.replace("gfc 0 0 1.", "gfc 0 0 0."), "whole field"),
        (TEXT + "gfc 5 0 nan 0\n", "'nan' is not a number"),
        (TEXT + "gfc 5 0 1,5e-7 0\n", "not a number"),
        (TEXT + "gfc 5 0 1.5e-7\n", "this gfc row is not"),
        (TEXT + "gfc 5 0 1.5e-07 0.25e-0", "cut short"),
        (TEXT + "trnd 2 0 1e-11 0\n", "no gfct row"),
        (HEAD.format("norm unnormalized") + "gfc 200 200 1e-300 0\n", "underflow"),
        (SECOND_FORMAT, r"no value for degree and order \(2, 0\)"),
        (FIRST_FORMAT.replace("20050101", "2005.0"), "not a date"),
        (gzip.compress(TEXT.encode())[:-30], "cut short"),
    ],
    ids=range(18),
)
def test_a_fault_is_named_with_its_file(read, text, message):
    with pytest.raises(ValueError, match=rf"field\.gfc: .*{message}"):
        read(text, epoch=datetime(2024, 1, 1, tzinfo=UTC))


@given(
    st.integers(0, len(SECOND_FORMAT)), st.integers(0, 30), st.text("gfct 0129.-ed\n", max_size=5)
)
def test_damage_gives_a_field_or_a_plain_error(read, start, length, insert):
    with contextlib.suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        text = SECOND_FORMAT[:start] + insert + SECOND_FORMAT[start + length :]
        field = read(text, epoch=datetime(2010, 1, 1, tzinfo=UTC))
        assert np.isfinite(field.cosines).all() and field.cosines[0, 0] == 1


def test_free_text_before_a_bare_begin_of_head_is_not_part_of_the_header(read):
    field = read("format described elsewhere\n" + HEAD.format("") + ROWS)
    assert field.radius == 6378136.3
