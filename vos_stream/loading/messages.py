"""What a load writes to the topic."""

import msgspec

from vos_stream.formats.events import Event

# Its value is `<load id>:<event number from 0>`.
HEADER = "vos-load"

_encode = msgspec.json.Encoder().encode


def encode_event(event: Event) -> bytes:
    user, item, follow = event
    return _encode({"user": user, "item": item, "op": "follow" if follow else "unfollow"})
