"""A table's separator, header and columns, worked out from its first lines.

Where two readings would give different events, the answer is an error that names the option
which settles it.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from vos_stream.errors import quoted
from vos_stream.files.cells import BLANKS, Row, Splitter, is_comment
from vos_stream.files.columns import Columns, choose_columns, known_names, plain_name
from vos_stream.files.options import FileOptions, separator_name
from vos_stream.files.problems import BadFileError, BadRowError
from vos_stream.files.text import UNDECODABLE, Line
from vos_stream.files.values import Values, stray_operations

_SEPARATORS = (",", "\t", ";", "|", BLANKS)
_MAX_TITLE_ROWS = 20
_EXCEL_HINT = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)
_SINGLE_QUOTED = re.compile(r"\s*'[^']*'\s*[,;|\s]")
_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ].*)?|[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{4}.*")
_LIKE_A_NAME = re.compile(r"(?i:(.*[ _-])?(id|name|key|uuid))|.*[a-z](Id|ID|Name)")
_DIGITS = re.compile(r"[0-9]+")


@dataclass(frozen=True)
class Layout:
    splitter: Splitter
    names: list[str] | None
    start: int  # the rows begin after this line
    width: int
    columns: Columns

    def __str__(self) -> str:
        header = f"header on line {self.start}" if self.names else "no header"
        separator = separator_name(self.splitter.separator)
        return f"{separator}-separated, {header}; {self.columns.describe(self.names)}"


def detect_layout(sample: Sequence[Line], options: FileOptions) -> Layout:
    """The layout of a table that begins with these lines."""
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
    if names:
        width = len(names)
    else:  # a given column may be one that most rows leave empty
        given = (options.user_column, options.item_column, options.op_column)
        widest = max(len(cells) for _, cells, _ in rows)
        width = max([width, *(c for c in given if isinstance(c, int) and c <= widest)])
    columns = choose_columns(names, width, options)
    # "# user rates item" is prose, though it has a word for each column.
    prose = in_comment and start == in_comment[0] and splitter.separator == BLANKS
    if prose and max(columns.user, columns.item) > 1 and options.item_column is None:
        raise BadFileError(
            f"the comment on line {start} may or may not name the columns. "
            "Give --user-column and --item-column"
        )
    _check_columns(body, width, columns, names is not None, options)
    return Layout(splitter, names, start, width, columns)


def _usual_width(rows: Sequence[list[str]]) -> int:
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths, key=lambda width: (widths[width], -width), default=0)


def _choose_splitter(readings: dict[Splitter, list[Row]], options: FileOptions) -> Splitter:
    def fit(splitter: Splitter) -> int:
        rows = readings[splitter]
        sure = [cells for _, cells, marked in rows if not marked] or [row[1] for row in rows]
        return sum(len(cells) > 1 for cells in sure)

    best = max(map(fit, readings))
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
    return known_names(cells) >= 2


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
    if _alike(cells, below) or any(_NUMBER.fullmatch(cell) for cell in cells):
        return None
    signs = [
        known_names(cells) > 0,
        any(_LIKE_A_NAME.fullmatch(cell) for cell in cells),
        _stands_out(cells, below),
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
        if not column or _NUMBER.fullmatch(cell):
            continue
        if sum(map(bool, map(_NUMBER.fullmatch, column))) > 0.9 * len(column):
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


def _check_columns(
    body: list[list[str]], width: int, columns: Columns, named: bool, options: FileOptions
) -> None:
    """Refuse a choice of columns that the values in them speak against."""

    def column(index: int) -> list[str]:
        return [cells[index] for cells in body if index < len(cells) and cells[index]]

    values = Values(options)

    def holds_operations(index: int) -> bool:
        found = column(index)
        return bool(set(found) - {"-"}) and all(map(values.is_operation, found))

    if columns.op is None and options.op_column is None and width > 2:
        for index in range(width):
            if (index not in columns or not named) and holds_operations(index):
                raise BadFileError(stray_operations(index + 1))
    if named or width < 3 or options.user_column or options.item_column:
        return
    for index in (columns.user, columns.item):
        if (found := column(index)) and all(map(_DATE.fullmatch, found)):
            raise BadFileError(
                f"column {index + 1} holds dates, not ids. Give --user-column and --item-column"
            )
    counts = any(column(0) == [str(n + base) for n in range(len(body))] for base in (0, 1))
    third = column(2)
    if counts and len(third) > 2 and columns.op is None and all(c[0].isalpha() for c in third):
        raise BadFileError("column 1 may be a row number. Give --user-column and --item-column")
