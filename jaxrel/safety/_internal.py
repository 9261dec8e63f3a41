"""What `safety` offers to jaxrel's other packages, beside its public names."""

from ._approach import approach_monitors, approach_of
from ._flights import (
    DRIFT,
    drift_of,
    drift_time,
    fires_before,
    firing_in_failures,
    firing_in_failures_of,
    pairs_per_batch,
)
from ._hold import Hold, as_time, time_after
from ._keep_out import stretch_of
from ._panels import nearest_shares, panel_count, span_times
from ._region import RegionMonitor, monitor_of, require_region, span_of

__all__ = [
    "DRIFT",
    "Hold",
    "RegionMonitor",
    "approach_monitors",
    "approach_of",
    "as_time",
    "drift_of",
    "drift_time",
    "fires_before",
    "firing_in_failures",
    "firing_in_failures_of",
    "monitor_of",
    "nearest_shares",
    "pairs_per_batch",
    "panel_count",
    "require_region",
    "span_of",
    "span_times",
    "stretch_of",
    "time_after",
]
