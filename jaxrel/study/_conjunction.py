"""The chance of collision in a conjunction message."""

import os
from typing import Any

import numpy as np

from .. import dispersion, formats, safety
from .._core import as_positive, require_x64
from ..dispersion._internal import encounter_window
from ._messages import prefix_errors

# The 2-D value disagrees if it lies outside the interval by more than this factor.
_AGREEMENT = 1.15


def _two_objects(path: str | os.PathLike[str]) -> tuple[list[formats.StateVector], list[str]]:
    catalogue = formats.read(path)
    objects = [each for each in catalogue.objects if isinstance(each, formats.StateVector)]
    is_pair = len(objects) == len(catalogue.objects) == 2 and objects[0].epoch == objects[1].epoch
    if not (is_pair and all(each.covariance is not None for each in objects)):
        raise ValueError(f"{path}: is not one conjunction. Give a file that holds one CCSDS CDM.")
    return objects, [
        *catalogue.warnings,
        *(text for each in objects for text in each.warnings_at(each.epoch)),
    ]


def _straight_line(states: np.ndarray, covariances: np.ndarray, radius: float) -> float | None:
    try:
        spread = covariances.sum(axis=0)[:3, :3]
        return float(safety.collision_probability_2d(states[1] - states[0], spread, radius))
    except ValueError:
        return None  # It has no encounter plane, or no spread in it.


def _disagreement(risk: dispersion.RareRisk, straight: float | None) -> str | None:
    if (
        straight is None
        or not risk.ok
        or risk.low / _AGREEMENT <= straight <= risk.high * _AGREEMENT
    ):
        return None
    side = "understates" if straight < risk.low else "overstates"
    return (
        f"The 2-D value {side} the chance. It takes the paths as straight and the errors as "
        "constant, which fails for a slow encounter or for long errors along the track."
    )


def conjunction(
    path: str | os.PathLike[str],
    *,
    radius: float | None = None,
    window: float | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """What `jaxrel conjunction --json` prints: the chance of collision in a CCSDS CDM.

    Args:
        path: The message, in KVN or XML.
        radius: The sum of the two objects' radii, m. By default that of its `COMMENT HBR`.
        window: Seconds on each side of the closest approach. By default as for
            `dispersion.conjunction_risk`.
        seed: Of the random numbers.

    Returns:
        The `probability`, with `low` and `high` for its 95 % interval, which are `None` if it is
            not to be trusted; `probability_2d`; any `disagreement` between them; the `method`,
            `flights`, `radius_m` and `window_s` before and after; the `objects`, `epoch`,
            `distance_m` and `speed_m_s`; and `warnings`.
    """
    require_x64()
    objects, warnings = _two_objects(path)
    if (radius := objects[0].combined_radius if radius is None else radius) is None:
        raise ValueError(
            f"{path}: gives no radius in a COMMENT HBR. Give the sum of the two objects' radii, "
            "as --radius-m."
        )
    radius = float(as_positive(radius, "radius", "metres"))
    states = np.array([each.state_at() for each in objects])
    covariances = np.array([each.covariance for each in objects])
    with prefix_errors(str(path)):
        spans = encounter_window(states) if window is None else (window, window)
        risk = dispersion.conjunction_risk(states, covariances, radius, seed=seed, window=spans)
    straight, apart = _straight_line(states, covariances, radius), states[1] - states[0]
    chances = [float(x) if risk.ok else None for x in (risk.estimate, risk.low, risk.high)]
    return {
        **dict(zip(("probability", "low", "high"), chances, strict=True)),
        "probability_2d": straight,
        "disagreement": _disagreement(risk, straight),
        "method": risk.method,
        "flights": risk.flights,
        "radius_m": radius,
        "window_s": list(spans),
        "objects": [each.name for each in objects],
        "epoch": objects[0].epoch.isoformat().replace("+00:00", "Z"),
        "distance_m": float(np.linalg.norm(apart[:3])),
        "speed_m_s": float(np.linalg.norm(apart[3:])),
        "warnings": warnings + risk.message.splitlines(),
    }
