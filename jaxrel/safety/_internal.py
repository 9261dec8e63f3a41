"""What `safety` offers to jaxrel's other packages, beside its public names."""

from ._approach import approach_of, nearest_shares
from ._cone import cone_for_flight
from ._flights import (
    DRIFT,
    Span,
    approach_and_mark,
    drift_of,
    drift_time,
    fires_before,
    firing_in_failures,
    firing_in_failures_of,
    fly_panels,
    propagate_with_approach,
)
from ._keep_out import stretch_of
from ._least import least_margin
from ._panels import DEGREE, node_times, pairs_per_batch, panel_count, span_times
from ._resolution import ResolvedApproach, resolve_approach

__all__ = [
    "DEGREE",
    "DRIFT",
    "ResolvedApproach",
    "Span",
    "approach_and_mark",
    "approach_of",
    "cone_for_flight",
    "drift_of",
    "drift_time",
    "fires_before",
    "firing_in_failures",
    "firing_in_failures_of",
    "fly_panels",
    "least_margin",
    "nearest_shares",
    "node_times",
    "pairs_per_batch",
    "panel_count",
    "propagate_with_approach",
    "resolve_approach",
    "span_times",
    "stretch_of",
]
