"""`report.html`: one file that needs no network. Every piece of text in it is escaped."""

import base64
import html
import importlib.metadata
import json
import platform
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..._core import Table, as_html
from ..._device import current_device
from .._results._summary import Summary
from ._tables import sections_of
from ._verdict import findings_of

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin: 1.8rem 0 .4rem }
#verdict { border-left: .4rem solid #666; background: #f4f4f4; padding: .4rem 1rem }
#verdict.passed { border-color: #2e7d5b } #verdict.caution { border-color: #d98e04 }
#verdict.unsafe, #verdict.missed, #verdict.not_shown { border-color: #b3261e }
#verdict p { margin: .4rem 0 } #verdict p:first-child { font-weight: 600 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block;
        overflow-x: auto; margin: .6rem 0 }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ddd;
         white-space: nowrap }
th:first-child, td:first-child { text-align: left }
figure { margin: 0 } figcaption { color: #555 } img { max-width: 100% }
pre { background: #f4f4f4; padding: 1rem; overflow-x: auto; font-size: .85rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Picture(NamedTuple):
    title: str
    caption: str
    png: bytes


def _as_toml(tables: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """A scenario's values are all such that JSON writes them as TOML does."""
    inner = []
    for key, value in tables.items():
        if isinstance(value, dict):
            inner += ["", f"[{prefix}{key}]", *_as_toml(value, f"{prefix}{key}.")]
        elif isinstance(value, list) and any(isinstance(each, dict) for each in value):
            inner += [
                line for each in value for line in ("", f"[[{prefix}{key}]]", *_as_toml(each))
            ]
        else:
            yield f"{key} = " + json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    yield from inner


def _figure(picture: Picture) -> str:
    title, caption = html.escape(picture.title), html.escape(picture.caption)
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    return (
        f'<h2>{title}</h2><figure><img alt="{title}" src="{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _reproduction_section(summary: Summary) -> str:
    versions = [
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "diffrax", "numpy")
    ]
    setting = (
        f"Save this scenario and give it to jaxrel run. It was run by jaxrel "
        f"{summary.jaxrel_version} with {', '.join(versions)} and Python "
        f"{platform.python_version()}, on {current_device().device_kind}."
    )
    initial = summary.initial
    starts = Table(
        [f"{summary.frame} state at t = 0", *"xyz", "vx", "vy", "vz"],
        [
            [role, *(f"{x:.{4 if k < 3 else 7}f}" for k, x in enumerate(state))]
            for role, state in (("chief", initial.chief_state), ("deputy", initial.deputy_state))
        ],
    )
    scenario = html.escape("\n".join(_as_toml(summary.scenario)))
    states = as_html(["It starts from these states, in m and m/s.", starts])
    return f'{as_html([setting])}<pre id="scenario">{scenario}</pre>{states}'


def report(summary: Summary, pictures: Iterable[Picture], least_distance: float) -> bytes:
    title = html.escape("{deputy} relative to {chief}".format_map(summary.names))
    verdict = [finding.text for finding in findings_of(summary)]
    if not summary.safety:
        verdict.append(
            f"The closest approach is about {least_distance:,.0f} m. With no [safety] table, "
            "no risk was estimated."
        )
    sections = {"Warnings": summary.warnings, **sections_of(summary)}
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        f'<section id="verdict" class="{summary.outcome}">{as_html(verdict)}</section>',
        *(f"<h2>{name}</h2>{as_html(blocks)}" for name, blocks in sections.items() if blocks),
        *map(_figure, pictures),
        f"<h2>To repeat this run</h2>{_reproduction_section(summary)}</html>",
    ]
    return "\n".join(parts).encode(errors="replace")
