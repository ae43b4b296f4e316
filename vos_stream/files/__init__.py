"""Edge lists and event logs on disk, read as a stream of events.

Bytes (`source`) become lines (`text`), and lines become events as a table (`table`, with `cells`,
`layout` and `columns`) or as records (`jsonlines`); `parquet` goes there directly. `values` checks
each id and operation, and `reader` tells the story from top to bottom.
"""

from vos_stream.files.options import FileOptions
from vos_stream.files.reader import EdgeFile, read_columns, read_events

__all__ = ["EdgeFile", "FileOptions", "read_columns", "read_events"]
