"""Compiled programs, kept between runs. Only `enable_cache` is public, from `jaxrel`."""

from ._enable import enable_cache
from ._executables import loading_ahead
from ._jit import cached_filter_jit, cached_jit
from ._options import brief_work
from ._repair import remove_unreadable
from ._waiting import listening
