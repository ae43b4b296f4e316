"""Events from a Parquet file, a batch of rows at a time."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import IO, Any
from uuid import UUID

from vos_stream.errors import quoted
from vos_stream.files.columns import choose_columns
from vos_stream.files.options import FileOptions
from vos_stream.files.problems import BadFileError, BadRowError, Reject
from vos_stream.files.values import Values
from vos_stream.messages.events import Event

_BATCH_ROWS = 16_384


def is_parquet(head: bytes) -> bool:
    """The magic number, and then binary data: a CSV file may begin with the id `PAR1`."""
    return head.startswith(b"PAR1") and head[4:5] == b"\x15"


def parquet_events(
    file: IO[bytes],
    options: FileOptions,
    reject: Reject,
    announce: Callable[[str], None],
    advance: Callable[[float], None],
) -> Iterator[tuple[int, Event]]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise BadFileError(
            "reading Parquet needs an extra. Run: pip install '.[parquet]' in the clone"
        ) from None
    try:
        table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        yield from _events(table, options, reject, announce, advance)
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise BadFileError(
            f"the Parquet data is damaged ({quoted(str(error), 200)}). Copy the file again"
        ) from None


def _events(
    table: Any,
    options: FileOptions,
    reject: Reject,
    announce: Callable[[str], None],
    advance: Callable[[float], None],
) -> Iterator[tuple[int, Event]]:
    values = Values(options)
    names = table.schema_arrow.names
    columns = choose_columns(names, len(names), options)
    wanted = [names[index] for index in columns if index is not None]
    for name in wanted:
        if names.count(name) > 1:
            raise BadFileError(f"several columns are named {quoted(name)}. Rename one")
    for name in wanted[:2]:
        if str(table.schema_arrow.field(name).type) in ("halffloat", "float", "double"):
            raise BadFileError(
                f"column {quoted(name)} holds floating-point numbers, which lose the digits of "
                "long ids. Write it as integers or strings"
            )
    if columns.op is None and options.op_column is None:  # other text may say "unfollow"
        wanted += [
            field.name
            for field in table.schema_arrow
            if "string" in str(field.type) and field.name not in wanted
        ]
    announce(f"Parquet; {columns.describe(names)}")

    number = 0
    for batch in table.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False):
        cells = (batch.column(name).to_pylist() for name in wanted)
        for user, item, *rest in zip(*cells, strict=True):
            number += 1
            try:
                if columns.op is None and rest:
                    values.check_no_unfollow(zip(wanted[2:], rest, strict=True))
                event = Event(
                    values.typed_id(_plain(user), "user"),
                    values.typed_id(_plain(item), "item"),
                    columns.op is None or values.follows(_plain(rest[0])),
                )
            except BadRowError as error:
                reject(number, error)
            else:
                yield number, event
        advance(number / max(table.metadata.num_rows, 1))


def _plain(value: object) -> object:
    """Warehouses write integers as decimals, and older writers strings as bytes."""
    if isinstance(value, str | int):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, Decimal) and value.as_tuple().exponent == 0:
        return int(value)
    return str(value) if isinstance(value, UUID) else value
