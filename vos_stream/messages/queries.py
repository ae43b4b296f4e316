"""Queries and replies on the wire."""

import codecs
from dataclasses import dataclass
from typing import Any

import msgspec

from vos_stream.errors import printable
from vos_stream.messages.records import MAX_DEPTH
from vos_stream.messages.records.json_text import is_too_deep
from vos_stream.sketch.ids import Id, InvalidIdError, id_text

STATUSES = ("ok", "saturated", "inconsistent", "invalid", "unavailable")
MAX_TOP = 500
MAX_CANDIDATES = 10_000
MAX_QUERY_ID_BYTES = 1024

_NO_ID = msgspec.Raw(b"null")


@dataclass(frozen=True, slots=True)
class PairQuery:
    id: msgspec.Raw | None  # kept as JSON, so that it is echoed exactly
    user: Id
    other: Id
    fresh: bool


@dataclass(frozen=True, slots=True)
class SearchQuery:
    id: msgspec.Raw | None
    user: Id
    top: int
    candidates: list[Id] | None
    fresh: bool


@dataclass(frozen=True, slots=True)
class InvalidQuery:
    id: msgspec.Raw | None
    error: str


Query = PairQuery | SearchQuery | InvalidQuery


class _Fields(msgspec.Struct):
    id: msgspec.Raw = _NO_ID
    user: Any = msgspec.UNSET
    other: Any = msgspec.UNSET
    top: Any = None
    candidates: Any = None
    fresh: Any = None


_decode = msgspec.json.Decoder(_Fields, float_hook=float).decode


def parse_query(value: bytes | None) -> Query:
    text = (value or b"").removeprefix(codecs.BOM_UTF8)
    if is_too_deep(text):
        return InvalidQuery(None, f"the query is nested more than {MAX_DEPTH} levels deep")
    try:
        fields = _decode(text.decode())
    except UnicodeDecodeError as error:
        return InvalidQuery(None, f"the query is not UTF-8 at byte {error.start}")
    except msgspec.DecodeError as error:
        return InvalidQuery(None, f"the query is not a JSON object: {printable(str(error))}")
    if len(fields.id) > MAX_QUERY_ID_BYTES + len('""'):
        return InvalidQuery(None, f"id is over {MAX_QUERY_ID_BYTES} bytes long")
    query_id = None if fields.id == _NO_ID else fields.id.copy()
    try:
        return _checked(query_id, fields)
    except ValueError as error:
        return InvalidQuery(query_id, str(error))


def _checked(query_id: msgspec.Raw | None, fields: _Fields) -> Query:
    if fields.user is msgspec.UNSET:
        raise ValueError("user is missing")
    id_text(fields.user, "user")
    if not isinstance(fields.fresh, bool | None):
        raise ValueError("fresh must be true or false")
    fresh = bool(fields.fresh)

    if fields.top is None and fields.candidates is None:
        if fields.other is msgspec.UNSET:
            raise ValueError("give other to compare two users, or top to search")
        id_text(fields.other, "other")
        return PairQuery(query_id, fields.user, fields.other, fresh)

    if fields.other not in (msgspec.UNSET, None):
        raise ValueError("other cannot be combined with top or candidates")
    top = 10 if fields.top is None else fields.top
    if type(top) is not int or not 1 <= top <= MAX_TOP:
        raise ValueError(f"top must be a whole number from 1 to {MAX_TOP}")
    if fields.candidates is not None:
        if not isinstance(fields.candidates, list) or len(fields.candidates) > MAX_CANDIDATES:
            raise ValueError(f"candidates must be a list of at most {MAX_CANDIDATES} users")
        for number, candidate in enumerate(fields.candidates, start=1):
            try:
                id_text(candidate, "it")
            except InvalidIdError as error:
                raise ValueError(f"candidate {number} is no id: {error}") from None
    return SearchQuery(query_id, fields.user, top, fields.candidates, fresh)


def encode_reply(query: Query, body: dict[str, Any]) -> bytes:
    return msgspec.json.encode(body if query.id is None else {"id": query.id, **body})


def id_as_key(query: Query) -> bytes | None:
    """The reply's key where the query had none: a string id's text, or any other id's JSON."""
    if query.id is None:
        return None
    try:
        return msgspec.json.decode(query.id, type=str).encode()
    except msgspec.DecodeError:
        return bytes(query.id)
