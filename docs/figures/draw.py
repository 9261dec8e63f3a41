"""Draw the manual's pictures into this folder: `python docs/figures/draw.py`."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jaxrel import dispersion, guidance, plot, refine, safety, truth

INK, ACCENT, FAINT = "#1f4e79", "#c0504d", "0.6"
TURN = np.linspace(0, 2 * np.pi, 200)


def arrow(
    ax: Axes, start: complex, end: complex, label: str, at: complex, colour: str = INK
) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=style)
    ax.text(at.real, at.imag, label, color=colour, ha="center", va="center")


def line(ax: Axes, points: np.ndarray | list[complex], *style: str, **options: object) -> None:
    ax.plot(np.real(points), np.imag(points), *style, **options)


def frames(ax: Axes) -> None:
    e, anomaly = 0.45, np.radians(105)
    line(ax, (1 - e**2) / (1 + e * np.cos(TURN)) * np.exp(1j * TURN), color=FAINT)
    radial = np.exp(1j * anomaly)
    chief = radial * (1 - e**2) / (1 + e * np.cos(anomaly))
    velocity = 1j * radial + 1j * e
    line(ax, [0, chief], ":", color=FAINT)
    line(ax, [0], "o", color=FAINT, markersize=22)
    arrow(ax, 0, 0.4, "x", 0.38 - 0.12j, "black")
    arrow(ax, 0, 0.4j, "y", 0.1 + 0.38j, "black")
    arrow(ax, chief, chief + 0.55 * radial, "R", chief + 0.66 * radial)
    arrow(ax, chief, chief + 0.6j * radial, "T", chief + 0.68j * radial - 0.08j)
    arrow(ax, chief, chief + 0.6 * velocity, "velocity", chief + 0.6 * velocity + 0.13j, ACCENT)
    line(ax, [chief], "o", color=INK)
    ax.text(chief.real + 0.1, chief.imag + 0.06, "chief", color=INK)
    ax.set(xlim=(-1.7, 0.9), ylim=(-1.05, 1.7), title="state and rtn\nz and N leave the page")


def relative_ellipse(ax: Axes, title: str) -> tuple[complex, complex]:
    """Along track to the right and radial up. Returns the centre, and the deputy."""
    centre, phase = 1.5 + 0.55j, 0.9
    line(ax, centre + 2 * np.sin(TURN) - 1j * np.cos(TURN), color=FAINT)
    deputy = centre + 2 * np.sin(2 * phase + 0.6) - 1j * np.cos(2 * phase + 0.6)
    arrow(ax, -1.3 - 0j, 4 + 0j, "T", 4 - 0.25j, "black")
    arrow(ax, -1j, 2.3j, "R", -0.25 + 2.25j, "black")
    line(ax, [deputy], "o", color=ACCENT)
    ax.text(deputy.real + 0.12, deputy.imag + 0.12, "deputy", color=ACCENT)
    ax.set(xlim=(-1.4, 4.3), ylim=(-3.2, 2.6), title=title)
    return centre, deputy


def element_set(ax: Axes, title: str, labels: tuple[str, str, str, str], note: str) -> None:
    centre, _ = relative_ellipse(ax, title)
    arrow(ax, complex(centre.real), centre, labels[0], centre + 0.45 - 0.28j)
    arrow(ax, -0.75j, centre.real - 0.75j, labels[1], centre.real / 2 + 0.45 - 1.05j)
    line(ax, [centre.real - 0.75j, centre.real], ":", color=FAINT)
    arrow(ax, centre, centre + 1j, labels[2], centre + 1.27j)
    arrow(ax, centre, centre - 2, labels[3], centre - 0.8 + 0.25j)
    ax.text(-1.3, -1.55, note, va="top", linespacing=1.4)


def conventions() -> Figure:
    figure = Figure(figsize=(8.4, 7.6), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    frames(panels[0])
    element_set(
        panels[1],
        "roe\nmean; drawn for a circular chief",
        ("δa", "δλ", "‖δe‖", "2 ‖δe‖"),
        "R = δa - δex cos u - δey sin u\nN = δix sin u - δiy cos u\nu: the chief's argp + M",
    )
    element_set(
        panels[2],
        "geometric\nosculating, at this instant",
        ("x_d", "y_d", "a_e / 2", "a_e"),
        "R = x_d - (a_e / 2) cos β\nN = z_max sin(γ + β)\nβ and y_d change with time",
    )
    element_set(
        panels[3],
        "lroe\nosculating, constants from an epoch",
        ("x_off", "y_off - 1.5 n t x_off", "‖A‖", "2 ‖A‖"),
        "R = x_off + A1 cos nt - A2 sin nt\nN = B1 cos nt - B2 sin nt\nt: the time since the epoch",
    )
    for ax in panels:
        ax.set_aspect("equal")
        ax.set_axis_off()
    return figure


def reconfiguration() -> Figure:
    chief, start, goal = (
        [6878e3, 0.001, 1.7, 0, 0, 0],
        [0, 0, 0, 300, 0, 400],
        [0, 0, 0, 200, 0, 250],
    )
    problem = guidance.Reconfiguration(chief, start, goal, duration=20_000)
    plan = refine.impulses(problem, guidance.closed_form(problem).plan).plan
    flight = truth.propagate(*problem.initial_states(), np.linspace(0, 26_000, 800), plan=plan)
    errors = dispersion.Errors(0.1, 1e-3, magnitude_sigma=0.01, pointing_sigma=0.01)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    along, across, cloud = figure.subplots(1, 3, width_ratios=[1.7, 1.1, 1])
    for view, ax in (("tr", along), ("nr", across)):
        plot.relative_orbit(flight, view, plan=plan, keep_out=safety.KeepOut(100), ax=ax)
    plot.cloud(dispersion.monte_carlo(problem, plan, errors, samples=2000, seed=0), "e", ax=cloud)
    for ax in (along, across):
        ax.get_legend().remove()
        ax.set_aspect("equal", adjustable="datalim")
    figure.legend(*along.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def engine() -> Figure:
    figure = Figure(figsize=(11.2, 4.6))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 112), ylim=(0, 46))
    ax.axis("off")

    def box(x: float, y: float, width: float, title: str, text: str, colour: str = INK) -> None:
        ax.add_patch(Rectangle((x, y), width, 9, facecolor="white", edgecolor=colour))
        ax.text(x + width / 2, y + 7, title, ha="center", va="center", color=colour, weight="bold")
        ax.text(x + width / 2, y + 3.2, text, ha="center", va="center", fontsize=9)

    box(1, 31, 20, "The mission", "problem, plan or loop,\nand what to watch", ACCENT)
    box(1, 15.5, 20, "One draw of errors", "of the state, each burn,\nthe air and the sensors")
    ax.add_patch(Rectangle((25, 13), 61, 31.5, facecolor="0.96", edgecolor=FAINT))
    ax.text(26.5, 42.3, "One flight, for every lane at once", color="0.3", va="center")
    box(
        27,
        31,
        25,
        "Plan or controller",
        "burns, a law, replanning or\nyour own, behind any filter",
        ACCENT,
    )
    box(27, 15.5, 25, "An event", "apply the burn or command,\nwith the sample's errors")
    box(59, 31, 25, "Forces", "point mass and J2, then terms:\ndrag, Sun, Moon, your own", ACCENT)
    box(59, 15.5, 25, "A leg", "Störmer, Dopri8 in lanes,\ndiffeqsolve, or float32")
    box(90, 31, 21, "Regions", "zones, cones, holds,\nor your own margin", ACCENT)
    box(90, 15.5, 21, "Monitors", "search each step, and keep\na least margin or stop")
    box(27, 1, 25, "Free drifts", "the same flight again, from\nthe state at each burn")
    box(
        59,
        1,
        52,
        "The sample",
        "miss, delta-v, least margins and any saved states;\nthen statistics and risks",
    )
    for start, end in [
        (11 + 31j, 11 + 24.5j),
        (21 + 20j, 27 + 20j),
        (39.5 + 31j, 39.5 + 24.5j),
        (71.5 + 31j, 71.5 + 24.5j),
        (100.5 + 31j, 100.5 + 24.5j),
        (52 + 22j, 59 + 22j),
        (59 + 18j, 52 + 18j),
        (84 + 20j, 90 + 20j),
        (39.5 + 15.5j, 39.5 + 10j),
        (71.5 + 15.5j, 71.5 + 10j),
        (100.5 + 15.5j, 100.5 + 10j),
        (52 + 5.5j, 59 + 5.5j),
    ]:
        arrow(ax, start, end, "", end, "black")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for draw in (conventions, reconfiguration, engine):
        draw().savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=100)
