"""The two ways in which a file can be wrong. The reader adds the file's name and the place."""

from collections.abc import Callable


class BadRowError(Exception):
    """One row cannot be read, but the next one may be."""


class BadFileError(Exception):
    """The file cannot be read, or could be read in two ways. Skipping rows would not help."""


# Takes a bad row's number and its fault. It raises, or returns to have the row skipped.
Reject = Callable[[int, BadRowError], None]
