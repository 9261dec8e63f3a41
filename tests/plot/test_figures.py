import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxrel import Status, guidance, plot, refine, safety, truth
from jaxrel.maneuvers import Burns, Impulses

TIMES = np.linspace(0, 1000, 11)
RTN = np.outer(TIMES, [1, 2, 3, 0, 0, 0])
FLIGHT = truth.Trajectory(
    *jax.device_put((TIMES, RTN, RTN, RTN)),
    Status.successful,
    *jax.device_put((1e-6 * RTN[:, :3], TIMES, RTN)),
)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata()


def test_the_orbit_has_its_burns_and_its_zone_where_they_are(ax):
    plan, zone = Impulses([250, 0], [[0, 1, 0], [0, 0, 0]]), safety.KeepOut([10, 20, 30], [1, 2, 3])
    plot.relative_orbit(FLIGHT, "nr", plan=plan, keep_out=zone, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("normal, m", "radial, m")
    assert_allclose(line(ax, "burn"), [[750, 250]])
    assert_allclose(ax.patches[0].get_xy().max(axis=0), [33, 11])
    solid = Figure().add_subplot(projection="3d")
    plot.relative_orbit(
        FLIGHT, "3d", plan=Burns([100], [300], [[0, 1, 0]]), keep_out=zone, ax=solid
    )
    assert solid.get_zlabel() == "radial, m"
    with pytest.raises(ValueError, match="projection"):
        plot.relative_orbit(FLIGHT, "3d", ax=ax)


def test_constraints_are_drawn_where_they_are(ax):
    cone = safety.Cone([0, 1, 0], np.radians(30), start=150, end=450, within=1400)
    stops = [refine.Waypoint(100, position=[5, 6, 7]), refine.Waypoint(250, roe=np.zeros(6))]
    others = [refine.Hold(0, 9, [10, 20, 30], 4), refine.PassiveSafety(safety.KeepOut(8))]
    plot.relative_orbit(FLIGHT, "tr", constraints=[cone, *stops, *others], ax=ax)
    assert_allclose(line(ax, "waypoint"), [[6, 5], [500, 250]])
    assert_allclose(line(ax, "hold"), [[20, 10]])
    # The path is within the outline, but beside the cone. After 374 s it is beyond the range.
    assert_allclose(line(ax, "outside the cone"), [[400, 200], [600, 300]])
    zone, outline = (each.get_xy() for each in ax.patches)
    assert_allclose(zone.max(axis=0), [8, 8])
    assert_allclose([outline.min(axis=0), outline.max(axis=0)], [[0, -700], [1400, 700]], atol=1)
    solid = Figure().add_subplot(projection="3d")
    plot.relative_orbit(FLIGHT, "3d", constraints=[cone, *stops, *others], ax=solid)
    assert {"cone", "hold", "waypoint"} < set(solid.get_legend_handles_labels()[1])
    with pytest.raises(TypeError, match=r"`constraints\[0\]` must be Waypoint"):
        plot.relative_orbit(FLIGHT, constraints=[3], ax=ax)


@pytest.mark.parametrize(("arc", "is_curved"), [(1e6, True), (4e3, False)])
def test_at_long_range_the_axes_bend_with_the_orbit(ax, arc, is_curved):
    radius, angles = 7e6, np.linspace(-arc, 0, 11) / 7e6
    rtn = np.zeros((11, 6))
    rtn[:, 0], rtn[:, 1] = (radius + 50) * np.cos(angles) - radius, (radius + 50) * np.sin(angles)
    chief = np.tile([radius, 0, 0, 0, 7500, 0], (11, 1))
    flight = truth.Trajectory(*jax.device_put((TIMES, chief, chief, rtn)), Status.successful)
    stop = refine.Waypoint(0, position=rtn[0, :3])
    plot.relative_orbit(flight, curvilinear="auto", constraints=[stop], ax=ax)
    assert ax.get_ylabel() == ("height, km" if is_curved else "radial, m")
    start = [-1000, 0.05] if is_curved else rtn[0, 1::-1]
    assert_allclose([line(ax, "start")[0], line(ax, "waypoint")[0]], [start, start], atol=1e-4)
    with pytest.raises(ValueError, match="True, False or"):
        plot.relative_orbit(flight, curvilinear="yes", ax=ax)


def test_the_box_is_about_the_target(ax):
    plot.roe(RTN, "i", target=[0, 0, 0, 0, 10, 400], box=[1, 2, 3, 4, 5, 6], ax=ax)
    corners = line(ax, "box")
    assert_allclose([corners.min(axis=0), corners.max(axis=0)], [[5, 394], [15, 406]])
    with pytest.raises(ValueError, match="about the `target`"):
        plot.roe(RTN, box=np.ones(6), ax=ax)


def test_the_unit_suits_the_axes_that_are_shown(ax):
    far_ahead = eqx.tree_at(lambda flight: flight.rtn, FLIGHT, FLIGHT.rtn.at[:, 1].add(1e5))
    assert plot.relative_orbit(far_ahead, "nr", ax=ax).get_xlabel() == "normal, m"
    assert plot.relative_orbit(far_ahead, "tr", ax=ax).get_xlabel() == "along-track, km"


@pytest.mark.filterwarnings("error")
def test_legends_of_narrow_panels_do_not_overlap():
    figure = Figure(figsize=(8, 3), layout="constrained")
    extras = {"plan": Impulses([250], [[0, 1, 0]]), "keep_out": safety.KeepOut(100)}
    panels = [plot.relative_orbit(FLIGHT, "tr", ax=ax, **extras) for ax in figure.subplots(1, 3)]
    figure.draw_without_rendering()
    left, middle, right = (ax.get_legend().get_window_extent() for ax in panels)
    assert left.x1 < middle.x0 and middle.x1 < right.x0 and right.x1 < figure.bbox.x1


def test_a_clouds_ellipse_is_at_its_mahalanobis_distance(ax):
    misses = np.random.default_rng(0).normal(size=(500, 6)) @ np.tri(6) + 7
    plot.cloud(np.vstack([misses, np.full(6, np.nan)]), "e", ax=ax)
    offsets, inverse = (
        line(ax, "3σ") - misses[:, 2:4].mean(axis=0),
        np.linalg.inv(np.cov(misses[:, 2:4].T)),
    )
    assert_allclose(np.sum(offsets @ inverse * offsets, axis=1), 9)


def test_the_wait_that_is_marked_is_on_the_curve(ax):
    inputs = [-600, -4000, 0, 0.35, 1.37, 0], 1.13e-3, 1e-5, 0
    plot.ellipse_by_wait(*inputs, wait=1234.0, ax=ax)
    assert_allclose(
        line(ax, "chosen"), [[1234, guidance.shaping_ellipse(*inputs, 1234.0)]], rtol=1e-4
    )


STEPS = refine.History(
    *jax.device_put((np.array([0.3, 0.2, 0.2]), np.array([9, 1e-3, 1e-3]), np.array(1)))
)


@pytest.mark.parametrize(
    ("draw", "data", "label", "last"),
    [
        (plot.control, FLIGHT, "normal", [1000, 3]),
        (plot.error, FLIGHT, "position, m", [1000, 1000 * 14**0.5]),
        (plot.history, STEPS, "delta-v", [1, 200]),
        (plot.roe, RTN, "end", [3000, 0]),
    ],
)
def test_values_units_and_styles_that_read_in_grey(ax, draw, data, label, last):
    assert draw(data, ax=ax) is ax and ", m" in ax.get_ylabel()
    assert_allclose(line(ax, label)[-1], last)
    styles = [(each.get_linestyle(), each.get_marker()) for each in ax.lines]
    assert len(set(styles)) == len(styles)


def test_plans_and_solutions_print_as_tables_unless_traced():
    plan = Impulses([0, 900], [[0, 0.03, 0.04], [0, 0, 0]])
    solution = guidance.Solution(plan, jax.numpy.zeros(6), jax.numpy.array(0.04), Status.too_short)
    text = str(solution)
    assert (
        "0.05 m/s" in text and "too short" in text and "900" not in text and "lower_bound" in text
    )
    assert solution._repr_html_().count("<table>") == 2
    assert "Impulses(" in repr(jax.tree.map(np.shape, plan))
    texts = []
    jax.jit(lambda plan: texts.append(repr(plan)))(plan)
    assert "f64[2,3]" in texts[0]
