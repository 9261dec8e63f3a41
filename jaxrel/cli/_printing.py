"""What a person sees: progress on stderr, and a short table on stdout."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

# ASCII, so that the table survives any code page when it is piped to a file.
_ELEMENTS = ("da", "dlambda", "dex", "dey", "dix", "diy")


def _printable(text: str) -> str:
    """Names and paths come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(label: str, message: str) -> None:
    print(f"{label}: {_printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Bars in a terminal. In a log, a line as each stage ends."""
    console = Console(stderr=True)
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    tasks = {}
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bars:

        def report(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total)
            bars.update(tasks[stage], completed=done)
            if done == total and not console.is_terminal:
                print(f"{stage}: done", file=sys.stderr)

        yield report


def print_examples(examples: dict[str, Path]) -> None:
    width = max(map(len, examples))
    for name, path in examples.items():
        title = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        print(f"{name:<{width}}  {title}")


def _table(headings: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def _burns(summary: dict[str, Any]) -> Table:
    rows = [
        [str(k), f"{burn['time_s']:.2f}", *(f"{1e3 * v:z.3f}" for v in burn["delta_v_rtn_m_s"])]
        for k, burn in enumerate(summary["plan"]["impulses"], 1)
    ]
    return _table(["burn", "time s", "radial mm/s", "along mm/s", "normal mm/s"], rows)


def _elements(summary: dict[str, Any]) -> Table:
    spread = summary["dispersion"] or {}
    rows = {
        "initial": summary["initial_roe_m"],
        "target": summary["target_roe_m"],
        "miss, flown": summary["miss_roe_m"],
        "miss, mean": spread.get("miss_mean_roe_m"),
        "miss, 1 sigma": spread.get("miss_std_roe_m"),
    }
    cells = [[name, *(f"{x:z.3f}" for x in values)] for name, values in rows.items() if values]
    return _table([f"{summary['coordinates']}, m", *_ELEMENTS], cells)


def _verdict(summary: dict[str, Any]) -> str:
    in_plane = summary["scenario"]["guidance"]["in_plane"]
    worst = max(map(abs, summary["miss_roe_m"][: 4 if in_plane else 6]))
    miss = f"{worst:.3g} m" + " in the plane" * in_plane
    cost = f"{summary['plan']['total_delta_v_m_s']:.6f} m/s"
    if summary["target_met"] is None:
        return f"The unrefined plan misses by {miss}, for {cost}."
    tolerance = summary["scenario"]["target"]["tolerance_m"]
    outcome = "met" if summary["target_met"] else "MISSED"
    return f"Target {outcome}: off by {miss} (tolerance {tolerance:g} m), for {cost}."


def print_result(summary: dict[str, Any], folder: Path) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(_verdict(summary), soft_wrap=True)
    if summary["plan"]["impulses"]:
        console.print(_burns(summary))
    console.print(_elements(summary))
    if spread := summary["dispersion"]:
        clipped = f" In {spread['clipped']:,}, a burn was held inside the flight." * bool(
            spread["clipped"]
        )
        console.print(
            f"{spread['samples']:,} samples, {spread['failed']:,} failed.{clipped}", soft_wrap=True
        )
    console.print(f"Result: {_printable(str(folder / 'result.json'))}", soft_wrap=True)
