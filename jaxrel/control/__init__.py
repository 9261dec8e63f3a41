"""Feedback laws, for `truth.propagate(..., control=...)` to fly."""

from ._euler_law import EulerFeedback, euler_acceleration, euler_error, euler_gains, euler_lyapunov
from ._floquet import floquet_multipliers
from ._lroe_law import LroeFeedback
from ._start import euler_effort, least_effort_start, start_latitude
from ._target import natural_target
from ._transfer import Transfer, spiral, two_stage_transfer

__all__ = [
    "EulerFeedback",
    "LroeFeedback",
    "Transfer",
    "euler_acceleration",
    "euler_effort",
    "euler_error",
    "euler_gains",
    "euler_lyapunov",
    "floquet_multipliers",
    "least_effort_start",
    "natural_target",
    "spiral",
    "start_latitude",
    "two_stage_transfer",
]
