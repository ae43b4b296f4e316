"""Edge lists and event logs on disk, read as a stream of events; and tables of results, written.

The `parts` of an input are read in turn. Bytes (`source`) become lines (`text`), and lines become
records (`jsonlines`) or a `table`, whose `frames`, `cells`, `header` and `columns` make up its
`layout`, which is put to the `checks`; `parquet` has rows already. `values` makes any row into
events, `unread` watches the cells left over, and `reader` tells the story from top to bottom.
"""

from vos_stream.files.options import FileOptions
from vos_stream.files.reader import EdgeFile, read_columns, read_events

__all__ = ["EdgeFile", "FileOptions", "read_columns", "read_events"]
