"""What `safety` offers to jaxrel's other packages, beside its public names."""

from ._approach import approach_monitors, approach_of
from ._flights import (
    DRIFT,
    drift_of,
    drift_time,
    fires_before,
    firing_in_failures,
    firing_in_failures_of,
)
from ._hold import Hold, as_time, time_after
from ._keep_out import stretch_of
from ._panels import nearest_shares, panel_count, span_times
from ._region import RegionMonitor, monitor_of, require_region, span_of
from ._separation import separation_of_components
