"""Tables on standard output."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from vos_stream.errors import printable


def interval(pair: object, name: str, digits: int) -> str:
    """An attribute of a `Similarity` with its bounds, as in `41.7 [39.1, 44.3]`."""
    value, low, high = (f"{getattr(pair, name + end):.{digits}f}" for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Cells are shown as plain text and never cut, whatever the terminal's width."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", no_wrap=True)
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    Console(width=10_000, markup=False, emoji=False, highlight=False).print(table)
