"""A table's separator, header and columns, worked out from its first lines.

Where two readings would give different events, the answer is an error that names the option
which settles it.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from vos_stream.errors import quoted
from vos_stream.files.cells import BLANKS, RULER, Row, Splitter, is_comment
from vos_stream.files.checks import NUMBER, check_columns, is_row_numbers
from vos_stream.files.columns import (
    Columns,
    choose_columns,
    is_generated,
    is_known_name,
    names_the_user,
    plain_name,
)
from vos_stream.files.options import FileOptions, separator_name
from vos_stream.files.problems import BadFileError, BadRowError, Report
from vos_stream.files.text import UNDECODABLE, Line

_SEPARATORS = (",", "\t", ";", "|", "::", BLANKS)
_MAX_TITLE_ROWS = 20
_EXCEL_HINT = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)
_SINGLE_QUOTED = re.compile(r"\s*'[^']*'\s*[,;|\s]")
_LIKE_A_NAME = re.compile(r"(?i:(.*[ _-])?(id|name|key|uuid))|.*[a-z](Id|ID|Name)")
_DIGITS = re.compile(r"[0-9]+")


@dataclass(frozen=True)
class Layout:
    splitter: Splitter
    names: list[str] | None
    start: int  # the rows begin after this line
    width: int
    columns: Columns
    spread: bool  # a row's items are all its other cells
    unread: list[tuple[int, str | int]]  # the other columns, and the name or number of each


def detect_layout(sample: Sequence[Line], options: FileOptions, report: Report) -> Layout | None:
    """The layout of a table that begins with these lines, if they hold any row."""
    separator, start = options.separator, 0
    if sample and (hint := _EXCEL_HINT.fullmatch(sample[0][1])):
        separator, start, sample = separator or hint[1], sample[0][0], sample[1:]
    content = [
        text for _, text in sample if text.strip() and not is_comment(text, options.comments)
    ]
    quote = "'" if sum(map(bool, map(_SINGLE_QUOTED.match, content))) > len(content) / 2 else '"'

    readings = {}
    for candidate in [separator] if separator else _SEPARATORS:
        splitter = Splitter(candidate, quote)
        readings[splitter] = list(splitter.rows(sample, options.comments, lambda *_: None))
    if not any(readings.values()) and all(RULER.fullmatch(text) for text in content):
        return None
    splitter = _choose_splitter(readings, options)
    rows = readings[splitter]

    names = None
    in_comment = _commented_header(sample, splitter, rows, options)
    if in_comment and not options.header and not _names_columns(rows[0][1], options):
        start, names, _ = in_comment
    elif header := _find_header(rows, options):
        start, names, _ = header
    body = [cells for number, cells, marked in rows if number > start and not marked]
    width = _usual_width(body or [cells for _, cells, _ in rows])
    widest = max(len(cells) for _, cells, _ in rows)
    if names:
        if _lacks_index_name(names, body, dict(sample)[start], options):
            names = ["", *names]
        width = len(names)
    else:  # a given column may be one that most rows leave empty
        width = max([width, *(c for c in options.columns if isinstance(c, int) and c <= widest)])
    telling = None if names and is_generated(names) else names
    spread = options.adjacency and not options.item_column and _is_spread(names, body)
    if spread and not options.user_column and not (names and names_the_user(names[-1])):
        columns = choose_columns(names, width, replace(options, user_column=1, item_column=2))
    else:
        columns = choose_columns(names, width, options)
    # "# user rates item" is prose, though it has a word for each column.
    prose = in_comment and start == in_comment[0] and splitter.separator == BLANKS
    if prose and max(columns.user, columns.item) > 1 and options.item_column is None:
        raise BadFileError(
            f"the comment on line {start} may or may not name the columns. "
            "Give --user-column and --item-column"
        )
    check_columns(body, telling, columns, options, report.warn)
    heading = f"header on line {start}" if names else "no header"
    described = columns.describe(names, options)
    report.announce(f"{separator_name(splitter.separator)}-separated, {heading}; {described}")
    others = [] if spread else [index for index in range(width) if index not in columns]
    unread = [(index, (telling and telling[index]) or index + 1) for index in others]
    return Layout(splitter, names, start, width, columns, spread, unread)


def _is_spread(names: list[str] | None, body: list[list[str]]) -> bool:
    """Whether a user's items have a cell each, and are not a list in one cell."""
    widest = max(map(len, body), default=0)
    if names and widest <= len(names):
        return len({_DIGITS.sub("0", name) for name in names[1:]}) < len(names) - 1
    return widest > 2


def _lacks_index_name(
    names: list[str], body: list[list[str]], header: str, options: FileOptions
) -> bool:
    """R and pandas print row labels with no name above them, so the header is a cell short."""
    if options.adjacency or {len(cells) for cells in body} != {len(names) + 1}:
        return False
    labels = [cells[0] for cells in body]
    if not all(map(str.isdigit, labels)) or len(set(labels)) < len(labels):
        return False
    if header.startswith(('"', " ")) or is_generated(names) or len(names) + 1 in options.columns:
        return is_row_numbers(labels) or not header.startswith('"') or " " in header
    if is_row_numbers(labels):
        raise BadFileError(
            "the rows have a cell more than the header. If column 1 is a row number, give "
            f"--user-column 2 --item-column {len(names) + 1}. Quote ids that hold the separator"
        )
    return False


def _usual_width(rows: Sequence[list[str]]) -> int:
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths, key=lambda width: (widths[width], -width), default=0)


def _choose_splitter(readings: dict[Splitter, list[Row]], options: FileOptions) -> Splitter:
    def fit(splitter: Splitter) -> int:
        rows = readings[splitter]
        sure = [cells for _, cells, marked in rows if not marked] or [row[1] for row in rows]
        return sum(len(cells) > 1 for cells in sure)

    best = max(map(fit, readings))
    for splitter, rows in list(readings.items()):
        # Ids hold `::` too, so it wins no tie unless it parts plain words.
        if splitter.separator == "::" and len(readings) > 1:
            tied = any(fit(other) == best for other in readings if other is not splitter)
            if rows and fit(splitter) == best and all("".join(r[1][:2]).isalnum() for r in rows):
                return splitter
            if tied:
                del readings[splitter]
    if best == 0:
        first = next((cells for rows in readings.values() for _, cells, _ in rows), [""])
        raise BadFileError(
            f"no row has two columns (the first is {quoted(first[0])}). An edge needs a user and "
            "an item: check the quotes, or give --separator"
        )
    named = [
        splitter
        for splitter, rows in readings.items()
        # A title such as "user to item" must not make a CSV file space-separated.
        if fit(splitter) * 2 >= best
        and any(_names_columns(cells, options) for _, cells, _ in rows[:_MAX_TITLE_ROWS])
    ]
    if named:
        return max([s for s in named if s.separator != BLANKS] or named, key=fit)
    fitting = [splitter for splitter in readings if fit(splitter) == best]
    marks = [splitter for splitter in readings if splitter.separator != BLANKS]
    if len(fitting) > 1 and fitting[-1].separator == BLANKS:
        # Blanks are a rival only where they would cut the first cell, as in `1 2 0,5`.
        if not all(" " in cells[0] for _, cells, _ in readings[fitting[0]]):
            fitting.pop()
    elif fitting[0].separator == BLANKS and marks:
        # One stray line of prose must not outvote the separator that the other rows have.
        rival = max(marks, key=fit)
        if fit(rival) * 2 >= best:
            fitting.insert(0, rival)
    if len(fitting) > 1:
        rivals = " or by ".join(separator_name(splitter.separator) for splitter in fitting)
        raise BadFileError(f"its columns could be separated by {rivals}. Give --separator")
    return fitting[0]


def _names_columns(cells: list[str], options: FileOptions) -> bool:
    if len(cells) < 2 or options.header is False:
        return False
    if wanted := options.column_names:
        return {plain_name(name) for name in wanted} <= {plain_name(cell) for cell in cells}
    return sum(map(is_known_name, cells)) >= 2


def _find_header(rows: list[Row], options: FileOptions) -> Row | None:
    if options.header is False:
        return None
    # A title may use the same words as the header, but seldom has as many cells as the rows.
    width = _usual_width([cells for _, cells, _ in rows])
    top = sorted(enumerate(rows[:_MAX_TITLE_ROWS]), key=lambda found: len(found[1][1]) != width)
    for index, row in top:
        if _names_columns(row[1], options):
            below = [cells for _, cells, _ in rows[index + 1 :]]
            if not options.header and not options.column_names and _alike(row[1], below):
                break  # `node1,node2` above `node1,node3`
            if index and _could_be_edges(rows[:index], row, below):
                raise BadFileError(
                    f"line {row[0]} looks like a header, but the lines above it look like edges. "
                    f"Give --skip-lines {row[0] - 1} if they are a title, or --no-header"
                )
            return row
    table = [row for row in rows if len(row[1]) > 1 and not row[2]]
    if not table:
        return None
    number, cells, _ = table[0]
    below = [cells for _, cells, _ in table[1:]]
    if options.header or options.column_names:
        return table[0]
    labelled = not cells[0] and len(cells) > 2 and below and all(row[0] for row in below)
    if labelled and (is_generated(cells) or is_row_numbers([row[0] for row in below])):
        return table[0]
    if _alike(cells, below):
        return None
    if is_generated(cells) and below and not any(set(cells) & set(row) for row in below):
        return table[0]
    if any(NUMBER.fullmatch(cell) for cell in cells):
        return None
    signs = [
        any(map(is_known_name, cells)),
        any(_LIKE_A_NAME.fullmatch(cell) for cell in cells),
        _stands_out(cells, below),
        names_the_user(cells[0]) and all(row[0] != cells[0] for row in below),
    ]
    if signs[0] and sum(signs) > 1:
        return table[0]
    if any(signs):
        remedy = "Give --header or --no-header"
        if any(UNDECODABLE in cell for cell in cells):
            remedy += ", and the file's --encoding"
        shown = ", ".join(quoted(cell, 30) for cell in cells[:4])
        raise BadFileError(f"line {number} ({shown}) could be a header or an edge. {remedy}")
    return None


def _alike(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a later row differs from this one only in its digits."""

    def shape(row: list[str]) -> list[str]:
        return [_DIGITS.sub("0", cell) for cell in row[:2]]

    return any(row[:2] != cells[:2] and shape(row) == shape(cells) for row in below)


def _stands_out(cells: list[str], below: list[list[str]]) -> bool:
    """Whether some cell is a word on top of a column of numbers, dates or numbered ids."""
    for index, cell in enumerate(cells):
        column = [row[index] for row in below if index < len(row) and row[index]]
        if not column or NUMBER.fullmatch(cell):
            continue
        if sum(map(bool, map(NUMBER.fullmatch, column))) > 0.9 * len(column):
            return True
        if len(column) > 2 and not _DIGITS.search(cell) and all(map(_DIGITS.search, column)):
            return True
    return False


def _could_be_edges(above: list[Row], header: Row, below: list[list[str]]) -> bool:
    """Whether the rows above a header are shaped like the rows below it, and not like a title."""
    rows = [cells for _, cells, marked in above if not marked]
    if not rows or above[-1][0] < header[0] - 1:  # an empty line sets a title apart
        return False
    return all(
        len(cells) == len(header[1])
        and not any(not cell or " " in cell or cell.endswith(":") for cell in cells[:2])
        and not _stands_out(cells, below)
        for cells in rows
    )


def _commented_header(
    sample: Sequence[Line], splitter: Splitter, rows: list[Row], options: FileOptions
) -> Row | None:
    """SNAP names its columns in a comment: `# FromNodeId  ToNodeId`."""
    width = _usual_width([cells for _, cells, _ in rows])
    for number, text in reversed([line for line in sample if line[0] < rows[0][0]]):
        try:
            cells = splitter.split(text.lstrip("#% \t"))
        except BadRowError:
            continue
        if len(cells) == width and _names_columns(cells, options):
            return number, cells, True
    return None
