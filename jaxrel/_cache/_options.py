"""Options that shorten XLA's compilation for a CPU. None changes more than rounding."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any

import jax

Options = tuple[tuple[str, Any], ...]

# These two passes copy the body of a loop for each loop around it. That took a third of the time to
# compile a flight, and jaxrel's loops hold little for them to find.
_ALWAYS: Options = (
    ("xla_disable_hlo_passes", "simplify-while-loops,while-loop-invariant-code-motion"),
)
# JAX 0.10's older code generator is quicker, and later versions refuse the option.
if jax.__version_info__ < (0, 11):
    _ALWAYS += (("xla_cpu_use_fusion_emitters", False),)
_UNOPTIMISED: Options = (("xla_backend_optimization_level", 0),)

_is_brief = contextvars.ContextVar("is_brief", default=False)


@contextlib.contextmanager
def brief_work(is_brief: bool = True) -> Iterator[None]:
    """Compile in a third of the time, to code that is some five times slower.

    The choice must follow from the inputs, and never from a clock or from what is stored, so that
    a study gives the same digits on every run.
    """
    token = _is_brief.set(is_brief)
    try:
        yield
    finally:
        _is_brief.reset(token)


def is_brief_work() -> bool:
    return _is_brief.get()


def compiler_options() -> Options:
    """Less any that the user has set in `XLA_FLAGS`."""
    options, flags = _ALWAYS + _UNOPTIMISED * is_brief_work(), os.environ.get("XLA_FLAGS", "")
    return tuple(option for option in options if option[0] not in flags)
