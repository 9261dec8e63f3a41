"""What `study.json` records, by which a later run knows that it is the same study."""

from typing import Any

import jax
import numpy as np

from ... import __version__
from ...truth._internal import user_accelerations
from .._scenario._setup import Setup
from ._folder import START_AFRESH, Folder, checksum, chunk_files, digest
from ._summary import RESULT_FORMAT


def _defining_tables(setup: Setup) -> dict[str, Any]:
    """The scenario, less what changes no sample. A file counts by its contents."""
    tables = setup.scenario.model_dump(mode="json", exclude_none=True, exclude={"export"})
    ignored = ["chief.file", "deputy.file", "dispersion.samples"]
    ignored += ["forces.earth_check", "forces.gravity_file"]
    tables["forces"].get("drag", {}).pop("space_weather_file", None)
    if "min_radial_normal_m" in tables.get("safety", {}):
        # Its size changes no sample, but with none the samples lack its columns.
        tables["safety"]["min_radial_normal_m"] = True
    if not tables.get("safety", {}).get("enforce"):
        ignored.append("safety.max_probability")
    for table, key in (each.split(".") for each in ignored):
        tables.get(table, {}).pop(key, None)
    return tables


def _defining_numbers(setup: Setup) -> list[float]:
    problem = setup.problem
    lengths = problem.chief[0] * np.append(1, problem.chief[1:])
    return np.concatenate([lengths, problem.initial, problem.target]).tolist()


def _extra_checksum(setup: Setup) -> str | None:
    """Of the program that the user's force traces to, which has every number that it uses."""
    if not setup.scenario.forces.extra:
        return None
    program = jax.jit(lambda t, state: user_accelerations(setup.forces, t, state))
    return digest(program.lower(0.0, np.zeros(6)).as_text().encode())


def record_of(setup: Setup, planned: dict[str, Any], files: list[str]) -> dict[str, Any]:
    known = {
        "scenario": _defining_tables(setup),
        "problem": _defining_numbers(setup),
        "force_file_checksums": setup.force_files.checksums,
        "extra_checksum": _extra_checksum(setup),
        "planned": planned,
        "files": files,
    }
    versions = {"jaxrel_version": __version__, "jax_version": jax.__version__}
    record = {"format": RESULT_FORMAT, **versions, **known}
    return record | {"checksum": checksum(record)}


def _differences(ours: Any, theirs: Any, key: str = "") -> list[str]:
    if not (isinstance(ours, dict) and isinstance(theirs, dict)):
        return [key[1:]] * (ours != theirs)
    return [
        found
        for name in ours | theirs
        for found in _differences(ours.get(name), theirs.get(name), f"{key}.{name}")
    ]


def require_same_study(setup: Setup, folder: Folder, record: dict[str, Any]) -> None:
    def refuse(cause: str) -> ValueError:
        return ValueError(f"{folder.path}: {cause}. {START_AFRESH}")

    for name, version in (("jaxrel", __version__), ("JAX", jax.__version__)):
        if (recorded := record.get(f"{name.lower()}_version")) != version:
            raise refuse(
                f"holds a study by {name} {recorded}, whose samples may differ from those of this "
                f"{name} {version}. study.load still opens it if it finished, but only that "
                "version can go on with it"
            )
    if record.get("checksum") != checksum(record):
        raise refuse("its study.json is damaged")
    if keys := _differences(_defining_tables(setup), record["scenario"]):
        raise refuse(f"holds another scenario, which differs in {', '.join(keys[:3])}")
    if keys := _differences(setup.force_files.checksums, record.get("force_file_checksums", {})):
        raise refuse(f"holds another scenario: the file in {keys[0]} has changed since")
    if record.get("extra_checksum") != _extra_checksum(setup):
        raise refuse("holds another scenario: forces.extra has changed since")
    if not np.allclose(_defining_numbers(setup), record["problem"], rtol=0, atol=1e-4):
        raise refuse("holds another scenario: an orbit file has changed since")
    held = max((indices.stop for indices, _ in chunk_files(folder.path)), default=0)
    if (table := setup.scenario.dispersion) and held > table.samples:
        raise ValueError(
            f"{folder.path}: holds samples up to {held:,}, and {table.samples:,} would lose some. "
            f"Ask for at least that many. Or else: {START_AFRESH.lower()}"
        )
