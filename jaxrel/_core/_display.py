"""Short tables, as text and as HTML."""

import dataclasses
import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._printable import printable
from ._checks import is_concrete

# In ASCII, so that a table survives any code page when it is piped to a file.
ROE_NAMES = ("da", "dlambda", "dex", "dey", "dix", "diy")
_MOST_NUMBERS, _MOST_ROWS = 7, 20


class Table(NamedTuple):
    """The first column is names, and the others are numbers."""

    headings: list[str]
    rows: list[list[str]]


def as_text(blocks: Sequence[Table | str]) -> str:
    lines = []
    for block in blocks:
        if isinstance(block, str):
            lines.append(printable(block))
            continue
        rows = [[printable(cell) for cell in row] for row in (block.headings, *block.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines += [""] * bool(lines and lines[-1])
        for name, *cells in rows:
            lines.append(
                "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            )
        lines.append("")
    return "\n".join(lines).rstrip()


def as_html(blocks: Sequence[Table | str]) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "".join(
        f"<p>{html.escape(block)}</p>"
        if isinstance(block, str)
        else f"<table>{row('th', block.headings)}{''.join(row('td', r) for r in block.rows)}"
        "</table>"
        for block in blocks
    )


def _brief(value: Any) -> str:
    if not eqx.is_array(value):
        is_plain = isinstance(value, tuple) and not any(map(eqx.is_array, jax.tree.leaves(value)))
        return str(value) if is_plain else type(value).__name__
    if value.ndim > 1 or value.size > _MOST_NUMBERS:
        return f"array of shape {value.shape}"
    return ", ".join(
        f"{x:.6g}" if isinstance(x, float) else str(x) for x in np.ravel(value).tolist()
    )


def numbered_table(headings: list[str], columns: Sequence[Any], used: Any) -> list[Table | str]:
    """A row for each of the slots `used`."""
    slots, values = np.flatnonzero(used), np.column_stack(columns)
    rows = [[str(k), *(f"{x:z.6g}" for x in values[k])] for k in slots[:_MOST_ROWS]]
    return [
        Table(["slot", *headings], rows),
        *[f"And {len(slots) - _MOST_ROWS} more."] * (len(slots) > _MOST_ROWS),
    ]


class Shown(eqx.Module):
    """Prints as a short table, in a terminal and in a notebook, unless it is being traced."""

    def _blocks(self) -> list[Table | str]:
        fields = {
            f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name[0] != "_"
        }
        fields = {
            name: value for name, value in fields.items() if value is not None and name != "status"
        }
        rows = [[name, _brief(value)] for name, value in fields.items() if name != "plan"]
        plan = fields["plan"]._blocks() if "plan" in fields else []
        return [*plan, *([Table(["field", "value, in SI units"], rows)] if rows else [])]

    def _blocks_if_sound(self) -> list[Table | str] | None:
        """A pytree's leaves may be anything: tracers, shapes, flags or nothing."""
        leaves = jax.tree.leaves(self)
        if not (
            leaves
            and is_concrete(leaves)
            and all(eqx.is_array_like(x) or callable(x) for x in leaves)
        ):
            return None
        try:
            return self._blocks()
        except (AttributeError, IndexError, TypeError, ValueError):
            return None

    def __repr__(self) -> str:
        blocks = self._blocks_if_sound()
        return eqx.tree_pformat(self) if blocks is None else as_text(blocks)

    def _repr_html_(self) -> str | None:
        blocks = self._blocks_if_sound()
        return None if blocks is None else as_html(blocks)
