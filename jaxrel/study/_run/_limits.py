"""The limits of `[safety]` that samples can break, each under its name in the result."""

from typing import NamedTuple

from .._results._summary import SafetyEntry
from .._scenario._schema import Safety


class Limit(NamedTuple):
    least: str  # the column whose minimum is reported
    tested: str  # the column that must not fall below the threshold
    event: str  # what the samples that break it do
    in_drifts: bool = False


_UNDER = "fall under safety.min_radial_normal_m"
_OR_ADRIFT = ", as planned or in a free drift"
LIMITS = {
    "closest": Limit("distance_m", "clearance", "enter the keep-out zone"),
    "cone": Limit("cone_margin_m", "cone_margin_m", "leave the cone"),
    "radial_normal": Limit("least_radial_normal_m", "least_radial_normal_m", _UNDER),
    "free_drift": Limit(
        "drift_distance_m", "drift_clearance", "enter the keep-out zone" + _OR_ADRIFT, True
    ),
    "drift_radial_normal": Limit(
        "drift_radial_normal_m", "drift_radial_normal_m", _UNDER + _OR_ADRIFT, True
    ),
}


def _nominal_values(entry: SafetyEntry, limits: Safety) -> dict[str, float]:
    """What the `tested` columns would hold with no errors. Zero where nothing is measured."""
    drifts = [one for each in entry.free_drift for one in (each.missed, each.abandoned) if one]
    stages = (entry.radial_normal or [])[0 if limits.passive else -1 :]
    separation = min((each.separation_m for each in stages), default=0.0)
    adrift = [each.radial_normal_m for each in drifts if each.radial_normal_m is not None]
    return {
        "closest": entry.closest.clearance or 0.0,
        "cone": entry.cone.margin_m if entry.cone else 0.0,
        "radial_normal": separation,
        "free_drift": min(each.clearance or 0.0 for each in (entry.closest, *drifts)),
        "drift_radial_normal": min([separation, *adrift]),
    }


def thresholds_of(
    limits: Safety, nominal: SafetyEntry, under_full_model: SafetyEntry | None
) -> dict[str, float]:
    """For each limit that is set, the value below which a sample breaks it.

    Samples under a lesser model must also keep the margin that the full one takes from the plan.
    """
    inside, across = limits.keep_out_m and 1.0, limits.min_radial_normal_m
    given = {
        "closest": inside,
        "cone": limits.cone and 0.0,
        "radial_normal": across,
        "free_drift": inside,
        "drift_radial_normal": across if limits.passive else None,
    }
    lesser, full = (
        _nominal_values(each or nominal, limits) for each in (nominal, under_full_model)
    )
    return {
        name: value + max(lesser[name] - full[name], 0.0)
        for name, value in given.items()
        if isinstance(value, float)
    }
