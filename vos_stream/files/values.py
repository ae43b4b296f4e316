"""A row's values as an event: ids that no tool has mangled, and a known operation."""

import re
from collections.abc import Iterable

from vos_stream.errors import quoted
from vos_stream.files.options import NO_COLUMN, FileOptions
from vos_stream.files.problems import BadRowError
from vos_stream.files.text import UNDECODABLE, undecodable
from vos_stream.messages.events import OPERATIONS
from vos_stream.sketch.ids import MAX_ID_BYTES, InvalidIdError, id_text

_SURELY_SHORT = MAX_ID_BYTES // 4
_ROUNDED = re.compile(r"-?[0-9]([.,][0-9]+)?[eE]\+[0-9]+|-?[0-9][.,][0-9]+E[0-9]{1,2}")
# Three groups after dots are left alone: that is an IP address.
_REFORMATTED = re.compile(
    r"-?[0-9]+[.,]0{1,2}|-?[1-9][0-9]{0,2}(([,'\u2019\xa0\u202f][0-9]{3})+|(\.[0-9]{3}){1,2})"
)
SPREADSHEET_ERRORS = {"#N/A", "#NAME?", "#REF!", "#VALUE!", "#NUM!", "#DIV/0!"}
_MISSING = {"NULL", "NaN", r"\N", "<NA>", "N/A", "-", *SPREADSHEET_ERRORS}
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_VERBATIM = "If ids really look like this, give --verbatim-ids"


class Values:
    """Checks values under one set of options. Every method raises `BadRowError`."""

    def __init__(self, options: FileOptions) -> None:
        self._verbatim = options.verbatim_ids
        self._operations = dict(OPERATIONS)
        for word, follow in ((options.follow_value, True), (options.unfollow_value, False)):
            if word is not None:
                self._operations[word.strip().lower()] = follow
        # A lone "-" is also how people write "nothing here".
        self._unfollows = {w for w, follow in self._operations.items() if not follow} - {"-"}
        self._watch = options.op_column != NO_COLUMN

    def cell_id(self, cell: str, role: str) -> str:
        """An id from a table, where nothing tells a number or a null from text."""
        if cell.isalnum() and len(cell) <= _SURELY_SHORT and cell not in _MISSING:
            return cell
        if UNDECODABLE in cell:
            raise undecodable()
        if not self._verbatim:
            if cell in _MISSING:
                raise BadRowError(f"the {role} {quoted(cell)} marks a missing value. {_VERBATIM}")
            if _REFORMATTED.fullmatch(cell):
                raise BadRowError(
                    f"the {role} {quoted(cell)} looks like an id that was formatted as a number. "
                    f"Export the column as text. {_VERBATIM}"
                )
            if _CONTROL.search(cell):
                raise BadRowError(
                    f"the {role} {quoted(cell)} holds a control character or a line break. "
                    f"Check the quotes, --separator and --encoding. {_VERBATIM}"
                )
        return self.typed_id(cell, role)

    def typed_id(self, value: object, role: str) -> str:
        """An id from JSON or Parquet."""
        try:
            text = id_text(value, f"the {role}")
        except InvalidIdError as error:
            raise BadRowError(str(error)) from None
        if not text.isalnum() and not self._verbatim and _ROUNDED.fullmatch(text):
            raise BadRowError(
                f"the {role} {quoted(text)} is an id that a spreadsheet has rounded; its digits "
                f"are lost. Export again from the source, with the column as text. {_VERBATIM}"
            )
        return text

    def is_operation(self, cell: str) -> bool:
        return cell.lower() in self._operations

    def follows(self, value: object) -> bool:
        word = str(value).strip().lower() if isinstance(value, str | int) else None
        if word is None or word not in self._operations:
            raise BadRowError(
                f"the operation {quoted(value)} is neither follow nor unfollow. Name the file's "
                "words with --follow-value and --unfollow-value, or give --op-column "
                f"{NO_COLUMN} if every row is a follow"
            )
        return self._operations[word]

    def check_no_unfollow(self, ignored: Iterable[tuple[object, object]]) -> None:
        """With no operation column a row is a follow: refuse one that plainly says otherwise."""
        if self._watch:
            for column, value in ignored:
                if isinstance(value, str) and value.lower() in self._unfollows:
                    raise BadRowError(stray_operations(column))


def stray_operations(column: object) -> str:
    return (
        f"column {quoted(column)} seems to hold operations, but no header says so. Give "
        f"--op-column {quoted(column)} to use it, or --op-column {NO_COLUMN} to read every row "
        "as a follow"
    )
