"""From a path to events: open, decompress, recognise the form, read, and account for bad rows."""

import logging
import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from vos_stream.errors import VosError, printable
from vos_stream.files.cells import is_comment
from vos_stream.files.jsonlines import json_events, looks_like_json
from vos_stream.files.layout import detect_layout
from vos_stream.files.options import FileOptions
from vos_stream.files.parquet import is_parquet, parquet_events
from vos_stream.files.problems import BadFileError, BadRowError
from vos_stream.files.source import CHUNK_BYTES, Chunks, unpack
from vos_stream.files.table import table_events
from vos_stream.files.text import MAX_LINE, Line, choose_encoding, read_lines
from vos_stream.messages.events import Event

_SAMPLE_ROWS = 200
_SAMPLE_COMMENTS = 200
_BAD_ROWS_SHOWN = 20
_MIRROR_WATCH_ROWS = 50_000
_DEFAULTS = FileOptions()
_log = logging.getLogger("vos_stream.files")

Numbered = Iterator[tuple[int, Event]]


def read_events(path: str | Path, options: FileOptions = _DEFAULTS) -> Iterator[Event]:
    """The events of a file (`-` is standard input), in order and in constant memory.

    Raises `VosError` at the first bad row, unless `options` has it skipped and logged.
    """
    return iter(EdgeFile(path, options))


def read_columns(
    paths: str | Path | Sequence[str | Path], **options: Any
) -> Iterator[tuple[Sequence[str], Sequence[str], Sequence[bool]]]:
    """Users, items and follows, a batch at a time. `options` are the fields of `FileOptions`."""
    for path in [paths] if isinstance(paths, str | Path) else paths:
        events = read_events(path, FileOptions(**options))
        while batch := list(islice(events, 1 << 16)):
            users, items, follows = zip(*batch, strict=True)
            yield users, items, follows


class EdgeFile:
    """One pass over a file's events, which can be watched while it goes on.

    `announce` is told how the file is being read; `warn` is told of skipped and doubtful rows.
    """

    def __init__(
        self,
        path: str | Path,
        options: FileOptions = _DEFAULTS,
        announce: Callable[[str], None] = _log.info,
        warn: Callable[[str], None] = _log.warning,
    ) -> None:
        self.name = "standard input" if path == "-" else printable(str(path))
        self.unit = "line"
        self.number = 0  # the line or row of the latest event
        self.share_read: float | None = None  # unknown for a pipe
        self.bad_rows = 0
        self._path = path
        self._options = options
        self._tell = announce
        self._warn = warn

    def __iter__(self) -> Iterator[Event]:
        try:
            with ExitStack() as stack:
                rows = self._rows(stack)
                if self._options.undirected:
                    rows = self._both_directions(rows)
                for self.number, event in rows:
                    yield event
        except BadFileError as error:
            raise VosError(f"{self.name}: {printable(str(error))}.") from None
        except BrokenPipeError:  # from `announce` or `warn`: no fault of this file
            raise
        except OSError as error:
            raise VosError(f"Cannot read {self.name}: {error.strerror or error}.") from None
        if self.bad_rows and not self.number:
            raise VosError(f"{self.name}: every row is bad. See the reasons above.")
        if self.bad_rows:
            self._warn(f"{self.name}: bad rows skipped: {self.bad_rows:,}.")
        elif not self.number:
            self._warn(f"{self.name} holds no events. Check that its export succeeded.")

    def _rows(self, stack: ExitStack) -> Numbered:
        if self._path != "-":
            file: IO[bytes] = stack.enter_context(open(self._path, "rb"))  # noqa: SIM115
        elif sys.stdin is None:
            raise BadFileError("it is closed. Give a file's name")
        else:
            file = sys.stdin.buffer
        head, chunks = unpack(self._chunks(file))

        if is_parquet(head):
            self.unit = "row"
            if not _is_whole_file(file, head):  # Parquet's index is at its end
                file = stack.enter_context(TemporaryFile())  # noqa: SIM115
                file.writelines(chunks)
            return parquet_events(file, self._options, self._reject, self._announce, self._advance)

        lines = read_lines(chunks, choose_encoding(head, self._options.encoding))
        lines = islice(lines, min(self._options.skip_lines, sys.maxsize), None)
        sample = _take_sample(lines, self._options)
        lines = chain(sample, lines)
        if not sample:
            return iter(())
        if self._options.separator is None and looks_like_json(sample):
            return json_events(lines, self._options, self._reject, self._announce)
        layout = detect_layout(sample, self._options)
        self._announce(str(layout))
        return table_events(lines, layout, self._options, self._reject)

    def _chunks(self, file: IO[bytes]) -> Chunks:
        size, done = _size(file), 0
        # `read1` takes what a pipe has, without waiting for more.
        read: Callable[[int], bytes] = getattr(file, "read1", file.read)
        while chunk := read(CHUNK_BYTES):
            done += len(chunk)
            if size:
                self._advance(done / size)
            yield chunk

    def _announce(self, layout: str) -> None:
        self._tell(f"{self.name}: {layout}.")

    def _advance(self, share: float) -> None:
        self.share_read = min(share, 1.0)

    def _reject(self, number: int, error: BadRowError) -> None:
        problem = f"{self.name}, {self.unit} {number}: {printable(str(error))}."
        if not self._options.skip_bad_rows:
            raise VosError(f"{problem} To leave out such rows, give --skip-bad-rows.") from None
        self.bad_rows += 1
        if self.bad_rows <= _BAD_ROWS_SHOWN:
            self._warn(f"Skipped {problem}")
        elif self.bad_rows == _BAD_ROWS_SHOWN + 1:
            self._warn("Further bad rows are only counted.")

    def _both_directions(self, rows: Numbered) -> Numbered:
        # Mirroring a file that has both directions doubles every event. Only the first rows are
        # watched for that, to keep memory constant.
        held: set[int] | None = set()
        for count, (number, event) in enumerate(rows):
            yield number, event
            user, item, follow = event
            if user == item:
                continue
            yield number, Event(item, user, follow)
            if held is None:
                continue
            if not follow or count >= _MIRROR_WATCH_ROWS:
                held = None
            elif hash((item, user)) in held:
                self._warn(
                    f"{self.name}, {self.unit} {number}: the file has this edge in both "
                    "directions already, so --undirected repeats it."
                )
                held = None
            else:
                held.add(hash((user, item)))


def _take_sample(lines: Iterator[Line], options: FileOptions) -> list[Line]:
    """Enough lines to tell the layout. Of a long preamble of comments, only the end is kept."""
    sample: list[Line] = []
    rows = size = 0
    for line in lines:
        text = line[1]
        sample.append(line)
        rows += bool(text.strip().strip(",;|")) and not is_comment(text, options.comments)
        size += len(text)
        if not rows:
            if len(sample) > _SAMPLE_COMMENTS or size > MAX_LINE:
                size -= len(sample.pop(0)[1])
        elif rows >= _SAMPLE_ROWS or len(sample) >= 10 * _SAMPLE_ROWS or size > 2 * MAX_LINE:
            break
    return sample if rows else []


def _size(file: IO[bytes]) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except OSError:  # a stream with no descriptor
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _is_whole_file(file: IO[bytes], head: bytes) -> bool:
    """Whether `file` can seek, and itself holds the content that begins with `head`."""
    return _size(file) is not None and os.pread(file.fileno(), len(head), 0) == head
