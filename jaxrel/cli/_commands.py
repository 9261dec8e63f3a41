"""Arguments and exit codes. JAX is imported only by the command that needs it."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ._printing import complain, print_examples, print_result, progress_bars
from ._runtime import configure_jax

_EXAMPLES = Path(__file__).parent.parent / "examples"
_MISSED, _BAD_INPUT, _FAULT = 1, 2, 3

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
) -> None:
    """Run a scenario. Exits 1 if the plan misses its target, and 2 on bad input."""
    if example is not None and scenario is None:
        scenario = _example(example)
    elif example is not None or scenario is None:
        raise ValueError("Give a scenario file or --example NAME, but not both.")
    configure_jax()
    from .. import study

    folder = out or Path(f"{scenario.stem}-result")
    with progress_bars() as progress:
        result = study.run(scenario, folder, samples=samples, seed=seed, progress=progress)
    if json:
        sys.stdout.write((folder / "result.json").read_text(encoding="utf-8"))
    else:
        print_result(result.summary, folder)
    for warning in result.summary["warnings"]:
        complain("Warning", warning)
    if result.summary["target_met"] is False:
        raise typer.Exit(_MISSED)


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
    try:
        app()
    except ValueError as error:
        complain("Error", str(error))
        sys.exit(_BAD_INPUT)
    except Exception as error:
        complain("Error", f"jaxrel failed ({type(error).__name__}: {error}). Please report this.")
        sys.exit(_FAULT)
