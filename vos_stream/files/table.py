"""Events from the rows of a delimited table."""

from collections.abc import Iterable, Iterator
from itertools import dropwhile

from vos_stream.errors import quoted
from vos_stream.files.layout import Layout
from vos_stream.files.options import FileOptions, separator_name
from vos_stream.files.problems import BadRowError, Reject
from vos_stream.files.text import Line
from vos_stream.files.values import SPREADSHEET_ERRORS, Values
from vos_stream.messages.events import Event


def table_events(
    lines: Iterable[Line], layout: Layout, options: FileOptions, reject: Reject
) -> Iterator[tuple[int, Event]]:
    values = Values(options)
    cell_id, names, width = values.cell_id, layout.names, layout.width
    user, item, op = layout.columns
    needed = max(user, item, op or 0) + 1
    ignored = [index for index in range(width) if index not in (user, item)] if op is None else []

    body = dropwhile(lambda line: line[0] <= layout.start, lines)
    for number, cells, marked in layout.splitter.rows(body, options.comments, reject):
        if cells == names:  # exports joined with `cat` repeat their header
            continue
        fits = needed <= len(cells) <= width
        try:
            if marked and cells[0] not in SPREADSHEET_ERRORS:
                if not fits:
                    continue
                raise BadRowError(
                    f"{quoted(cells[0])} could begin a comment or be an id. "
                    "Give --comments or --no-comments"
                )
            if not fits:
                raise _misfit(cells, layout)
            if ignored:
                values.check_no_unfollow((i + 1, cells[i]) for i in ignored if i < len(cells))
            event = Event(
                cell_id(cells[user], "user"),
                cell_id(cells[item], "item"),
                op is None or values.follows(cells[op]),
            )
        except BadRowError as error:
            reject(number, error)
        else:
            yield number, event


def _misfit(cells: list[str], layout: Layout) -> BadRowError:
    separator = layout.splitter.separator
    found = f"{quoted(separator.join(cells))} has {len(cells)} of {layout.width} columns"
    if len(cells) > layout.width:
        return BadRowError(f"{found}. Quote a cell that holds a {separator_name(separator)}")
    user, item, _ = layout.columns
    role = "user" if user >= len(cells) else "item" if item >= len(cells) else "operation"
    return BadRowError(f"{found}, so the {role} is missing. If it is a title, give --skip-lines")
