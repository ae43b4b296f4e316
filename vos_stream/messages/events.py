"""What every topic format and edge file is read into."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec

from vos_stream.errors import VosError

# Compared in lower case.
OPERATIONS = {
    "follow": True,
    "subscribe": True,
    "+": True,
    "unfollow": False,
    "unsubscribe": False,
    "-": False,
}


class Event(NamedTuple):
    """A follow or an unfollow. Both ids have passed `id_text`."""

    user: str
    item: str
    follow: bool


def encode_event(event: Event) -> bytes:
    user, item, follow = event
    return msgspec.json.encode(
        {"user": user, "item": item, "op": "follow" if follow else "unfollow"}
    )


Headers = Sequence[tuple[str, str | bytes | None]]

# Reads one message's value, whole or not at all. The headers are fetched only if needed.
Reader = Callable[[bytes, Callable[[], Headers | None]], list[Event]]


class BadMessageError(Exception):
    """This message can never be read. It becomes a dead letter, and the worker goes on."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail


class TryAgainError(Exception):
    """The message may be good, but something needed to read it is away. Retry it."""


class StreamBrokenError(VosError):
    """After this message no sketch of the stream can be right. The worker stops."""
