"""How solvers report failure: a status per batch member, and one error at the end on request."""

from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ._checks import is_concrete
from ._display import Shown, Table
from ._types import StatusItem

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

_Tree = TypeVar("_Tree")


class Status(eqx.Enumeration):
    """Why a solver stopped.

    Compare with `==`, as in `solution.status == Status.successful`. A solution's `.ok` does that
    for you, and its `.message` gives the cause and the remedy.
    """

    successful = ""
    invalid_input = (
        "An input holds NaN, or an initial orbit is not an ellipse. "
        "Pass finite numbers in metres, seconds and radians."
    )
    negative_time = (
        "A burn or a saved time lies before t = 0 or the flight's `start`, a duration is negative, "
        "or a controller's next event lies in the past. Count time forward from t = 0. Only a "
        "coast runs backward."
    )
    late_burn = "A burn ends after the flight does. Move it earlier, or lengthen the duration."
    hit_surface = (
        "A spacecraft reaches the body's surface. "
        "Check its initial state, burns and drag, or end the flight earlier."
    )
    escaped = (
        "The flight ends on an orbit that is not an ellipse. Make the burns or errors smaller."
    )
    max_steps_reached = "The integrator ran out of steps. Raise `max_steps` or shorten the flight."
    inaccurate = (
        "The integrator could not meet the tolerance. "
        "Leave `solver` at its default, shorten the flight, or loosen `tolerance` (in a "
        "refinement, `integration_tolerance`)."
    )
    too_short = (
        "The time allowed is too short for the burns. Lengthen the duration (two "
        "free orbits always hold them) or shrink the forbidden windows."
    )
    too_long = "The duration is longer than `max_orbits`. Raise `max_orbits`."
    unreachable = (
        "No plan reaches the target with these axes in the time allowed. Lengthen the duration, "
        "shrink the forbidden windows or allow more axes. Under J2 an in-plane change moves δi "
        "too: without the normal axis, set `in_plane` to let δi drift."
    )
    singular_transfer = (
        "Two burns this far apart cannot reach the target, as happens at whole and half orbits. "
        "Change the duration or allow more axes, or use `guidance.optimal`."
    )
    left_box = (
        "The deputy left the box. Use more `cycles`, so that it is corrected sooner, or widen it."
    )
    not_certified = (
        "The plan could not be proved optimal: the grid is too coarse for this orbit, or the "
        "target is barely reachable. Raise `max_orbits`, which refines the grid, or allow longer."
    )
    over_limits = (
        "No plan was found within the limits on the burns. Raise `max_burns` or `max_delta_v`, "
        "lower `min_spacing` or `min_delta_v`, or lengthen the duration. `guidance.optimal` plans "
        "around the limits; the closed forms only check them."
    )
    near_equatorial = (
        "`roe` is singular near the equator, and δi exceeds 1 % of a sin i. "
        'Plan with coordinates="equinoctial".'
    )
    invalid_slots = (
        "The slots must be three different ones, both odd and even, at times when a burn is "
        "allowed. Choose others, or leave `slots` out."
    )
    not_converged = (
        "Refinement did not bring the plan within the tolerance. Start from a closer plan, "
        "give it more burns or more time, or loosen the tolerance."
    )
    size_out_of_reach = (
        "No wait gives an ellipse of that size. `guidance.shaping_extrema` gives the sizes within "
        'reach; choose one between them, or ellipse="smallest" or "largest".'
    )
    not_circular = (
        "This method needs a near-circular chief, with e below 0.01. "
        "Plan impulses with `guidance.optimal`, and turn them into finite burns."
    )
    overlapping_burns = (
        "At this thrust two burns would overlap. Raise the thrust, or plan the impulses further "
        "apart: the optimal planner does, given limits on their size and spacing. For a weak "
        'thruster use `guidance.low_thrust`, or in a scenario method = "low_thrust".'
    )
    burns_do_not_fit = (
        "At this thrust a burn is longer than the time allowed around it. Raise the thrust, "
        "lengthen the duration, shrink the forbidden windows or limit the size of a burn. For a "
        'weak thruster use `guidance.low_thrust`, or in a scenario method = "low_thrust".'
    )
    forbidden_burn = (
        "A firing falls in a forbidden window, which this method cannot plan around. "
        "Remove the window, or plan impulses and turn them into finite burns."
    )
    drag_out_of_reach = (
        "The two craft's areas cannot give the acceleration that the plan needs, or the plan is "
        "not along track. Plan with a lower acceleration, or widen the ranges of the ballistic "
        "coefficients."
    )
    negative_drag = (
        "A ballistic coefficient is below zero, with any switches added. Make the changes smaller."
    )
    law_out_of_range = (
        "The feedback law is outside its range. LROE feedback needs a chief with e below 0.01, "
        "whose mean motion is its `n`. Euler-parameter feedback serves any ellipse."
    )
    diverged = (
        "The closed loop diverges: its error grew a hundredfold, it escaped, or its command is "
        "not finite. Check the gains, sample more often, or allow more thrust."
    )
    chattering = (
        "The law's command jumps, and the integrator cannot pass the jump. Give the loop a "
        "`sample_period`, or name the times of the jumps in the law's `next_switch`."
    )
    no_spiral = (
        "No spiral of that duration arrives in phase with the target. Change the duration, or for "
        "orbits of nearly one size fly `control.EulerFeedback` alone."
    )
    not_tuned = (
        "No gains were found that bring the final error within the tolerances. Lengthen the "
        "duration, loosen the tolerances or take more `steps`."
    )
    unresolved = (
        "A region's margin was not a number at some time of the flight. Make it a number wherever "
        "the region applies."
    )
    beyond_surrogate = (
        "An error is far larger than any that the surrogate was fitted to, or is NaN. "
        "Raise `checks`, or fly this sample in full."
    )
    not_safe = (
        "No plan was found that keeps out of the zone with the probability asked for. Check that "
        "the start and the target are clear of it by more than the errors, or allow more time or "
        "burns."
    )
    no_phasing = (
        "The deputy does not drift to the right phase for a Hohmann transfer within the duration. "
        "Lengthen it if the deputy is closing, and otherwise use `guidance.optimal`."
    )
    too_many_events = (
        "The controller had more events than its `max_events`, which sizes the record that a "
        "derivative keeps. Raise `max_events`."
    )
    outside_data = (
        "The flight lasts beyond the dates that its forces have data for. Shorten it, raise `days` "
        "in `earth.forces`, or give a newer space-weather file or fixed indices."
    )
    too_weak = (
        "At this thrust no plan reaches the target in the time allowed. Raise the thrust, lengthen "
        "the duration or shrink the forbidden windows."
    )
    not_settled = (
        "The least time does not settle, since the orbit through the target's position depends on "
        "when that is reached. Give the target in mean coordinates."
    )
    arcs_over_limits = (
        "The arcs of this low-thrust plan, each counted as one burn, break the limits on the "
        "burns, which this method checks but cannot plan around. Loosen or remove the limits, or "
        "set the coasts with forbidden windows."
    )
    constraint_broken = (
        "No plan was found that keeps every constraint. Check that the start, the target and the "
        "waypoints keep the others, or allow more time or more `spare` burns."
    )
    too_near = (
        "No plans were found that keep every two craft apart. Check that their starts and their "
        "targets are, or allow more time, more `spare` burns or more `starts`."
    )
    not_observable = (
        "The fit is not observable: the measurements do not fix all that it is to find. Add a "
        "sensor, a longer arc, a known burn or a `covariance` for the first guess, or fit less."
    )
    fit_not_converged = (
        "The fit did not converge. Start from a closer guess, fit a shorter arc first, or raise "
        "`steps`."
    )
    risk_not_trusted = (
        "The probability cannot be trusted, and is not given: the search found no way to fail that "
        "it could follow, a few samples outweigh the rest, or a count contradicts it. Raise "
        "`max_flights`, or count failures with `monte_carlo`."
    )
    unlike_problems = (
        "`problems` must share one `chief` and one `duration`, for a target to suit any craft."
    )
    poor_fit = (
        "The fit's residuals are far over the sensors' noise, so its state is biased: a burn is "
        "not as in `plan`, a force or a bias is left out, or a sigma is too small. Fit an arc with "
        "no burn, or filter with `navigation.estimate`, which finds a burn's error. Otherwise use "
        "`earth.forces`, fit the drag or the bias, remove outliers, or raise the sigma."
    )


class SolverError(RuntimeError):
    """What `throw=True` raises for a failed status.

    Attributes:
        status: The `Status` that failed; for a batch, one of those that did.
    """

    status: StatusItem | None = None


def pick(condition: Bool[ArrayLike, "..."], chosen: _Tree, otherwise: _Tree) -> _Tree:
    """`jnp.where` over the leaves of two pytrees, statuses included."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def succeeded(status: StatusItem) -> Bool[Array, "..."]:
    return status == Status.successful


def fail(status: StatusItem, condition: Bool[ArrayLike, "..."], reason: StatusItem) -> StatusItem:
    """Record `reason` where `condition` holds. An earlier failure stands."""
    return pick(succeeded(status) & condition, reason, status)


def first_failure(status: StatusItem, *later: StatusItem) -> StatusItem:
    for each in later:
        status = pick(succeeded(status), each, status)
    return status


def any_failure(status: StatusItem) -> StatusItem:
    """One status for a whole batch: a failure if any member failed."""
    return jax.tree.map(jnp.max, status)


def status_names(status: StatusItem) -> tuple[list[str], np.ndarray]:
    """The name of every `Status`, and where in that list each member's is."""
    return list(Status._name_to_item), np.asarray(jax.tree.leaves(status)[0])  # pyright: ignore


def nan_unless(ok: Bool[Array, "..."], tree: _Tree) -> _Tree:
    """Blank the members that failed. `ok` indexes the leading axes of each leaf."""

    def blank(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(ok.reshape(ok.shape + (1,) * (leaf.ndim - ok.ndim)), leaf, jnp.nan)

    return jax.tree.map(blank, tree)


class AbstractOutcome(Shown):
    """A solver's result, with a status for each batch member."""

    status: AbstractVar[StatusItem]

    def _blocks(self) -> list[Table | str]:
        failures = self.message.splitlines()
        return [
            f"{type(self).__name__}: {'failed' if failures else 'successful'}.",
            *failures,
            *super()._blocks(),
        ]

    @property
    def ok(self) -> Bool[Array, "..."]:
        """True for each member that succeeded."""
        return succeeded(self.status)

    @property
    def message(self) -> str:
        """The cause and remedy of each kind of failure; empty when all succeeded."""
        (codes,) = map(np.asarray, jax.tree.leaves(self.status))
        lines = []
        for code in np.unique(codes[codes != 0]):
            text = Status[jax.tree.map(lambda _, code=code: np.asarray(code), self.status)]
            members = np.argwhere(codes == code)
            if codes.size > 1:
                where = ", ".join(map(str, members[0]))
                text = f"{len(members)} of {codes.size} failed, first at index {where}: {text}"
            lines.append(text)
        return "\n".join(lines)


def throw_if_failed(outcome: Any, throw: bool) -> Any:
    """Raise for a failed outcome if asked. Kernels never call this: it would add a callback."""
    if not throw:
        return outcome
    if is_concrete(outcome.status):
        if outcome.message:
            error = SolverError(f"{outcome.message}\nPass throw=False to get a status instead.")
            error.status = jax.tree.map(lambda codes: np.asarray(codes).max(), outcome.status)
            raise error
        return outcome
    worst = any_failure(outcome.status)
    return worst.error_if(outcome, ~succeeded(worst))
