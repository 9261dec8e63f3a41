"""The library's errors and warnings, in the terms of a scenario."""

import contextlib
import warnings
from collections.abc import Iterator

from ..._core import SolverError, Status, StatusItem, any_failure

# The library's remedies for these name arguments that a scenario does not have.
_REMEDIES = [
    (
        Status.inaccurate,
        "The flight cannot be integrated to its tolerance, since the orbit is too eccentric or too "
        "large for so long a flight. Shorten the duration.",
    ),
    (Status.max_steps_reached, "The flight needs too many steps. Shorten the duration."),
    (
        Status.not_certified,
        "The plan could not be proved optimal. Lengthen the duration a little, or use "
        'method = "closed_form".',
    ),
    (
        Status.not_circular,
        "This method needs a near-circular chief, with e below 0.01. Use "
        'method = "finite_burns" with impulses = "optimal".',
    ),
    (
        Status.no_phasing,
        "The deputy does not drift to the right phase for a Hohmann transfer within the duration. "
        'Lengthen it if the deputy is closing, or use impulses = "optimal".',
    ),
]


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Once the block ends, the list has the library's warnings, for the result to keep."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield texts
    texts += dict.fromkeys(str(each.message) for each in caught if each.category is UserWarning)


def in_scenario_terms(status: StatusItem, message: str = "") -> str:
    """The cause and remedy of a failure. An outcome's `message` may say more than its status."""
    worst = any_failure(status)
    return next((text for each, text in _REMEDIES if each == worst), message or Status[worst])


def cause_of(error: Exception) -> str:
    """In one line."""
    cause = str(error).partition("\n")[0] or type(error).__name__
    status = error.status if isinstance(error, SolverError) else None
    return cause if status is None else in_scenario_terms(status, cause)


@contextlib.contextmanager
def prefix_errors(keys: str) -> Iterator[None]:
    """Start any error from the library with the scenario's keys that caused it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{keys}: {error}") from None
    except SolverError as error:
        raise ValueError(f"{keys}: {cause_of(error)}") from None
