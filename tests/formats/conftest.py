import pytest

from jaxrel import formats


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", name="orbit.txt"):
        data = content if isinstance(content, bytes) else content.encode(encoding, errors="replace")
        (tmp_path / name).write_bytes(data)
        return formats.read(tmp_path / name)

    return read
