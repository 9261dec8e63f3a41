"""Where the objects in some orbit files are, relative to the first."""

import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from .. import formats, orbits, relative, truth
from .._core import require_x64
from ..formats._internal import Orbit, first_few, join_catalogues, one_of_each
from ..guidance._internal import mean_coordinates
from ..orbits._internal import conic
from ..relative._internal import Roe

# Below this sine of inclination a small error in δi would already make `roe` misleading.
NEAR_EQUATOR = 0.01
_FAR_APART = timedelta(hours=6)
_MOST_WARNINGS = 8


def epoch_warnings(
    objects: Sequence[Orbit], epoch: datetime, forces: truth.Forces | None = None
) -> list[str]:
    """Each object's own, and one if those that must be propagated start far apart."""
    warnings = [
        warning
        for each in objects
        for warning in each.warnings_at(epoch, *[forces] * isinstance(each, formats.StateVector))
    ]
    epochs = [each.epoch for each in objects if not isinstance(each, formats.Ephemeris)]
    if epochs and (span := max(epochs) - min(epochs)) > _FAR_APART:
        warnings.append(
            f"The epochs lie {span / timedelta(hours=1):.1f} hours apart, so the separations "
            "include that much error of propagation."
        )
    return list(dict.fromkeys(warnings))


def _choose_objects(
    catalogues: list[formats.Catalogue], names: Sequence[str | int], epoch: datetime | None
) -> list[Orbit]:
    if not names:
        return [each for catalogue in catalogues for each in one_of_each(catalogue, epoch)]
    together = join_catalogues(catalogues)
    return [together.find(name, epoch) for name in names]


def _mean_roe(states: Any) -> tuple[list[list[float] | None], list[str]]:
    with np.errstate(all="ignore"):
        e, perigee = conic(states[:, :3].T, states[:, 3:].T, orbits.EARTH.mu)
    bound = (e < 1) & (perigee > orbits.EARTH.radius)
    roe = np.array(
        mean_coordinates(
            states[0], np.where(bound[1:, None], states[1:], states[0]), orbits.EARTH, Roe()
        )
    )
    roe[~(bound[1:] & bound[0])] = np.nan
    momentum, warnings = np.cross(states[0, :3], states[0, 3:]), []
    if np.hypot(*momentum[:2]) < NEAR_EQUATOR * np.linalg.norm(momentum):
        warnings.append("The chief is near the equator, where roe is singular. Use rtn.")
    if np.isnan(roe).any():
        warnings.append("roe is left out where an orbit is not an ellipse above the ground.")
    return [row.tolist() if np.isfinite(row).all() else None for row in roe], warnings


def inspect(
    paths: Sequence[str | os.PathLike[str]] | str | os.PathLike[str],
    objects: Sequence[str | int] = (),
    epoch: datetime | None = None,
) -> dict[str, Any]:
    """What `jaxrel inspect --json` prints: each object's state, and that relative to the first.

    Args:
        paths: One orbit file or several, of any kinds that `formats.read` takes.
        objects: Names, catalogue numbers or OBJECT_IDs, the chief first. By default all, in the
            files' order.
        epoch: By default the latest of the objects' own. That of an ephemeris is its start.

    Returns:
        The `epoch`, `frame`, `chief`, `deputies` and `warnings`. Each `state` is in TEME, and it,
            `rtn`, `distance_m` and the mean `roe_m` are in m and m/s.
    """
    require_x64()
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    catalogues = [formats.read(path) for path in paths]
    chosen = _choose_objects(catalogues, [objects] if isinstance(objects, str) else objects, epoch)
    if not chosen:
        raise ValueError("Give at least one orbit file.")
    epoch, found, passed_over = (epoch or max(each.epoch for each in chosen)), [], []
    # The chief, an object that is named, and one that has a file to itself were asked for.
    asked = (
        chosen
        if objects
        else [chosen[0], *(c.objects[0] for c in catalogues if len(c.objects) == 1)]
    )
    for each in chosen:
        try:
            found.append((each, each.state_at(epoch)))
        except ValueError as error:
            if any(each is other for other in asked):
                raise
            passed_over.append(f"{each.name!r} is left out. {error}")
    states = np.array([state for _, state in found])
    warnings = epoch_warnings([each for each, _ in found], epoch)
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS - 1 : -1] = [
            f"There are {len(warnings) - _MOST_WARNINGS:,} more such warnings."
        ]
    warnings += [warning for each in catalogues for warning in each.warnings]
    warnings += first_few(passed_over, "objects cannot be brought to the epoch, and are left out")
    entries = [
        {"name": each.name, "number": each.number, "state": state.tolist()} for each, state in found
    ]
    if len(found) > 1:
        roe, more = _mean_roe(states)
        for entry, rtn, row in zip(
            entries[1:], np.asarray(relative.state_to_rtn(states[0], states[1:])), roe, strict=True
        ):
            entry |= {
                "rtn": rtn.tolist(),
                "roe_m": row,
                "distance_m": float(np.linalg.norm(rtn[:3])),
            }
        warnings += more
    stamp = epoch.astimezone(UTC).isoformat().replace("+00:00", "Z")
    return {
        "epoch": stamp,
        "frame": "TEME",
        "chief": entries[0],
        "deputies": entries[1:],
        "warnings": warnings,
    }
