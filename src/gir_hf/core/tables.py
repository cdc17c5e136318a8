"""Tables of text, for the terminal, a page and a card alike."""

from typing import Any, NamedTuple


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    names: int = 1  # leading columns that hold words, not figures


def figure(summary: dict[str, Any] | None, digits: int, sign: str = "") -> str:
    if not summary or summary["mean"] is None:
        return "undefined" if summary else ""
    interval = "" if summary["interval"] is None else f" ± {summary['interval']:.{digits}f}"
    return f"{summary['mean']:{sign}.{digits}f}{interval}"


def as_text(table: Table) -> str:
    rows = [[cell if cell.isprintable() else ascii(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            c.rjust(w) if i >= table.names else c.ljust(w) for i, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join([table.title, lines[0], "-" * len(lines[0]), *lines[1:]])
