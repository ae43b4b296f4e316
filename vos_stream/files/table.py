"""Events from the rows of a delimited table."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice
from operator import itemgetter
from typing import NamedTuple

from vos_stream.errors import quoted
from vos_stream.files.cells import BLANKS
from vos_stream.files.checks import NUMBER
from vos_stream.files.columns import is_measure
from vos_stream.files.layout import Layout
from vos_stream.files.options import separator_name
from vos_stream.files.problems import BadRowError, Reject, UnreadRowError, WrongLayoutError
from vos_stream.files.text import Line
from vos_stream.files.values import LIST, MISSING, SPREADSHEET_ERRORS, Values
from vos_stream.messages.events import Event

_BLOCK_LINES = 2048
_TOTALS = {"Total", "TOTAL", "Totals", "Grand Total", "Sum"}


class Follows(NamedTuple):
    """Many rows at once, each a follow."""

    users: list[str]
    items: list[str]


def table_events(
    lines: Iterable[Line], layout: Layout, values: Values, reject: Reject
) -> Iterator[tuple[int, Event]]:
    names, width, labels = layout.names, layout.width, layout.unread
    user, item, op = layout.columns
    # A row's last cells may be empty: a user with no items, or an edge that was not deleted.
    needed = 1 + max(
        user, 0 if values.options.adjacency else item, 0 if values.soft_deletes else op or 0
    )
    header, not_items = set(names or ()), {*range(item), op}
    not_items |= {index for index, name in enumerate(names or ()) if is_measure(name)}

    body = dropwhile(lambda line: line[0] <= layout.start, lines)
    for number, cells, marked in layout.splitter.rows(body, values.options.comments, reject):
        fits = needed <= len(cells) and (len(cells) <= width or layout.spread)
        try:
            if cells[0] in header and len(cells) > 1 and header.issuperset(cells):
                if names and cells == names[-len(cells) :]:  # exports joined with `cat`
                    continue
                if len(set(cells)) == len(cells):
                    raise WrongLayoutError("the columns change here. Give each file by itself")
            if marked and cells[0] not in SPREADSHEET_ERRORS:
                if not fits or len(cells) == 1:
                    continue
                raise BadRowError(
                    f"{quoted(cells[0])} could begin a comment or be an id. "
                    "Give --comments or --no-comments"
                )
            if not fits:
                raise _misfit(cells, layout)
            if cells[0] in _TOTALS and _are_sums(cells[1:]) and not values.options.verbatim_ids:
                raise BadRowError("it looks like a total. If it is an edge, give --verbatim-ids")
            found: object
            if layout.spread:
                rest = [cell for i, cell in enumerate(cells) if cell and i not in not_items]
                found = ",".join(rest) if rest and LIST.match(rest[0]) else rest
            else:
                found = cells[item] if item < len(cells) else ""
            unread = [(label, cells[i]) for i, label in labels if i < len(cells)] if labels else ()
            word = None if op is None else "".join(cells[op : op + 1])
            events = values.events(cells[user], found, word, unread, values.cell_id)
        except BadRowError as error:
            reject(number, error)
        else:
            for event in events:
                yield number, event


def table_blocks(
    lines: Iterator[Line], layout: Layout, values: Values, reject: Reject
) -> Iterator[tuple[int, Event | Follows]]:
    """As `table_events`, but a block of lines with only plain ids and numbers is split at once."""
    user, item, _ = layout.columns
    width, separator = layout.width, layout.splitter.separator
    cell = [r"\w{1,256}+" if i in (user, item) else r"[0-9.]{1,99}+" for i in range(width)]
    row = (r"[ \t]++" if separator == BLANKS else re.escape(separator)).join(cell)
    plain = re.compile(rf"(?:{row}\n)++")
    unusual = MISSING | _TOTALS | set(layout.names or ())

    while block := list(islice(lines, _BLOCK_LINES)):
        text = "\n".join(map(itemgetter(1), block)) + "\n"
        if block[0][0] > layout.start and separator not in "._" and plain.fullmatch(text):
            cells = text.replace(separator, " ").split()
            if unusual.isdisjoint(cells) and all(
                values.unread.ignores(label, cells[i::width]) for i, label in layout.unread
            ):
                yield block[-1][0], Follows(cells[user::width], cells[item::width])
                continue
        # A quoted cell may run on into the next block.
        rest = chain(block, lines) if layout.splitter.quote in text else block
        yield from table_events(rest, layout, values, reject)


def _are_sums(cells: list[str]) -> bool:
    return all(NUMBER.fullmatch(cell) for cell in cells if cell)


def _misfit(cells: list[str], layout: Layout) -> BadRowError:
    separator = layout.splitter.separator
    found = f"{quoted(separator.join(cells))} has {len(cells)} of {layout.width} columns"
    if len(cells) > layout.width:
        found += (
            f". Quote a cell that holds a {separator_name(separator)}. If a row is a user and "
            "then their items, give --adjacency"
        )
        return UnreadRowError(found) if separator == BLANKS else BadRowError(found)
    user, item, _ = layout.columns
    role = "user" if user >= len(cells) else "item" if item >= len(cells) else "operation"
    return BadRowError(f"{found}, so the {role} is missing. If it is a title, give --skip-lines")
