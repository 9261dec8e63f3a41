"""Read a scenario, and say in one sentence what is wrong with a bad one."""

import difflib
import os
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...formats._internal import read_text
from ._schema import FORMAT, Scenario, Table

_LARGEST_MEGABYTES = 1
_BACKSLASHES = (
    "In double quotes a backslash starts an escape, so write the path with forward slashes, or in "
    "single quotes."
)

_FAULTS = {
    "missing": "is missing. Add it",
    "greater_than": "must be more than {gt:g}, not {input!r}",
    "greater_than_equal": "must be at least {ge:g}, not {input!r}",
    "less_than": "must be less than {lt:g}, not {input!r}",
    "less_than_equal": "must be at most {le:g}, not {input!r}",
    "too_short": "must hold {min_length} values, not {actual_length}",
    "too_long": "must hold no more than {max_length} values, not {actual_length}",
    "finite_number": "must be a finite number, not {input!r}",
    "float_type": "must be a number without quotes or unit, not {input!r}",
    "int_type": "must be a whole number without quotes or decimal point, not {input!r}",
    "bool_type": "must be true or false without quotes, not {input!r}",
    "string_too_short": "must not be empty",
    "string_type": "must be text in quotes, not {input!r}",
    "list_type": "must be a list in square brackets, not {input!r}",
    "model_type": "must be a table, with its name in square brackets on a line of its own",
    "literal_error": "must be {expected}, not {input!r}",
    "value_error": "{error}",
}


def resolve_path(file: str, folder: Path) -> Path:
    """The absolute path of a file that a scenario in `folder` names."""
    # `Path.expanduser` raises for a name that starts with a tilde and is no user's.
    path = folder / os.path.expanduser(file)
    if re.search("[\b\t\n\f\r]", file) and not os.path.exists(path):
        raise ValueError(f"{file!r}: no such file. {_BACKSLASHES}")
    return path.resolve()


def _tables_in(annotation: Any) -> list[type[Table]]:
    if inner := typing.get_args(annotation):
        return [table for each in inner for table in _tables_in(each)]
    return [annotation] if isinstance(annotation, type) and issubclass(annotation, Table) else []


def _known_keys(
    table: type[Table] = Scenario, prefix: tuple[str, ...] = ()
) -> list[tuple[str, ...]]:
    keys = []
    for name, field in table.model_fields.items():
        keys.append((*prefix, name))
        for inner in _tables_in(field.annotation):
            keys += _known_keys(inner, (*prefix, name))
    return keys


def _suggestion(location: tuple[Any, ...]) -> str:
    *table, key = (part for part in location if not isinstance(part, int))
    known = _known_keys()
    siblings = [each[-1] for each in known if list(each[:-1]) == table]
    if elsewhere := [".".join(each) for each in known if each[-1] == key]:
        return f"Move it to {' or '.join(elsewhere)}"
    key = str(key).lower()
    with_unit = [sibling for sibling in siblings if sibling.startswith(key + "_")]
    if nearest := with_unit or difflib.get_close_matches(key, siblings, 1):
        return f"Did you mean {' or '.join(nearest)}?"
    return f"Remove it, or use one of {', '.join(siblings)}"


def _describe(error: ValidationError) -> str:
    # A misspelt key is also a missing one, and the spelling is the cause.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        text = f"is not a known key. {_suggestion(fault['loc'])}"
    elif key in (".waypoint", ".navigation.sensor") and fault["type"] in ("list_type", "missing"):
        text = f"is a list of tables. Give each under its name in double brackets: [[{key[1:]}]]"
    elif fault["type"] in _FAULTS:
        text = _FAULTS[fault["type"]].format(input=fault["input"], **fault.get("ctx", {}))
    else:
        text = f"is not valid: {fault['msg']}"
    return f"{key[1:]} {text}".lstrip() + ("" if text.endswith("?") else ".")


def _remedy(text: str, error: Exception) -> str:
    at = re.search(r"at line (\d+)", str(error))
    if at and re.search(r'file\s*=\s*"[^"]*\\', text.split("\n")[int(at[1]) - 1]):
        return _BACKSLASHES
    return "Correct that line; `jaxrel example reconfiguration` prints a scenario to compare with."


def read_tables(path: Path) -> dict[str, Any]:
    text, _ = read_text(path, _LARGEST_MEGABYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: is not valid TOML: {error}. {_remedy(text, error)}") from None


def validate_scenario(tables: Mapping[str, Any], **dispersion_overrides: int | None) -> Scenario:
    """The scenario, with any override that is not `None` in place of its own."""
    tables = dict(tables)
    version = tables.get("format", FORMAT)
    if type(version) is not int or version != FORMAT:
        raise ValueError(
            f"format is {version!r}, but this jaxrel reads format = {FORMAT}. "
            "Correct it, or upgrade jaxrel."
        )
    if overrides := {key: n for key, n in dispersion_overrides.items() if n is not None}:
        if not isinstance(tables.get("dispersion"), Mapping):
            raise ValueError(
                f"has no [dispersion] table for the {' and '.join(overrides)} given. "
                "Add one, with the sigmas to use."
            )
        tables["dispersion"] = {**tables["dispersion"], **overrides}
    try:
        return Scenario.model_validate(tables)
    except ValidationError as error:
        raise ValueError(_describe(error)) from None
