"""The measured tables of docs/bevilacqua-lovell.md and docs/van-der-ha-mugellesi.md."""

import jax
import numpy as np

from jaxrel import guidance, maneuvers, models, orbits, refine, relative, truth

KEPLER = orbits.Body(j2=0)
FORMS = {"exact": {}, "first_order": {"first_order": True}, "curvilinear": {"curvilinear": True}}
EURECA_RADIUS, EURECA_THRUST = 6693136.3, 0.0206


def print_row(*cells: object) -> None:
    print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |")


def distance(rtn: jax.Array, axes: int = 3) -> float:
    return float(np.linalg.norm(rtn[:axes]))


def final_rtn(problem: guidance.Reconfiguration, plan: maneuvers.Burns) -> jax.Array:
    flight = *problem.initial_states(), [problem.duration], truth.Forces(problem.body)
    return truth.propagate(*flight, plan=plan).rtn[0]


def print_input_shaping() -> None:
    chief = [6778.1e3, 0, *np.radians([97.9908, 261.621, 30, 27.216])]
    print_row("Range, m", "Level", "Orbits", "Two-body, m", "J2, m", "Refined with J2, mm")
    for behind, level in [
        (500, 1e-5),
        (4258.806, 1e-5),
        (20e3, 1e-5),
        (4258.806, 1e-6),
        (4258.806, 1e-4),
    ]:
        start = [0, -behind, 0, 0, 0, 0]
        shaped, misses = guidance.input_shaping(start, orbits.mean_motion(chief[0]), level, 0), []
        for body in (KEPLER, orbits.EARTH):
            problem = guidance.Reconfiguration.from_rtn(
                chief, start, np.zeros(6), shaped.duration, body
            )
            misses.append(distance(final_rtn(problem, shaped.plan), 2))
        problem = guidance.Reconfiguration.from_rtn(
            chief, start, np.zeros(6), shaped.duration + 4000, in_plane=True
        )
        refined = refine.arcs(problem, shaped.plan, objective="nearest", throw=False)
        after = 1e3 * distance(final_rtn(problem, refined.plan), 2) if refined.ok else "not met"
        print_row(
            f"{behind:.0f}", level, float(shaped.duration / orbits.period(chief[0])), *misses, after
        )


def print_eureca() -> None:
    chief, start = (
        [EURECA_RADIUS, 0, 0.5, 0, 0, 0],
        [10e3, EURECA_RADIUS * np.radians(5), 0, 0, 0, 0],
    )
    problem = guidance.Reconfiguration(chief, start, np.zeros(6), 36_000, KEPLER)
    burns = guidance.finite_burns(
        problem, guidance.phased_hohmann(problem).plan, EURECA_THRUST
    ).plan
    print_row("Model", "Wait, s", "Burn", "Coast", "Burn", "Delta-v, m/s", "Flown miss, m")
    for model in ("truth", *FORMS, "hcw"):
        plan = refine.arcs(problem, burns, model=model).plan
        edges = np.stack([plan.starts, plan.starts + plan.durations], axis=1).ravel()
        lengths = (f"{length:.2f}" for length in np.diff(edges, prepend=0))
        print_row(model, *lengths, f"{plan.total_delta_v:.4f}", distance(final_rtn(problem, plan)))


def print_growth() -> None:
    chief = orbits.elements_to_state([EURECA_RADIUS, 0, 0.5, 0, 0, 0])
    cases = [(ahead, 300, EURECA_THRUST) for ahead in (0, 25e3, 350e3)]
    cases += [(0, seconds, EURECA_THRUST) for seconds in (1362, 5450)]
    cases += [(0, 300, thrust) for thrust in (0.00206, 0.206)]
    print_row("Direction", "Ahead, km", "Seconds", "Thrust", *FORMS)
    for direction, axis in (("circumferential", 1), ("radial", 0)):
        for ahead, seconds, thrust in cases:
            start = relative.curvilinear_to_rtn([0, ahead, 0, 0, 0, 0], EURECA_RADIUS)
            plan = maneuvers.Burns([0], [seconds], thrust * np.eye(3)[axis, None])
            deputy = relative.rtn_to_state(chief, start)
            flown = truth.propagate(chief, deputy, [seconds], truth.Forces(KEPLER), plan=plan).rtn[
                0
            ]
            arc = start, EURECA_RADIUS, thrust, seconds
            ends = (
                models.constant_thrust(*arc, direction=direction, **form) for form in FORMS.values()
            )
            print_row(
                direction, ahead / 1e3, seconds, thrust, *(distance(end - flown) for end in ends)
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for table in (print_input_shaping, print_eureca, print_growth):
        table()
        print()
