"""What a person sees: diagnostics on stderr, and a short table on stdout."""

import sys
from pathlib import Path
from typing import Any

from .._printable import printable

_MOST_SHOWN = 20


def print_diagnostic(label: str, message: str) -> None:
    print(f"{label}: {printable(message)}", file=sys.stderr)


def print_examples(examples: dict[str, Path]) -> None:
    width = max(map(len, examples))
    for name, path in examples.items():
        title = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        print(f"{name:<{width}}  {title}")


def print_result(result: object, folder: Path) -> None:
    print(result)
    report = folder / "report.html"
    print(f"Report: {printable(str(report if report.exists() else folder / 'result.json'))}")


def print_check(found: dict[str, Any]) -> None:
    from .._core import Table, as_text

    parts, speed = found["parts"], found["samples_per_second"]
    rows = [
        [
            name,
            "-" if each["difference"] is None else "{difference:.1e} {unit}".format_map(each),
            "{allowed:g} {unit}".format_map(each),
            "passed" if each["passed"] else "FAILED",
        ]
        for name, each in parts.items()
    ]
    blocks = [
        f"jaxrel {found['jaxrel_version']} with JAX {found['jax_version']}, on "
        f"{', '.join(found['devices'])}.",
        Table(["part", "difference from a CPU's result", "allowed", ""], rows),
        *(f"{name}: {each['error']}" for name, each in parts.items() if "error" in each),
    ]
    if speed:
        blocks.append(f"It flies {speed:,.0f} samples a second, each of four burns in ten orbits.")
    if not found["passed"]:
        blocks.append("Do not rely on this installation. Please report the output of --json.")
    print(as_text(blocks))


def _probability(found: dict[str, Any], suffix: str = "") -> str:
    estimate, low, high = (found[key + suffix] for key in ("probability", "low", "high"))
    if estimate is None:
        return "not known"
    return f"{estimate:.3g} (95 % interval {low:.3g} to {high:.3g})"


def print_conjunction(found: dict[str, Any]) -> None:
    (before, after), straight = found["window_s"], found["probability_2d"]
    lines = [
        f"{' and '.join(found['objects'])} at {found['epoch']}: {found['distance_m']:,.1f} m "
        f"apart, at {found['speed_m_s']:.5g} m/s. The combined radius is {found['radius_m']:g} m."
    ]
    if found["stays_together"]:
        forces = found["forces_within_day"]
        lines += [
            f"Probability of collision within the next day: {_probability(found, '_within_day')}.",
            "The two stay together, and can meet again."
            + (f" The day is flown under {', '.join(forces)}." if forces else ""),
        ]
    lines += [
        f"Probability of collision in this encounter: {_probability(found)}.",
        f"That is by {found['method']}, from {found['flights']:,} flights, over a window from "
        f"{before:,.0f} s before to {after:,.0f} s after.",
        f"The 2-D value is {'not defined' if straight is None else f'{straight:.3g}'}.",
        found["disagreement"],
    ]
    if (stated := found["stated_probability"]) is not None:
        method = f", by {found['stated_method']}" if found["stated_method"] else ""
        lines += [f"The message states {stated:.4g}{method}.", found["stated_disagreement"]]
    if found["message_id"]:
        made = f", made at {found['created']}" if found["created"] else ""
        lines.append(f"This is message {found['message_id']}{made}.")
    print("\n".join(map(printable, filter(None, lines))), flush=True)


def print_inspection(found: dict[str, Any]) -> None:
    from .._core import ROE_NAMES, Table, as_text

    chief, deputies = found["chief"], found["deputies"]
    state = [f"{x / 1e3:.{3 if k < 3 else 6}f}" for k, x in enumerate(chief["state"])]
    blocks = [
        f"At {found['epoch']}, in TEME:",
        Table(["km, km/s", *"xyz", "vx", "vy", "vz"], [[chief["name"], *state]]),
    ]
    if len(deputies) > _MOST_SHOWN:
        blocks.append(
            f"The nearest {_MOST_SHOWN} of {len(deputies):,}. Choose with --object, or use --json."
        )
        deputies = sorted(deputies, key=lambda each: each["distance_m"])[:_MOST_SHOWN]
    if deputies:
        rtn = [
            [
                each["name"],
                *(
                    f"{x:z.{1 if k < 4 else 4}f}"
                    for k, x in enumerate([each["distance_m"], *each["rtn"]])
                ),
            ]
            for each in deputies
        ]
        roe = [
            [each["name"], *([f"{x:z.1f}" for x in each["roe_m"]] if each["roe_m"] else "-" * 6)]
            for each in deputies
        ]
        blocks.append(Table(["rtn, m, m/s", "distance", *"RTN", "vR", "vT", "vN"], rtn))
        blocks.append(Table(["mean roe, m", *ROE_NAMES], roe))
    print(as_text(blocks))
