"""The files that `[forces]` names: a gravity field, and space weather."""

from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

from ... import earth
from .._results._folder import digest
from ._messages import prefix_errors
from ._scenario import resolve_path
from ._schema import Forces

_GRAVITY, _WEATHER = "forces.gravity_file", "forces.drag.space_weather_file"


class ForceFiles(NamedTuple):
    """What they hold, and a checksum of each by the key that names it."""

    field: earth.GravityField | None
    weather: earth.SpaceWeather | None
    checksums: dict[str, str]


def with_absolute_paths(table: Forces, folder: Path) -> Forces:
    def absolute(key: str, file: str | None) -> str | None:
        with prefix_errors(key):
            return file and str(resolve_path(file, folder))

    if drag := table.drag:
        weather = absolute(_WEATHER, drag.space_weather_file)
        drag = drag.model_copy(update={"space_weather_file": weather})
    gravity = absolute(_GRAVITY, table.gravity_file)
    return table.model_copy(update={"gravity_file": gravity, "drag": drag})


def read_force_files(table: Forces, epoch: datetime | None) -> ForceFiles:
    gravity, indices = table.gravity_file, table.drag and table.drag.space_weather_file
    with prefix_errors(_GRAVITY):
        field = earth.read_gravity_field(gravity, epoch=epoch) if gravity else None
    with prefix_errors(_WEATHER):
        weather = earth.read_space_weather(indices) if indices else None
    files = {_GRAVITY: gravity, _WEATHER: indices}
    checksums = {key: digest(Path(file).read_bytes()) for key, file in files.items() if file}
    return ForceFiles(field, weather, checksums)


def require_weather_for(files: ForceFiles, epoch: datetime | None, duration: float) -> None:
    if not (files.weather and epoch):
        return
    first, last = (
        datetime.combine(day + timedelta(days=1), time(), UTC)
        for day in (files.weather.first_day, files.weather.last_day)
    )
    # A day's density takes the solar flux of the day before.
    if epoch < first or duration > (last - epoch).total_seconds():
        raise ValueError(
            f"{_WEATHER} serves the days from {first.date()} to {files.weather.last_day}, which do "
            "not hold the whole flight and any coast after it. Use a file that does, or give "
            "f107_sfu and ap."
        )
