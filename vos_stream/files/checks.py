"""Whether the values in a table's first rows bear out the choice of its columns."""

import re

from vos_stream.errors import quoted
from vos_stream.files.columns import Columns, is_known_name
from vos_stream.files.options import FileOptions
from vos_stream.files.problems import BadFileError, Tell
from vos_stream.files.unread import UNSET, stray_operations
from vos_stream.files.values import LIST, operations

NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]+)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TIME = re.compile(
    r"[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}([T ].*)?|[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{4}.*"
    r"|[0-9]{1,2}:[0-9]{2}:[0-9]{2}([.+Z].*)?"
)
# Numbers and times in any spelling, which is all that an unread cell may quietly be.
_MEASURE = re.compile(
    r"(?i)[-+$€£.]?[0-9][-+.,:/% 0-9tze]*(utc|gmt|[ap]m)?|utc|gmt|[ap]m"
    r"|.{0,20}\b(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec).{0,30}[0-9]{2}.{0,20}"
)
_UNIX_TIME = re.compile(r"1[0-9]{9}([0-9]{3}|\.[0-9]+)?")
_WORD_LIST = re.compile(r"[^\s,;|]+([,;|][^\s,;|]+)+")
_GIVE_COLUMNS = "Give --user-column and --item-column"

Body = list[list[str]]


def check_columns(
    body: Body, names: list[str] | None, columns: Columns, options: FileOptions, warn: Tell
) -> None:
    """Refuse what the values speak against, and warn of what they make doubtful.

    `names` is `None` unless they mean something. A column that the user gave is not doubted.
    """
    width = max(map(len, body), default=0)
    words = operations(options)
    if columns.op is None and options.op_column is None and width > 2:
        for index in range(width):
            found = {cell.lower() for cell in _column(body, index)}
            if (index not in columns or not names) and found - {"-"} and found <= words.keys():
                raise BadFileError(stray_operations(index + 1))
    users, items = _column(body, columns.user), _column(body, columns.item)
    for index, ids, other, given in (
        (columns.user, users, items, options.user_column),
        (columns.item, items, users, options.item_column),
    ):
        if not ids or given:
            continue
        guessed = not (names and is_known_name(names[index]))
        if what := _no_ids(ids, guessed, width):
            raise BadFileError(f"column {index + 1} holds {what}, not ids. {_GIVE_COLUMNS}")
        if guessed and _all(_UNIX_TIME, ids) and not _all(_UNIX_TIME, other):
            warn(f"column {index + 1} may hold times, not ids. {_GIVE_COLUMNS} to settle it")
    if options.item_column or options.adjacency:
        return
    plural = bool(names) and str(names and names[columns.item]).lower().endswith("s")
    if listed := next((c for c in items if _is_word_list(c, plural) and not LIST.match(c)), None):
        warn(f"{quoted(listed)} is read as one item. If it is a list, give --adjacency")
    if not names and not options.user_column:
        _check_unread(body, columns, warn)


def is_row_numbers(cells: list[str]) -> bool:
    return any(cells == [str(n + base) for n in range(len(cells))] for base in (0, 1))


def _column(body: Body, index: int) -> list[str]:
    return [cells[index] for cells in body if index < len(cells) and cells[index]]


def _all(pattern: re.Pattern[str], cells: list[str]) -> bool:
    return all(map(pattern.fullmatch, cells))


def _is_word_list(cell: str, plural: bool) -> bool:
    return _WORD_LIST.fullmatch(cell.replace(", ", ",") if plural else cell) is not None


def _no_ids(cells: list[str], guessed: bool, width: int) -> str | None:
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return "flags"
    if guessed and _all(_TIME, cells):
        return "dates or times"
    if guessed and width > 2 and set(cells) <= {"->", "--", "=>", "<->", ":", "="}:
        return "a separator"
    return None


def _check_unread(body: Body, columns: Columns, warn: Tell) -> None:
    """With no header to say what they are, further cells pass only as numbers and times."""
    users, items = _column(body, columns.user), _column(body, columns.item)
    rest = [c for row in body for i, c in enumerate(row) if i > columns.item and i != columns.op]
    text = [c for c in rest if not (_MEASURE.fullmatch(c) or c.lower() in UNSET)]
    widths = {len(cells) for cells in body}
    if len(body) > 2 and rest and {*users, *items, *rest} == {"0", "1"}:
        raise BadFileError("this looks like a matrix. Write a row for each edge")
    if rest and len(body) > 2 and columns[::2] == (0, None) and is_row_numbers(users):
        if len(widths) == 1 and all(cell[0].isalpha() for cell in _column(body, 2)):
            raise BadFileError(f"column 1 may be a row number. {_GIVE_COLUMNS}")
        if len(widths) == 1 and len(body) >= 10:
            warn(f"column 1 may be a row number. {_GIVE_COLUMNS} to settle it")

    # An adjacency list has each user once, and then cells that are all like the first item.
    whole = all(c.isdigit() and not _UNIX_TIME.fullmatch(c) for c in (*items, *rest))
    alike = bool(rest) and len(set(users)) == len(users) and (whole or text == rest)
    unread = (
        f"cells such as {quoted((text or rest or [''])[0])} are left unread. If a row is a user "
        "and then their items, give --adjacency. If an id holds the separator, quote it. To read "
        f"just the two columns, give --item-column {columns.item + 1}"
    )
    if users and all(user.endswith(":") for user in users):
        raise BadFileError("each row seems to be a user and then their items. Give --adjacency")
    if alike and (set(text) & set(items) or (len(widths) > 1 and (text or max(widths) > 3))):
        raise BadFileError(unread)
    if text or (alike and (len(widths) > 1 or max(widths) > 4)):
        warn(unread)
