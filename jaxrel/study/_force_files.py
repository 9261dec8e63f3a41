"""The files that `[forces]` names: a gravity field, and space weather."""

from pathlib import Path

from .. import earth
from ._folder import digest
from ._messages import prefix_errors
from ._scenario import resolve_path
from ._schema import Drag, Forces

_GRAVITY, _WEATHER = "forces.gravity_file", "forces.drag.space_weather_file"


def with_absolute_paths(table: Forces, folder: Path) -> Forces:
    def absolute(key: str, file: str | None) -> str | None:
        with prefix_errors(key):
            return file and str(resolve_path(file, folder))

    if drag := table.drag:
        weather = absolute(_WEATHER, drag.space_weather_file)
        drag = drag.model_copy(update={"space_weather_file": weather})
    gravity = absolute(_GRAVITY, table.gravity_file)
    return table.model_copy(update={"gravity_file": gravity, "drag": drag})


def gravity_field(table: Forces) -> earth.GravityField | None:
    with prefix_errors(_GRAVITY):
        return earth.read_gravity_field(table.gravity_file) if table.gravity_file else None


def space_weather(table: Drag) -> earth.SpaceWeather | None:
    file = table.space_weather_file
    with prefix_errors(_WEATHER):
        return earth.read_space_weather(file) if file else None


def file_checksums(table: Forces) -> dict[str, str]:
    """By the key that names each file."""
    files = {_GRAVITY: table.gravity_file, _WEATHER: table.drag and table.drag.space_weather_file}
    return {key: digest(Path(file).read_bytes()) for key, file in files.items() if file}
