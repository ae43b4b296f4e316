"""What workers say to each other on the exchange topic, and the checks on all that arrives."""

from dataclasses import dataclass
from typing import Annotated

import msgspec
import numpy as np
import zstandard

from vos_stream.messages.queries import MAX_TOP
from vos_stream.sketch.digests import CLARITY, LUMPS, Digests, Known
from vos_stream.sketch.geometry import Geometry
from vos_stream.sketch.ids import id_text
from vos_stream.sketch.params import Params

VERSION = 1
PAYLOAD_BYTES = 600 << 10  # of digests or ids in one message; brokers allow 1 MiB by default
MAX_MESSAGE_BYTES = 900 << 10
SPARE_NOMINEES = 32  # beyond `top`, since a shard may see only part of a user
_MAX_USERS = 256

Count = Annotated[int, msgspec.Meta(ge=0)]
Name = Annotated[str, msgspec.Meta(min_length=1, max_length=300)]


def users_per_ask(geometry: Geometry) -> int:
    return min(_MAX_USERS, PAYLOAD_BYTES // (8 * geometry.words + 32))


class Hello(msgspec.Struct, tag=True):
    """A worker is about to join the group."""


class Refusal(msgspec.Struct, tag=True):
    """The answer to a hello with other parameters."""


class Ask(msgspec.Struct, tag=True):
    """For the digests of `users` or, given a `probe`, for the users most like that digest."""

    id: Count
    reach: dict[Count, Count]  # each partition asked, and the offset that it must have reached
    seconds: Annotated[float, msgspec.Meta(ge=0)]  # how long the asker will wait
    users: Annotated[list[str], msgspec.Meta(max_length=_MAX_USERS)] = []
    probe: bytes | None = None
    limit: Annotated[int, msgspec.Meta(ge=1, le=MAX_TOP + SPARE_NOMINEES)] = 1

    def __post_init__(self) -> None:
        for user in self.users:
            id_text(user)


class Piece(msgspec.Struct):
    """One partition's answer to an ask."""

    partition: Count
    offset: Count
    which: list[Annotated[int, msgspec.Meta(ge=0, lt=_MAX_USERS)]] = []
    digests: bytes = b""
    nominees: Annotated[list[str], msgspec.Meta(max_length=MAX_TOP + SPARE_NOMINEES)] = []

    def __post_init__(self) -> None:
        for user in self.nominees:
            id_text(user)


class Pieces(msgspec.Struct, tag=True):
    ask: Count
    pieces: list[Piece]


Body = Hello | Refusal | Ask | Pieces


class Envelope(msgspec.Struct):
    version: int
    group: str
    sender: Name
    topic: Name
    topic_id: Name | None
    params: Params
    body: Body


encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Envelope).decode


def decode(value: bytes | None) -> Envelope:
    """Raises `ValueError` for anything but a message of this version."""
    if not value or len(value) > MAX_MESSAGE_BYTES:
        raise ValueError("it is empty or too large")
    try:
        envelope = _decode(value)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if envelope.version != VERSION:
        raise ValueError(f"it has version {envelope.version}, not {VERSION}")
    return envelope


def pack_digests(digests: Digests) -> bytes:
    parts = digests.counts, digests.noise, digests.words
    return zstandard.compress(b"".join(part.tobytes() for part in parts), 1)


def unpack_digests(data: bytes, size: int, geometry: Geometry) -> Digests:
    """Raises `ValueError` unless the data is exactly `size` possible digests."""
    try:
        if zstandard.frame_content_size(data) != 8 * size * (3 + geometry.words):
            raise ValueError("its digests have the wrong size")
        words = np.frombuffer(bytearray(zstandard.decompress(data)), np.uint64)
    except zstandard.ZstdError:
        raise ValueError("its digests cannot be decompressed") from None
    counts, noise = words[:size].view(np.int64), words[size : 3 * size].view(float).reshape(-1, 2)
    possible = (np.abs(noise[:, CLARITY]) <= 1) & (noise[:, LUMPS] >= 0) & (noise[:, LUMPS] < 1e6)
    if not (possible & (counts > -(1 << 48)) & (counts < 1 << 48)).all():
        raise ValueError("its digests hold impossible numbers")
    return Digests(words[3 * size :].reshape(size, geometry.words), counts, noise)


@dataclass(frozen=True, slots=True)
class Part:
    """A `Piece` as the worker uses it. A local shard's never takes the other form."""

    partition: int
    offset: int
    known: Known | None
    nominees: list[str]

    def packed(self) -> Piece:
        if self.known is None or not len(self.known.which):
            return Piece(self.partition, self.offset, nominees=self.nominees)
        which, digests = self.known.which.tolist(), pack_digests(self.known.digests)
        return Piece(self.partition, self.offset, which, digests)

    @staticmethod
    def unpacked(piece: Piece, ask: Ask, geometry: Geometry) -> "Part":
        """Raises `ValueError` unless the piece answers this ask."""
        if piece.offset < ask.reach.get(piece.partition, 1 << 64):
            raise ValueError("it is from a partition or an offset that was not asked for")
        if not piece.which:
            return Part(piece.partition, piece.offset, None, piece.nominees)
        if piece.which != sorted(set(piece.which)) or piece.which[-1] >= len(ask.users):
            raise ValueError("it is about users who were not asked for")
        digests = unpack_digests(piece.digests, len(piece.which), geometry)
        return Part(piece.partition, piece.offset, Known(np.array(piece.which), digests), [])


def bundles(pieces: list[Piece]) -> list[list[Piece]]:
    """The pieces in as few messages as their size allows."""
    messages: list[list[Piece]] = []
    room = 0
    for piece in pieces:
        size = len(encode(piece))
        if size > room:
            messages.append([])
            room = PAYLOAD_BYTES
        messages[-1].append(piece)
        room -= size
    return messages
