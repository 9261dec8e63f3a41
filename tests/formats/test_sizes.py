"""A file that would swell in memory is refused before it is parsed."""

import gzip
import lzma
import tracemalloc

import pytest

from jaxrel import earth, formats
from tests.formats.messages import FULL_OMM, kvn

# Each reader, with an opening that takes it to its parser.
KINDS = {
    "tle": (formats.read, b""),
    "kvn": (formats.read, b"CCSDS_OEM_VERS = 2.0\n"),
    "xml": (formats.read, b"<ndm>"),
    "gravity": (earth.read_gravity_field, b"gravity_constant 4e14\nradius 6e6\nend_of_head\n"),
    "weather": (earth.read_space_weather, b"BEGIN OBSERVED\n"),
}


def bytes_to_refuse(read, path, data, message):
    path.write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("piece", [b"ab\n", b"<a/>"])
def test_a_small_archive_of_a_huge_text_is_not_unpacked(tmp_path, kind, piece):
    read, opening = KINDS[kind]
    packed = gzip.compress(opening) + 63 * gzip.compress(piece * (10**6 // len(piece)))
    assert len(packed) < 70_000
    assert bytes_to_refuse(read, tmp_path / "a", packed, "over 200 times its size") < 40e6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("line", [b"ab\n", b"ab\r", b"\r"])
def test_a_million_short_lines_are_not_split(tmp_path, kind, line):
    read, opening = KINDS[kind]
    data = opening + line * 10**6
    assert bytes_to_refuse(read, tmp_path / "a", data, r"1,000,00\d lines") < 10 * len(data)


def test_a_long_double_spaced_catalogue_is_read(read):
    sets = (FULL_OMM | {"NORAD_CAT_ID": k, "MEAN_ANOMALY": k / 17} for k in range(1, 3001))
    text = "".join(kvn("OMM", each) for each in sets).replace("\n", "\r\n\r\n")
    assert text.count("\n") > 100_000
    assert len(read(lzma.compress(text.encode(), preset=0)).objects) == 3000
