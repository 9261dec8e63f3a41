"""What `dispersion` offers to jaxrel's other packages, beside its public names."""

from ._covariance._misfit import RESOLVED
from ._rare._conjunction import encounter_window, is_brief, is_slow
from ._rare._inputs import CannotSearch
from ._rare._rare import risk_of_failing
from ._sampling._batches import as_seed, on_every_core, samples_to_fill_devices
from ._sampling._draw import DrawnErrors, Sampler, draw_errors, only, sources_of
from ._sampling._flight import Flyable
from ._sampling._navigation import filter_warnings, with_knowledge_of
from ._sampling._samples import BUDGET_LEVEL, fewest_samples, quantile_ranks
from ._sampling._sources import shares_of, variances_by_source
from ._sampling._watch import separations
