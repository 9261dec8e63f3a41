"""What `dispersion` offers to jaxrel's other packages, beside its public names."""

from ._batches import as_seed, on_every_core, samples_to_fill_devices
from ._conjunction import encounter_window, is_brief, is_slow
from ._draw import Faults, Sampler, draw_faults, only, sources_of
from ._flight import Flyable
from ._inputs import CannotSearch
from ._misfit import RESOLVED
from ._navigation import filter_warnings, with_knowledge_of
from ._rare import risk_of_failing
from ._samples import BUDGET_LEVEL, fewest_samples, quantile_ranks
from ._sources import shares_of, variances_by_source
from ._watch import separations
