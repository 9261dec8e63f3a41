"""Run the comparisons of speed, and write their table and a plot of accuracy against cost."""

import argparse
import importlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path

import jax
from matplotlib.figure import Figure

from .timing import Curve, Row, setting

# Each part, and the peer without which it cannot run.
PARTS = {
    "truth_speed": "heyoka",
    "dispersion_speed": "heyoka",
    "jacobian_speed": "heyoka",
    "diffrax_speed": None,
    "gradient_cost": None,
    "closed_loop_speed": "heyoka",
    "sample_cost": None,
    "planner_speed": "clarabel",
    "low_thrust": "clarabel",
    "approach": "clarabel",
    "formation": None,
    "navigation": None,
    "real_earth_speed": "brahe",
    "real_earth_samples": "heyoka",
    "maps_speed": None,
    "scaling": None,
    "waiting": None,
    "operations": None,
    "single_precision": None,
}
HEADER = "| Work | jaxrel | Peer | jaxrel's speed over the peer's | Target |\n" + "|---" * 5 + "|"


def results(part: str) -> Iterator[Row | Curve]:
    peer = PARTS[part]
    if peer and not importlib.util.find_spec(peer):
        yield Row(f"`{part}`", "", f"skipped: {peer} is not installed")
    else:
        yield from importlib.import_module(f".{part}", __package__).rows()


def plot(curves: list[Curve]) -> Figure:
    works = list(dict.fromkeys(curve.work for curve in curves))
    figure = Figure(figsize=(3.4 * len(works), 3.3), layout="constrained")
    for axes, work in zip(figure.subplots(1, len(works), squeeze=False)[0], works, strict=True):
        for curve in (curve for curve in curves if curve.work == work):
            axes.semilogy(curve.microseconds, curve.millimetres, "o-", label=curve.solver)
        axes.set(title=work, xlabel="µs a deputy, for ten orbits", xlim=(0, None))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Error in relative position, mm")
    figure.axes[0].legend()
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), help="a folder")
    chosen = parser.parse_args(arguments)
    if unknown := sorted(set(chosen.parts) - set(PARTS)):
        parser.error(f"no such part: {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    jax.config.update("jax_enable_x64", True)
    chosen.out.mkdir(parents=True, exist_ok=True)

    lines, curves = [setting("heyoka", "clarabel", "astrojax", "brahe"), "", HEADER], []
    print("\n".join(lines))
    for part in chosen.parts or PARTS:
        for result in results(part):
            if isinstance(result, Curve):
                curves.append(result)
            else:
                lines.append(str(result))
                print(result, flush=True)
    (chosen.out / "speed.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    if curves:
        plot(curves).savefig(chosen.out / "accuracy-and-cost.png", dpi=110)
    print(
        f"\nWritten to {chosen.out}" + ("" if curves else ", with no plot: it needs truth_speed.")
    )


if __name__ == "__main__":
    main()
