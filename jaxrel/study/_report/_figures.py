"""The figures of a report, chosen to suit the method."""

import io
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from ... import dispersion, plot, refine, truth
from ...guidance._internal import start_from_target
from ...maneuvers import Impulses
from ...maneuvers._internal import Plan
from ...plot._internal import MOST_POINTS
from .._planning._methods import firing_level
from .._planning._path import FlownPath
from .._results._summary import GuidanceEntry, NavigationHistory, RareEntry, Summary
from .._run._job import MISS_COLUMNS, Job
from .._run._rare import fly_likeliest
from .._scenario._constraints import cone_of, stops_of, zone_of
from .._scenario._setup import Setup
from ._lengths import describe_bound, integration_error_for
from ._report import Picture

_PLANES = ("drift", "e", "i")


def _render_png(*subplots: Callable[[Any], Any], last_in_3d: bool = False) -> bytes:
    columns = 2 if len(subplots) == 4 else len(subplots)
    rows = len(subplots) // columns
    figure = Figure(figsize=(10.5, 3.6 * rows), layout="constrained")
    for number, draw in enumerate(subplots, 1):
        in_3d = last_in_3d and number == len(subplots)
        ax = figure.add_subplot(rows, columns, number, projection="3d" if in_3d else None)
        draw(ax)
        # Subplots of one kind share the first one's legend.
        if number > 1 and len(subplots) > 2 and (legend := ax.get_legend()):
            legend.remove()
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=110)
    return data.getvalue()


def _method_pictures(
    setup: Setup, plan: Plan | truth.Feedback, path: FlownPath, entry: GuidanceEntry
) -> Iterator[Picture]:
    table = setup.scenario.guidance
    actuator = setup.scenario.actuator
    limits = setup.scenario.safety
    if isinstance(plan, truth.Feedback):
        subplots = (
            lambda ax, draw=draw: draw(path.flight, ax=ax) for draw in (plot.control, plot.error)
        )
        yield Picture(
            "Feedback", "The thrust, and the distance from the law's goal.", _render_png(*subplots)
        )
    unconstrained = not (setup.problem.limits or entry.waypoints or (limits and limits.enforce))
    if (
        table.method == "optimal"
        and isinstance(plan, Impulses)
        and plan.times.size
        and unconstrained
    ):
        caption = "In the linear model, an optimal plan burns where this peaks at 1."
        yield Picture(
            "Primer vector",
            caption,
            _render_png(lambda ax: plot.primer(setup.problem, plan, ax=ax)),
        )
    if table.method == "input_shaping" and actuator:
        (rtn, n), level = start_from_target(setup.problem), firing_level(setup, actuator)[1]
        png = _render_png(
            lambda ax: plot.ellipse_by_wait(rtn, n, level, 0.0, wait=entry.wait_s, ax=ax)
        )
        yield Picture("The wait", "The ellipse that each wait leaves about the target.", png)
    if stored := entry.history:
        error = integration_error_for(setup.problem)
        columns = stored.total_delta_v_m_s, np.maximum(stored.miss_m, error), len(stored.miss_m) - 1
        steps = refine.History(*(jax.device_put(np.array(column)) for column in columns))
        caption = (
            "The best plan at each step, flown in the truth model. A miss under "
            f"{describe_bound(error)}, the accuracy of the integration, is drawn as that."
        )
        yield Picture("Refinement", caption, _render_png(lambda ax: plot.history(steps, ax=ax)))


def _navigation_picture(history: NavigationHistory) -> Picture:
    # One sample whose errors are the root mean squares stands for them all.
    rows = (
        history.times_s,
        history.error_rms_rtn,
        history.sigma_rtn,
        history.normalised_error,
        [0, 0],
    )
    found = dispersion.Navigation(*(jax.device_put(np.array([each], float)) for each in rows))
    parts = (
        lambda ax, part=part: plot.navigation_error(found, part, ax=ax)
        for part in ("position", "velocity")
    )
    caption = (
        f"The filter's real error over the first {history.samples:,} samples, and its formal one."
    )
    return Picture("Navigation", caption, _render_png(*parts))


def _failure_picture(flight: truth.Trajectory, rare: RareEntry, marks: dict[str, Any]) -> Picture:
    views = (
        lambda ax, view=view: plot.relative_orbit(flight, view, ax=ax, **marks)
        for view in ("tr", "nr")
    )
    caption = (
        f"The flight under the likeliest errors that break the limit. Together they are "
        f"{rare.distance:.1f} standard deviations, and result.json lists them."
    )
    return Picture("The likeliest failure", caption, _render_png(*views))


def pictures(
    setup: Setup,
    plan: Plan | truth.Feedback,
    path: FlownPath,
    summary: Summary,
    samples: pa.Table | None,
    job: Job | None,
) -> Iterator[Picture]:
    """`samples` is the dispersion's first chunk."""
    limits, target = setup.scenario.safety, setup.problem.target
    marks: dict[str, Any] = {
        "plan": plan if isinstance(plan, Plan) else None,
        "keep_out": zone_of(limits) if limits and limits.keep_out_m else None,
        "constraints": [*stops_of(setup).values(), *filter(None, [cone_of(setup)])],
        "curvilinear": "auto",
    }
    views = (
        lambda ax, view=view: plot.relative_orbit(path.flight, view, ax=ax, **marks)
        for view in ("tr", "nr", "tn", "3d")
    )
    caption = "The deputy in the chief's frame, with no errors. The axes are not to one scale."
    yield Picture("Relative orbit", caption, _render_png(*views, last_in_3d=True))
    states = np.vstack([setup.problem.initial, path.mean_elements(setup.problem)])
    box = setup.scenario.guidance.box_m
    planes = (
        lambda ax, plane=plane: plot.roe(states, plane, target=target, box=box, ax=ax)
        for plane in _PLANES
    )
    caption = "With no errors." + " A jump is a burn." * isinstance(plan, Impulses)
    yield Picture("Mean relative elements", caption, _render_png(*planes))
    yield from _method_pictures(setup, plan, path, summary.guidance)
    if summary.dispersion and summary.dispersion.navigation:
        yield _navigation_picture(summary.dispersion.navigation.history)
    counts = summary.safety and summary.safety.samples
    for sampled in (counts.closest, counts.cone) if counts and job else ():
        if job and sampled and (rare := sampled.rare) and rare.likeliest:
            yield _failure_picture(fly_likeliest(job, rare), rare, marks | {"plan": None})
    if samples is None:
        return
    misses = np.column_stack([samples[name][:MOST_POINTS].to_numpy() for name in MISS_COLUMNS])
    if np.isfinite(misses).any():
        clouds = (lambda ax, plane=plane: plot.cloud(misses, plane, ax=ax) for plane in _PLANES)
        caption = f"The miss of the first {len(misses):,} samples, with its covariance ellipses."
        yield Picture("Dispersion", caption, _render_png(*clouds))
