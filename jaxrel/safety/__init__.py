"""How near two spacecraft come: as planned, and if a burn is missed or the plan is abandoned."""

from ._approach import Approach
from ._cone import Cone
from ._encounter_plane import collision_probability_2d
from ._flights import FreeDrift, closest_approach, free_drift
from ._keep_out import KeepOut
from ._pairs import PairwiseApproach, pairwise_approach
from ._region import AbstractRegion
from ._separation import radial_normal_separation

__all__ = [
    "AbstractRegion",
    "Approach",
    "Cone",
    "FreeDrift",
    "KeepOut",
    "PairwiseApproach",
    "closest_approach",
    "collision_probability_2d",
    "free_drift",
    "pairwise_approach",
    "radial_normal_separation",
]
