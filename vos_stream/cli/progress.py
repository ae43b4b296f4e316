"""Notes and progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from vos_stream.errors import printable

_SECONDS_BETWEEN_LINES = 10.0

# Takes the share that is done, if it is known, and a count such as "5,000 events".
Update = Callable[[float | None, str], None]


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr)  # looked up each time: a bar stands in for it


@contextmanager
def progress(doing: str, bar: bool = True) -> Iterator[Update]:
    """A bar on a terminal. Elsewhere, or where results would run into it, a line now and then."""
    if not (bar and sys.stderr.isatty()):
        due = time.monotonic() + _SECONDS_BETWEEN_LINES

        def log(share: float | None, count: str) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                tell(f"{doing}: {count}{'' if share is None else f', {share:.0%} done'}.")

        yield log
        return
    from rich import progress as parts
    from rich.console import Console

    with parts.Progress(
        doing,
        parts.BarColumn(),
        parts.TaskProgressColumn(),
        "{task.description}",
        parts.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as shown:
        task = shown.add_task("", total=None)
        yield lambda share, count: shown.update(
            task, total=None if share is None else 1.0, completed=share, description=count
        )
