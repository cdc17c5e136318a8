"""Tables of text, for the terminal, a page and a card alike."""

from collections.abc import Mapping
from typing import NamedTuple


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

    def aligned(column: int, cell: str) -> str:
        return cell.ljust(widths[column]) if column < table.names else cell.rjust(widths[column])

    header, *lines = ("  ".join(aligned(column, cell) for column, cell in enumerate(row)) for row in rows)
    return "\n".join([table.title, header, "-" * len(header), *lines])
