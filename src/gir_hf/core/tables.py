"""Tables of text, for the terminal, a page and a card alike, and CSV cells that a spreadsheet shows as text."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gir_hf.core.errors import printable

RISKY = ("=", "+", "-", "@", "\t", "\r", "\n", "'")  # a spreadsheet may run a cell that starts so


class Table(NamedTuple):
    """A title, a header and rows, all as text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    names: int = 1  # leading columns that hold words, not figures


def figure(summary: Mapping[str, float | None] | None, digits: int, sign: str = "") -> str:
    """A summary's mean and interval, as in `1.20 ± 0.05`. With `sign="+"`, a positive mean shows it."""
    if not summary:
        return ""
    if summary["mean"] is None:
        return "undefined"
    interval = "" if summary["interval"] is None else f" ± {summary['interval']:.{digits}f}"
    return f"{summary['mean']:{sign}.{digits}f}{interval}"


def as_text(table: Table) -> str:
    """The table in aligned columns, with what a terminal would act on escaped."""
    rows = [[cell if cell.isprintable() else ascii(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def aligned(column: int, text: str) -> str:
        return text.ljust(widths[column]) if column < table.names else text.rjust(widths[column])

    header, *lines = ("  ".join(aligned(column, cell) for column, cell in enumerate(row)) for row in rows)
    return "\n".join([printable(table.title), header, "-" * len(header), *lines])


def cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. An undefined number is left empty."""
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(RISKY) else value


def uncell(text: str) -> str:
    """Undo `cell` on text that was read back."""
    return text[1:] if text.startswith("'") and text[1:].lstrip(" ").startswith(RISKY) else text
