"""Arguments and exit codes. JAX is imported only by the command that needs it."""

import io
import os
import sys
from json import dumps
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ._printing import (
    print_check,
    print_conjunction,
    print_diagnostic,
    print_examples,
    print_inspection,
    print_result,
)
from ._progress import progress_bars
from ._runtime import configure

_EXAMPLES = Path(__file__).parent.parent / "examples"
_EXIT_MISSED, _EXIT_BAD_INPUT, _EXIT_FAULT, _EXIT_INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def _example(name: str) -> Path:
    if name not in _examples():
        raise ValueError(f"There is no example {name!r}. Choose from {', '.join(_examples())}.")
    return _examples()[name]


def _show_version(asked: bool) -> bool:
    if asked:
        print(f"jaxrel {__version__}")
        raise typer.Exit
    return asked


@app.callback()
def _jaxrel(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Plan, refine, fly and disperse the motion of one spacecraft relative to another."""


@app.command()
def run(
    scenario: Annotated[Path | None, typer.Argument(help="A scenario file, in TOML.")] = None,
    example: Annotated[str | None, typer.Option(help="Run this packaged scenario.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The result folder. By default NAME-result, made here.")
    ] = None,
    samples: Annotated[int | None, typer.Option(help="Replaces dispersion.samples.")] = None,
    seed: Annotated[int | None, typer.Option(help="Replaces dispersion.seed.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print result.json, and no table.")] = False,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Replace the study in the folder, and do not resume."),
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Fly the samples on this Dask cluster.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Fly them on a local Dask cluster of this many processes.")
    ] = None,
) -> None:
    """Run or resume a scenario. Exits 1 on a miss or a broken limit, and 4 if not shown."""
    if example is not None and scenario is None:
        scenario = _example(example)
    elif example is not None or scenario is None:
        raise ValueError("Give a scenario file or --example NAME, but not both.")
    if workers is not None:
        # This process only plans, and must leave a GPU's memory to the workers.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    configure()
    from .._cache import loading_ahead

    folder = out or Path(f"{scenario.stem}-result")
    options = {"overwrite": overwrite, "scheduler": scheduler, "workers": workers}
    try:
        with loading_ahead(), progress_bars() as progress:
            from .. import study
            from ..study._internal import EXIT_CODES

            result = study.run(
                scenario, folder, samples=samples, seed=seed, progress=progress, **options
            )
    except KeyboardInterrupt:
        again = "Leave out --overwrite" if overwrite else "Run the same command"
        print_diagnostic("Interrupted", f"finished chunks are kept. {again} to go on from them.")
        raise typer.Exit(_EXIT_INTERRUPTED) from None
    if json:
        sys.stdout.write((folder / "result.json").read_text(encoding="utf-8"))
    else:
        print_result(result, folder)
    for warning in result.summary["warnings"]:
        print_diagnostic("Warning", warning)
    raise typer.Exit(EXIT_CODES[result.summary["outcome"]])


@app.command()
def inspect(
    files: Annotated[list[Path], typer.Argument(help="Orbit files, such as TLE, OEM or SP3.")],
    names: Annotated[
        list[str] | None,
        typer.Option("--object", help="A name or number. Repeat it; the first is the chief."),
    ] = None,
    epoch: Annotated[str | None, typer.Option(help="Such as 2026-06-01T00:00:00Z.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, and no table.")] = False,
) -> None:
    """Show where every object in the files is, relative to the first."""
    configure()
    from .. import study
    from ..study._internal import as_utc

    try:
        when = None if epoch is None else as_utc(epoch)
    except ValueError as error:
        raise ValueError(f"--epoch {error}.") from None
    found = study.inspect(files, names or (), when)
    if as_json:
        print(dumps(found, indent=2, allow_nan=False))
    else:
        print_inspection(found)
    for warning in found["warnings"]:
        print_diagnostic("Warning", warning)


@app.command()
def conjunction(
    file: Annotated[Path, typer.Argument(help="One CCSDS conjunction data message, or several.")],
    radius_m: Annotated[
        float | None, typer.Option(help="The sum of the two radii. By default the file's HBR.")
    ] = None,
    window_s: Annotated[
        float | None, typer.Option(help="Seconds on each side of the closest approach.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the random numbers.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, and no sentences.")] = False,
) -> None:
    """Find the probability of collision. Exits 1 if it is not known, and 2 on bad input."""
    configure()
    from .. import study

    results, code = [], 0
    for found in study.conjunctions(file, radius=radius_m, window=window_s, seed=seed):
        if "error" in found:
            print_diagnostic("Error", found["error"])
            code = _EXIT_BAD_INPUT
        else:
            if not as_json:
                print(end="\n" * bool(results))
                print_conjunction(found)
            for warning in found["warnings"]:
                print_diagnostic("Warning", warning)
            lacks_day = found["stays_together"] and found["probability_within_day"] is None
            if found["probability"] is None or lacks_day:
                code = max(code, _EXIT_MISSED)
        results.append(found)
    if as_json and (len(results) > 1 or code != _EXIT_BAD_INPUT):
        print(dumps(results if len(results) > 1 else results[0], indent=2, allow_nan=False))
    if code:
        raise typer.Exit(code)


@app.command()
def check(
    parts: Annotated[list[str] | None, typer.Argument(help="By default all of them.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, and no table.")] = False,
) -> None:
    """Compare this device's results with a CPU's, and time it. Exits 1 if they differ."""
    configure()
    from ..study._internal import check_installation

    with progress_bars() as progress:
        found = check_installation(parts or (), progress)
    if as_json:
        print(dumps(found, indent=2, allow_nan=False))
    else:
        print_check(found)
    if not found["passed"]:
        raise typer.Exit(_EXIT_MISSED)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The one to print.")] = None,
) -> None:
    """List the packaged scenarios, or print one to start from."""
    if name is None:
        print_examples(_examples())
    else:
        sys.stdout.write(_example(name).read_text(encoding="utf-8"))


def main() -> None:
    # A name may hold letters that the terminal's code page lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except ValueError as error:
        print_diagnostic("Error", str(error))
        sys.exit(_EXIT_BAD_INPUT)
    except Exception as error:
        print_diagnostic(
            "Error", f"jaxrel failed ({type(error).__name__}: {error}). Please report this."
        )
        sys.exit(_EXIT_FAULT)
